"""The two-group mixture for z-values, on binned counts: a nearly normal null, and on each side a hump of effects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

# The alternative's normal components on one side, in null sds from the null's centre.
EFFECTS = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.75, 5.75, 7.0, 8.5])
_SPACING = np.gradient(EFFECTS)
_SMOOTHING = np.where(EFFECTS > 4, 0.45 * _SPACING, 0.0)  # the sd that fills the wider gaps
_BUMPS = np.exp(-0.5 * ((EFFECTS - np.array([[2.25], [4.25]])) / 0.6) ** 2)  # let a hump be lopsided or flat

MEANS = np.concatenate([[0.0], -EFFECTS, EFFECTS])
_OWNERS = np.append(0, np.arange(len(MEANS)))
_SHOULDER = 0.3  # the share of the nulls in the smaller of their normals


class NullPrior(NamedTuple):
    delta_sd: Any
    log_sigma_sd: Any
    least_effect: Any
    lean_sd: Any


# Beside a null of unknown place and width, a smaller effect cannot be told from the null's own shoulder.
EMPIRICAL = NullPrior(1.0, 0.5, 1.5, 0.8)
THEORETICAL = NullPrior(1e-4, 1e-4, 1.0, 1e-4)
PEAK_BEYOND_LEAST = 1.6


def split(weights: Any) -> Any:
    """The weight of each normal, from a weight for each of MEANS. The null has two normals."""
    return weights[..., _OWNERS] * np.concatenate([[1 - _SHOULDER, _SHOULDER], np.ones(len(MEANS) - 1)])


def normals(narrowing: Any, skew: Any) -> tuple[Any, Any]:
    """The means and sds of the mixture's normals, in null sds. ``narrowing`` is 1 if a non-null is as noisy as a null.

    ``skew`` is the distance between the null's two. Whatever it is, the null keeps a mean of 0 and an sd of 1.
    """
    is_null, skew, smoothing = _OWNERS == 0, skew[..., None], np.concatenate([[0, 0], _SMOOTHING, _SMOOTHING])
    means = MEANS[_OWNERS] + skew * is_null * (np.arange(len(_OWNERS)) - _SHOULDER)
    of_null = 1 - _SHOULDER * (1 - _SHOULDER) * skew**2
    return means, (is_null * of_null + ~is_null * (narrowing[..., None] ** 2 + smoothing**2)) ** 0.5


def two_group(midpoints: Array, counts: Array, null: NullPrior = EMPIRICAL) -> None:
    """Counts of z-values in equal bins.

    Each side's effects form one hump. With free weights, those nearest the null would be decided by its shoulders,
    where they can pass for a narrower null; in a hump they follow from the tail, where the non-nulls can be seen.
    """
    delta = numpyro.sample("delta", dist.Normal(0.0, null.delta_sd))
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, null.log_sigma_sd))
    # Correlated nulls are often skewed. The skewness goes with the cube of this, so it is most likely near 0.
    # A shoulder as far out as the least effect is an effect, and past 2 sds the null's normals would have no width.
    farthest = ((sigma / null.least_effect) ** 4 + 2.0**-4) ** -0.25
    skew = numpyro.deterministic("skew", farthest * jnp.tanh(null.lean_sd * numpyro.sample("lean", dist.Normal())))
    # Squared, each side's share of non-nulls while that is small. It is most likely near 0, which NUTS crosses freely.
    side = numpyro.sample("side", dist.Normal(0.0, 0.35).expand([2]).to_event())
    peak = numpyro.sample("peak", dist.Normal(null.least_effect + PEAK_BEYOND_LEAST, 0.9).expand([2]).to_event())
    inner = numpyro.sample("inner_width", dist.LogNormal(-1.8, 0.9).expand([2]).to_event())
    outer = numpyro.sample("outer_width", dist.LogNormal(-0.7, 1.0).expand([2]).to_event())
    bumps = numpyro.sample("bumps", dist.Normal(0.0, 0.8).expand([2, len(_BUMPS)]).to_event())
    narrowing = numpyro.sample("narrowing", dist.Beta(4.0, 1.0))

    # A hump that peaked at the least effect could hide in pure noise.
    nearest = null.least_effect + 0.5
    offset = EFFECTS - (nearest + jax.nn.softplus(3 * (peak - nearest)) / 3)[:, None]
    falling = -0.5 * (jnp.minimum(offset, 0) / (0.17 + inner[:, None])) ** 2
    trailing = -2.5 * jnp.log1p((jnp.maximum(offset, 0) / (0.25 + outer[:, None])) ** 2 / 4)
    hump = jax.nn.softmax(
        jnp.where(null.least_effect <= EFFECTS, falling + trailing + bumps @ _BUMPS + np.log(_SPACING), -1e3), axis=1
    )
    # The divisor keeps the nulls a majority. Otherwise any large component could claim to be the null.
    shares = side**2 / (1 + 2 * jnp.sum(side**2))
    weights = jnp.concatenate([1 - shares.sum()[None], (shares[:, None] * hump).ravel()])
    # A component that is hardly further from z = 0 than the null's centre is no finding, and counts as null.
    further = (jnp.abs(delta + sigma * MEANS) - jnp.abs(delta)) / jnp.maximum(sigma, 1)
    numpyro.deterministic("weights", weights)
    null_weights = numpyro.deterministic("null_weights", weights * jnp.clip(2 * (null.least_effect - further), 0, 1))
    numpyro.deterministic("pi0", null_weights.sum())

    # Binning adds width²/12 to each variance (Sheppard), which saves a normal integral per bin.
    means, sds = normals(narrowing, skew)
    sd = jnp.sqrt((sigma * sds) ** 2 + (midpoints[1] - midpoints[0]) ** 2 / 12)
    density = (split(weights) / sd) @ jnp.exp(-0.5 * ((midpoints - delta - sigma * means[:, None]) / sd[:, None]) ** 2)
    numpyro.factor("counts", counts @ jnp.log(density + 1e-300) - counts.sum() * jnp.log(density.sum()))


def log_densities(z: np.ndarray, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of π0 times the null's density, and of the rest of the mixture, each as (draw, z)."""
    sigma = draws["sigma"][:, None]
    score, (means, sds) = (z - draws["delta"][:, None]) / sigma, normals(draws["narrowing"], draws["skew"])
    parts = split(np.stack([draws["null_weights"], draws["weights"] - draws["null_weights"]]))
    densities = np.full((2, *score.shape), 1e-300)
    for index, mean in enumerate(means.T[..., None]):
        if parts[..., index].any():
            sd = sds[:, index, None]
            densities += parts[..., index, None] / sd * np.exp(-0.5 * np.minimum(((score - mean) / sd) ** 2, 1200))
    null, rest = np.log(densities / (np.sqrt(2 * np.pi) * sigma))
    return null, rest
