"""What the data and the priors say of ν and Δ, gene by gene, and of σ² and φ, cell by cell.

A cell is one gene in one study.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import (
    diagonal,
    draw_normal,
    inner,
    invert,
    like,
    outer,
    over_genes,
    products_over_genes,
)
from crossde.inference.xde.config import GammaSpec, NormalSpec
from crossde.inference.xde.parameters import GammaLayer, NormalLayer, Parameters
from crossde.models.correlation import barnard_log_density, inverse_and_log_det
from crossde.models.distributions import log_tau2_log_density
from crossde.models.priors import wishart_degrees
from crossde.models.statistics import Statistics, effective_nu, level_weighted, observations


class Correlation(NamedTuple):
    """A correlation matrix in the form that densities need. NaN unless it is positive definite."""

    inverse: Array
    log_det: Array

    @classmethod
    def of(cls, layer: NormalLayer) -> "Correlation":
        return cls(*inverse_and_log_det(jnp.linalg.cholesky(layer.correlation)))

    def like(self, genes: Array) -> "Correlation":
        """The correlation in the genes' precision.

        The determinant is that of the rounded inverse, or its error would count once for every gene.
        """
        if genes.dtype == self.inverse.dtype:
            return self
        inverse = like(genes, self.inverse)
        return Correlation(
            inverse, like(genes, -2 * jnp.log(jnp.diag(jnp.linalg.cholesky(like(self.inverse, inverse)))).sum())
        )


class DataTerms(NamedTuple):
    """A log likelihood for each gene's vector x: informationᵀx − ½ xᵀ precision x."""

    precision: Array  # (study, study, gene)
    information: Array  # (study, gene)


class Conditional(NamedTuple):
    """The normal posterior of each gene's standardised vector, whose prior is N(0, correlation)."""

    mean: Array  # (study, gene)
    covariance: Array  # (study, study, gene)
    log_bayes_factor: Array  # (gene,): the marginal likelihood, relative to x = 0

    def draw(self, seed: Seed) -> Array:
        return draw_normal(seed, self.mean, self.covariance)


def condition(correlation: Correlation, evidence: DataTerms, prior_sd: Array) -> Conditional:
    """Combine the prior of a standardised vector with evidence about ``prior_sd`` times that vector."""
    return _condition(correlation, evidence, prior_sd)[0]


def condition_nu(correlation: Correlation, evidence: DataTerms, prior_sd: Array) -> Conditional:
    """The conditional of ν, with the marginal likelihood relative to a perfect fit of each study's mean.

    Relative to ν = 0 it runs into the thousands, and single precision would lose the digits that matter.
    """
    conditional, log_det = _condition(correlation, evidence, prior_sd)
    own = jnp.diagonal(evidence.precision).T * prior_sd
    estimate = evidence.information / jnp.where(own > 0, own, 1)
    pull = inner(like(prior_sd, correlation.inverse)[:, :, None], conditional.mean)
    return conditional._replace(log_bayes_factor=-0.5 * (inner(estimate, pull) + log_det))


def _condition(correlation: Correlation, evidence: DataTerms, prior_sd: Array) -> tuple[Conditional, Array]:
    prior_sd, correlation = lax.optimization_barrier(prior_sd), correlation.like(prior_sd)
    covariance, log_det = invert(correlation.inverse[:, :, None] + outer(prior_sd) * evidence.precision)
    information = lax.optimization_barrier(prior_sd * evidence.information)
    mean, log_det = lax.optimization_barrier(inner(covariance, information)), log_det + correlation.log_det
    return Conditional(mean, covariance, 0.5 * (inner(mean, information) - log_det)), log_det


def class_precision(parameters: Parameters, data: Statistics) -> tuple[Array, Array]:
    """The precision of the observed mean of the controls, and of the cases, each as (study, gene)."""
    log_sigma2, log_phi = parameters.sigma2.log_values, parameters.phi.log_values
    control, case = jnp.exp(-log_sigma2 - log_phi), jnp.exp(log_phi - log_sigma2)
    return lax.optimization_barrier((data.count[0] * control, data.count[1] * case))


def nu_evidence(parameters: Parameters, data: Statistics) -> DataTerms:
    """The data's evidence about ν, given δΔ."""
    control, case = class_precision(parameters, data)
    information = control * (data.mean[0] + parameters.shift) + case * (data.mean[1] - parameters.shift)
    return DataTerms(diagonal(level_weighted(data, control + case)), level_weighted(data, information))


def shift_evidence(parameters: Parameters, data: Statistics) -> DataTerms:
    """The data's evidence about δΔ, given ν."""
    control, case = class_precision(parameters, data)
    nu = parameters.nu.values
    return DataTerms(diagonal(control + case), case * (data.mean[1] - nu) - control * (data.mean[0] - nu))


def marginal_shift_evidence(parameters: Parameters, data: Statistics, nu_covariance: Array) -> DataTerms:
    """The evidence about δΔ with ν integrated out, from the conditional covariance of the standardised ν."""
    control, case = class_precision(parameters, data)
    nu_sd = parameters.nu.sd(parameters.sigma2.log_values)
    coupling, information = lax.optimization_barrier(
        ((case - control) * nu_sd, level_weighted(data, control * data.mean[0] + case * data.mean[1]) * nu_sd)
    )
    nu_without_shift = inner(nu_covariance, information)
    return DataTerms(
        diagonal(control + case) - outer(coupling) * nu_covariance,
        case * data.mean[1] - control * data.mean[0] - coupling * nu_without_shift,
    )


def scatter_matrix(layer: NormalLayer, log_sigma2: Array, include: Array | bool = True) -> Array:
    """Σ_g x xᵀ for x = ν/σ^a or Δ/σ^b: all that the covariance hyperparameters see of the genes."""
    scaled = include * layer.values / layer.sigma_power(log_sigma2)
    return products_over_genes(scaled, scaled)


def scatter_log_likelihood(layer: NormalLayer, correlation: Correlation, scatter: Array, genes: int) -> Array:
    """The log prior of ``genes`` vectors with that scatter, less the terms in σ and π."""
    log_det = correlation.log_det + 2 * jnp.log(layer.scale).sum()
    return -0.5 * (genes * log_det + jnp.sum(correlation.inverse * scatter / outer(layer.scale)))


def scale_log_prior(layer: NormalLayer, spec: NormalSpec) -> Array:
    """The log prior of a layer's variance and of its log τ², up to a constant."""
    return variance_log_prior(layer.variance, spec) + log_tau2_log_density(jnp.log(layer.tau2), spec.log_tau2_sd)


def variance_log_prior(variance: Array, spec: NormalSpec) -> Array:
    shape, scale = spec.variance_prior
    return jnp.where(variance <= spec.variance_max, -(shape + 1) * jnp.log(variance) - scale / variance, -jnp.inf)


def correlation_log_prior(correlation: Correlation, spec: NormalSpec) -> Array:
    return barnard_log_density(*correlation, wishart_degrees(spec.correlation_nu, len(correlation.inverse)))


def other_studies_pull(correlation: Correlation, standardised: Array, study: Array) -> Array:
    """Σ_{q≠p} C⁻¹_pq x_q, as (gene,). With it, study p's part of the log prior is −x_p (½ C⁻¹_pp x_p + pull)."""
    return inner(like(standardised, correlation.inverse[study].at[study].set(0.0)), standardised)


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
        rows = lax.optimization_barrier([prior.standardised(log_sigma2) for prior in self.in_study(study).priors])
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
