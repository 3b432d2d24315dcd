"""The hyperparameters as one vector for the optimiser, with their priors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.xde.config import GammaSpec, KernelConfig, NormalSpec
from crossde.inference.xde.quick.quadrature import GammaPrior
from crossde.models.priors import wishart_degrees

_FLAT_LOG_TAU2_SD = 3.0  # stands for the flat prior within ±10, which has no mode where a study has no signal
_STEP = 1e-5


class Layer(NamedTuple):
    """The prior of ν or Δ."""

    log_scale: np.ndarray
    power: np.ndarray
    partials: np.ndarray  # the inverse tanh of the partial correlations

    @property
    def correlation(self) -> np.ndarray:
        return correlation_of(self.partials, len(self.power))

    @property
    def correlation_slopes(self) -> np.ndarray:
        """The derivatives of the correlation matrix, as (partial correlation, study, study)."""
        steps, size = _STEP * np.eye(len(self.partials)), len(self.power)
        return (correlation_of(self.partials + steps, size) - correlation_of(self.partials - steps, size)) / (2 * _STEP)


def correlation_of(partials: np.ndarray, size: int) -> np.ndarray:
    partial = np.zeros((*partials.shape[:-1], size, size))
    partial[(..., *np.tril_indices(size, -1))] = partials
    log_sech = -np.log(np.cosh(partial))
    factor = (np.tanh(partial) + np.eye(size)) * np.exp(np.cumsum(log_sech, axis=-1) - log_sech)
    return factor @ factor.swapaxes(-1, -2)


def partials_of(correlation: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(correlation)
    length_left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
    below = np.tril_indices(len(factor), -1)
    return np.arctanh(factor[below] / length_left[below])


class Point(NamedTuple):
    sigma2: GammaPrior
    Delta: Layer
    logit_xi: np.ndarray
    nu: Layer | None

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([*self.sigma2, *self.Delta, self.logit_xi, *(self.nu or ())])


@dataclass(frozen=True)
class Coordinates:
    """The hyperparameters as one vector, for the optimiser. Vectors may have leading axes."""

    config: KernelConfig
    studies: int
    has_nu: bool

    def point(self, vector: np.ndarray) -> Point:
        studies, layer = self.studies, [self.studies, self.studies, self.studies * (self.studies - 1) // 2]
        sizes = [studies, studies, *layer, 1 if self.config.shared else studies, *layer * self.has_nu]
        parts = np.split(vector, np.cumsum(sizes), axis=-1)
        return Point(GammaPrior(*parts[:2]), Layer(*parts[2:5]), parts[5], Layer(*parts[6:9]) if self.has_nu else None)

    def _filled(self, gamma: float, scale: float, power: float, partial: float, xi: float) -> np.ndarray:
        studies, pairs = np.ones(self.studies), np.ones(self.studies * (self.studies - 1) // 2)
        layer = Layer(scale * studies, power * studies, partial * pairs)
        of_xi = xi * studies[: 1 if self.config.shared else None]
        return Point(GammaPrior(gamma * studies, gamma * studies), layer, of_xi, layer if self.has_nu else None).vector

    @cached_property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self._filled(-60, -30, 0, -5, -15), self._filled(60, 30, 1, 5, 15)

    @cached_property
    def prior_precision(self) -> np.ndarray:
        """Each coordinate's rough prior precision, which bounds the steps where the data say nothing."""
        return self._filled(1, 1, 12, 2 * self.studies, 1)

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
                    spec.correlation: correlation_of(layer.partials, self.studies)[
                        (..., *np.triu_indices(self.studies, 1))
                    ],
                }
        return sites


def gamma_log_prior(prior: GammaPrior, spec: GammaSpec) -> np.ndarray:
    total = np.zeros(prior.log_mean.shape)
    for value, given in ((prior.mean, spec.mean_prior), (prior.variance, spec.variance_prior)):
        shape, rate = given or (1.0, 0.0)
        total += shape * np.log(value) - rate * value
    return total.sum(axis=-1)


def _layer_log_prior(layer: Layer, spec: NormalSpec) -> np.ndarray:
    size, (shape, scale), power = layer.power.shape[-1], spec.variance_prior, layer.power.clip(0.01, 0.99)
    log_variance = 2 * layer.log_scale.mean(axis=-1)
    log_tau2, variance = 2 * layer.log_scale - log_variance[..., None], np.exp(log_variance)
    total = -shape * log_variance - scale / variance - 2 * np.log1p(variance / spec.variance_max)
    total -= 0.5 * np.sum(np.square(log_tau2 / (spec.log_tau2_sd or _FLAT_LOG_TAU2_SD)), axis=-1)
    total += np.sum((spec.power_prior.alpha - 1) * np.log(power) + (spec.power_prior.beta - 1) * np.log1p(-power), -1)
    # Barnard's density. Each partial correlation enters the determinant, and the Jacobian by its column.
    degrees, log_sech = wishart_degrees(spec.correlation_nu, size), -np.log(np.cosh(layer.partials))
    inverse = np.linalg.inv(correlation_of(layer.partials, size) + 1e-12 * np.eye(size))
    total -= np.sum((degrees + 1 + np.tril_indices(size, -1)[1]) * log_sech, axis=-1)
    return total - degrees / 2 * np.log(np.diagonal(inverse, axis1=-2, axis2=-1)).sum(axis=-1)
