"""The posterior mode of ``crossde.models.between_studies``, by expectation and maximisation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crossde.inference.between_studies.densities import StudyDensities, likelihood, log_tables
from crossde.models.effect_grid import Bins, EffectGrid
from crossde.models.frequentist.mixture_weights import mixture_weights

MOST_GENES = 2500  # they fix a few dozen weights well enough
_MOST_SWEEPS = 200
_GAIN_PER_STUDY = 0.1  # in log density; a sweep that gains less ends the search
_LEAST_MASS = 1e-12


class Mode(NamedTuple):
    grid: EffectGrid
    bins: Bins
    densities: list[StudyDensities]
    weights: np.ndarray  # (kind,)
    stray: np.ndarray  # (study,)
    is_reached: bool

    @property
    def node_prior(self) -> np.ndarray:
        return np.maximum(self.grid.kinds @ self.weights, _LEAST_MASS).astype(np.float32)


def find_mode(z: np.ndarray, gain_per_study: float = _GAIN_PER_STUDY) -> Mode:
    """The posterior mode, from (study, gene) z-scores with NaN where a study lacks the gene."""
    bins = Bins.of(z)
    grid = EffectGrid.of(z, bins)
    densities = [StudyDensities.of(grid, bins.centres, study) for study in range(len(z))]
    chosen, counts = _representatives(z)
    index, kinds = bins.places[:, chosen], np.where(grid.kinds > _LEAST_MASS, grid.kinds, 0).astype(np.float32)
    shape, places = (len(bins.centres) + 1, len(chosen)), np.arange(len(chosen))
    in_bin = [sparse.csr_array((counts.astype(np.float32), (row, places)), shape=shape) for row in index]

    weights, height = np.full(kinds.shape[1], 1 / kinds.shape[1]), -np.inf
    mode = Mode(grid, bins, densities, weights, np.full(len(z), 0.1), False)
    for _ in range(_MOST_SWEEPS):
        of_nodes, log_scale = likelihood(log_tables(densities, mode.stray), index)
        mode = mode._replace(weights=mixture_weights(of_nodes @ kinds, counts, grid.prior_counts, 3, mode.weights))
        of_nodes *= mode.node_prior
        density, last = of_nodes.sum(axis=1), height
        log_prior = grid.prior_counts @ np.log(mode.weights) + np.sum(np.log(mode.stray * (1 - mode.stray)))
        height = counts @ (np.log(density) + log_scale) + log_prior
        if height - last < gain_per_study * len(z):
            return mode._replace(is_reached=True)
        of_nodes /= density[:, None]
        expected = ((one @ of_nodes)[:-1, :-1] for one in in_bin)
        mode = mode._replace(stray=np.array(list(map(_best_stray, expected, densities, mode.stray))))
    return mode


def _representatives(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most about MOST_GENES genes, evenly along the order of strength, and how many each stands for.

    Strong genes are taken more often, since a few of them may be all the signal that there is.
    """
    if z.shape[1] <= MOST_GENES:
        return np.arange(z.shape[1]), np.ones(z.shape[1])
    order = np.argsort(-np.nansum(z * z, axis=0), kind="stable")
    by_rank = 1 / np.arange(1, len(order) + 1) ** 0.5
    chance = np.minimum(MOST_GENES * by_rank / by_rank.sum(), 1)
    is_taken = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    return order[is_taken], 1 / chance[is_taken]


def _best_stray(expected: np.ndarray, densities: StudyDensities, stray: float) -> float:
    """The likeliest ``stray`` given the (bin, node) numbers of genes, by Newton's method.

    The Beta(2, 2) prior keeps it off 0 and 1.
    """
    matters = expected > 1e-6
    genes, ratio = expected[matters], (densities.with_effect + densities.without_effect)[:, :-1][matters]
    for _ in range(3):
        slopes = (1 - ratio) / ((1 - stray) * ratio + stray)
        gradient = genes @ slopes + 1 / stray - 1 / (1 - stray)
        curvature = genes @ slopes**2 + 1 / stray**2 + 1 / (1 - stray) ** 2
        stray = float(np.clip(stray + gradient / curvature, stray / 3, (stray + 2) / 3))
    return stray
