"""The two-group mixture for z-values, on binned counts: a normal null, and on each side a hump of effects."""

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

MEANS = np.concatenate([[0.0], -EFFECTS, EFFECTS])


class NullPrior(NamedTuple):
    delta_sd: Any
    log_sigma_sd: Any
    least_effect: Any


# Beside a null of unknown place and width, an effect under 2 sds cannot be told from the null's own shoulder.
EMPIRICAL = NullPrior(1.0, 0.5, 2.0)
THEORETICAL = NullPrior(1e-4, 1e-4, 1.0)


def component_sds(narrowing: Any) -> Any:
    """In null sds, with a last axis of components. ``narrowing`` is 1 if a non-null is as noisy as a null."""
    smoothing = np.concatenate([[0.0], _SMOOTHING, _SMOOTHING])
    return ((narrowing[..., None] * (MEANS != 0) + (MEANS == 0)) ** 2 + smoothing**2) ** 0.5


def two_group(midpoints: Array, counts: Array, null: NullPrior = EMPIRICAL) -> None:
    """Counts of z-values in equal bins.

    Each side's effects form one hump. With free weights, those nearest the null would be decided by its shoulders,
    where they can pass for a narrower null; in a hump they follow from the tail, where the non-nulls can be seen.
    """
    delta = numpyro.sample("delta", dist.Normal(0.0, null.delta_sd))
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, null.log_sigma_sd))
    # Squared, each side's share of non-nulls while that is small. It is most likely near 0, which NUTS crosses freely.
    side = numpyro.sample("side", dist.Normal(0.0, 0.35).expand([2]).to_event())
    peak = numpyro.sample("peak", dist.Normal(null.least_effect + 1.2, 0.9).expand([2]).to_event())
    inner = numpyro.sample("inner_width", dist.LogNormal(-1.5, 0.7).expand([2]).to_event())
    outer = numpyro.sample("outer_width", dist.LogNormal(-0.7, 1.0).expand([2]).to_event())
    narrowing = numpyro.sample("narrowing", dist.Beta(6.0, 1.0))

    offset = EFFECTS - peak[:, None]
    falling = -0.5 * (jnp.minimum(offset, 0) / (0.25 + inner[:, None])) ** 2
    trailing = -2.5 * jnp.log1p((jnp.maximum(offset, 0) / (0.25 + outer[:, None])) ** 2 / 4)
    hump = jax.nn.softmax(jnp.where(null.least_effect <= EFFECTS, falling + trailing + np.log(_SPACING), -1e3), axis=1)
    # The divisor keeps the nulls a majority. Otherwise any large component could claim to be the null.
    shares = side**2 / (1 + 2 * jnp.sum(side**2))
    pi0 = numpyro.deterministic("pi0", 1 - shares.sum())
    weights = numpyro.deterministic("weights", jnp.concatenate([pi0[None], (shares[:, None] * hump).ravel()]))

    # Binning adds width²/12 to each variance (Sheppard), which saves a normal integral per bin.
    sd = jnp.sqrt((sigma * component_sds(narrowing)) ** 2 + (midpoints[1] - midpoints[0]) ** 2 / 12)
    density = (weights / sd) @ jnp.exp(-0.5 * ((midpoints - delta - sigma * MEANS[:, None]) / sd[:, None]) ** 2)
    numpyro.factor("counts", counts @ jnp.log(density + 1e-300) - counts.sum() * jnp.log(density.sum()))


def log_densities(z: np.ndarray, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """(draw, z) each: π0 times the null's density, and the rest of the mixture."""
    sigma = draws["sigma"][:, None]
    score, sds = (z - draws["delta"][:, None]) / sigma, component_sds(draws["narrowing"])
    rest = np.full_like(score, 1e-300)
    for weight, mean, sd in zip(draws["weights"].T[1:, :, None], MEANS[1:], sds.T[1:, :, None], strict=True):
        if weight.any():
            rest += weight / sd * np.exp(-0.5 * np.minimum(((score - mean) / sd) ** 2, 1200))
    constant = np.log(np.sqrt(2 * np.pi) * sigma)
    return np.log(draws["weights"][:, :1]) - 0.5 * score**2 - constant, np.log(rest) - constant
