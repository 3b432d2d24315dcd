"""Classical summaries across studies. Inputs are (study, gene), and a NaN is a study that lacks the gene."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats


def t_to_z(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The normal score with the same tail area, through its logarithm so that it stays finite."""
    t, degrees = np.broadcast_arrays(np.asarray(t, float), np.asarray(degrees, float))
    tail = stats.t.sf(np.abs(t), degrees)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_tail = np.array(np.log(tail))
    # Where the tail underflows, it is the density times Mills's ratio; this expansion of it is good to 1/t⁴.
    far = (tail < 1e-290) & np.isfinite(t)
    size, df = np.abs(t[far]), degrees[far]
    mills = (size / df + 1 / size) * (1 - df / (df + 2) / size / size)
    log_density = stats.t.logpdf(0, df) - (df + 1) * np.log(np.hypot(1, size / np.sqrt(df)))
    log_tail[far] = log_density + np.log(mills)
    return -np.sign(t) * special.ndtri_exp(log_tail)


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
