"""``grenander_fdr``: Strimmer's local fdr and q-values, for normal scores, correlations and p-values."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from crossde.errors import InputError, require_choice
from crossde.fdr.inputs import Tests, looks_filtered, no_null_majority, notify_if_coarse, overshoots
from crossde.models.frequentist.grenander import SMALLEST_P, Majorant, NullFamily, fit_null
from crossde.models.frequentist.quantiles import sorted_quantile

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
