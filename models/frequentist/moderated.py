"""One study's moderated t (Smyth 2004), for many labellings of its samples at once.

In NumPy, so that a new study compiles nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from crossde.models.frequentist.tails import quick_t_to_z

_HALF_DEGREES = np.geomspace(1e-2, 1e5, 2000)  # the grid on which the trigamma function is inverted
_LEAST_GENES_FOR_A_PRIOR = 10
_LEAST_RELATIVE_VARIANCE = 1e-5  # a variance of 0 has no logarithm


class Contrast(NamedTuple):
    """(labelling, gene). Where a class has no value, ``z`` and ``weight`` are 0."""

    z: np.ndarray  # the moderated t as a normal score; positive means higher in the cases
    weight: np.ndarray  # n₀n₁/(n₀ + n₁)
    variance: np.ndarray  # the moderated variance within a class
    degrees: np.ndarray


@dataclass(frozen=True)
class Unlabelled:
    """All that the statistic needs of a study before the labels are known."""

    centred: np.ndarray  # (gene, sample), with 0 for missing
    observed: np.ndarray | None  # (gene, sample), as numbers; None if each gene has all its values or none
    count: np.ndarray
    sum_squares: np.ndarray
    level: np.ndarray  # the gene's rank by mean, between 0 and 1

    @classmethod
    def of(cls, values: np.ndarray, as_scores: bool = False) -> "Unlabelled":
        """With ``as_scores``, each gene's values give way to their normal scores, scaled to the same variance."""
        observed = ~np.isnan(values)
        count = observed.sum(axis=1)

        def less_mean(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            mean = np.sum(x, axis=1, where=observed) / count.clip(1)
            centred = np.where(observed, x - mean[:, None], 0.0)
            return centred, mean, np.einsum("gs,gs->g", centred, centred)

        centred, mean, sum_squares = less_mean(values)
        sum_squares[sum_squares <= 1e-24 * count * mean**2] = 0  # equal values leave rounding errors
        if as_scores:
            ranks = stats.rankdata(np.where(observed, values, np.inf), axis=1)
            centred, _, of_scores = less_mean(special.ndtri(np.where(observed, ranks / (count[:, None] + 1), 0.5)))
            centred *= np.sqrt(sum_squares / np.where(of_scores > 0, of_scores, 1))[:, None]
        centred[sum_squares == 0] = 0
        level = stats.rankdata(np.where(count > 0, mean, np.inf)) / max(np.count_nonzero(count), 1)
        is_whole = np.isin(count, (0, values.shape[1])).all()
        return cls(centred, None if is_whole else observed.astype(float), count, sum_squares, level)

    def contrast(self, is_case: np.ndarray) -> Contrast:
        """``is_case`` is (labelling, sample)."""
        labels, count = is_case.astype(float), self.count
        cases = labels.sum(axis=1, keepdims=True) * (count > 0) if self.observed is None else labels @ self.observed.T
        weight = cases * (count - cases) / count.clip(1)
        # The difference of the class means, times √weight. Its square is the sum of squares between the classes.
        difference = labels @ self.centred.T / np.sqrt(np.where(weight > 0, weight, np.inf))
        residual, own_degrees = (self.sum_squares - difference**2).clip(0), (count - 2).clip(0)
        prior_degrees, prior_variance = self._variance_prior(residual, own_degrees)
        degrees = (own_degrees + prior_degrees).clip(1)
        variance = (residual + prior_degrees * prior_variance) / degrees
        t = difference / np.sqrt(np.where(variance > 0, variance, np.inf))
        return Contrast(quick_t_to_z(t, degrees), weight, variance, degrees)

    def _variance_prior(self, residual: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The scaled inverse χ² that matches the moments of the log variances, with a scale that follows the level.

        The trend is a straight line. A curve would bend up at both ends wherever the effects themselves set the level.
        """
        usable = (degrees > 0) & (self.sum_squares > 0)
        if usable.sum() < _LEAST_GENES_FOR_A_PRIOR:
            return np.zeros((len(residual), 1)), np.zeros(residual.shape)
        half = degrees[usable] / 2
        floor = _LEAST_RELATIVE_VARIANCE * np.median(self.sum_squares[usable])
        unbiased = np.log(residual[:, usable].clip(floor)) - np.log(2) - special.digamma(half)
        trend = np.stack([np.ones(len(degrees)), self.level])
        coefficients = unbiased @ np.linalg.pinv(trend[:, usable])
        spread = np.var(unbiased - coefficients @ trend[:, usable], axis=1, ddof=len(trend), keepdims=True)
        distinct, repeats = np.unique(half, return_counts=True)
        excess = spread - np.average(special.polygamma(1, distinct), weights=repeats)
        # The prior cannot know more than all the genes together.
        prior_half = np.interp(-excess, -_TRIGAMMA, _HALF_DEGREES).clip(max=half.sum())
        return 2 * prior_half, np.exp(coefficients @ trend + special.digamma(prior_half) - np.log(prior_half))


_TRIGAMMA = special.polygamma(1, _HALF_DEGREES)
