"""The potential of a state: minus the log density of the full model, up to a constant."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from crossde.inference.config import KernelConfig
from crossde.inference.gamma_layers import CellTotals, moments_log_prior, phi_likelihood
from crossde.inference.normal_layers import (
    Correlation,
    correlation_log_prior,
    scale_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
)
from crossde.inference.parameters import Parameters
from crossde.models.distributions import power_log_density
from crossde.models.statistics import StudyStatistics


def potential(parameters: Parameters, data: StudyStatistics, config: KernelConfig) -> Array:
    log_sigma2 = parameters.sigma2.log_values
    zero = jnp.zeros(())
    likelihood = phi_likelihood(parameters, data).log_density(parameters.phi.log_values, zero, zero)
    total = jnp.sum(likelihood - 0.5 * (data.count[0] + data.count[1]) * log_sigma2)

    for layer, spec in ((parameters.nu, config.nu), (parameters.Delta, config.Delta)):
        correlation = Correlation.of(layer)
        total += scatter_log_likelihood(layer, correlation, scatter_matrix(layer, log_sigma2), data.n_genes)
        total += jnp.sum(power_log_density(layer.power, spec.power_prior) - 0.5 * layer.power * log_sigma2.sum(1))
        total += scale_log_prior(layer, spec) + correlation_log_prior(correlation, spec)

    for cells, gamma_spec in ((parameters.sigma2, config.sigma2), (parameters.phi, config.phi)):
        total += CellTotals.of(cells, data.present).log_likelihood(cells.mean, cells.variance).sum()
        total += moments_log_prior(cells.mean, cells.variance, gamma_spec).sum()

    ones = parameters.delta.sum(axis=1)
    total += xlogy(config.priors.alpha_xi - 1 + ones, parameters.xi).sum()
    total += xlog1py(config.priors.beta_xi - 1 + data.n_genes - ones, -parameters.xi).sum()
    return -total
