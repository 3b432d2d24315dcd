"""LDA with a sparse prior on the class differences, for features that share a few factors.

For feature g of a sample of class k whose factor scores are f:

    x_g ~ N(μ_g + λ_gᵀf + σ_g δ_gk, σ_g²),    μ_g, λ_g and log σ_g flat.

With probability 1 − ``share`` all δ_gk are 0. Otherwise they are N(0, (cτ)²), where c is ½, 1 or 2. Given the scores,
features are independent, and everything of one feature integrates out. The model is written for NumPy and JAX alike.
"""

import math
from typing import Any, NamedTuple

import numpy as np

SLAB_SCALES, SLAB_WEIGHTS = np.array([0.5, 1.0, 2.0]), np.array([0.25, 0.5, 0.25])
LOGIT_SHARE_PRIOR, LOG_TAU_PRIOR = (-4.0, 2.0), (math.log(0.5), 0.5)  # normal: mean and sd


class SparseLdaStatistics(NamedTuple):
    """The class means along K − 1 contrasts whose errors are independent."""

    precision: Any  # (contrast,): σ² over the variance of its estimate
    explained: Any  # (contrast, feature): its sum of squares, as a share of that of all contrasts and the residuals
    degrees: Any  # of all those together


def slab_log_factors(statistics: SparseLdaStatistics, tau: Any) -> Any:
    """(scale, feature): the log Bayes factor of each part of the slab, with its weight."""
    xp = tau.__array_namespace__()
    signal = (tau * SLAB_SCALES[:, None]) ** 2 * statistics.precision
    left = 1 - (signal / (1 + signal)) @ statistics.explained
    return (np.log(SLAB_WEIGHTS) - 0.5 * xp.log1p(signal).sum(axis=1))[:, None] - statistics.degrees / 2 * xp.log(left)


def sparse_lda(statistics: SparseLdaStatistics) -> None:
    import jax
    import numpyro
    import numpyro.distributions as dist

    logit_share = numpyro.sample("logit_share", dist.Normal(*LOGIT_SHARE_PRIOR))
    tau = numpyro.sample("tau", dist.LogNormal(*LOG_TAU_PRIOR))
    numpyro.deterministic("share", jax.nn.sigmoid(logit_share))
    log_odds = logit_share + jax.nn.logsumexp(slab_log_factors(statistics, tau), axis=0)
    numpyro.deterministic("inclusion", jax.nn.sigmoid(log_odds))
    numpyro.factor("data", (jax.nn.softplus(log_odds) - jax.nn.softplus(logit_share)).sum())
