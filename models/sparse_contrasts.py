"""From labelled samples to the sparse LDA's contrasts and Bayes factors. Its grid uses these without JAX."""

import math
from typing import Any, NamedTuple

import numpy as np

from crossde.models.frequentist.genes.hidden_factors import robust_scores

# Normal: mean and sd.
LOGIT_SHARE_PRIOR, LOG_EXCESS_PRIOR, LOG_OMEGA_PRIOR = (-4.0, 2.0), (math.log(0.25), 0.9), (math.log(0.05), 1.0)
LEAST_TAU = 0.25  # τ is this and an excess. A narrower slab would only be a second background
_MOST_FACTORS, _DEGREES_PER_FACTOR = 10, 8
_STRONG = 1.5  # times the largest eigenvalue that independent features would give


class SparseLdaStatistics(NamedTuple):
    """The class means along K − 1 contrasts whose errors are independent."""

    precision: Any  # (contrast,): σ² over the variance of its estimate
    explained: Any  # (contrast, feature): its sum of squares, as a share of that of all contrasts and the residuals
    degrees: Any  # of all those together


def log_factors(statistics: SparseLdaStatistics, tau: Any, omega: Any) -> tuple[Any, Any]:
    """Each feature's log Bayes factors: the background's against no difference, and the slab's against that."""
    xp = tau.__array_namespace__()
    signal = (omega**2 + tau**2 * np.array([[0], [1]])) * statistics.precision
    left = 1 - (signal / (1 + signal)) @ statistics.explained
    factors = -0.5 * xp.log1p(signal).sum(axis=1)[:, None] - statistics.degrees / 2 * xp.log(left)
    return factors[0], factors[1] - factors[0]


class SharedFactors(NamedTuple):
    """The features, standardised within the classes, as factors and what those leave."""

    loadings: np.ndarray  # (feature, factor)
    class_scores: np.ndarray  # (class, factor)
    sd: np.ndarray  # (feature,), besides the factors

    @classmethod
    def of(cls, residuals: np.ndarray, means: np.ndarray) -> "SharedFactors":
        features, degrees = residuals.shape[1], len(residuals) - len(means)
        values, axes = np.linalg.eigh(residuals @ residuals.T / degrees)
        strong = np.count_nonzero(values > _STRONG * (1 + np.sqrt(features / degrees)) ** 2)
        axes = axes[:, ::-1][:, : min(strong, _MOST_FACTORS, degrees // _DEGREES_PER_FACTOR, features // 10)]
        along = axes.T @ residuals
        rest = residuals - axes @ along
        sd = np.sqrt(np.einsum("sg,sg->g", rest, rest) / (degrees - len(along))).clip(0.05)
        loadings = along.T / np.sqrt(degrees)
        scores = np.array([robust_scores(loadings, sd**-2, row) for row in means])
        return cls(loadings, scores, sd)


class Contrasts(NamedTuple):
    estimates: np.ndarray  # (contrast, feature), in sds
    statistics: SparseLdaStatistics
    axes: np.ndarray  # (class, contrast), orthonormal

    @classmethod
    def of(cls, means: np.ndarray, counts: np.ndarray, factors: SharedFactors) -> "Contrasts":
        classes, scores = len(counts), factors.class_scores
        within = counts.sum() - classes
        centring = np.linalg.svd(np.eye(classes) - 1 / classes)[0][:, :-1]
        # The loadings are estimates, whose noise enters in proportion to the scores.
        variances, rotation = np.linalg.eigh(centring.T @ (np.diag(1 / counts) + scores @ scores.T / within) @ centring)
        axes, degrees = centring @ rotation, within - scores.shape[1]
        estimates = axes.T @ (means - scores @ factors.loadings.T) / factors.sd
        squares = estimates**2 / variances[:, None]
        explained = squares / (degrees + squares.sum(axis=0))
        return cls(estimates, SparseLdaStatistics(1 / variances, explained, degrees + classes - 1), axes)


class Standardised(NamedTuple):
    """Training samples, in sds within the classes."""

    centre: np.ndarray  # (feature,)
    scale: np.ndarray
    counts: np.ndarray  # (class,)
    means: np.ndarray  # (class, feature)
    residuals: np.ndarray  # (sample, feature)
    own_sd: np.ndarray  # (feature,), besides the factors
    contrasts: Contrasts

    @classmethod
    def of(cls, x: np.ndarray, codes: np.ndarray) -> "Standardised":
        counts = np.bincount(codes).astype(float)
        means = (codes == np.arange(len(counts))[:, None]) @ x / counts[:, None]
        residuals, centre = x - means[codes], counts @ means / len(x)
        scale = np.sqrt(np.einsum("sg,sg->g", residuals, residuals) / (len(x) - len(counts)))
        residuals /= scale
        means = (means - centre) / scale
        factors = SharedFactors.of(residuals, means)
        return cls(centre, scale, counts, means, residuals, factors.sd, Contrasts.of(means, counts, factors))
