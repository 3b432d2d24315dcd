"""Classical summaries across studies. Inputs are (study, gene), and a NaN is a study that lacks the gene."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


@jax.jit
def stouffer(z: Array, weight: Array) -> Array:
    weight = jnp.where(jnp.isnan(z), 0.0, weight)
    return jnp.nansum(weight * z, axis=0) / jnp.sqrt(jnp.sum(weight**2, axis=0))


class RandomEffects(NamedTuple):
    effect: Array
    standard_error: Array
    tau2: Array  # the variance of the true effect between studies
    q: Array  # Cochran's statistic of heterogeneity


@jax.jit
def random_effects(effect: Array, variance: Array) -> RandomEffects:
    """DerSimonian and Laird (1986). A gene in one study has τ² = 0."""

    def pool(tau2: Array | float) -> tuple[Array, Array]:
        weight = jnp.where(jnp.isnan(effect), 0.0, 1 / (variance + tau2))
        return jnp.nansum(weight * effect, axis=0) / weight.sum(axis=0), weight

    fixed, weight = pool(0.0)
    q, degrees = jnp.nansum(weight * (effect - fixed) ** 2, axis=0), jnp.sum(weight > 0, axis=0) - 1
    excess = (q - degrees) / (weight.sum(axis=0) - jnp.sum(weight**2, axis=0) / weight.sum(axis=0))
    tau2 = jnp.where(degrees > 0, jnp.maximum(excess, 0.0), 0.0)
    pooled, weight = pool(tau2)
    return RandomEffects(pooled, weight.sum(axis=0) ** -0.5, tau2, q)


@jax.jit
def cross_study_scores(statistic: Array, sample_size: Array) -> tuple[Array, Array, Array]:
    """Scores of differential, concordant and discordant expression (Scharpf et al. 2009), for complete data."""

    def along_first_component(values: Array) -> Array:
        centred = values - values.mean(axis=1, keepdims=True)
        weight = jnp.linalg.eigh(centred @ centred.T)[1][:, -1] * jnp.sqrt(sample_size)
        return weight @ centred / weight.sum()

    differential = along_first_component(jnp.abs(statistic))
    signs_differ = jnp.any(statistic > 0, axis=0) & jnp.any(statistic < 0, axis=0)
    return (
        differential,
        jnp.abs(along_first_component(statistic)),
        jnp.where(signs_differ, differential, -differential),
    )
