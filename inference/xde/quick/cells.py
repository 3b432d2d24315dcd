"""Each gene in each study as an estimate, a level and a sum of squares, with φ integrated out.

φ is learnt from the ratio of the two classes' variances, which does not depend on σ².
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from crossde.inference.xde.config import GammaSpec
from crossde.inference.xde.quick.coordinates import MOST_FREE_STUDIES, gamma_log_prior
from crossde.inference.xde.quick.optimiser import GeneGradients, Optimum, find_mode
from crossde.inference.xde.quick.quadrature import GammaPrior, Nodes, expect, normalised
from crossde.models.statistics import ContrastStatistics, class_degrees

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class Observed(NamedTuple):
    """The data of each (study, gene) cell: value ~ N(ν or δΔ, σ² × variance), where ``known``."""

    value: np.ndarray
    variance: np.ndarray
    known: np.ndarray


class Cells(NamedTuple):
    shift: Observed
    level: Observed
    squares: np.ndarray
    degrees: np.ndarray
    present: np.ndarray
    log_phi: Nodes


class _Ratios:
    """A share of the genes, while λ and θ are sought."""

    def __init__(self, data: ContrastStatistics) -> None:
        self.data, degrees = data, class_degrees(data)
        self.used = data.has_phi & (degrees > 0).all(axis=0)
        self.half, self.squares = (
            np.where(self.used, x, empty).astype(np.float32) for x, empty in ((degrees / 2, 0), (data.sum_squares, 1))
        )
        variances = self.squares / self.half.clip(0.5)
        precision = self.used * 4 / (1 / self.half.clip(0.5)).sum(axis=0)
        mean = 0.5 * np.log(variances[0] / variances[1]).clip(-4, 4) * precision / (precision + 10)
        self.nodes = Nodes(mean, (precision + 10) ** -0.5)

    def sweep(self, prior: GammaPrior) -> GeneGradients:
        points = self.nodes.points
        phi = np.exp(points)
        excess, self.log_squares = prior.excess(points, phi), np.log(self.squares[0] / phi + self.squares[1] * phi)
        likelihood = (self.half[1] - self.half[0]) * points - self.half.sum(axis=0) * self.log_squares
        self.weights, self.phi = normalised(likelihood + prior.log_density(excess))[0], phi
        self.nodes = self.nodes.following(points, self.weights)
        return GeneGradients.of(np.concatenate(prior.scores(self.weights, phi, excess, self.used), dtype=float))

    def cells(self) -> Cells:
        data, squares, degrees = self.data, self.data.sum_squares.sum(axis=0), self.data.degrees
        factors: Any = np.ones((2, 1, 1))
        if hasattr(self, "weights"):
            factors = np.where(data.has_phi, [expect(self.weights, x) for x in (self.phi, 1 / self.phi)], 1)
            # Doubt about φ widens the likelihood of σ², as fewer degrees of freedom would.
            centre = expect(self.weights, self.log_squares)
            kept = 1 / (1 + self.used * degrees / 2 * expect(self.weights, np.square(self.log_squares - centre)))
            squares, degrees = np.where(self.used, np.exp(centre), squares) * kept, degrees * kept
        measured, has_level = data.measured, data.measured & (data.level_weight > 0)
        variance = np.sum(factors / np.where(measured, data.count, 1), axis=0) / 4

        def observed(value: np.ndarray, variance: np.ndarray, known: np.ndarray) -> Observed:
            return Observed(*(x.astype(np.float32) for x in (known * value, variance, known)))

        return Cells(
            observed((data.mean[1] - data.mean[0]) / 2, variance, measured),
            observed(data.mean.mean(axis=0), variance / np.where(has_level, data.level_weight, 1), has_level),
            squares.astype(np.float32),
            degrees.astype(np.float32),
            data.present,
            Nodes(*(data.has_phi * part for part in self.nodes)),
        )


def without_phi(shares: list[ContrastStatistics], spec: GammaSpec, each: Map) -> tuple[list[Cells], Optimum | None]:
    """The cells of each share of the genes, free of φ; and the mode of log λ and of φ's log shape, if there is a φ."""
    ratios, mode = list(each(_Ratios, shares)), None
    used = np.any([share.used.any(axis=1) for share in ratios], axis=0)
    if used.any():

        def prior(vector: np.ndarray) -> GammaPrior:
            return GammaPrior(*np.split(vector, 2, axis=-1))

        start = np.repeat([0.0, np.log(10)], len(used))
        reach = np.repeat([3.0, 6.0], len(used)) * np.tile(used, 2)
        mode = find_mode(
            lambda vector: list(each(lambda share: share.sweep(prior(vector)), ratios)),
            lambda vector: gamma_log_prior(prior(vector), spec),
            start,
            (start - reach, start + reach),
            np.ones(len(start)),
            # The studies' φ are independent, and among many studies the chance correlations would add up.
            related=len(used) <= MOST_FREE_STUDIES or np.tile(np.eye(len(used), dtype=bool), (2, 2)),
        )
    return list(each(_Ratios.cells, ratios)), mode
