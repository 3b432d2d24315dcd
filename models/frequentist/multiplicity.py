"""Adjusted p-values and the share of true nulls, from p-values in ascending order.

These run on JAX arrays, under ``jit`` too, and on NumPy arrays. The public functions pass NumPy ones:
JAX would compile anew for each length, and its sort on a CPU is slower than R's whole method.
"""

from functools import cache
from typing import Any

import numpy as np
import scipy  # its modules load on first use, and interpolate and optimize are slow to
from scipy import special

STOREY_LAMBDAS = np.arange(1, 20) * 0.05


def single_step(p: Any, tests: int, method: str) -> Any:
    """P-values adjusted by ``"bonferroni"`` or ``"sidak"``, which need no order."""
    xp = p.__array_namespace__()
    if method == "bonferroni":
        return xp.minimum(tests * p, 1.0)
    return xp.where(p == 1, 1.0, -xp.expm1(tests * xp.log1p(-xp.where(p == 1, 0.0, p))))


def stepwise(ordered: Any, tests: int, method: str) -> Any:
    """Ascending p-values adjusted by ``"holm"``, ``"hochberg"``, ``"bh"`` or ``"by"``.

    Tests beyond those given count as p = 1.
    """
    xp = ordered.__array_namespace__()
    rank = xp.arange(1.0, len(ordered) + 1)
    if method == "holm":
        return xp.minimum(xp.maximum.accumulate(ordered * (tests + 1 - rank)), 1.0)
    harmonic = special.digamma(tests + 1) + np.euler_gamma if method == "by" else 1.0
    scaled = ordered * (tests + 1 - rank if method == "hochberg" else tests * harmonic / rank)
    return xp.minimum(xp.minimum.accumulate(scaled[::-1])[::-1], 1.0)


def share_above(ordered: Any, thresholds: np.ndarray) -> np.ndarray:
    """Storey's π0(λ): the share of p-values at or above λ, over what nulls alone would give."""
    return (1 - np.asarray(ordered.searchsorted(thresholds)) / len(ordered)) / (1 - thresholds)


def smoother_share(ordered: Any) -> float:
    """π0(λ) smoothed by a spline with 3 degrees of freedom, at λ = 0.95 (Storey and Tibshirani 2003)."""
    return float(_smoother_weights() @ share_above(ordered, STOREY_LAMBDAS))


@cache
def _smoother_weights() -> np.ndarray:
    def hat_matrix(log_penalty: float) -> np.ndarray:
        units = np.eye(len(STOREY_LAMBDAS))
        splines = (scipy.interpolate.make_smoothing_spline(STOREY_LAMBDAS, y, lam=np.exp(log_penalty)) for y in units)
        return np.array([spline(STOREY_LAMBDAS) for spline in splines])

    return hat_matrix(scipy.optimize.brentq(lambda x: np.trace(hat_matrix(x)) - 3, -6, 0, xtol=1e-6))[:, -1]


def bootstrap_share(ordered: Any) -> float:
    """The π0(λ) with the least bootstrap mean squared error, in closed form (Storey, Taylor and Siegmund 2004)."""
    shares = share_above(ordered, STOREY_LAMBDAS)
    above = shares * (1 - STOREY_LAMBDAS)
    variance = above * (1 - above) / (len(ordered) * (1 - STOREY_LAMBDAS) ** 2)
    return float(shares[np.argmin(variance + (shares - np.quantile(shares, 0.1)) ** 2)])


def lowest_slope_share(ordered: Any) -> float:
    """π0 from the first fall in the slopes (1 − p)/(m + 1 − rank) (Benjamini and Hochberg 2000)."""
    xp, tests = ordered.__array_namespace__(), len(ordered)
    slopes = (1 - ordered) / xp.arange(tests, 0, -1)
    falls = slopes[1:] < slopes[:-1]
    slope = float(slopes[xp.argmax(falls) + 1]) if falls.any() else 0.0
    return min(int(1 / slope) + 1, tests) / tests if slope > 0 else 1.0


def higher_criticism(p: Any, share_at_most: Any) -> Any:
    """|F − p| over its standard error, for F the share of p-values at most p (Klaus and Strimmer 2013)."""
    xp = p.__array_namespace__()
    variance = share_at_most * (1 - share_at_most) / len(p)
    smallest = xp.min(xp.where(variance > 0, variance, 0.25 / len(p)))
    return xp.abs(share_at_most - p) / xp.sqrt(xp.maximum(variance, smallest))
