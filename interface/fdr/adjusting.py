"""Adjusted p-values, the share of true nulls, higher criticism, and Strimmer's q-values and local fdr."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from crossde.errors import InputError, notify, require_choice
from crossde.fdr.inputs import Tests, looks_filtered, no_null_majority, notify_if_coarse
from crossde.models.frequentist.arrays import ascending
from crossde.models.frequentist.fdr import multiplicity
from crossde.models.frequentist.fdr.grenander import SMALLEST_P, Majorant, NullFamily, fit_null
from crossde.models.frequentist.fdr.local_fdr import overshoots
from crossde.models.frequentist.fdr.multiplicity import LEAST_TESTS
from crossde.models.frequentist.tails import sorted_quantile

METHODS = ("bonferroni", "sidak", "holm", "hochberg", "bh", "by", "adaptive-bh", "storey")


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

    order, ordered = ascending(tests.values)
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
    require_choice("The method for pi0", method, tuple(multiplicity.SHARE_ESTIMATORS))
    if not (lambda_ is None or (isinstance(lambda_, Real) and 0 <= lambda_ < 1)):
        raise InputError(f"lambda_ must be at least 0 and below 1, not {lambda_!r}.")
    share = multiplicity.null_share(ordered, len(ordered), method, lambda_)
    if np.isnan(share):
        notify(f"Storey's estimate of the share of nulls needs {LEAST_TESTS} tests. It is taken as 1, which gives BH.")
    elif share <= 0:
        notify("There are too few large p-values to estimate the share of nulls. It is taken as 1, which gives BH.")
    return float(multiplicity.safe_share(share))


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
    order, ordered = ascending(tests.values)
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


_KINDS = {"normal": "z", "correlation": "correlation", "pvalue": "p"}


@dataclass(frozen=True, eq=False, repr=False)
class GrenanderFdr:
    """The result of ``grenander_fdr``. Arrays have the order and shape of the input.

    Attributes
    ----------
    lfdr : ndarray
        The local fdr: the probability that each test is null.
    qvalue : ndarray
        The FDR of calling each test and all more significant ones.
    fndr : ndarray
        The false non-discovery rate: the share of non-nulls among the less significant tests.
    pvalue : ndarray
        The p-values under the fitted null.
    eta0, eta0_error : float
        The share of nulls, and its standard error.
    scale : float or None
        The null's sd, or its degrees of freedom κ for correlations. None for p-values.
    cutoff : float
        The null was fitted to the values less extreme than this.
    """

    lfdr: np.ndarray
    qvalue: np.ndarray
    fndr: np.ndarray
    pvalue: np.ndarray
    eta0: float
    eta0_error: float
    scale: float | None
    cutoff: float

    def __repr__(self) -> str:
        return f"<GrenanderFdr: eta0 {self.eta0:.3f}; {np.sum(self.qvalue < 0.05):,} with qvalue < 0.05>"


def grenander_fdr(x: ArrayLike, statistic: str = "normal") -> GrenanderFdr:
    """Strimmer's local fdr and q-values, from Grenander's decreasing density of the p-values. As R's fdrtool.

    Parameters
    ----------
    x : array-like
        A statistic for each of 100 or more tests, of any shape. A NaN keeps its place and is no test.
    statistic : str
        What ``x`` holds: "normal" (scores whose null is centred on 0), "correlation" or "pvalue".

    Returns
    -------
    GrenanderFdr
        The rates of each test, and the fitted null.
    """
    require_choice("statistic", statistic, tuple(_KINDS))
    tests, family = Tests.of(x, _KINDS[statistic]), NullFamily(statistic)
    tests.require_enough("The Grenander fdr")
    ordered, count = np.sort(tests.values), len(tests.values)
    with np.errstate(invalid="ignore"):
        half_range = (sorted_quantile(ordered, 0.75) - sorted_quantile(ordered, 0.25)) / 2

    if statistic == "pvalue":
        notify_if_coarse(ordered)
        null = fit_null(family, family.size(ordered[::-1]), 1.0)
        if looks_filtered(count, ordered[-1]):
            null = null._replace(eta0=1.0, eta0_error=0.0)
        p = tests.values.copy()
    else:
        if not 0 < half_range < np.inf:
            raise InputError("The middle half of the values are all equal or not finite. Mark untested rows as NaN.")
        sizes = np.abs(ordered, out=ordered)
        sizes.sort()
        null = fit_null(family, sizes, half_range)
        if overshoots(null.eta0 * count * float(family.p_value(sizes[-1], null.scale)), count) or null.cutoff == 0:
            raise no_null_majority("The Grenander fdr's null")
        p = family.p_value(np.abs(tests.values), null.scale)
        ordered = np.sort(p)

    local, tail, missed = Majorant.of(np.maximum(ordered, SMALLEST_P, out=ordered), null.eta0).rates(p, null.eta0)
    return GrenanderFdr(
        lfdr=tests.in_place(local),
        qvalue=tests.in_place(tail),
        fndr=tests.in_place(missed),
        pvalue=tests.in_place(p),
        eta0=null.eta0,
        eta0_error=float(null.eta0_error),
        scale=None if statistic == "pvalue" else null.scale,
        cutoff=1 - null.cutoff if statistic == "pvalue" else null.cutoff,
    )
