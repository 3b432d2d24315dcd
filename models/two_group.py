"""The two-group mixture for z-values, on binned counts: an empirical null, and an alternative away from it."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

# The alternative's normal components on one side, in null sds from the null's centre. None is nearer than 2:
# a smaller effect cannot be told from a slightly wider or shifted null, so π0 would not be identified.
EFFECTS = np.array([2.0, 2.7, 3.5, 4.5, 6.0, 8.5])
EFFECT_SDS = np.array([1.0, 1.0, 1.05, 1.15, 1.4, 2.0])

_MEANS = np.concatenate([[0.0], -EFFECTS, EFFECTS])
_SDS = np.concatenate([[1.0], EFFECT_SDS, EFFECT_SDS])


def two_group(midpoints: Array, counts: Array) -> None:
    """Counts of z-values in equal bins. Weights are squares of normals, which NUTS crosses freely near 0."""
    delta = numpyro.sample("delta", dist.Normal(0.0, 1.0))
    sigma = numpyro.sample("sigma", dist.LogNormal(0.0, 0.5))
    # Squared, each side's share of non-nulls while that is small. It is most likely near 0.
    side = numpyro.sample("side", dist.Normal(0.0, 0.35).expand([2]).to_event())
    # Squared and normalised, a Dirichlet(½, ..., ½) over each side's components.
    shape = numpyro.sample("shape", dist.Normal(0.0, 1.0).expand([2, len(EFFECTS)]).to_event())

    # The divisor keeps the nulls a majority. Otherwise any large component could claim to be the null.
    shares = side**2 / (1 + 2 * jnp.sum(side**2))
    non_null = shares[:, None] * shape**2 / jnp.sum(shape**2, axis=1, keepdims=True)
    pi0 = numpyro.deterministic("pi0", 1 - shares.sum())
    weights = numpyro.deterministic("weights", jnp.concatenate([pi0[None], non_null.ravel()]))

    # Binning adds width²/12 to each variance (Sheppard), which saves a normal integral per bin.
    sd = jnp.sqrt((sigma * _SDS) ** 2 + (midpoints[1] - midpoints[0]) ** 2 / 12)
    density = (weights / sd) @ jnp.exp(-0.5 * ((midpoints - delta - sigma * _MEANS[:, None]) / sd[:, None]) ** 2)
    numpyro.factor("counts", counts @ jnp.log(density + 1e-300) - counts.sum() * jnp.log(density.sum()))


def null_probability(z: np.ndarray, draws: Mapping[str, np.ndarray]) -> np.ndarray:
    """(draw, z): the local fdr under each draw of ``delta``, ``sigma`` and ``weights``."""
    score = (z - draws["delta"][:, None]) / draws["sigma"][:, None]
    total = np.zeros_like(score)
    for weight, mean, sd in zip(draws["weights"].T, _MEANS, _SDS, strict=True):
        total += weight[:, None] / sd * np.exp(np.minimum(0.5 * (score**2 - ((score - mean) / sd) ** 2), 600))
    return draws["weights"][:, :1] / total
