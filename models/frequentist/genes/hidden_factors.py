"""Removes unrecorded batches, and keeps the variances honest. docs/designs.md has the reasons.

The samples are rotated into the contrast and the residual directions, which hold no signal. Each direction is cleaned
with factors that were learnt without it, so the residuals lose no more noise than the contrast does.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.genes.linear_model import Design, regress, weighted

MOST_CHOSEN = 10
_FOLDS = 10
_MIXING_SEED = 0x9E3779B97F4A7C15  # unusual, or the directions would repeat the factors of data simulated with it
_DEGREES_PER_FACTOR = 3
_GENES_PER_FACTOR = 20
_PRIOR_DEGREES = 4  # for the variances that only weight the genes
_LEAST_GAIN = 0.01  # of a further factor, in the held-out log variance
_HUBER, _HUBER_STEPS = 1.345, 20


class Factors(NamedTuple):
    number: int
    share: float  # of the contrast's sum of squares that ran along the factors
    chance_share: float  # of a residual direction's sum of squares that ran along the factors
    p: float  # for the hypothesis that the classes differ along the factors by no more than chance


def most_factors(design: Design, genes: int) -> int:
    return min(design.degrees // _DEGREES_PER_FACTOR, genes // _GENES_PER_FACTOR)


def without_factors(values: np.ndarray, design: Design, number: int | None) -> tuple[np.ndarray, Factors]:
    """The values less their hidden factors, and a description of those factors.

    ``values`` is (gene, sample), with NaN for missing. Without a ``number``, held-out directions choose it.
    """
    most = min(most_factors(design, len(values)), MOST_CHOSEN if number is None else number)
    if most < 1:
        return values, Factors(0, 0.0, 0.0, 1.0)
    y, w = weighted(values, None)
    noise = regress(y, w, design, with_class=True)
    label, directions = _directions(design)
    residuals = noise.residuals @ directions
    contrast = np.where(noise.last_precision > 0, noise.last_coefficient, 0) * (label @ design.is_case)
    sd = np.sqrt(_moderated_variance(residuals))[:, None]
    residuals, contrast = residuals / sd, contrast / sd[:, 0]
    gram = residuals.T @ residuals
    folds = [np.arange(len(gram)) % _FOLDS == fold for fold in range(min(_FOLDS, len(gram)))]
    if number is None:
        most = _chosen_number(residuals, gram, folds, most)
    if most < 1:
        return values, Factors(0, 0.0, 0.0, 1.0)

    cleaned, removed = np.empty(residuals.shape), []
    for held in folds:
        loadings, weight = _loadings(residuals, gram, ~held, most)
        scores = _scores(loadings, weight, residuals[:, held])
        rest = residuals[:, held] - loadings @ scores
        # The loadings are estimates, whose noise enters in proportion to the scores.
        cleaned[:, held] = rest / np.sqrt(1 + np.sum(scores**2, axis=0))
        removed.append(1 - np.sum(rest**2, axis=0) / np.diag(gram)[held])
    loadings, weight = _loadings(residuals, gram, np.ones(len(gram), bool), most)
    imbalance = robust_scores(loadings, weight, contrast)
    along, leverage = loadings @ imbalance, imbalance @ imbalance
    change = (cleaned * np.sqrt(1 + leverage) - residuals) @ directions.T - np.outer(along, label)
    spare = len(gram) - most + 1
    share = max(1 - np.sum((contrast - along) ** 2) / np.sum(contrast**2), 0.0)
    p = special.fdtrc(most, spare, leverage * spare / most)  # Hotelling's test of the factors' scores
    return values + sd * change, Factors(most, float(share), max(float(np.concatenate(removed).mean()), 0.0), float(p))


def _directions(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The contrast as a unit vector, and the (sample, degree) residual directions, mixed so that none is one sample."""
    label = design.adjusted(design.is_case[None])[0]
    label = label / np.linalg.norm(label)
    mixed = design.less_block_means(np.random.default_rng(_MIXING_SEED).standard_normal((design.degrees, len(label))))
    known = np.vstack([design.basis, label])
    return label, np.linalg.qr((mixed - mixed @ known.T @ known).T)[0]


def _moderated_variance(residuals: np.ndarray, used: int = 0) -> np.ndarray:
    squares, degrees = np.einsum("gd,gd->g", residuals, residuals), residuals.shape[1] - used
    typical = np.median(squares[squares > 0]) / degrees if squares.any() else 1.0
    return (squares + _PRIOR_DEGREES * typical) / (degrees + _PRIOR_DEGREES)


def _loadings(residuals: np.ndarray, gram: np.ndarray, seen: np.ndarray, number: int) -> tuple[np.ndarray, np.ndarray]:
    """The (gene, factor) loadings, strongest first; and one over each gene's variance besides the factors."""
    axes = np.linalg.eigh(gram[np.ix_(seen, seen)])[1][:, ::-1][:, :number]
    training = residuals[:, seen]
    loadings = training @ axes
    return loadings, 1 / _moderated_variance(training - loadings @ axes.T, number)


def _scores(loadings: np.ndarray, weight: np.ndarray, targets: np.ndarray) -> np.ndarray:
    precise = loadings.T * weight
    return np.linalg.lstsq(precise @ loadings, precise @ targets)[0]


def robust_scores(loadings: np.ndarray, weight: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """The factors' scores by Huber's regression, in which the genes that truly differ are the outliers."""
    robustness = np.ones(len(contrast))
    for _ in range(_HUBER_STEPS if loadings.size else 1):
        scores = _scores(loadings, weight * robustness, contrast)
        size = np.abs(contrast - loadings @ scores) * np.sqrt(weight)
        limit = max(_HUBER * np.median(size) / special.ndtri(0.75), 1e-100)
        robustness = limit / np.maximum(size, limit)
    return scores


def _chosen_number(residuals: np.ndarray, gram: np.ndarray, folds: list[np.ndarray], most: int) -> int:
    """The number of factors that leaves the held-out directions least variance, with a small penalty for each."""
    squares = np.zeros((most + 1, len(residuals)))
    squares[0] = np.einsum("gd,gd->g", residuals, residuals)
    for held in folds:
        loadings, weight = _loadings(residuals, gram, ~held, most)
        for number in range(1, most + 1):
            first = loadings[:, :number]
            squares[number] += np.sum(
                (residuals[:, held] - first @ _scores(first, weight, residuals[:, held])) ** 2, axis=1
            )
    loss = np.log(squares[:, squares[0] > 0].clip(1e-100)).mean(axis=1)
    return int(np.argmin(loss + _LEAST_GAIN * np.arange(most + 1)))
