"""Standard errors and degrees of freedom, recovered from the columns of a table of results."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.tails import t_tail

_MOST_ROWS = 300
_GRID = np.geomspace(1, 2000, 40)
_LEAST_Z = 0.1  # below it, rounding swamps the ratio of an estimate to its statistic
SMALLEST_P = 1e-300


class Degrees(NamedTuple):
    value: float  # infinite for a normal statistic
    misfit: float  # the median relative gap between the z of the statistic and that of the p-value


def z_of_p(p: np.ndarray) -> np.ndarray:
    return -special.ndtri(p.clip(SMALLEST_P) / 2)


def degrees_from_p(statistic: Callable[[float], np.ndarray], p: np.ndarray) -> Degrees:
    """Those at which the statistic, which may itself depend on them, has the two-sided p-values ``p``."""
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
    is_normal = found > 0.99 * _GRID[-1] or misfit(np.inf) <= misfit(found)
    return Degrees(np.inf, misfit(np.inf)) if is_normal else Degrees(float(found), misfit(found))


def error_from_statistic(estimate: np.ndarray, statistic: np.ndarray) -> np.ndarray:
    """An estimate near 0 says nothing of its error, and gets the table's median."""
    sure = (np.abs(statistic) >= _LEAST_Z) & (estimate != 0)
    ratio = np.abs(estimate / np.where(statistic == 0, np.nan, statistic))
    typical = np.nanmedian(ratio[sure]) if sure.any() else np.nan
    # A table with many digits keeps its ratio even there.
    plausible = (ratio > typical / 10) & (ratio < 10 * typical)
    fallback = np.maximum(typical, np.abs(estimate) / _LEAST_Z)
    return np.where(sure | plausible, ratio, np.where(np.isnan(statistic), np.nan, fallback))
