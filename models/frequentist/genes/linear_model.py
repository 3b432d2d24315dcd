"""One weighted linear model per gene, for the contrast of two classes. In NumPy, so that a new study compiles nothing.

Blocks, such as pairs, are absorbed by centring within them, so that 500 pairs cost no more than one covariate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

_VALUES_PER_CHUNK = 250_000  # they stay in the processor's cache
_BALANCED = 0.03  # with shares this close, twice the sd in one class moves a t statistic by under 2%
_COLLINEAR = 1e-9  # the share of a column's variance below which the others are taken to explain it


@dataclass(frozen=True)
class Design:
    is_case: np.ndarray  # (sample,)
    covariates: np.ndarray  # (sample, column)
    block: np.ndarray  # (sample,), numbered from 0. Each block has its own mean

    @classmethod
    def plain(cls, is_case: np.ndarray) -> "Design":
        return cls(is_case, np.empty((len(is_case), 0)), np.zeros(len(is_case), int))

    @cached_property
    def membership(self) -> sparse.csr_array:
        """A sparse (sample, block) matrix, with a 1 for each sample's block."""
        samples = len(self.block)
        return sparse.csr_array((np.ones(samples), (np.arange(samples), self.block)))

    def block_sums(self, values: np.ndarray) -> np.ndarray:
        """The sums of (row, sample) values within each block, as (row, block)."""
        return values @ self.membership if self.block.any() else values.sum(axis=1, keepdims=True)

    def less_block_means(self, values: np.ndarray) -> np.ndarray:
        return values - (self.block_sums(values) / np.bincount(self.block))[:, self.block]

    @cached_property
    def basis(self) -> np.ndarray:
        """Orthonormal (column, sample) rows that span what the covariates add to the blocks."""
        columns = self.covariates.T - self.covariates.mean(axis=0)[:, None]
        size = np.linalg.norm(columns, axis=1, keepdims=True)
        within = self.less_block_means(columns / np.where(size > 0, size, 1))
        _, singular, rows = np.linalg.svd(within, full_matrices=False)
        return rows[singular**2 > _COLLINEAR]

    def adjusted(self, labels: np.ndarray) -> np.ndarray:
        """The (labelling, sample) labels, less all that the blocks and covariates explain; 0 if that is everything."""
        within = self.less_block_means(labels.astype(float))
        rest = within - within @ self.basis.T @ self.basis
        return rest * (np.sum(rest**2, axis=1, keepdims=True) > _COLLINEAR * labels.shape[1])

    def residual_shares(self, labels: np.ndarray) -> np.ndarray:
        """One less the leverage, as (labelling, sample): each sample's part of the residual degrees of freedom."""
        contrast = self.adjusted(labels) ** 2
        leverage = 1 / np.bincount(self.block)[self.block] + np.sum(self.basis**2, axis=0)
        return (1 - leverage - contrast / contrast.sum(axis=1, keepdims=True).clip(1e-300)).clip(0)

    @cached_property
    def is_lopsided(self) -> bool:
        """Whether the cases' share in the contrast's error differs from their share in the residuals.

        If so, their spread matters.
        """
        error, free = self.adjusted(self.is_case[None])[0] ** 2, self.residual_shares(self.is_case[None])[0]
        return abs(error @ self.is_case / error.sum() - free @ self.is_case / max(free.sum(), 1e-9)) > _BALANCED

    @cached_property
    def spread_shown(self) -> float:
        """The share of a difference in the classes' variances that their residuals show. Blocks mix the two."""
        contrast, cases = self.adjusted(self.is_case[None]), self.is_case
        columns = np.vstack([self.basis, contrast / np.linalg.norm(contrast)])
        of_blocks = (self.block[cases, None] == self.block[~cases]) / np.bincount(self.block)[self.block[~cases]]
        mixed = np.sum((columns[:, cases].T @ columns[:, ~cases] + of_blocks) ** 2)
        free = self.residual_shares(cases[None])[0]
        return float(1 - mixed * free.sum() / max(free[cases].sum() * free[~cases].sum(), 1e-9))

    @property
    def is_confounded(self) -> bool:
        return not self.adjusted(self.is_case[None]).any()

    @property
    def degrees(self) -> int:
        """The residual degrees of freedom of a gene without missing values."""
        return len(self.block) - (int(self.block.max()) + 1) - len(self.basis) - 1

    def shuffled(self, generator: np.random.Generator, times: int) -> np.ndarray:
        """The labels shuffled within each block, as (labelling, sample)."""
        by_block = np.argsort(self.block + generator.random((times, len(self.block))), axis=1)
        labels = np.empty(by_block.shape, bool)
        labels[:, np.argsort(self.block, kind="stable")] = self.is_case[by_block]
        return labels


class LinearFit(NamedTuple):
    """Each gene's linear model, with its weights scaled to a mean of 1.

    ``estimate`` is NaN where the contrast cannot be estimated.
    """

    estimate: np.ndarray
    unscaled_variance: np.ndarray
    residual_squares: np.ndarray
    degrees: np.ndarray
    level: np.ndarray  # midway between the classes
    samples: np.ndarray
    mean_weight: np.ndarray  # before the scaling


