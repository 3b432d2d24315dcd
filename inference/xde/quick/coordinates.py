"""The hyperparameters as one vector for the optimiser, with their priors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.xde.config import GammaSpec, KernelConfig, NormalSpec
from crossde.inference.xde.quick.correlation import FactorForm, FreeForm
from crossde.inference.xde.quick.quadrature import GammaPrior

MOST_FREE_STUDIES = 10  # with more, r and ρ are made of factors
_FLAT_LOG_TAU2_SD = 3.0  # stands for the flat prior within ±10, which has no mode where a study has no signal

Form = FreeForm | FactorForm


class Layer(NamedTuple):
    """The prior of ν or Δ."""

    log_scale: np.ndarray
    power: np.ndarray
    partials: np.ndarray  # the correlation's coordinates
    form: Form

    @property
    def correlation(self) -> np.ndarray:
        return self.form.matrix(self.partials)


class Point(NamedTuple):
    sigma2: GammaPrior
    Delta: Layer
    logit_xi: np.ndarray
    nu: Layer | None

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([*self.sigma2, *self.Delta[:3], self.logit_xi, *(self.nu or ())[:3]])


@dataclass(frozen=True)
class Coordinates:
    """The hyperparameters as one vector, for the optimiser. Vectors may have leading axes."""

    config: KernelConfig
    of_Delta: Form
    of_nu: Form | None

    @property
    def studies(self) -> int:
        return self.of_Delta.studies

    def point(self, vector: np.ndarray) -> Point:
        studies, of_nu = self.studies, self.of_nu
        sizes = [*[studies] * 4, self.of_Delta.size, 1 if self.config.shared else studies, studies, studies]
        parts = np.split(vector, np.cumsum(sizes), axis=-1)
        nu = of_nu and Layer(parts[6], parts[7], parts[8], of_nu)
        return Point(GammaPrior(*parts[:2]), Layer(parts[2], parts[3], parts[4], self.of_Delta), parts[5], nu)

    def _filled(self, gamma: float, scale: float, power: float, partial: float | None, xi: float) -> np.ndarray:
        """Without ``partial``, the correlation's coordinates get their prior precision."""
        studies = np.ones(self.studies)

        def layer(form: Form) -> Layer:
            return Layer(scale * studies, power * studies, np.full(form.size, partial or form.prior_precision), form)

        of_xi, nu = xi * studies[: 1 if self.config.shared else None], self.of_nu and layer(self.of_nu)
        return Point(GammaPrior(gamma * studies, gamma * studies), layer(self.of_Delta), of_xi, nu).vector

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._filled(-60, -30, 0, -5, -15), self._filled(60, 30, 1, 5, 15)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """Each coordinate's rough prior precision, which bounds the steps where the data say nothing."""
        return self._filled(1, 1, 12, None, 1)

    def log_prior(self, vector: np.ndarray) -> np.ndarray:
        """The log prior, with the Jacobian of the coordinates. The powers' spikes have no part in a mode."""
        point, priors = self.point(vector), self.config.priors
        of_xi = priors.alpha_xi * special.log_expit(point.logit_xi) + priors.beta_xi * special.log_expit(
            -point.logit_xi
        )
        total = gamma_log_prior(point.sigma2, self.config.sigma2) + of_xi.sum(axis=-1)
        total += _layer_log_prior(point.Delta, self.config.Delta)
        return total if point.nu is None else total + _layer_log_prior(point.nu, self.config.nu)

    def sites(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """The hyperparameters, by the names and in the shapes of the NumPyro model."""
        point = self.point(vector)
        xi = special.expit(point.logit_xi)
        sites = {"l": point.sigma2.mean, "t": point.sigma2.variance, "xi": xi[..., 0] if self.config.shared else xi}
        for layer, spec in ((point.Delta, self.config.Delta), (point.nu, self.config.nu)):
            if layer is not None:
                log_variance = 2 * layer.log_scale.mean(axis=-1)
                log_tau2 = 2 * layer.log_scale - log_variance[..., None]
                sites |= {
                    spec.variance: np.minimum(np.exp(log_variance), 0.99 * spec.variance_max),
                    spec.tau2: np.exp(log_tau2 * 9 / np.abs(log_tau2).max(axis=-1, keepdims=True).clip(9)),
                    spec.power: layer.power,
                    spec.correlation: layer.correlation[(..., *np.triu_indices(self.studies, 1))],
                }
        return sites


def gamma_log_prior(prior: GammaPrior, spec: GammaSpec) -> np.ndarray:
    total = np.zeros(prior.log_mean.shape)
    for value, given in ((prior.mean, spec.mean_prior), (prior.variance, spec.variance_prior)):
        shape, rate = given or (1.0, 0.0)
        total += shape * np.log(value) - rate * value
    return total.sum(axis=-1)


def _layer_log_prior(layer: Layer, spec: NormalSpec) -> np.ndarray:
    (shape, scale), power = spec.variance_prior, layer.power.clip(0.01, 0.99)
    log_variance = 2 * layer.log_scale.mean(axis=-1)
    log_tau2, variance = 2 * layer.log_scale - log_variance[..., None], np.exp(log_variance)
    total = -shape * log_variance - scale / variance - 2 * np.log1p(variance / spec.variance_max)
    total -= 0.5 * np.sum(np.square(log_tau2 / (spec.log_tau2_sd or _FLAT_LOG_TAU2_SD)), axis=-1)
    total += np.sum((spec.power_prior.alpha - 1) * np.log(power) + (spec.power_prior.beta - 1) * np.log1p(-power), -1)
    return total + layer.form.log_prior(layer.partials, spec.correlation_nu)
