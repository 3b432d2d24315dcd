"""z-values with a known truth. The settings were fixed before the Bayesian model was tuned on any."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from benchmarks.planted.planting import read_collection
from crossde.models.frequentist.tails import t_to_z

_BLOCK = 100
_read_once = cache(read_collection)


def spaced(distribution: stats.rv_continuous) -> tuple[float, ...]:
    return tuple(distribution.ppf((np.arange(100) + 0.5) / 100))


class Drawn(NamedTuple):
    z: np.ndarray
    is_null: np.ndarray
    fdr: np.ndarray  # the true one
    known: dict  # what bayes_fdr is told of the correlation


class Setting(NamedTuple):
    tests: int
    share: float
    effects: tuple[float, ...]  # equally likely, in null sds
    delta: float = 0.0
    sigma: float = 1.0
    correlation: float = 0.0  # within each block of tests
    noise_of_effects: float = 1.0
    study: tuple[str, int] | None = None  # its shuffled labels give the noise

    def draw(self, generator: np.random.Generator, data: Path | None) -> Drawn:
        noise, known = self._noise(generator, data)
        is_null = generator.random(len(noise)) >= self.share
        score = np.where(is_null, noise, self.noise_of_effects * noise + generator.choice(self.effects, len(noise)))
        grid = np.linspace(score.min(), score.max(), 2000)
        null = (1 - self.share) * stats.norm.pdf(grid)
        non_null = self.share * stats.norm.pdf(grid[:, None], self.effects, self.noise_of_effects).mean(axis=1)
        fdr = np.interp(score, grid, null / (null + non_null + 1e-300))
        return Drawn(self.delta + self.sigma * score, is_null, fdr, known)

    def _noise(self, generator: np.random.Generator, data: Path | None) -> tuple[np.ndarray, dict]:
        if self.study and data:
            study = _read_once(data, self.study[0])[self.study[1]]
            values, is_case = study.expression.dropna().to_numpy(), generator.permutation(study.is_case.to_numpy())
            t = stats.ttest_ind(values[:, is_case], values[:, ~is_case], axis=1).statistic
            return t_to_z(t, np.array(len(is_case) - 2)), {"data": values}
        shared = np.repeat(generator.standard_normal(self.tests // _BLOCK), _BLOCK)
        noise = self.correlation**0.5 * shared + (1 - self.correlation) ** 0.5 * generator.standard_normal(self.tests)
        return noise, {"correlation": self.correlation**2 * _BLOCK / self.tests} if self.correlation else {}


_MIXED = (-3.1, 2.4, 4.0)
SETTINGS = {
    "uneven tails": Setting(8000, 0.08, (-3.4, 3.2, 3.2, 3.8), delta=0.2, sigma=1.15, noise_of_effects=0.87),
    "narrow tails": Setting(8000, 0.08, (-3.6, 3.3, 3.9), delta=0.2, sigma=1.15, noise_of_effects=0.5),
    "shifted, wider": Setting(10_000, 0.08, _MIXED, delta=0.3, sigma=1.3),
    "all null": Setting(10_000, 0.0, (0.0,)),
    "1% at 3.7": Setting(100_000, 0.01, (-3.7, 3.7)),
    "1,000 tests": Setting(1000, 0.1, (-2.8, 3.3)),
    "one tail": Setting(5000, 0.05, spaced(stats.norm(3.3, 0.7))),
    "30% in one tail": Setting(10_000, 0.3, (2.7,)),
    "20% uniform": Setting(30_000, 0.2, spaced(stats.uniform(2, 3)) + spaced(stats.uniform(-5, 3))),
    "heavy tails": Setting(
        10_000, 0.1, spaced(stats.pareto(2, scale=2.3)) + tuple(-np.array(spaced(stats.pareto(2, scale=2.3))))
    ),
    "Laplace effects": Setting(10_000, 0.2, spaced(stats.laplace(0, 2))),
    "10% at 1": Setting(10_000, 0.1, (1.0,)),
    "correlated": Setting(10_000, 0.08, _MIXED, correlation=0.5),
    "real: bladder": Setting(0, 0.08, (-3.3, 2.8, 4.2), study=("bladder", 4)),
    "real: colorectal": Setting(0, 0.05, (-3.8, 3.3), study=("colorectal", 1)),
}
