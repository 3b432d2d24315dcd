"""What the data and the priors say of σ² and φ, cell by cell. A cell is one gene in one study."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from crossde.inference.xde.arithmetic import like, over_genes
from crossde.inference.xde.config import GammaSpec
from crossde.inference.xde.normal_layers import Correlation, other_studies_pull
from crossde.inference.xde.parameters import GammaLayer, NormalLayer, Parameters
from crossde.models.statistics import Statistics, effective_nu, observations

_STIRLING_FROM = 1e4  # the shape at which the series' next term is below the rounding


class ScaledPrior(NamedTuple):
    """The normal prior of one study's ν or Δ, as a function of x = log σ²."""

    power: Array  # (): a_p or b_p
    precision: Array  # (): the diagonal entry of the inverse correlation
    value: Array  # (gene,): the value over γτ or cτ
    pull: Array  # (gene,): see other_studies_pull

    def standardised(self, x: Array) -> Array:
        return self.value * jnp.exp(-0.5 * self.power * x)

    def log_density(self, x: Array) -> Array:
        standardised = self.standardised(x)
        return -0.5 * self.power * x - standardised * (0.5 * self.precision * standardised + self.pull)


class CellLikelihood(NamedTuple):
    """A cell's log density without its own prior, as a function of x = log σ² or log φ.

    It is order·x − rate·eˣ − inverse_rate·e⁻ˣ + priors.
    """

    order: Array
    rate: Array
    inverse_rate: Array
    priors: tuple[ScaledPrior, ...] = ()

    def log_density(self, x: Array, shape: Array | float, rate: Array | float) -> Array:
        """The conditional density of x under a gamma prior with that shape and rate, less its normaliser."""
        value = jnp.exp(x)
        return self._at(x, value) + like(x, shape) * x - like(x, rate) * value

    def centred_log_density(self, x: Array, mean: Array, variance: Array) -> Array:
        """``log_density`` but for ``centred_log_constant``, in a form that a narrow prior cannot cancel away."""
        u = x - like(x, jnp.log(mean))
        ratio, series = jnp.exp(u), like(x, 0.0)
        for order in range(9 if x.dtype == jnp.float64 else 5, 1, -1):
            series = (series + 1 / math.factorial(order)) * u
        excess = jnp.where(jnp.abs(u) < 0.1, series * u, ratio - 1 - u)
        return self._at(x, like(x, mean) * ratio) - like(x, mean**2 / variance) * excess

    def _at(self, x: Array, value: Array) -> Array:
        own = self.order * x - self.rate * value - self.inverse_rate / value
        return own + sum(prior.log_density(x) for prior in self.priors)


def residual_squares(parameters: Parameters, data: Statistics) -> tuple[Array, Array]:
    """The squared distance of the controls, and of the cases, from their model mean, each as (study, gene)."""
    nu, shift = effective_nu(data, parameters.nu.values), parameters.shift
    control = data.sum_squares[0] + data.count[0] * (data.mean[0] - nu + shift) ** 2
    case = data.sum_squares[1] + data.count[1] * (data.mean[1] - nu - shift) ** 2
    return control, case


def phi_likelihood(parameters: Parameters, data: Statistics) -> CellLikelihood:
    """The likelihood of φ in all cells at once: given the rest, they are independent."""
    control, case = residual_squares(parameters, data)
    half_precision = 0.5 * jnp.exp(-parameters.sigma2.log_values)
    return CellLikelihood(0.5 * (data.count[1] - data.count[0]), case * half_precision, control * half_precision)


