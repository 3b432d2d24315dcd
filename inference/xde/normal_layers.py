"""What the data and the priors say of ν and Δ, gene by gene."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import diagonal, draw_normal, inner, invert, like, outer
from crossde.inference.xde.config import NormalSpec
from crossde.inference.xde.parameters import NormalLayer, Parameters
from crossde.models.correlation import barnard_log_density, inverse_and_log_det
from crossde.models.distributions import log_tau2_log_density
from crossde.models.priors import wishart_degrees
from crossde.models.statistics import Statistics, level_weighted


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


class Evidence(NamedTuple):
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


def condition(correlation: Correlation, evidence: Evidence, prior_sd: Array) -> Conditional:
    """Combine the prior of a standardised vector with evidence about ``prior_sd`` times that vector."""
    return _condition(correlation, evidence, prior_sd)[0]


def condition_nu(correlation: Correlation, evidence: Evidence, prior_sd: Array) -> Conditional:
    """The conditional of ν, with the marginal likelihood relative to a perfect fit of each study's mean.

    Relative to ν = 0 it runs into the thousands, and single precision would lose the digits that matter.
    """
    conditional, log_det = _condition(correlation, evidence, prior_sd)
    own = jnp.diagonal(evidence.precision).T * prior_sd
    estimate = evidence.information / jnp.where(own > 0, own, 1)
    pull = inner(like(prior_sd, correlation.inverse)[:, :, None], conditional.mean)
    return conditional._replace(log_bayes_factor=-0.5 * (inner(estimate, pull) + log_det))


def _condition(correlation: Correlation, evidence: Evidence, prior_sd: Array) -> tuple[Conditional, Array]:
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


def nu_evidence(parameters: Parameters, data: Statistics) -> Evidence:
    """The data's evidence about ν, given δΔ."""
    control, case = class_precision(parameters, data)
    information = control * (data.mean[0] + parameters.shift) + case * (data.mean[1] - parameters.shift)
    return Evidence(diagonal(level_weighted(data, control + case)), level_weighted(data, information))


def shift_evidence(parameters: Parameters, data: Statistics) -> Evidence:
    """The data's evidence about δΔ, given ν."""
    control, case = class_precision(parameters, data)
    nu = parameters.nu.values
    return Evidence(diagonal(control + case), case * (data.mean[1] - nu) - control * (data.mean[0] - nu))


def marginal_shift_evidence(parameters: Parameters, data: Statistics, nu_covariance: Array) -> Evidence:
    """The evidence about δΔ with ν integrated out, from the conditional covariance of the standardised ν."""
    control, case = class_precision(parameters, data)
    nu_sd = parameters.nu.sd(parameters.sigma2.log_values)
    coupling, information = lax.optimization_barrier(
        ((case - control) * nu_sd, level_weighted(data, control * data.mean[0] + case * data.mean[1]) * nu_sd)
    )
    nu_without_shift = inner(nu_covariance, information)
    return Evidence(
        diagonal(control + case) - outer(coupling) * nu_covariance,
        case * data.mean[1] - control * data.mean[0] - coupling * nu_without_shift,
    )


def scatter_matrix(layer: NormalLayer, log_sigma2: Array, include: Array | bool = True) -> Array:
    """Σ_g x xᵀ for x = ν/σ^a or Δ/σ^b: all that the covariance hyperparameters see of the genes."""
    scaled = include * layer.values / layer.sigma_power(log_sigma2)
    return (scaled @ scaled.T).astype(float)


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
