"""The sparse Bayesian classifier, in three steps.

The sparse model says how much each feature differs. A discriminant then draws on each feature in that measure, and
allows for how they vary together: features that differ share more than the few factors of all features show. Last,
held-out samples say how far its scores can be trusted, since the model's own certainty takes features as independent.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.score_calibration import Calibration
from crossde.inference.sparse_posterior import Contrasts, Factors, Grid

DRAWS = 1000
_FOLDS = 5
_RIDGE = 0.01  # beside weighted variances that sum to about 1
_EVEN_PART = 0.2  # of the weight, for all features alike, so that a difference along a factor is never shut out


class ProjectedRule(NamedTuple):
    """Draws of a linear rule, within the few directions that tell the classes apart."""

    projection: np.ndarray  # (direction, feature)
    coef: np.ndarray  # (draw, class, direction)
    intercept: np.ndarray  # (draw, class)

    def restricted_to(self, kept: np.ndarray) -> "ProjectedRule":
        return self._replace(projection=self.projection[:, kept])

    def linear_weights(self) -> np.ndarray:
        return self.coef.mean(axis=0) @ self.projection

    def _draws(self, row: np.ndarray) -> np.ndarray:
        return special.softmax(self.coef @ (self.projection @ row) + self.intercept, axis=1)

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return np.array([self._draws(row).mean(axis=0) for row in x])

    def intervals(self, x: np.ndarray, level: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Central, but widened to hold the prediction. The draws are stored, so the seed has no part."""
        ends = np.array([np.quantile(self._draws(row), [0.5 - level / 2, 0.5 + level / 2], axis=0) for row in x])
        prediction = self.probabilities(x)
        return np.minimum(ends[:, 0], prediction), np.maximum(ends[:, 1], prediction)


class SparseFit(NamedTuple):
    rule: ProjectedRule
    inclusion: np.ndarray
    draws: dict[str, np.ndarray]
    shortfall: str  # why it has not converged, or nothing


class _Standardised(NamedTuple):
    """Training samples, in sds within the classes."""

    centre: np.ndarray  # (feature,)
    scale: np.ndarray
    counts: np.ndarray  # (class,)
    means: np.ndarray  # (class, feature)
    residuals: np.ndarray  # (sample, feature)
    own_sd: np.ndarray  # (feature,), besides the factors
    contrasts: Contrasts

    @classmethod
    def of(cls, x: np.ndarray, codes: np.ndarray) -> "_Standardised":
        counts = np.bincount(codes).astype(float)
        means = (codes == np.arange(len(counts))[:, None]) @ x / counts[:, None]
        residuals, centre = x - means[codes], counts @ means / len(x)
        scale = np.sqrt(np.einsum("sg,sg->g", residuals, residuals) / (len(x) - len(counts)))
        residuals /= scale
        means = (means - centre) / scale
        factors = Factors.of(residuals, means)
        return cls(centre, scale, counts, means, residuals, factors.sd, Contrasts.of(means, counts, factors))

    def discriminant(self, hyperparameters: tuple[float, float, float]) -> tuple[np.ndarray, np.ndarray]:
        """The (class, feature) weights and the offsets of each class's score, for values in their own units.

        It is LDA with a ridge on each feature that is inverse to its effect, as in a step of reweighting for a lasso.
        """
        sizes = self.contrasts.effect_sizes(*hyperparameters) / self.own_sd**2
        root = np.sqrt((1 - _EVEN_PART) * sizes / max(sizes.sum(), 1e-300) + _EVEN_PART / len(sizes))
        samples = len(self.residuals)
        spread, means = self.residuals * (root / np.sqrt(samples - len(self.counts))), self.means * root
        shared = np.linalg.solve(spread @ spread.T + _RIDGE * np.eye(samples), spread @ means.T).T @ spread
        weights = (means - shared) * root / _RIDGE
        distances = np.einsum("kg,kg->k", weights, self.means)
        # Distances in training are mostly overfit. Without them, the scores of all folds have one scale.
        unit = 1 + self.counts @ distances / samples
        weights /= unit * self.scale
        return weights, -0.5 * distances / unit - weights @ self.centre


def fit_sparse(x: np.ndarray, codes: np.ndarray, varies: np.ndarray, seed: int) -> SparseFit:
    """``x`` is (sample, feature). Only the features that vary within the classes take part."""
    generator, x = np.random.default_rng(seed), x[:, varies]
    training = _Standardised.of(x, codes)
    grid, classes = Grid.of(training.contrasts.statistics), len(training.counts)

    scores = np.full((len(x), classes), np.nan)
    for held in _folds(codes, generator):
        seen, labels = x[~held], codes[~held]
        ranges = np.max([np.ptp(seen[labels == code], axis=0) for code in range(classes)], axis=0)
        if (usable := ranges > 1e-6 * training.scale).any():
            weights, offsets = _Standardised.of(seen.compress(usable, axis=1), labels).discriminant(grid.centre())
            scores[held] = x[held][:, usable] @ weights.T + offsets
    tested = ~np.isnan(scores[:, 0])
    calibration = Calibration.of(scores[tested], codes[tested], training.counts / len(x))
    slopes, intercepts = calibration.draws(generator, DRAWS)

    projection, inclusion = np.zeros((classes, len(varies))), np.zeros(len(varies))
    projection[:, varies], offsets = training.discriminant(grid.centre())
    inclusion[varies] = grid.inclusion(training.contrasts.statistics)
    rule = ProjectedRule(projection, slopes[:, None, None] * np.eye(classes), intercepts + slopes[:, None] * offsets)
    return SparseFit(rule, inclusion, grid.draws(generator, 4 * DRAWS), grid.shortfall() or calibration.shortfall)


def _folds(codes: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Stratified, as a boolean per sample. A class's only sample is never held out."""
    order = generator.permutation(np.flatnonzero(np.bincount(codes)[codes] > 1))
    order = order[np.argsort(codes[order], kind="stable")]
    for fold in range(min(_FOLDS, len(order))):
        yield np.isin(np.arange(len(codes)), order[fold::_FOLDS])