class Sigma2Likelihood(NamedTuple):
    """The likelihood of σ², one study at a time, since the priors of ν and Δ tie a gene's studies."""

    order: Array  # (study, gene)
    inverse_rate: Array  # (study, gene)
    layers: tuple[NormalLayer, ...]
    correlations: tuple[Correlation, ...]
    standardised: tuple[Array, ...]  # (study, gene) per layer, at the current σ²

    @classmethod
    def of(cls, parameters: Parameters, data: Statistics) -> "Sigma2Likelihood":
        control, case = residual_squares(parameters, data)
        phi = jnp.exp(parameters.phi.log_values)
        layers = (parameters.nu, parameters.Delta)
        return cls(
            order=-0.5 * observations(data),
            inverse_rate=0.5 * (control / phi + case * phi),
            layers=layers,
            correlations=(Correlation.of(parameters.nu), Correlation.of(parameters.Delta)),
            standardised=tuple(layer.values / layer.sd(parameters.sigma2.log_values) for layer in layers),
        )

    def in_study(self, study: Array) -> CellLikelihood:
        priors = tuple(
            ScaledPrior(
                like(standardised, layer.power[study]),
                like(standardised, correlation.inverse[study, study]),
                layer.values[study] / like(standardised, layer.scale[study]),
                other_studies_pull(correlation, standardised, study),
            )
            for layer, correlation, standardised in zip(self.layers, self.correlations, self.standardised, strict=True)
        )
        return CellLikelihood(self.order[study], like(self.order, 0.0), self.inverse_rate[study], priors)

    def moved(self, study: Array, log_sigma2: Array) -> "Sigma2Likelihood":
        """The likelihood after one study's σ² has changed."""
        rows = [prior.standardised(log_sigma2) for prior in self.in_study(study).priors]
        pairs = zip(self.standardised, rows, strict=True)
        return self._replace(standardised=tuple(array.at[study].set(row) for array, row in pairs))


class CellTotals(NamedTuple):
    """All that (l, t) or (λ, θ) see of the genes, per study."""

    cells: Array
    total: Array
    log_total: Array

    @classmethod
    def of(cls, layer: GammaLayer, present: Array) -> "CellTotals":
        log_values = layer.log_values.astype(float)  # the spread is a small difference of the two totals
        return cls(present.sum(-1), over_genes(present * jnp.exp(log_values)), over_genes(log_values))

    def log_likelihood(self, mean: Array, variance: Array) -> Array:
        shape, rate = shape_and_rate(mean, variance)
        return self.cells * gamma_log_constant(shape, rate) + (shape - 1) * self.log_total - rate * self.total


def where_used(cells: Array, new: Any, old: Any) -> Any:
    """``new`` for the studies that have cells, and ``old`` for the others, such as one without φ.

    Both are trees whose first axis is the study.
    """
    used = cells.any(axis=1)
    return jax.tree.map(lambda a, b: jnp.where(used.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


def mean_where_used(cells: Array, rates: Array) -> Array:
    return jnp.mean(rates, where=cells.any(axis=1))


def shape_and_rate(mean: Array, variance: Array) -> tuple[Array, Array]:
    return mean**2 / variance, mean / variance


def gamma_log_constant(shape: Array, rate: Array) -> Array:
    return shape * jnp.log(rate) - gammaln(shape)


def centred_log_constant(mean: Array, variance: Array) -> Array:
    """By Stirling's series for a narrow prior, where rounding would make a false peak that no chain leaves."""
    shape = mean**2 / variance
    stirling = 0.5 * jnp.log(shape / (2 * math.pi)) - 1 / (12 * shape)
    return jnp.where(shape > _STIRLING_FROM, stirling, gamma_log_constant(shape, shape) - shape)


def moments_log_prior(mean: Array, variance: Array, spec: GammaSpec) -> Array:
    """The log prior of (l, t) or (λ, θ), per study and up to a constant."""
    return moment_log_prior(mean, spec.mean_prior) + moment_log_prior(variance, spec.variance_prior)


def moment_log_prior(value: Array, prior: tuple[float, float] | None) -> Array:
    return jnp.zeros_like(value) if prior is None else (prior[0] - 1) * jnp.log(value) - prior[1] * value
