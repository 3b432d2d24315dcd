"""Adjusted p-values, the share of true nulls, and higher criticism."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from crossde.errors import InputError, notify, require_choice
from crossde.fdr.inputs import LEAST_TESTS, Tests, looks_filtered, notify_if_coarse
from crossde.models.frequentist import multiplicity

METHODS = ("bonferroni", "sidak", "holm", "hochberg", "bh", "by", "adaptive-bh", "storey")
_SHARE_ESTIMATORS = {
    "smoother": multiplicity.smoother_share,
    "bootstrap": multiplicity.bootstrap_share,
    "lowest-slope": multiplicity.lowest_slope_share,
}


def adjust(
    p: ArrayLike,
    method: str = "bh",
    *,
    n_tests: int | None = None,
    pi0: str | float | None = None,
    lambda_: float | None = None,
) -> np.ndarray:
    """Adjust p-values for multiple testing.

    Parameters
    ----------
    p : array-like
        P-values, of any shape. A NaN keeps its place and is no test.
    method : str
        "bonferroni", "sidak", "holm" and "hochberg" control the family-wise error rate. "bh" (Benjamini–Hochberg),
        "by" (Benjamini–Yekutieli), "adaptive-bh" and "storey" (q-values) control the false discovery rate.
    n_tests : int, optional
        The true number of tests, if only some are given. The share of nulls is then taken as 1.
    pi0 : "smoother", "bootstrap" or float, optional
        For "storey": the share of nulls, or how to estimate it. Default: "smoother".
    lambda_ : float, optional
        For "storey", in place of ``pi0``: estimate the share from the p-values above this λ.

    Returns
    -------
    ndarray
        The adjusted p-values, in the order and shape of ``p``.
    """
    method = method.lower() if isinstance(method, str) else method
    require_choice("method", method, METHODS)
    if method != "storey" and (pi0 is not None or lambda_ is not None):
        raise InputError(f"pi0 and lambda_ apply only to method='storey', not to {method!r}.")
    if pi0 is not None and lambda_ is not None:
        raise InputError("Give either pi0 or lambda_, not both.")
    if not (pi0 is None or isinstance(pi0, str) or (isinstance(pi0, Real) and 0 < pi0 <= 1)):
        raise InputError(f"pi0 must be 'smoother', 'bootstrap', or a number above 0 and at most 1, not {pi0!r}.")
    tests = Tests.of(p, "p")
    given = len(tests.values)
    if n_tests is not None and not (isinstance(n_tests, Integral) and n_tests >= given):
        raise InputError(f"n_tests must be a whole number, at least the {given:,} p-values given, not {n_tests!r}.")
    total = int(n_tests or given)
    partial = total > given or looks_filtered(given, tests.values.max())
    if method in ("bonferroni", "sidak"):
        return tests.in_place(multiplicity.single_step(tests.values, total, method))

    order, ordered = _sort(tests.values)
    notify_if_coarse(ordered)
    adjusted = multiplicity.stepwise(ordered, total, "bh" if method in ("adaptive-bh", "storey") else method)
    if pi0 is not None and not isinstance(pi0, str):
        adjusted *= pi0
    elif method in ("adaptive-bh", "storey") and not partial:
        adjusted *= _null_share(ordered, "lowest-slope" if method == "adaptive-bh" else pi0 or "smoother", lambda_)
    ordered[order] = adjusted
    return tests.in_place(ordered)


def null_share(p: ArrayLike, method: str = "smoother", *, lambda_: float | None = None) -> float:
    """Estimate π0, the share of the tests whose null hypothesis is true.

    Parameters
    ----------
    p : array-like
        P-values, of any shape. A NaN keeps its place and is no test.
    method : str
        Storey's "smoother" or "bootstrap", or adaptive BH's "lowest-slope".
    lambda_ : float, optional
        In place of ``method``: estimate π0 from the p-values above this λ.

    Returns
    -------
    float
        At most 1. It is 1, with a warning, if the p-values are too few or look filtered.
    """
    ordered = np.sort(Tests.of(p, "p").values)
    notify_if_coarse(ordered)
    return 1.0 if looks_filtered(len(ordered), ordered[-1]) else _null_share(ordered, method, lambda_)


def _null_share(ordered: np.ndarray, method: str, lambda_: float | None) -> float:
    require_choice("The method for pi0", method, tuple(_SHARE_ESTIMATORS))
    if lambda_ is not None:
        if not (isinstance(lambda_, Real) and 0 <= lambda_ < 1):
            raise InputError(f"lambda_ must be at least 0 and below 1, not {lambda_!r}.")
        share = float(multiplicity.share_above(ordered, np.array(lambda_)))
    elif len(ordered) < LEAST_TESTS and method != "lowest-slope":
        notify(f"Storey's estimate of the share of nulls needs {LEAST_TESTS} tests. It is taken as 1, which gives BH.")
        return 1.0
    else:
        share = _SHARE_ESTIMATORS[method](ordered)
    if share <= 0:
        notify("There are too few large p-values to estimate the share of nulls. It is taken as 1, which gives BH.")
        return 1.0
    return min(share, 1.0)


def higher_criticism(p: ArrayLike) -> np.ndarray:
    """Higher criticism: how many standard errors each p-value lies from its expectation under the null.

    Parameters
    ----------
    p : array-like
        P-values, of any shape. A NaN keeps its place and is no test.

    Returns
    -------
    ndarray
        The scores, in the order and shape of ``p``. Tied p-values share their highest rank.
    """
    tests = Tests.of(p, "p")
    order, ordered = _sort(tests.values)
    scores = np.empty_like(ordered)
    scores[order] = multiplicity.higher_criticism(ordered, ordered.searchsorted(ordered, side="right") / len(ordered))
    return tests.in_place(scores)


def higher_criticism_threshold(p: ArrayLike, top: float = 1.0) -> float:
    """The cut-off for p-values at which higher criticism peaks.

    Parameters
    ----------
    p : array-like
        P-values, of any shape. A NaN keeps its place and is no test.
    top : float
        Search only this share of the p-values, from the smallest up.

    Returns
    -------
    float
        The p-value with the highest score.
    """
    if not (isinstance(top, Real) and 0 < top <= 1):
        raise InputError(f"top must be above 0 and at most 1, not {top!r}.")
    ordered = np.sort(Tests.of(p, "p").values)
    return float(ordered[np.argmax(higher_criticism(ordered)[: max(1, int(top * len(ordered)))])])


def _sort(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the p-values, and a sorted copy.

    Non-negative floats sort as their bits. With the index in the lowest of those, one vectorised sort of
    integers does the work of an argsort, which misses the cache at every step.
    """
    mask = (1 << len(p).bit_length()) - 1
    keys = p.view(np.int64) & (np.iinfo(np.int64).max & ~mask)  # also clears the sign of −0.0
    keys |= np.arange(len(p))
    keys.sort()
    order = np.bitwise_and(keys, mask, out=keys)
    ordered = p.take(order)
    # Values that differ only in the bits given up may be out of order; mend just those runs.
    if len(falls := np.flatnonzero(ordered[1:] < ordered[:-1])):
        leading = np.unique(ordered[falls].view(np.int64) & ~mask)
        starts, ends = (ordered.searchsorted(bits.view(float)) for bits in (leading, leading + mask + 1))
        runs = np.repeat(ends - np.cumsum(ends - starts), ends - starts) + np.arange(np.sum(ends - starts))
        mended = runs[np.argsort(ordered[runs])]
        order[runs], ordered[runs] = order[mended], ordered[mended]
    return order, ordered
