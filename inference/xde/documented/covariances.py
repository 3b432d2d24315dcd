"""Moves 3 to 8 and 17: the powers, variances, correlations and study scales of ν and Δ.

Each ``propose_`` function returns the proposed layer and its log acceptance ratio.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde import metropolis
from crossde.inference.xde.arithmetic import outer
from crossde.inference.xde.config import KernelConfig, NormalSpec
from crossde.inference.xde.documented.inverse_gamma import LimitedInverseGamma
from crossde.inference.xde.documented.variances import random_multiplier
from crossde.inference.xde.metropolis import decide, repeat
from crossde.inference.xde.normal_layers import (
    Correlation,
    correlation_log_prior,
    other_studies_pull,
    scale_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
)
from crossde.inference.xde.parameters import NormalLayer, Parameters
from crossde.models.correlation import barnard_draw, to_matrix, to_pairs
from crossde.models.priors import wishart_degrees


def propose_power(
    seed: Seed,
    layer: NormalLayer,
    study: Array,
    standardised: Array,
    log_sigma2: Array,
    spec: NormalSpec,
    config: KernelConfig,
) -> tuple[Array, Array, Array]:
    """Moves 3 and 4, for one study: its power, its row of ``standardised``, and the log acceptance ratio."""
    power, log_ratio = metropolis.propose_power(seed, layer.power[study], config.epsilon(spec.power), spec.power_prior)
    correlation = Correlation.of(layer)
    log_shrink = -0.5 * (power - layer.power[study]) * log_sigma2[study]
    old, new = standardised[study], standardised[study] * jnp.exp(log_shrink)
    slope = 0.5 * correlation.inverse[study, study] * (new + old) + other_studies_pull(correlation, standardised, study)
    return power, new, log_ratio + jnp.sum(log_shrink - (new - old) * slope)


def update_power(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    layer, log_sigma2 = getattr(parameters, spec.name), parameters.sigma2.log_values
    studies = len(layer.power)

    def step(seed: Seed, state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        (powers, standardised), study = state, index % studies
        propose_seed, accept_seed = random.split(seed)
        current = layer._replace(power=powers)
        power, row, log_ratio = propose_power(propose_seed, current, study, standardised, log_sigma2, spec, config)
        (power, row), acceptance = decide(accept_seed, log_ratio, (power, row), (powers[study], standardised[study]))
        return (powers.at[study].set(power), standardised.at[study].set(row)), acceptance

    start = (layer.power, layer.values / layer.sd(log_sigma2))
    (powers, _), acceptance = repeat(step, seed, start, studies * config.count(spec.power))
    return layer._replace(power=powers), acceptance


def variance_conditional(
    layer: NormalLayer, scatter: Array, genes: Array | int, spec: NormalSpec
) -> LimitedInverseGamma:
    shape, scale = spec.variance_prior
    squares = jnp.sum(Correlation.of(layer).inverse * scatter / outer(jnp.sqrt(layer.tau2)))
    return LimitedInverseGamma(jnp.asarray(shape + len(scatter) * genes / 2), scale + squares / 2, spec.variance_max)


def update_variance(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Moves 5 and 6. The Δ of genes with no δ = 1 are integrated out of c², and drawn from their prior after it."""
    layer, log_sigma2 = getattr(parameters, spec.name), parameters.sigma2.log_values
    redraws = spec.has_indicator and config.free(spec.name)
    kept = parameters.delta.any(axis=0) | (not redraws)
    variance_seed, values_seed = random.split(seed)
    conditional = variance_conditional(layer, scatter_matrix(layer, log_sigma2, kept), kept.sum(), spec)
    # Repeats of this Gibbs step would each overwrite the one before.
    layer = layer._replace(variance=conditional.draw(variance_seed))
    if redraws:
        standardised = jnp.linalg.cholesky(layer.correlation) @ random.normal(values_seed, layer.values.shape)
        layer = layer._replace(values=jnp.where(kept, layer.values, standardised * layer.sd(log_sigma2)))
    return layer, jnp.ones(())


