"""One study's moderated t (Smyth 2004), from its linear models, or for many labellings of its samples at once.

The labellings are in NumPy alone, so that a new study compiles nothing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from crossde.errors import InputError
from crossde.models.frequentist.arrays import (
    Array,
    Chosen,
    as_floats,
    checked,
    compiled,
    constant,
    namespace,
    once_per_value,
    special_of,
)
from crossde.models.frequentist.genes.linear_model import Design, LinearFit, chunks, regress, weighted
from crossde.models.frequentist.genes.unequal_spread import LEAST_SPREAD_SHOWN, CaseShares, corrected
from crossde.models.frequentist.tails import quick_t_to_z, t_to_z

_HALF_DEGREES = np.geomspace(1e-2, 1e5, 2000)  # the grid on which the trigamma function is inverted
_LOG_2 = float(np.log(2))
_LEAST_GENES_FOR_A_PRIOR = 10
_LEAST_RELATIVE_VARIANCE = 1e-5  # a variance of 0 has no logarithm


class Contrast(NamedTuple):
    """The moderated t of each (labelling, gene). Where a class has no value, ``z`` and ``weight`` are 0."""

    z: np.ndarray  # the moderated t as a normal score; positive means higher in the cases
    weight: np.ndarray  # 1/v, which for plain classes is n₀n₁/(n₀ + n₁). One row may stand for all labellings
    variance: np.ndarray  # the moderated variance within a class
    degrees: np.ndarray


@dataclass(frozen=True)
class TwoSampleT:
    """The moderated two-sample t-test of one study: all that it needs before the labels are known."""

    centred: np.ndarray  # (gene, sample), with 0 for missing
    squares: np.ndarray  # (gene, sample), of those
    observed: np.ndarray | None  # (gene, sample), as numbers; None if each gene has all its values or none
    count: np.ndarray
    sum_squares: np.ndarray
    level: np.ndarray  # the gene's rank by mean, between 0 and 1

    @classmethod
    def of(cls, values: np.ndarray, as_scores: bool = False) -> "TwoSampleT":
        """The test for (gene, sample) values.

        With ``as_scores``, each gene's values give way to their normal scores, scaled to the same variance.
        """
        observed = ~np.isnan(values)
        count = observed.sum(axis=1)

        def less_mean(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            mean = np.sum(x, axis=1, where=observed) / count.clip(1)
            centred = np.where(observed, x - mean[:, None], 0.0)
            return centred, mean, np.einsum("gs,gs->g", centred, centred)

        centred, mean, sum_squares = less_mean(values)
        sum_squares[sum_squares <= 1e-24 * count * mean**2] = 0  # equal values leave rounding errors
        if as_scores:
            centred, _, of_scores = less_mean(_normal_scores(values, observed))
            centred *= np.sqrt(sum_squares / np.where(of_scores > 0, of_scores, 1))[:, None]
        centred[sum_squares == 0] = 0
        level = _level(mean, count > 0)
        is_whole = np.isin(count, (0, values.shape[1])).all()
        return cls(centred, centred**2, None if is_whole else observed.astype(float), count, sum_squares, level)

    def of_unit_norm(self) -> np.ndarray:
        return _of_unit_norm(self.centred)

    @cached_property
    def _variances(self) -> "Variances":
        return Variances.by_level(self.sum_squares, (self.count.astype(self.centred.dtype) - 2).clip(0), self.level)

    def contrast(self, is_case: np.ndarray, by_welch: bool = False) -> Contrast:
        """The moderated t under each (labelling, sample) row of ``is_case``. All rows have equally many cases."""
        labels, count = is_case.astype(self.centred.dtype), self.count.astype(self.centred.dtype)
        cases = (
            labels[:1].sum(axis=1, keepdims=True) * (count > 0) if self.observed is None else labels @ self.observed.T
        )
        weight, sums = cases * (count - cases) / count.clip(1), labels @ self.centred.T
        # The difference of the class means, times √weight. Its square is the sum of squares between the classes.
        difference, shares = sums / np.sqrt(np.where(weight > 0, weight, np.inf)), None
        if by_welch:
            squares = labels @ self.squares.T - sums**2 / cases.clip(1)
            shares = CaseShares(squares, ((cases - 1) / (count - 2).clip(1)).clip(0, 1), 1 - cases / count.clip(1))
        return _moderated(difference, weight, self.sum_squares, (count - 2).clip(0), self._variances, shares)


@dataclass(frozen=True)
class LinearModelT:
    """The moderated t-test of a study with covariates, blocks or voom weights, before the labels are known.

    It holds the residuals of a linear model without the class.

    The class's score is exact. Its variance is exact for weights alone and for pairs, and otherwise a little large.
    """

    design: Design
    scores: np.ndarray  # (gene, sample): the residuals times their weights
    squares: np.ndarray  # (gene, sample): the squared residuals times their weights
    weights: np.ndarray  # (gene, sample), less what each sample loses to the mean of its block
    mean_weight: np.ndarray
    degrees: np.ndarray
    sum_squares: np.ndarray
    level: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, design: Design, weights: np.ndarray | None, as_scores: bool = False
    ) -> "LinearModelT":
        (scores, of_samples, kept), per_gene = np.empty((3, *values.shape)), np.empty((4, len(values)))
        block_size = np.bincount(design.block)[design.block]
        for rows in chunks(values):
            y, w = weighted(values[rows], None if weights is None else weights[rows])
            fit, count, root = regress(y, w, design, with_class=False), np.count_nonzero(w, axis=1), np.sqrt(w)
            residuals, squares = fit.residuals, np.sum(w * fit.residuals**2, axis=1)
            squares[squares <= 1e-22 * np.sum(w * y * y, axis=1)] = 0
            if as_scores:
                # A sample alone in its block has no residual, only a rounding error that must get no rank.
                shares_block = (w > 0) & (design.block_sums(1.0 * (w > 0))[:, design.block] > 1)
                ranked = _normal_scores(root * residuals, shares_block) / np.where(w > 0, root, 1)
                residuals = regress(ranked, w, design, with_class=False).residuals
            found = np.sum(w * residuals**2, axis=1)
            scores[rows] = w * residuals * np.sqrt(squares / np.where(found > 0, found, 1))[:, None]
            of_samples[rows], kept[rows] = scores[rows] ** 2 / np.where(w > 0, w, 1), w
            if design.block.any():
                leverage = w / design.block_sums(w).clip(1e-300)[:, design.block]
                kept[rows] *= (1 - leverage) * block_size / (block_size - 1).clip(1)
            mean_weight = np.where(count > 0, w.sum(axis=1), 1) / count.clip(1)
            per_gene[:, rows] = mean_weight, (fit.degrees - 1).clip(0), squares, y.sum(axis=1) / count.clip(1)
        mean_weight, degrees, squares, mean = per_gene
        return cls(design, scores, of_samples, kept, mean_weight, degrees, squares, _level(mean, kept.sum(axis=1) > 0))

    def of_unit_norm(self) -> np.ndarray:
        return _of_unit_norm(self.scores)

    @cached_property
    def _variances(self) -> "Variances":
        return Variances.by_level(self.sum_squares, self.degrees, self.level)

    def contrast(self, is_case: np.ndarray, by_welch: bool = False) -> Contrast:
        labels = self.design.adjusted(is_case).astype(self.scores.dtype)
        precision = total = labels**2 @ self.weights.T
        if not self.design.block.any():
            precision = total - (labels @ self.weights.T) ** 2 / self.weights.sum(axis=1).clip(1e-30)
        precision = np.where(precision > np.finfo(total.dtype).eps ** 0.6 * total, precision, 0)
        difference = labels @ self.scores.T / np.sqrt(np.where(precision > 0, precision, np.inf))
        weight, shares = precision / self.mean_weight, None
        if by_welch:
            slope, of_cases = difference / np.sqrt(precision.clip(1e-30)), labels * is_case
            error, free = of_cases**2 @ self.weights.T, self.design.residual_shares(is_case).astype(labels.dtype)
            squares = is_case @ self.squares.T - 2 * slope * (of_cases @ self.scores.T) + slope**2 * error
            observed = (self.weights > 0).T.astype(labels.dtype)
            of_degrees = (free * is_case) @ observed / (free @ observed).clip(1e-9)
            tilt = (error / total.clip(1e-30) - of_degrees) / max(self.design.spread_shown, LEAST_SPREAD_SHOWN)
            shares = CaseShares(squares, of_degrees, of_degrees + tilt)
        found = _moderated(difference, weight, self.sum_squares, self.degrees, self._variances, shares)
        return found._replace(variance=found.variance / self.mean_weight)


def _of_unit_norm(rows: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(norm > 0, norm, 1)


def in_single_precision(study: TwoSampleT | LinearModelT) -> TwoSampleT | LinearModelT:
    """The test with 32-bit arrays: twice as fast, and far more exact than a few hundred shuffles are."""
    arrays: dict[str, Any] = {
        name: x.astype(np.float32) for name, x in vars(study).items() if isinstance(x, np.ndarray)
    }
    return replace(study, **arrays)


class ModeratedT(NamedTuple):
    t: Array
    standard_error: Array
    degrees: Array
    z: Array
    p: Array


def moderated_t(estimate: Array, variance: Array, degrees: Array, unscaled_variance: Array) -> ModeratedT:
    """The moderated t of limma's eBayes (Smyth 2004): each gene's variance is shrunk towards that of all genes.

    Parameters
    ----------
    estimate : array-like, (gene,)
        Each gene's contrast, such as the mean of the cases less that of the controls. A NaN is no test.
    variance : array-like, (gene,)
        Its residual variance. With a NaN, the gene takes the variance of the prior.
    degrees : array-like, (gene,) or one number
        The degrees of freedom of that variance: n₀ + n₁ − 2 for n₀ controls and n₁ cases.
    unscaled_variance : array-like, (gene,) or one number
        The estimate's variance over the residual variance: 1/n₀ + 1/n₁.

    Returns
    -------
    named tuple of arrays, (gene,)
        The moderated ``t``, its ``standard_error`` and ``degrees`` of freedom, the normal score ``z`` with the same
        tail area, and the two-sided ``p``. With fewer than three genes nothing is shrunk.
    """
    arrays = as_floats(estimate=estimate, variance=variance, degrees=degrees, unscaled_variance=unscaled_variance)
    xp, shape = namespace(arrays), arrays[0].shape
    if len(shape) != 1 or not shape[0] or any(array.shape not in ((), shape) for array in arrays):
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise InputError(f"The moderated t needs a value for each gene in each argument, but the shapes are {shapes}.")
    estimate, variance, degrees, unscaled_variance = xp.broadcast_arrays(*arrays)
    is_wrong = (variance < 0) | (degrees < 0) | (unscaled_variance <= 0) | xp.isinf(variance + degrees)
    complaint = "variance and degrees must be finite and 0 or more, and unscaled_variance above 0."
    estimate = checked(estimate, xp.isnan(estimate) | ~is_wrong, complaint)
    has_variance = ~xp.isnan(variance + degrees)
    variance, degrees = xp.where(has_variance, variance, 0), xp.where(has_variance, degrees, 0)
    return _moderated_t(estimate, variance * degrees, degrees, unscaled_variance)


def moderated_fit(fit: LinearFit) -> ModeratedT:
    """``moderated_t`` of linear models, on the scale of their weights as they were given."""
    squares, unscaled_variance = fit.residual_squares * fit.mean_weight, fit.unscaled_variance / fit.mean_weight
    return _moderated_t(fit.estimate, squares, fit.degrees, unscaled_variance)


@compiled()
def _moderated_t(estimate: Array, squares: Array, degrees: Array, unscaled_variance: Array) -> ModeratedT:
    xp = namespace(estimate)
    known = ~xp.isnan(estimate + unscaled_variance)
    squares, degrees = xp.where(known, squares, 0), xp.where(known, degrees, 0)
    variances = Variances(degrees, squares, xp.ones((1, len(degrees))), least=3)
    (prior_degrees,), (prior_variance,) = variances.prior(squares[None])
    squares, total = squares + prior_degrees * prior_variance, degrees + prior_degrees
    known &= total > 0
    varies = known & (squares > 0)
    # The NaNs come last, since one that is computed with would spoil every gene's gradient.
    error = xp.sqrt(xp.where(varies, squares, 1) / xp.where(varies, total, 1))
    error *= xp.sqrt(xp.where(varies, unscaled_variance, 1))
    t, total = xp.where(varies, estimate, 0) / error, xp.minimum(total, degrees.sum())
    z = t_to_z(t, xp.where(varies, total, 1))
    t, error, z, p = (xp.where(varies, part, xp.nan) for part in (t, error, z, 2 * special_of(xp).ndtr(-xp.abs(z))))
    return ModeratedT(t, error, xp.where(known, total, xp.nan), z, p)


def _ranks(values: np.ndarray) -> np.ndarray:
    """The ranks within each row, from 1. Ties share their mean rank."""
    order = np.argsort(values, axis=1)
    ordered, ranks = np.take_along_axis(values, order, axis=1), np.empty(values.shape)
    is_first = np.ones(values.shape, bool)
    is_first[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(is_first)
    lengths = np.diff(starts, append=values.size)
    shared = np.repeat(starts % values.shape[1] + (lengths + 1) / 2, lengths)
    np.put_along_axis(ranks, order, shared.reshape(values.shape), axis=1)
    return ranks


def _normal_scores(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    ranks = _ranks(np.where(observed, values, np.inf))
    return special.ndtri(np.where(observed, ranks / (observed.sum(axis=1, keepdims=True) + 1), 0.5))


def _level(mean: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Means that differ only by rounding errors share their rank."""
    return _ranks(np.where(present, mean.round(12), np.inf)[None])[0] / max(np.count_nonzero(present), 1)


