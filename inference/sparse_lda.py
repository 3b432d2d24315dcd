"""The sparse Bayesian classifier, in three steps.

The sparse model says how much each feature differs. A discriminant then draws on each feature in that measure, and
allows for how they vary together: features that differ share more than the few factors of all features show. Last,
held-out samples say how far its scores can be trusted, since the model's own certainty takes features as independent.

The sparse model's three hyperparameters are summed on a grid: nothing is compiled. The trust is a Bayesian logistic
regression on the held-out scores:

    P(class k | scores s) ∝ exp(slope · s_k + b_k),    b_k ~ N(log of the class's share, 0.7²).

The slope is 0 with probability ½, for scores that tell nothing, and is otherwise log-normal. It is summed on a grid,
and the intercepts are integrated at each of its points by Laplace's method.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from crossde.models.sparse_contrasts import (
    LEAST_TAU,
    LOG_EXCESS_PRIOR,
    LOG_OMEGA_PRIOR,
    LOGIT_SHARE_PRIOR,
    Contrasts,
    SparseLdaStatistics,
    Standardised,
    log_factors,
)

_PRIORS = {"omega": LOG_OMEGA_PRIOR, "tau": LOG_EXCESS_PRIOR, "share": LOGIT_SHARE_PRIOR}
_FIRST_CELLS, _ROUNDS = 9, 16
_FARTHEST = 15  # prior sds. Beyond them the Bayes factors are lost to rounding
_NEGLIGIBLE, _MOST_IN_A_CELL = 1e-4, 0.35  # of the posterior, along one axis


class Grid(NamedTuple):
    edges: list[np.ndarray]  # of the cells, along log ω, the log of τ's excess, and the logit of the share
    probability: np.ndarray

    @classmethod
    def of(cls, statistics: SparseLdaStatistics) -> "Grid":
        """It closes in on the posterior, which with many features is a narrow peak, often with a long tail."""
        priors = _PRIORS.values()
        edges = [np.linspace(mean - 4.5 * sd, mean + 4.5 * sd, _FIRST_CELLS + 1) for mean, sd in priors]
        for _ in range(_ROUNDS):
            axes = [_middles(each) for each in edges]
            of_priors = [
                np.log(np.diff(each)) - 0.5 * ((axis - mean) / sd) ** 2
                for each, axis, (mean, sd) in zip(edges, axes, priors, strict=True)
            ]
            height = sum(np.ix_(*of_priors)) + np.array(
                [
                    [_log_likelihood(statistics, omega, tau, axes[2]) for tau in LEAST_TAU + np.exp(axes[1])]
                    for omega in np.exp(axes[0])
                ]
            )
            grid = cls(edges, special.softmax(height))
            if not grid.shortfall():
                break
            edges = [_refined(*each) for each in zip(edges, grid.margins(), priors, strict=True)]
        return grid

    @property
    def axes(self) -> list[np.ndarray]:
        return [_middles(each) for each in self.edges]

    def margins(self) -> list[np.ndarray]:
        return [self.probability.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]

    def shortfall(self) -> str:
        """Why sums over the grid are not the posterior's integrals, or nothing if they are."""
        for name, margin in zip(_PRIORS, self.margins(), strict=True):
            if not margin[[0, -1]].max() <= _NEGLIGIBLE:
                return f"the posterior of {name} runs off its grid"
            if margin.max() > _MOST_IN_A_CELL:
                return f"the posterior of {name} is too narrow for its grid"
        return ""

    def centre(self) -> tuple[float, float, float]:
        """ω, τ and the logit of the share, at the posterior mean of the axes."""
        log_omega, log_excess, logit_share = map(np.dot, self.axes, self.margins())
        return np.exp(log_omega), LEAST_TAU + np.exp(log_excess), logit_share

    def inclusion(self, statistics: SparseLdaStatistics) -> np.ndarray:
        """The posterior probability that each feature differs."""
        (log_omega, log_excess, logit_share), used = self.axes, self.probability > 1e-4
        total = np.zeros(statistics.explained.shape[1])
        for place in zip(*np.nonzero(used.any(axis=2)), strict=True):
            slab = log_factors(statistics, LEAST_TAU + np.exp(log_excess[place[1]]), np.exp(log_omega[place[0]]))[1]
            total += self.probability[place][used[place]] @ special.expit(logit_share[used[place], None] + slab)
        return (total / self.probability[used].sum()).clip(0, 1)

    def draws(self, generator: np.random.Generator, number: int) -> dict[str, np.ndarray]:
        cells = generator.choice(self.probability.size, number, p=self.probability.ravel())
        log_omega, log_excess, logit_share = (
            generator.uniform(edges[chosen], edges[chosen + 1])
            for edges, chosen in zip(self.edges, np.unravel_index(cells, self.probability.shape), strict=True)
        )
        return {"share": special.expit(logit_share), "tau": LEAST_TAU + np.exp(log_excess), "omega": np.exp(log_omega)}


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _refined(edges: np.ndarray, margin: np.ndarray, prior: tuple[float, float]) -> np.ndarray:
    """Empty ends are dropped, heavy cells and their neighbours halved, and an end that is not empty is extended."""
    (mean, sd), filled, widths = prior, np.flatnonzero(~(margin <= _NEGLIGIBLE)), np.diff(edges)
    halved = _middles(edges)[ndimage.binary_dilation(margin > _MOST_IN_A_CELL)]
    parts, steps = [edges[max(filled[0] - 1, 0) : filled[-1] + 3], halved], np.array([1, 2, 4])
    if filled[0] == 0:
        parts.append(edges[0] - widths[0] * steps)
    if filled[-1] == len(margin) - 1:
        parts.append(edges[-1] + widths[-1] * steps)
    return np.unique(np.concatenate(parts).clip(mean - _FARTHEST * sd, mean + _FARTHEST * sd))


