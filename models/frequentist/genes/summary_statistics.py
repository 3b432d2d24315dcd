"""What the columns of a table of results reveal: errors, degrees of freedom, rounding and the kind of test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.tails import t_tail

_MOST_ROWS = 300
_GRID = np.geomspace(1, 2000, 40)
_LEAST_Z = 0.1  # below it, rounding swamps the ratio of an estimate to its statistic
_LEAST_ROWS = 10
SMALLEST_P = 1e-300


class Degrees(NamedTuple):
    value: float  # infinite for a normal statistic
    misfit: float  # the median relative gap between the z of the statistic and that of the p-value


def z_of_p(p: np.ndarray) -> np.ndarray:
    return -special.ndtri(p.clip(SMALLEST_P) / 2)


def degrees_from_p(statistic: Callable[[float], np.ndarray], p: np.ndarray) -> Degrees:
    """The degrees of freedom at which the statistic, which may depend on them, has the two-sided p-values ``p``."""
    rows = np.flatnonzero((p > 1e-200) & (p < 0.5) & np.isfinite(statistic(np.inf)))
    if not len(rows):
        return Degrees(np.inf, 0.0)
    rows = rows[np.argsort(p[rows], kind="stable")][:_MOST_ROWS]  # the far tail tells t from normal

    def misfit(degrees: float) -> float:
        z = z_of_p(2 * t_tail(np.abs(statistic(degrees)[rows]), degrees))
        return float(np.median(np.abs(z / z_of_p(p[rows]) - 1)))

    grid = _GRID
    for _ in range(4):
        best = int(np.argmin(list(map(misfit, grid))))
        found, grid = grid[best], np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 11)
    # Some t always fits a little better than the normal, if the p-values are rounded or from another test.
    is_normal = found > 0.99 * _GRID[-1] or misfit(np.inf) <= 3 * misfit(found)
    return Degrees(np.inf, misfit(np.inf)) if is_normal else Degrees(float(found), misfit(found))


def error_from_statistic(estimate: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    """Each standard error, as estimate over statistic.

    An estimate near 0 says nothing of its error, and gets the table's median.
    """
    sure = (np.abs(statistic) >= _LEAST_Z) & (estimate != 0)
    ratio = np.abs(estimate / np.where(statistic == 0, np.nan, statistic))
    typical = np.nanmedian(ratio[sure]) if sure.any() else np.nan
    # A table with many digits keeps its ratio even there.
    plausible = (ratio > typical / 10) & (ratio < 10 * typical)
    fallback = np.maximum(typical, np.abs(estimate) / _LEAST_Z)
    return np.where(sure | plausible, ratio, np.where(np.isnan(statistic), np.nan, fallback))


def decimal_step(values: np.ndarray, least_digits: int = 2) -> float:
    """The step of rounding: 0.001 if all values have at most three decimals, and so on to eight; otherwise 0."""
    known = values[np.isfinite(values)]
    fitting = (10.0**-digits for digits in range(least_digits, 9) if np.allclose(known.round(digits), known, 1e-11, 0))
    return next(fitting, 0.0)


def relative_rounding(values: np.ndarray) -> np.ndarray:
    """The most that rounding, to decimals or to significant digits, can have changed each value, as a share of it."""
    size = np.where(values == 0, np.nan, np.abs(values))
    power = 10 ** np.floor(np.log10(size))
    return np.maximum(decimal_step(size, 1), decimal_step(size / power, 1) * power) / 2 / size


def has_ties_of_adjusting(p: np.ndarray) -> bool:
    """Whether the p-values have the ties of adjusted ones.

    Benjamini and Hochberg's running minimum leaves runs of equal values, of very uneven lengths.

    Rounding and permutations leave ties too, but on a grid, whose neighbouring values are about equally common.
    Small p-values are left aside, since real effects crowd there.
    """
    distinct, counts = np.unique(p[(p > 0.1) & (p < 1)], return_counts=True)
    runs = counts[counts > 1]
    if len(runs) < 3:
        return False
    by_chance = min(2 * counts.sum() * np.diff(distinct).min(), 0.2)  # the share that the closest spacing would tie
    if runs.sum() < max((0.15 + by_chance) * counts.sum(), 2 * _LEAST_ROWS):
        return False
    pairs = counts[1:] + counts[:-1]
    unevenness = (np.diff(counts) ** 2 / pairs)[pairs >= 6]  # on a grid, each is a χ² with a mean of 1
    if len(unevenness) >= 3 and unevenness.mean() > 2 + 5 / np.sqrt(len(unevenness)):
        return True
    return not (_is_grid(distinct) or _is_grid(z_of_p(distinct)))


def _is_grid(ordered: np.ndarray) -> bool:
    """Whether many neighbours among the ordered values are the smallest step apart."""
    gaps = np.abs(np.diff(ordered))
    return len(gaps) > 0 and bool((gaps < 1.6 * gaps.min()).sum() > max(0.15 * len(gaps), 4))


def p_before_adjusting(adjusted: np.ndarray, strength: np.ndarray) -> np.ndarray:
    """The raw p-values that Benjamini and Hochberg's reveal: that of the weakest test in each run of ties.

    The rest are NaN.
    """
    rows = np.flatnonzero(np.isfinite(adjusted) & np.isfinite(strength))
    rows = rows[np.argsort(-strength[rows], kind="stable")]
    last = np.flatnonzero(np.diff(adjusted[rows], append=np.inf) > 0)
    p = np.full(len(adjusted), np.nan)
    p[rows[last]] = adjusted[rows[last]] * (last + 1) / max(len(rows), 1)
    return p


def tests_several_effects(root: np.ndarray, p: np.ndarray) -> bool:
    """Whether an F or χ² tests several effects at once.

    For one effect, a small F or χ² has a square root near the z of its p-value. For several it is far larger.
    """
    rows = (p > 0.5) & (p < 0.99) & (root > 0)
    return bool(rows.sum() >= _LEAST_ROWS and np.median(z_of_p(p[rows]) / root[rows]) < 0.75)


def crowd_near_one(p: np.ndarray) -> bool:
    """Whether too many p-values are near 1.

    Of the p-values above 0.25, 13% should be above 0.9. Exact 1s are left aside, since discrete tests give those.
    """
    dull = p[(p > 0.25) & (p < 1)]
    return bool(len(dull) >= 5 * _LEAST_ROWS and np.mean(dull > 0.9) > 0.4)


def prior_degrees(error: np.ndarray, total: float, level: np.ndarray | None) -> float:
    """How many of a moderated t's degrees of freedom are the prior's: the more, the less its errors vary.

    Under Smyth's (2004) model a moderated variance is a constant over a Beta(prior / 2, residual / 2) variable, whose
    logarithm has the variance ψ'(prior / 2) - ψ'(total / 2). A trend with the mean ``level`` is removed first.
    """
    logs = 2 * np.log(error)
    if level is not None and np.isfinite(level).all() and np.ptp(level) > 0:
        ranks = np.argsort(np.argsort(level)) / len(level)
        logs = logs - np.polyval(np.polyfit(ranks, logs, 3), ranks)
    grid = np.geomspace(min(0.1, total), total, 500)
    variances = special.polygamma(1, grid / 2) - special.polygamma(1, total / 2)
    return float(grid[np.argmin(np.abs(variances - logs.var()))])
