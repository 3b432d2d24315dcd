"""Which features differ, by the sparse model. Its three hyperparameters are summed on a grid: nothing is compiled."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from crossde.models.frequentist.hidden_factors import robust_scores
from crossde.models.sparse_lda import (
    LEAST_TAU,
    LOG_EXCESS_PRIOR,
    LOG_OMEGA_PRIOR,
    LOGIT_SHARE_PRIOR,
    SparseLdaStatistics,
    log_factors,
)

_PRIORS = {"omega": LOG_OMEGA_PRIOR, "tau": LOG_EXCESS_PRIOR, "share": LOGIT_SHARE_PRIOR}
_FIRST_CELLS, _ROUNDS = 9, 16
_FARTHEST = 15  # prior sds. Beyond them the Bayes factors are lost to rounding
_NEGLIGIBLE, _MOST_IN_A_CELL = 1e-4, 0.35  # of the posterior, along one axis
_MOST_FACTORS, _DEGREES_PER_FACTOR = 10, 8
_STRONG = 1.5  # times the largest eigenvalue that independent features would give


class Factors(NamedTuple):
    """The features, standardised within the classes, as factors and what those leave."""

    loadings: np.ndarray  # (feature, factor)
    class_scores: np.ndarray  # (class, factor)
    sd: np.ndarray  # (feature,), besides the factors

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
        return cls(loadings, scores, sd)


class Contrasts(NamedTuple):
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
        return cls(estimates, SparseLdaStatistics(1 / variances, explained, degrees + classes - 1))

    def effect_sizes(self, omega: float, tau: float, logit_share: float) -> np.ndarray:
        """The length of each feature's posterior mean δ."""
        inclusion = special.expit(logit_share + log_factors(self.statistics, np.float64(tau), omega)[1])
        kept = tau**2 / (tau**2 + omega**2 + 1 / self.statistics.precision[:, None])
        return inclusion * np.linalg.norm(kept * self.estimates, axis=0)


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