class Regression(NamedTuple):
    residuals: np.ndarray  # (gene, sample), and 0 for missing
    degrees: np.ndarray
    last_coefficient: np.ndarray
    last_precision: np.ndarray  # over σ², and 0 if the other columns explain the last


def chunks(values: np.ndarray) -> Iterator[slice]:
    size = max(_VALUES_PER_CHUNK // values.shape[1], 1)
    return (slice(first, first + size) for first in range(0, max(len(values), 1), size))


def weighted(values: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The (gene, sample) values and weights, in which a missing value is a 0 of weight 0."""
    observed = ~np.isnan(values)
    return np.where(observed, values, 0.0), np.where(observed, 1.0 if weights is None else weights, 0.0)


def fit_contrast(values: np.ndarray, design: Design, weights: np.ndarray | None = None) -> LinearFit:
    """Each gene's weighted least-squares fit, as by limma's lmFit.

    ``values`` and ``weights`` are (gene, sample), with NaN for a missing value.
    """
    parts = []
    for rows in chunks(values):
        y, w = weighted(values[rows], None if weights is None else weights[rows])
        samples = np.count_nonzero(w, axis=1)
        mean_weight = np.where(samples > 0, w.sum(axis=1), 1) / samples.clip(1)
        w /= mean_weight[:, None]
        fit = regress(y, w, design, with_class=True)
        precision = np.where(fit.last_precision > 0, fit.last_precision, np.nan)
        estimate = np.where(fit.last_precision > 0, fit.last_coefficient, np.nan)
        level = (np.einsum("gs,gs->g", w, y) - estimate * (w @ (design.is_case - 0.5))) / samples.clip(1)
        squares = np.einsum("gs,gs,gs->g", w, fit.residuals, fit.residuals)
        squares[squares <= 1e-22 * np.einsum("gs,gs->g", y, y)] = 0  # a perfect fit leaves rounding errors
        parts.append([estimate, 1 / precision, squares, fit.degrees, level, samples, mean_weight])
    return LinearFit._make(np.concatenate(parts, axis=1))


def fit_of_classes(count: np.ndarray, mean: np.ndarray, sum_squares: np.ndarray) -> LinearFit:
    """What ``fit_contrast`` gives for two plain classes, from their (class, gene) summaries."""
    samples, has_both = count.sum(axis=0), count.all(axis=0)
    estimate = np.where(has_both, mean[1] - mean[0], np.nan)
    variance = samples / np.where(has_both, count.prod(axis=0), np.nan)
    squares, degrees = sum_squares.sum(axis=0), (count - 1).clip(0).sum(axis=0)
    return LinearFit(estimate, variance, squares, degrees, mean.mean(axis=0), samples, np.ones(len(samples)))


def regress(y: np.ndarray, w: np.ndarray, design: Design, with_class: bool) -> Regression:
    """Each gene's weighted regression on the blocks, the covariates and, as the last column, the class."""
    columns = np.vstack([design.basis, design.adjusted(design.is_case[None])]) if with_class else design.basis
    size, block_weight = len(columns), design.block_sums(w)
    inverse_weight = 1 / np.where(block_weight > 0, block_weight, np.inf)

    def within_blocks(x: np.ndarray) -> np.ndarray:
        return x - (design.block_sums(w * x) * inverse_weight)[:, design.block]

    y, degrees = within_blocks(y), np.count_nonzero(w, axis=1) - np.count_nonzero(block_weight, axis=1)
    if not size:
        return Regression(y * (w > 0), degrees, np.zeros(len(y)), np.zeros(len(y)))
    sums = np.stack([design.block_sums(w * column) for column in columns], axis=1)
    normal = (w @ (columns[:, None] * columns).reshape(size * size, -1).T).reshape(-1, size, size)
    least_pivot = _COLLINEAR * np.diagonal(normal, axis1=1, axis2=2)
    normal = normal - (sums * inverse_weight[:, None]) @ sums.swapaxes(1, 2)
    coefficients, pivots = _solve(normal, (w * y) @ columns.T, least_pivot)
    residuals = within_blocks(y - coefficients @ columns) * (w > 0)
    return Regression(residuals, degrees - np.count_nonzero(pivots, axis=1), coefficients[:, -1], pivots[:, -1])


def _solve(normal: np.ndarray, right: np.ndarray, least_pivot: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Jordan for all genes at once. Missing values can make a column redundant; it then gets 0, as its pivot."""
    system, pivots = np.concatenate([normal, right[:, :, None]], axis=2), np.zeros(right.shape)
    for index in range(right.shape[1]):
        pivot = system[:, index, index]
        pivots[:, index] = np.where(pivot > least_pivot[:, index], pivot, 0)
        row = system[:, index] / np.where(pivots[:, index] > 0, pivot, np.inf)[:, None]
        system -= system[:, :, index, None] * row[:, None]
        system[:, index] = row
    return system[:, :, -1], pivots
