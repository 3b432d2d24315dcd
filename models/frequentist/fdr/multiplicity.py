"""Adjusted p-values and the share of true nulls, from p-values in ascending order.

``tests`` is how many there are. Array places beyond that many stand for missing p-values, and hold 1.
"""

from functools import cache

import numpy as np
import scipy  # its modules load on first use, and interpolate and optimize are slow to

from crossde.models.frequentist.arrays import Array, constant, namespace, running_maximum, running_minimum, special_of

LEAST_TESTS = 100  # for any estimate of a null, of a density or of the share of nulls
STOREY_LAMBDAS = np.arange(1, 20) * 0.05


def single_step(p: Array, tests: Array, method: str) -> Array:
    """P-values adjusted by ``"bonferroni"`` or ``"sidak"``, which need no order."""
    xp = namespace(p)
    if method == "bonferroni":
        return xp.minimum(tests * p, 1.0)
    return xp.where(p == 1, 1.0, -xp.expm1(tests * xp.log1p(-xp.where(p == 1, 0.0, p))))


def stepwise(ordered: Array, tests: Array, method: str) -> Array:
    """Ascending p-values adjusted by ``"holm"``, ``"hochberg"``, ``"bh"`` or ``"by"``.

    Tests beyond those given count as p = 1.
    """
    xp = namespace(ordered)
    rank = xp.minimum(xp.arange(1.0, len(ordered) + 1), tests)
    if method == "holm":
        return xp.minimum(running_maximum(ordered * (tests + 1 - rank)), 1.0)
    harmonic = special_of(xp).digamma(tests + 1.0) + np.euler_gamma if method == "by" else 1.0
    scaled = ordered * (tests + 1 - rank if method == "hochberg" else tests * harmonic / rank)
    return xp.minimum(running_minimum(scaled[::-1])[::-1], 1.0)


def null_share(ordered: Array, tests: Array, method: str, lambda_: Array | None = None) -> Array:
    """π0 by one of the ``SHARE_ESTIMATORS``, or at this λ. NaN if the tests are too few for Storey's estimators."""
    if lambda_ is not None:
        return _share_above(ordered, tests, lambda_)
    share = SHARE_ESTIMATORS[method](ordered, tests)
    return share if method == "lowest-slope" else namespace(ordered).where(tests < LEAST_TESTS, np.nan, share)


def safe_share(share: Array) -> Array:
    """An estimate of π0 that can be used: at most 1, and 1 if it failed."""
    xp = namespace(share)
    return xp.where(share > 0, xp.minimum(share, 1), 1)


def _share_above(ordered: Array, tests: Array, thresholds: Array) -> Array:
    """Storey's π0(λ): the share of p-values at or above λ, over what nulls alone would give."""
    return (1 - ordered.searchsorted(thresholds) / tests) / (1 - thresholds)


def _smoother_share(ordered: Array, tests: Array) -> Array:
    """π0(λ) smoothed by a spline with 3 degrees of freedom, at λ = 0.95 (Storey and Tibshirani 2003)."""
    xp = namespace(ordered)
    return _share_above(ordered, tests, constant(xp, STOREY_LAMBDAS)) @ constant(xp, _smoother_weights())


@cache
def _smoother_weights() -> np.ndarray:
    def hat_matrix(log_penalty: float) -> np.ndarray:
        units = np.eye(len(STOREY_LAMBDAS))
        splines = (scipy.interpolate.make_smoothing_spline(STOREY_LAMBDAS, y, lam=np.exp(log_penalty)) for y in units)
        return np.array([spline(STOREY_LAMBDAS) for spline in splines])

    return hat_matrix(scipy.optimize.brentq(lambda x: np.trace(hat_matrix(x)) - 3, -6, 0, xtol=1e-6))[:, -1]


def _bootstrap_share(ordered: Array, tests: Array) -> Array:
    """The π0(λ) with the least bootstrap mean squared error, in closed form (Storey, Taylor and Siegmund 2004)."""
    xp, shares = namespace(ordered), _share_above(ordered, tests, constant(namespace(ordered), STOREY_LAMBDAS))
    above = shares * (1 - STOREY_LAMBDAS)
    variance = above * (1 - above) / (tests * (1 - STOREY_LAMBDAS) ** 2)
    return shares[xp.argmin(variance + (shares - xp.quantile(shares, 0.1)) ** 2)]


def _lowest_slope_share(ordered: Array, tests: Array) -> Array:
    """π0 from the first fall in the slopes (1 − p)/(m + 1 − rank) (Benjamini and Hochberg 2000)."""
    xp = namespace(ordered)
    slopes = (1 - ordered) / xp.maximum(tests - xp.arange(len(ordered)), 1)
    falls = xp.append(False, slopes[1:] < slopes[:-1])
    slope = xp.where(falls.any(), slopes[xp.argmax(falls)], 0)
    return xp.where(slope > 0, xp.minimum(xp.floor(1 / xp.where(slope > 0, slope, 1)) + 1, tests) / tests, 1)


SHARE_ESTIMATORS = {"smoother": _smoother_share, "bootstrap": _bootstrap_share, "lowest-slope": _lowest_slope_share}


def higher_criticism(p: Array, share_at_most: Array) -> Array:
    """|F − p| over its standard error, for F the share of p-values at most p (Klaus and Strimmer 2013)."""
    xp = namespace(p)
    variance = share_at_most * (1 - share_at_most) / len(p)
    smallest = xp.min(xp.where(variance > 0, variance, 0.25 / len(p)))
    return xp.abs(share_at_most - p) / xp.sqrt(xp.maximum(variance, smallest))
