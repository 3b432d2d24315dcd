"""Fitting the sparse Bayesian LDA. Its three hyperparameters are integrated on a grid, so nothing is compiled."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.hidden_factors import robust_scores
from crossde.models.sparse_lda import (
    LEAST_TAU,
    LOG_EXCESS_PRIOR,
    LOG_OMEGA_PRIOR,
    LOGIT_SHARE_PRIOR,
    SparseLdaStatistics,
    log_factors,
)

DRAWS = 1000
_GRID, _ZOOMS, _NEGLIGIBLE = 14, 5, 9.0
_MOST_FACTORS, _DEGREES_PER_FACTOR = 10, 8
_STRONG = 1.5  # times the largest eigenvalue that independent features would give


class Factors(NamedTuple):
    """The features, standardised within the classes, as factors and what those leave."""

    loadings: np.ndarray  # (feature, factor)
    class_scores: np.ndarray  # (class, factor)
    sd: np.ndarray  # (feature,), besides the factors
    rest: np.ndarray  # (sample, feature), within the classes and in units of that sd

    @classmethod
    def of(cls, residuals: np.ndarray, means: np.ndarray) -> "Factors":
        features, degrees = residuals.shape[1], len(residuals) - len(means)
        values, axes = np.linalg.eigh(residuals @ residuals.T / degrees)
        strong = np.count_nonzero(values > _STRONG * (1 + np.sqrt(features / degrees)) ** 2)
        axes = axes[:, ::-1][:, : min(strong, _MOST_FACTORS, degrees // _DEGREES_PER_FACTOR, features // 10)]
        along = axes.T @ residuals
        rest = residuals - axes @ along
        sd = np.sqrt(np.einsum("sg,sg->g", rest, rest) / (degrees - len(along))).clip(0.05)
        loadings = along.T / np.sqrt(degrees)
        scores = np.array([robust_scores(loadings, sd**-2, row) for row in means])
        return cls(loadings, scores, sd, rest / sd)


class Contrasts(NamedTuple):
    axes: np.ndarray  # (class, contrast), orthonormal
    estimates: np.ndarray  # (contrast, feature), in sds
    statistics: SparseLdaStatistics

    @classmethod
    def of(cls, means: np.ndarray, counts: np.ndarray, factors: Factors) -> "Contrasts":
        classes, scores = len(counts), factors.class_scores
        within = counts.sum() - classes
        centring = np.linalg.svd(np.eye(classes) - 1 / classes)[0][:, :-1]
        # The loadings are estimates, whose noise enters in proportion to the scores.
        variances, rotation = np.linalg.eigh(centring.T @ (np.diag(1 / counts) + scores @ scores.T / within) @ centring)
        axes, degrees = centring @ rotation, within - scores.shape[1]
        estimates = axes.T @ (means - scores @ factors.loadings.T) / factors.sd
        squares = estimates**2 / variances[:, None]
        explained = squares / (degrees + squares.sum(axis=0))
        return cls(axes, estimates, SparseLdaStatistics(1 / variances, explained, degrees + classes - 1))


class Grid(NamedTuple):
    axes: list[np.ndarray]  # log ω, the log of τ's excess, and the logit of the share
    probability: np.ndarray

    @classmethod
    def of(cls, statistics: SparseLdaStatistics) -> "Grid":
        """It closes in on the posterior, which is narrow when features are many."""
        priors = (LOG_OMEGA_PRIOR, LOG_EXCESS_PRIOR, LOGIT_SHARE_PRIOR)
        axes = [np.linspace(mean - 4.5 * sd, mean + 4.5 * sd, _GRID) for mean, sd in priors]
        for _ in range(_ZOOMS):
            of_priors = [-0.5 * ((axis - mean) / sd) ** 2 for axis, (mean, sd) in zip(axes, priors, strict=True)]
            height = sum(np.ix_(*of_priors)) + np.array(
                [
                    [_log_likelihood(statistics, omega, tau, axes[2]) for tau in LEAST_TAU + np.exp(axes[1])]
                    for omega in np.exp(axes[0])
                ]
            )
            grid = cls(axes, special.softmax(height))
            spans = [(places.min(), places.max()) for places in np.nonzero(height > height.max() - _NEGLIGIBLE)]
            if all(last - first >= _GRID - 5 for first, last in spans):
                break
            axes = [
                np.linspace(axis[first] - axis[1] + axis[0], axis[last] + axis[1] - axis[0], _GRID)
                for axis, (first, last) in zip(axes, spans, strict=True)
            ]
        return grid

    def draws(self, generator: np.random.Generator, number: int) -> dict[str, np.ndarray]:
        cells = generator.choice(self.probability.size, number, p=self.probability.ravel())
        log_omega, log_excess, logit_share = (
            axis[chosen] + (axis[1] - axis[0]) * generator.uniform(-0.5, 0.5, number)
            for axis, chosen in zip(self.axes, np.unravel_index(cells, self.probability.shape), strict=True)
        )
        return {"share": special.expit(logit_share), "tau": LEAST_TAU + np.exp(log_excess), "omega": np.exp(log_omega)}


def _log_likelihood(statistics: SparseLdaStatistics, omega: Any, tau: Any, logit_share: np.ndarray) -> np.ndarray:
    background, slab = log_factors(statistics, tau, omega)
    top = slab.clip(0)
    mixed = np.exp(logit_share)[:, None] * np.exp(slab - top) + np.exp(-top)
    return np.log(mixed, out=mixed).sum(axis=1) + np.sum(top + background) - len(top) * np.logaddexp(0, logit_share)


class Effects(NamedTuple):
    """The posterior of δ. The background is not expected to recur in new samples, so it has no part in the rule."""

    inclusion: np.ndarray  # (feature,)
    mean: np.ndarray  # (contrast, feature)
    variance: np.ndarray

    @classmethod
    def of(cls, contrasts: Contrasts, grid: Grid) -> "Effects":
        statistics, estimates, (log_omega, log_excess, logit_share) = (
            contrasts.statistics,
            contrasts.estimates,
            grid.axes,
        )
        inclusion, mean, square = np.zeros(estimates.shape[1]), np.zeros(estimates.shape), np.zeros(estimates.shape)
        used = grid.probability > 1e-4
        for place in zip(*np.nonzero(used.any(axis=2)), strict=True):
            omega, tau = np.exp(log_omega[place[0]]), LEAST_TAU + np.exp(log_excess[place[1]])
            slab, weights = (
                log_factors(statistics, tau, omega)[1],
                grid.probability[place] / grid.probability[used].sum(),
            )
            included = weights[used[place]] @ special.expit(logit_share[used[place], None] + slab)
            noise = omega**2 + 1 / statistics.precision[:, None]
            kept = tau**2 / (tau**2 + noise)
            inclusion += included
            mean += included * kept * estimates
            square += included * kept * (kept * estimates**2 + noise)
        return cls(inclusion.clip(0, 1), mean, (square - mean**2).clip(0))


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


def fit_sparse(x: np.ndarray, codes: np.ndarray, varies: np.ndarray, seed: int) -> SparseFit:
    """``x`` is (sample, feature). Only the features that vary within the classes take part."""
    generator, counts = np.random.default_rng(seed), np.bincount(codes).astype(float)
    residuals = x[:, varies]
    means = (codes == np.arange(len(counts))[:, None]) @ residuals / counts[:, None]
    residuals -= means[codes]
    scale, centre = (
        np.sqrt(np.einsum("sg,sg->g", residuals, residuals) / (len(x) - len(counts))),
        counts @ means / len(x),
    )
    residuals /= scale
    means = (means - centre) / scale
    factors = Factors.of(residuals, means)
    contrasts = Contrasts.of(means, counts, factors)
    grid = Grid.of(contrasts.statistics)
    effects = Effects.of(contrasts, grid)
    projection, coef, intercept = _rule_draws(factors, contrasts.axes, effects, counts, generator)

    whole, inclusion = np.zeros((len(projection), len(varies))), np.zeros(len(varies))
    whole[:, varies], inclusion[varies] = projection / scale, effects.inclusion
    rule = ProjectedRule(whole, coef, intercept - coef @ (whole[:, varies] @ centre))
    return SparseFit(rule, inclusion, grid.draws(generator, 4 * DRAWS))


def _rule_draws(
    factors: Factors, axes: np.ndarray, effects: Effects, counts: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """LDA along the posterior mean differences and the factors, for draws of where the classes truly lie there."""
    loadings, classes = factors.loadings / factors.sd[:, None], len(counts)
    of_factors = np.linalg.pinv(loadings)
    _, lengths, directions = np.linalg.svd(effects.mean - effects.mean @ loadings @ of_factors, full_matrices=False)
    directions = directions[lengths > 1e-9 * lengths.max()]
    # Correlation that the factors miss shows as more spread along a direction than independent features give.
    along = factors.rest @ directions.T
    spread, rotation = np.linalg.eigh(along.T @ along / (len(along) - classes - loadings.shape[1]))
    directions, spread = rotation.T @ directions, spread.clip(1)

    def noise(*shape: int) -> np.ndarray:
        return generator.standard_normal((DRAWS, *shape))

    doubt = np.sqrt(effects.variance @ directions.T**2 * spread)
    of_features = axes @ (effects.mean @ directions.T + doubt * noise(*doubt.shape))
    # The classes may differ along the factors too, by as much as their scores exceed chance.
    kept = (1 - (classes - 1) / np.maximum(counts @ factors.class_scores**2, 1e-12)).clip(0)
    of_scores = kept * factors.class_scores + np.sqrt(kept / counts[:, None]) * noise(*factors.class_scores.shape)
    places, variance = np.concatenate([of_features, of_scores], axis=2), np.concatenate([spread, np.ones(len(kept))])
    places += np.sqrt(variance / counts.sum()) * noise(1, len(variance)) - (counts @ places / counts.sum())[:, None]
    coef = places / variance
    intercept = np.log(generator.gamma(counts + 1, size=(DRAWS, classes))) - 0.5 * np.sum(coef * places, axis=2)
    return np.vstack([directions, of_factors]) / factors.sd, coef, intercept
