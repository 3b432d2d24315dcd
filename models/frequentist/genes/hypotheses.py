"""Which hypothesis a table's p-values test, where that is not "no change"."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from crossde.models.frequentist.tails import t_tail

_LEAST_ROWS, _MOST_ROWS = 10, 300
_LARGEST_GAP = 0.03  # between normal scores; rounding to three digits stays below it
_THRESHOLDS = np.geomspace(1e-4, 10, 30)  # the first stands for none
_DEGREES = np.geomspace(1, 1e5, 30)


def _ramp(x: np.ndarray) -> np.ndarray:
    """The integral of the normal distribution function."""
    return x * ndtr(x) + np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


# Each p-value, from the effect z and the threshold t, both in standard errors.
_TESTS: tuple[Callable[[np.ndarray, np.ndarray], np.ndarray], ...] = (
    lambda z, t: ndtr(t - abs(z)) + ndtr(-t - abs(z)),  # beyond it, as McCarthy and Smyth (2009) test that
    lambda z, t: 2 * ndtr(t - abs(z)),  # beyond it, by doubling the nearer tail
    lambda z, t: (_ramp(t - abs(z)) - _ramp(-t - abs(z))) / t,  # beyond it, with the null spread evenly within it
    lambda z, t: ndtr(abs(z) - t),  # within it
    lambda z, t: ndtr(t - z),  # above it
    lambda z, t: ndtr(t + z),  # below its negative
)


def hypothesis_of(effect: np.ndarray, error: np.ndarray, p: np.ndarray) -> float | None:
    """The threshold of the normal test that gives ``p``, which is near 0 for a plain one-sided test.

    None if no such test fits, or if a two-sided test of no change fits about as well.
    """
    # Some tools write 0.5 or 1 for every effect on the null's side.
    rows = np.flatnonzero(np.isfinite(effect / error) & (p > 1e-100) & (p < 0.999) & (p != 0.5))
    if len(rows) < _LEAST_ROWS:
        return None
    rows = rows[np.argsort(p[rows], kind="stable")][:: -(-len(rows) // _MOST_ROWS)]
    z, error, scores = effect[rows] / error[rows], error[rows], ndtri(p[rows])

    def gap(expected: np.ndarray) -> float:
        return float(np.quantile(np.abs(ndtri(expected.clip(1e-300, 1 - 1e-15)) - scores), 0.75))

    def gap_at(test: Callable, threshold: float) -> float:
        return gap(test(z, threshold / error))

    usual = _least(lambda degrees: gap(2 * t_tail(np.abs(z), degrees)), _DEGREES)[0]
    if usual < _LARGEST_GAP / 10:
        return None
    misfit, threshold = min(_least(partial(gap_at, test), _THRESHOLDS) for test in _TESTS)
    return threshold if misfit < min(_LARGEST_GAP, usual / 3) else None


def _least(function: Callable[[float], float], grid: np.ndarray) -> tuple[float, float]:
    """The function's least value, and where that is."""
    for _ in range(4):
        values = list(map(function, grid))
        best = int(np.argmin(values))
        found, grid = grid[best], np.geomspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 11)
    return values[best], float(found)
