"""Moves 11 to 16: σ² and φ, and the mean and variance of their gamma priors."""

import jax.numpy as jnp
from jax import Array

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import log
from crossde.inference.xde.config import GammaSpec, KernelConfig
from crossde.inference.xde.gamma_layers import (
    CellLikelihood,
    CellTotals,
    Sigma2Likelihood,
    mean_where_used,
    moments_log_prior,
    phi_likelihood,
    shape_and_rate,
    where_used,
)
from crossde.inference.xde.metropolis import decide, repeat
from crossde.inference.xde.parameters import GammaLayer, Parameters
from crossde.models.statistics import Statistics, phi_cells


def random_multiplier(seed: Seed, epsilon: float, shape: tuple[int, ...] = ()) -> Array:
    """u ~ Uniform(1/(1 + ε), 1 + ε). Proposing u times the old value has the Hastings ratio 1/u."""
    low = 1 / (1 + epsilon)
    return low + (1 + epsilon - low) * random.uniform(seed, shape)


def propose_cells(seed: Seed, layer: GammaLayer, likelihood: CellLikelihood, epsilon: float) -> tuple[Array, Array]:
    """New log values for one study or for all, and the log acceptance ratio of each cell."""
    log_u = log(random_multiplier(seed, epsilon, layer.log_values.shape))
    shape, rate = shape_and_rate(layer.mean[..., None], layer.variance[..., None])
    proposed = layer.log_values + log_u
    change = likelihood.log_density(proposed, shape, rate) - likelihood.log_density(layer.log_values, shape, rate)
    return proposed, change - 2 * log_u  # one log u because these are densities of the logarithm


def _update_cells(
    seed: Seed, layer: GammaLayer, likelihood: CellLikelihood, present: Array, epsilon: float
) -> tuple[Array, Array]:
    propose_seed, accept_seed = random.split(seed)
    proposed, log_ratio = propose_cells(propose_seed, layer, likelihood, epsilon)
    log_values, probability = decide(accept_seed, jnp.where(present, log_ratio, -jnp.inf), proposed, layer.log_values)
    return log_values, probability.sum() / present.sum()


def update_sigma2(
    seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig
) -> tuple[Parameters, Array]:
    layer, present = parameters.sigma2, data.present

    def step(seed: Seed, state: tuple[Array, Sigma2Likelihood], study: Array) -> tuple[tuple, Array]:
        log_values, joint = state
        old = GammaLayer(log_values[study], layer.mean[study], layer.variance[study])
        row, acceptance = _update_cells(seed, old, joint.in_study(study), present[study], config.epsilon("sigma2"))
        return (log_values.at[study].set(row), joint.moved(study, row)), acceptance

    start = (layer.log_values, Sigma2Likelihood.of(parameters, data))
    (log_values, _), acceptance = repeat(step, seed, start, data.n_studies)
    return parameters._replace(sigma2=layer._replace(log_values=log_values)), acceptance


def update_phi(seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig) -> tuple[Parameters, Array]:
    likelihood = phi_likelihood(parameters, data)
    log_values, acceptance = _update_cells(seed, parameters.phi, likelihood, phi_cells(data), config.epsilon("phi"))
    return parameters._replace(phi=parameters.phi._replace(log_values=log_values)), acceptance


def propose_moment(
    seed: Seed, layer: GammaLayer, moment: str, totals: CellTotals, spec: GammaSpec, config: KernelConfig
) -> tuple[Array, Array]:
    """A new ``"mean"`` or ``"variance"`` for every study, and the log acceptance ratio of each."""
    u = random_multiplier(seed, config.epsilon(getattr(spec, moment)), layer.mean.shape)
    proposed = layer._replace(**{moment: getattr(layer, moment) * u})

    def log_density(layer: GammaLayer) -> Array:
        return totals.log_likelihood(layer.mean, layer.variance) + moments_log_prior(layer.mean, layer.variance, spec)

    return getattr(proposed, moment), log_density(proposed) - log_density(layer) - jnp.log(u)


def update_moment(
    seed: Seed, layer: GammaLayer, moment: str, present: Array, spec: GammaSpec, config: KernelConfig
) -> tuple[GammaLayer, Array]:
    totals = CellTotals.of(layer, present)

    def step(seed: Seed, value: Array, _: Array) -> tuple[Array, Array]:
        propose_seed, accept_seed = random.split(seed)
        current = layer._replace(**{moment: value})
        proposed, log_ratio = propose_moment(propose_seed, current, moment, totals, spec, config)
        return decide(accept_seed, log_ratio, proposed, value)

    value, acceptance = repeat(step, seed, getattr(layer, moment), config.count(getattr(spec, moment)))
    return where_used(present, layer._replace(**{moment: value}), layer), mean_where_used(present, acceptance)
