"""The potential of a state: minus the log density of the full model, term by term."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from crossde.inference.xde.arithmetic import over_genes
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.gamma_layers import CellTotals, moment_log_prior, phi_likelihood
from crossde.inference.xde.names import POTENTIAL_TERMS
from crossde.inference.xde.normal_layers import (
    Correlation,
    correlation_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
    variance_log_prior,
)
from crossde.inference.xde.parameters import Parameters
from crossde.models.distributions import log_tau2_log_density, power_log_density
from crossde.models.statistics import Statistics, observations


def potential_terms(parameters: Parameters, data: Statistics, config: KernelConfig) -> Array:
    """Minus the log likelihood, then minus each parameter's log prior.

    The priors of ξ and of scale parameters lack constants.
    """
    log_sigma2, count, log_2pi = parameters.sigma2.log_values, observations(data), math.log(2 * math.pi)
    likelihood = phi_likelihood(parameters, data).log_density(parameters.phi.log_values, 0.0, 0.0)
    terms = {"expression": over_genes(likelihood - 0.5 * count * (log_sigma2 + log_2pi))}

    for layer, spec in ((parameters.nu, config.nu), (parameters.Delta, config.Delta)):
        correlation = Correlation.of(layer)
        of_scatter = scatter_log_likelihood(layer, correlation, scatter_matrix(layer, log_sigma2), data.n_genes)
        terms[spec.name] = of_scatter - 0.5 * (layer.power @ over_genes(log_sigma2) + count.size * log_2pi)
        terms[spec.power] = power_log_density(layer.power, spec.power_prior)
        terms[spec.variance] = variance_log_prior(layer.variance, spec)
        terms[spec.correlation] = correlation_log_prior(correlation, spec)
        terms[spec.tau2] = log_tau2_log_density(jnp.log(layer.tau2), spec.log_tau2_sd)

    for cells, gamma in ((parameters.sigma2, config.sigma2), (parameters.phi, config.phi)):
        terms[gamma.name] = CellTotals.of(cells, gamma.cells(data)).log_likelihood(cells.mean, cells.variance)
        terms[gamma.mean] = moment_log_prior(cells.mean, gamma.mean_prior)
        terms[gamma.variance] = moment_log_prior(cells.variance, gamma.variance_prior)

    xi, ones = parameters.xi, parameters.delta.sum(axis=1).astype(float)
    terms["delta"] = xlogy(ones, xi) + xlog1py(data.n_genes - ones, -xi)
    terms["xi"] = xlogy(config.priors.alpha_xi - 1, xi) + xlog1py(config.priors.beta_xi - 1, -xi)
    return -jnp.stack([terms[name].sum() for name in POTENTIAL_TERMS])