def _moderated(
    difference: np.ndarray,
    weight: np.ndarray,
    sum_squares: np.ndarray,
    own_degrees: np.ndarray,
    variances: "Variances",
    cases: CaseShares | None,
) -> Contrast:
    """The moderated t of each (labelling, gene)."""
    residual = (sum_squares - difference**2).clip(0)
    prior_degrees, prior_variance = variances.prior(residual)
    degrees = (own_degrees + prior_degrees).clip(1)
    variance = (residual + prior_degrees * prior_variance) / degrees
    t = difference / np.sqrt(np.where(variance > 0, variance, np.inf))
    if cases is None:
        return Contrast(quick_t_to_z(t, degrees), weight, variance, degrees)
    inflation, fewer_degrees = corrected(cases, residual, own_degrees, variance, degrees)
    return Contrast(quick_t_to_z(t / np.sqrt(inflation), fewer_degrees), weight, variance, degrees)


class Variances:
    """The part of fitting a prior to the genes' variances that is the same under every labelling."""

    def __init__(self, degrees: Array, scale: Array, trend: Array, least: int = _LEAST_GENES_FOR_A_PRIOR) -> None:
        xp = namespace(degrees, scale)
        functions, self.trend = special_of(xp), trend
        self.has_prior = (xp.sum(degrees > 0) >= least) & xp.any((degrees > 0) & (scale != 0))
        # Without a prior, one is fitted to stand-ins and given no degrees of freedom, so that nothing branches.
        degrees, scale = xp.where(self.has_prior, degrees, 2), xp.where(self.has_prior, scale, 1)
        self.usable, self.count = Chosen(degrees > 0), xp.sum(degrees > 0, dtype=scale.dtype)
        half, self.usable_trend = self.usable.take(degrees, 2) / 2, self.usable.take(trend, 0)
        median = xp.nanmedian(self.usable.take(scale, xp.nan))
        mean = self.usable.take(scale, 0).sum() / self.count
        self.floor = _LEAST_RELATIVE_VARIANCE * xp.where(median > 0, median, mean)
        self.bias = _LOG_2 + once_per_value(functions.digamma, half)
        self.inverse = xp.linalg.pinv(self.usable_trend, rtol=1e-15)
        noise = once_per_value(lambda half: functions.polygamma(1, half), half)
        self.noise = self.usable.refill(noise, 0).sum(dtype=float) / self.count
        self.all_half = self.usable.refill(half, 0).sum()

    @classmethod
    def by_level(cls, sum_squares: np.ndarray, degrees: np.ndarray, level: np.ndarray) -> "Variances":
        """The prior variance follows a straight line in the level. A curve would bend wherever effects set that."""
        return cls(np.where(sum_squares > 0, degrees, 0), sum_squares, np.stack([np.ones_like(level), level]))

    def prior(self, residual: Array) -> tuple[Array, Array]:
        """The scaled inverse χ² that matches the moments of the log variances, for each row of ``residual``."""
        xp = namespace(residual)
        unbiased = self.usable.refill(xp.log(self.usable.take(residual, 1).clip(self.floor)) - self.bias, 0)
        coefficients = unbiased @ self.inverse
        unbiased -= coefficients @ self.usable_trend
        spread = xp.square(unbiased).sum(axis=1, keepdims=True) / xp.maximum(self.count - len(self.trend), 1)
        # The prior cannot know more than all the genes together.
        half = xp.interp(self.noise - spread, -_TRIGAMMA, constant(xp, _HALF_DEGREES))
        half = half.clip(max=self.all_half).astype(residual.dtype)
        variance = xp.exp(coefficients @ self.trend + (special_of(xp).digamma(half) - xp.log(half)))
        return 2 * half * self.has_prior, variance


_TRIGAMMA = special.polygamma(1, _HALF_DEGREES)
