"""LDA with a sparse prior on the class differences, for features that share a few factors.

For feature g of a sample of class k whose factor scores are f:

    x_g ~ N(μ_g + λ_gᵀf + σ_g (β_gk + δ_gk), σ_g²),    μ_g, λ_g and log σ_g flat.

With probability 1 − ``share`` all δ_gk are 0. Otherwise they are N(0, τ²). The background
β_gk ~ N(0, ω²) is what weak correlation and batches add to every feature's difference, as in an empirical null.
Given the scores, features are independent, and everything of one feature integrates out.
The model is written for NumPy and JAX alike.
"""

import math
from typing import Any, NamedTuple

import numpy as np

# Normal: mean and sd.
LOGIT_SHARE_PRIOR, LOG_EXCESS_PRIOR, LOG_OMEGA_PRIOR = (-4.0, 2.0), (math.log(0.25), 0.9), (math.log(0.05), 1.0)
LEAST_TAU = 0.25  # τ is this and an excess. A narrower slab would only be a second background


class SparseLdaStatistics(NamedTuple):
    """The class means along K − 1 contrasts whose errors are independent."""

    precision: Any  # (contrast,): σ² over the variance of its estimate
    explained: Any  # (contrast, feature): its sum of squares, as a share of that of all contrasts and the residuals
    degrees: Any  # of all those together


def log_factors(statistics: SparseLdaStatistics, tau: Any, omega: Any) -> tuple[Any, Any]:
    """Each feature's log Bayes factors: the background's against no difference, and the slab's against that."""
    xp = tau.__array_namespace__()
    signal = (omega**2 + tau**2 * np.array([[0], [1]])) * statistics.precision
    left = 1 - (signal / (1 + signal)) @ statistics.explained
    factors = -0.5 * xp.log1p(signal).sum(axis=1)[:, None] - statistics.degrees / 2 * xp.log(left)
    return factors[0], factors[1] - factors[0]


def sparse_lda(statistics: SparseLdaStatistics) -> None:
    import jax
    import numpyro
    import numpyro.distributions as dist

    logit_share = numpyro.sample("logit_share", dist.Normal(*LOGIT_SHARE_PRIOR))
    tau = numpyro.deterministic("tau", LEAST_TAU + numpyro.sample("excess", dist.LogNormal(*LOG_EXCESS_PRIOR)))
    background, slab = log_factors(statistics, tau, numpyro.sample("omega", dist.LogNormal(*LOG_OMEGA_PRIOR)))
    numpyro.deterministic("share", jax.nn.sigmoid(logit_share))
    log_odds = logit_share + slab
    numpyro.deterministic("inclusion", jax.nn.sigmoid(log_odds))
    numpyro.factor("data", (background + jax.nn.softplus(log_odds) - jax.nn.softplus(logit_share)).sum())