def _log_likelihood(statistics: SparseLdaStatistics, omega: Any, tau: Any, logit_share: np.ndarray) -> np.ndarray:
    background, slab = log_factors(statistics, tau, omega)
    top = slab.clip(0)
    mixed = np.exp(logit_share)[:, None] * np.exp(slab - top) + np.exp(-top)
    return np.log(mixed, out=mixed).sum(axis=1) + np.sum(top + background) - len(top) * np.logaddexp(0, logit_share)


_NO_SIGNAL, _LOG_SLOPE_SD, _INTERCEPT_SD = 0.5, 1.5, 0.7
_PLACES = np.linspace(-5, 5, 201)  # of the log slope, in prior sds
# Each sample helped to score the others. In noise that doubles the variance of the evidence, so each counts half.
_WEIGHT = 0.5
_STEPS, _TOLERANCE = 100, 1e-6
_NEGLIGIBLE_SHARE = 0.002  # of the posterior


class Calibration(NamedTuple):
    slopes: np.ndarray  # (point,)
    probability: np.ndarray
    intercepts: np.ndarray  # (point, class), at their mode
    precision: np.ndarray  # (point, class, class), of the intercepts
    shortfall: str  # why it has not converged, or nothing

    @classmethod
    def of(cls, scores: np.ndarray, codes: np.ndarray, shares: np.ndarray) -> "Calibration":
        """``scores`` is (sample, class). With no samples, the answer is the prior."""
        slopes, identity = np.append(0, np.exp(_LOG_SLOPE_SD * _PLACES)), np.eye(len(shares))
        prior = np.append(_NO_SIGNAL, (1 - _NO_SIGNAL) * special.softmax(-0.5 * _PLACES**2))
        truth, unshifted = identity[codes], slopes[:, None, None] * scores + np.log(shares)
        shifts = np.zeros((len(slopes), len(shares)))
        for number in range(_STEPS):
            log_p = special.log_softmax(unshifted + shifts[:, None], axis=2)
            p = np.exp(log_p)
            precision = _WEIGHT * (p.sum(axis=1)[:, None] * identity - p.mT @ p) + identity / _INTERCEPT_SD**2
            gradient = _WEIGHT * (truth - p).sum(axis=1) - shifts / _INTERCEPT_SD**2
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            lengths = np.abs(step).max(axis=1)
            if lengths.max() < _TOLERANCE:
                break
            # Newton's steps can cycle where the probabilities are near 0 and 1, unless their limit keeps falling.
            shifts += step / np.maximum(1, lengths * (1 + number / 4))[:, None]
        height = _WEIGHT * np.sum(truth * log_p, axis=(1, 2)) - 0.5 * np.sum(shifts**2, axis=1) / _INTERCEPT_SD**2
        probability = special.softmax(np.log(prior) + height - 0.5 * np.linalg.slogdet(precision)[1])
        shortfall = ""
        if not probability[lengths < _TOLERANCE].sum() >= 1 - _NEGLIGIBLE_SHARE:
            shortfall = "the intercepts of its calibration have not settled"
        elif probability[-1] > _NEGLIGIBLE_SHARE:
            shortfall = "the slope of its calibration runs off its grid"
        return cls(slopes, probability, np.log(shares) + shifts, precision, shortfall)

    def draws(self, generator: np.random.Generator, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Slopes at even quantiles, which spares the predictions some noise, and (draw, class) intercepts."""
        points = np.searchsorted(np.cumsum(self.probability), (np.arange(number) + 0.5) / number)
        roots = np.linalg.cholesky(np.linalg.inv(self.precision))[points]
        noise = roots @ generator.standard_normal((number, roots.shape[1], 1))
        return self.slopes[points], self.intercepts[points] + noise[..., 0]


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


def _effect_sizes(contrasts: Contrasts, omega: float, tau: float, logit_share: float) -> np.ndarray:
    """The length of each feature's posterior mean δ."""
    inclusion = special.expit(logit_share + log_factors(contrasts.statistics, np.float64(tau), omega)[1])
    kept = tau**2 / (tau**2 + omega**2 + 1 / contrasts.statistics.precision[:, None])
    return inclusion * np.linalg.norm(kept * contrasts.estimates, axis=0)


def _discriminant(training: Standardised, hyperparameters: tuple[float, float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The (class, feature) weights and the offsets of each class's score, for values in their own units.

    It is LDA with a ridge on each feature that is inverse to its effect, as in a step of reweighting for a lasso.
    """
    sizes = _effect_sizes(training.contrasts, *hyperparameters) / training.own_sd**2
    root = np.sqrt((1 - _EVEN_PART) * sizes / max(sizes.sum(), 1e-300) + _EVEN_PART / len(sizes))
    samples = len(training.residuals)
    spread, means = training.residuals * (root / np.sqrt(samples - len(training.counts))), training.means * root
    shared = np.linalg.solve(spread @ spread.T + _RIDGE * np.eye(samples), spread @ means.T).T @ spread
    weights = (means - shared) * root / _RIDGE
    distances = np.einsum("kg,kg->k", weights, training.means)
    # Distances in training are mostly overfit. Without them, the scores of all folds have one scale.
    unit = 1 + training.counts @ distances / samples
    weights /= unit * training.scale
    return weights, -0.5 * distances / unit - weights @ training.centre


def fit_sparse(x: np.ndarray, codes: np.ndarray, varies: np.ndarray, seed: int) -> SparseFit:
    """``x`` is (sample, feature). Only the features that vary within the classes take part."""
    generator, x = np.random.default_rng(seed), x[:, varies]
    training = Standardised.of(x, codes)
    grid, classes = Grid.of(training.contrasts.statistics), len(training.counts)

    scores = np.full((len(x), classes), np.nan)
    for held in _folds(codes, generator):
        seen, labels = x[~held], codes[~held]
        ranges = np.max([np.ptp(seen[labels == code], axis=0) for code in range(classes)], axis=0)
        if (usable := ranges > 1e-6 * training.scale).any():
            weights, offsets = _discriminant(Standardised.of(seen.compress(usable, axis=1), labels), grid.centre())
            scores[held] = x[held][:, usable] @ weights.T + offsets
    tested = ~np.isnan(scores[:, 0])
    calibration = Calibration.of(scores[tested], codes[tested], training.counts / len(x))
    slopes, intercepts = calibration.draws(generator, DRAWS)

    projection, inclusion = np.zeros((classes, len(varies))), np.zeros(len(varies))
    projection[:, varies], offsets = _discriminant(training, grid.centre())
    inclusion[varies] = grid.inclusion(training.contrasts.statistics)
    rule = ProjectedRule(projection, slopes[:, None, None] * np.eye(classes), intercepts + slopes[:, None] * offsets)
    return SparseFit(rule, inclusion, grid.draws(generator, 4 * DRAWS), grid.shortfall() or calibration.shortfall)


def _folds(codes: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Stratified, as a boolean per sample. A class's only sample is never held out."""
    order = generator.permutation(np.flatnonzero(np.bincount(codes)[codes] > 1))
    order = order[np.argsort(codes[order], kind="stable")]
    for fold in range(min(_FOLDS, len(order))):
        yield np.isin(np.arange(len(codes)), order[fold::_FOLDS])
