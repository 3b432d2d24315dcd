"""Strimmer's fdr (2008, BMC Bioinformatics 9:303): a null from the censored centre, and a decreasing density.

In NumPy and SciPy, since JAX has no isotonic regression and the sizes depend on the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from crossde.models.frequentist.tails import sorted_quantile

SMALLEST_P = float(np.finfo(float).eps)
_CHUNK = 2**16


class NullFamily(NamedTuple):
    """A null with one parameter: the sd of a normal score, the κ of a correlation, or none for a p-value."""

    statistic: str

    def size(self, x: np.ndarray) -> np.ndarray:
        """The statistic on a scale on which larger is more significant."""
        return 1 - x if self.statistic == "pvalue" else np.abs(x)

    def p_value(self, size: np.ndarray | float, scale: float) -> np.ndarray:
        if self.statistic == "normal":
            return special.erfc(np.divide(size, scale * np.sqrt(2)))
        if self.statistic == "correlation":
            return special.betainc((scale - 1) / 2, 0.5, 1 - np.square(size))
        return np.subtract(1, size)

    def size_at(self, p: np.ndarray, scale: float) -> np.ndarray:
        if self.statistic == "normal":
            return -scale * special.ndtri(p / 2)
        if self.statistic == "correlation":
            return np.sqrt(special.betaincinv(0.5, (scale - 1) / 2, 1 - p))
        return 1 - p

    def scale_from_quartiles(self, half_range: float) -> float:
        if self.statistic == "correlation":
            return _minimise(lambda kappa: (self.size_at(np.array(0.5), kappa) / half_range - 1) ** 2, 3, 1e9)
        return half_range / special.ndtri(0.75)

    def fit_censored(self, sizes: np.ndarray, cutoff: float, guess: float) -> float:
        """Maximum likelihood from the sizes up to the cutoff."""
        if self.statistic == "normal":
            mean_square = sizes @ sizes / len(sizes)
            return _minimise(
                lambda sd: np.log(sd * special.erf(cutoff / (sd * np.sqrt(2)))) + 0.5 * mean_square / sd**2,
                guess / 1000,
                guess * 1000,
            )
        mean_log = np.log1p(-np.square(sizes)).mean()
        return _minimise(
            lambda kappa: (
                np.log(special.betainc(0.5, (kappa - 1) / 2, cutoff**2))
                + special.betaln(0.5, (kappa - 1) / 2)
                - (kappa - 3) / 2 * mean_log
            ),
            3,
            1e9,
        )


def _minimise(function: Callable, low: float, high: float) -> float:
    found = optimize.minimize_scalar(
        lambda x: function(np.exp(x)), bounds=np.log([low, high]), method="bounded", options={"xatol": 1e-9}
    )
    return float(np.exp(found.x))


class CensoredFit(NamedTuple):
    cutoff: float  # a size
    scale: float
    eta0: float
    eta0_error: float


def fit_null(family: NullFamily, sizes: np.ndarray, half_range: float) -> CensoredFit:
    """The null, fitted to the statistics below a cutoff.

    ``sizes`` ascend, and ``half_range`` is half the interquartile range of the statistic.
    """
    tests, scale = len(sizes), family.scale_from_quartiles(half_range)
    levels = np.arange(19) * 0.05
    above = sizes.searchsorted(family.size_at(levels, scale), side="right") / tests
    rough_share = float(np.quantile(np.minimum(above / (1 - levels), 1), 0.1))

    def false_non_discovery_rate(cutoff: float) -> float:
        below = sizes.searchsorted(cutoff) / tests
        return max(0.0, 1 - rough_share * float(1 - family.p_value(cutoff, scale)) / below) if below else 0.0

    cutoff = min(sorted_quantile(sizes, min(rough_share, 0.99)), float(sizes[np.isfinite(sizes)][-1]))
    while false_non_discovery_rate(0.9 * cutoff) < false_non_discovery_rate(cutoff):
        cutoff *= 0.9
    censored = sizes[: sizes.searchsorted(cutoff, side="right")]
    if cutoff == 0:  # so many ties at no effect that nothing is left to estimate from
        return CensoredFit(0.0, scale, 1.0, 0.0)
    if family.statistic != "pvalue":
        scale = family.fit_censored(censored, cutoff, scale)
    share, null_mass = len(censored) / tests, float(1 - family.p_value(cutoff, scale))
    return CensoredFit(cutoff, scale, min(1.0, share / null_mass), np.sqrt(share * (1 - share) / tests) / null_mass)


class Majorant(NamedTuple):
    """The least concave majorant of a distribution function on [0, 1]."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, ordered: np.ndarray, eta0: float) -> "Majorant":
        """The majorant of the p-values' ECDF, held between η0 p and 1 − η0 (1 − p)."""
        tests = len(ordered)
        last_inside = ordered[max(int(ordered.searchsorted(1.0)) - 1, 0)]
        pieces = [cls(np.zeros(1), np.zeros(1))]
        # The majorant of the pieces' majorants is that of the whole, and a piece fits in the cache.
        for start in range(0, tests, _CHUNK):
            p = ordered[start : start + _CHUNK]
            ends_a_tie = np.flatnonzero(np.append(p[1:] > p[:-1], ordered[min(start + _CHUNK, tests - 1)] > p[-1]))
            p = p[ends_a_tie]
            pieces.append(cls._hull(p, np.clip((start + ends_a_tie + 1) / tests, eta0 * p, 1 - eta0 * (1 - p))))
        knots, heights = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        earlier = knots < last_inside
        # The last stretch has the slope η0, so that the largest p-values get an fdr of 1.
        ending = np.unique([last_inside, 1.0])
        return cls._hull(np.append(knots[earlier], ending), np.append(heights[earlier], 1 - eta0 * (1 - ending)))

    @classmethod
    def _hull(cls, x: np.ndarray, y: np.ndarray) -> "Majorant":
        if len(x) < 3:
            return cls(x, y)
        widths = np.diff(x)
        corners = optimize.isotonic_regression(np.diff(y) / widths, weights=widths, increasing=False).blocks
        return cls(x[corners], y[corners])

    def rates(self, p: np.ndarray, eta0: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The local fdr, the tail-area Fdr, and the false non-discovery rate of a cut at each p-value."""
        slopes = np.diff(self.heights) / np.diff(self.knots)
        local, tail, missed = np.empty((3, len(p)))
        for start in range(0, len(p), _CHUNK):
            part = slice(start, start + _CHUNK)
            at = np.where(p[part] > SMALLEST_P, p[part], 0.0)  # these lie on the first, steepest stretch
            stretch = self.knots[1:-1].searchsorted(at, side="right")
            height = self.heights[stretch] + slopes[stretch] * (at - self.knots[stretch])
            with np.errstate(divide="ignore", invalid="ignore"):
                local[part] = np.minimum(eta0 / slopes[stretch], 1)
                tail[part] = np.where(at > 0, np.minimum(eta0 * at / height, 1), local[part])
                missed[part] = np.where(height < 1, np.clip(1 - eta0 * (1 - at) / (1 - height), 0, 1), 0.0)
        return local, tail, missed