def propose_correlation(
    seed: Seed, layer: NormalLayer, scatter: Array, genes: int, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Moves 7 and 8: a step towards a random correlation matrix T, or the inverse step away from it."""
    studies, epsilon = len(scatter), config.epsilon(spec.correlation)
    choice_seed, prior_seed, variance_seed = random.split(seed, 3)
    source, level, direction = random.uniform(choice_seed, (3,))
    from_prior = barnard_draw(random.key_from_seed(prior_seed), studies, wishart_degrees(spec.correlation_nu, studies))
    T = jnp.where(source < 0.5, to_pairs(from_prior), (level * studies - 1) / (studies - 1))
    pairs, towards = to_pairs(layer.correlation), direction < 0.5
    pairs = jnp.where(towards, (1 - epsilon) * pairs + epsilon * T, (pairs - epsilon * T) / (1 - epsilon))
    log_jacobian = jnp.where(towards, 1, -1) * len(pairs) * math.log1p(-epsilon)

    def log_density(layer: NormalLayer) -> Array:
        correlation = Correlation.of(layer)
        if config.free(spec.variance):  # drawn from its conditional, so integrated out of the ratio
            log_likelihood = variance_conditional(layer, scatter, genes, spec).log_normaliser()
            log_likelihood -= 0.5 * genes * correlation.log_det
        else:
            log_likelihood = scatter_log_likelihood(layer, correlation, scatter, genes)
        return log_likelihood + correlation_log_prior(correlation, spec)

    proposed = layer._replace(correlation=to_matrix(pairs))
    log_ratio = log_density(proposed) - log_density(layer) + log_jacobian
    if config.free(spec.variance):
        proposed = proposed._replace(variance=variance_conditional(proposed, scatter, genes, spec).draw(variance_seed))
    return proposed, log_ratio


def propose_tau2(
    seed: Seed, layer: NormalLayer, scatter: Array, genes: int, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Move 17. The pair is drawn in either order, which makes the step symmetric in log τ²."""
    studies = len(scatter)
    pair_seed, size_seed = random.split(seed)
    up, gap = (random.uniform(pair_seed, (2,)) * jnp.array([studies, studies - 1])).astype(int)
    u = random_multiplier(size_seed, config.epsilon(spec.tau2))
    proposed = layer._replace(tau2=layer.tau2.at[up].multiply(u).at[(up + gap + 1) % studies].divide(u))
    correlation = Correlation.of(layer)

    def log_density(layer: NormalLayer) -> Array:
        return scatter_log_likelihood(layer, correlation, scatter, genes) + scale_log_prior(layer, spec)

    return proposed, log_density(proposed) - log_density(layer)


def update_correlation(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    return _update_from_scatter(propose_correlation, config.count(spec.correlation), seed, parameters, spec, config)


def update_tau2(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    return _update_from_scatter(propose_tau2, config.count(spec.tau2), seed, parameters, spec, config)


def _update_from_scatter(
    propose: Callable[..., tuple[NormalLayer, Array]],
    times: int,
    seed: Seed,
    parameters: Parameters,
    spec: NormalSpec,
    config: KernelConfig,
) -> tuple[NormalLayer, Array]:
    layer = getattr(parameters, spec.name)
    scatter, genes = scatter_matrix(layer, parameters.sigma2.log_values), layer.values.shape[1]

    def step(seed: Seed, current: NormalLayer, _: Array) -> tuple[NormalLayer, Array]:
        propose_seed, accept_seed = random.split(seed)
        proposed, log_ratio = propose(propose_seed, current, scatter, genes, spec, config)
        return decide(accept_seed, log_ratio, proposed, current)

    moved, acceptance = repeat(step, seed, layer._replace(values=jnp.zeros(0)), times)
    return moved._replace(values=layer.values), acceptance
