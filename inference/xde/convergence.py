"""Whether XDE's chains have converged, and the draw counts at which that is checked."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from crossde.inference.diagnostics import Diagnosis, diagnose
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.names import HYPERPARAMETERS
from crossde.models.statistics import Statistics, phi_cells

if TYPE_CHECKING:
    from crossde.inference.xde.driver import Run

MAX_GENE_R_HAT = 1.05  # looser, since it must hold for the worst of thousands
FIRST_CHECK = 500


def next_check(draws: int) -> int:
    """The first check after ``draws`` per chain. They come every 250 draws at first, then about a fifth apart."""
    check = FIRST_CHECK
    while check <= draws:
        check += 250 * max(1, check // 1250)
    return check


@dataclass(frozen=True)
class Convergence:
    hyperparameters: dict[str, list[Diagnosis]]
    gene_r_hat: np.ndarray

    @property
    def converged(self) -> bool:
        statuses = (one.status for each in self.hyperparameters.values() for one in each)
        return "lagging" not in statuses and bool(np.all(self.gene_r_hat <= MAX_GENE_R_HAT))

    @property
    def lowest_ess(self) -> float:
        """The least effective sample size among the hyperparameters that the ESS rule applies to."""
        judged = [
            (one.ess_bulk, one.ess_tail)
            for each in self.hyperparameters.values()
            for one in each
            if one.status in ("converged", "lagging")
        ]
        return float(np.min(judged, initial=np.inf))


def check(run: "Run", config: KernelConfig, data: Statistics) -> Convergence:
    diagnoses = {}
    for name in HYPERPARAMETERS:
        components = np.moveaxis(np.atleast_3d(run.draws[name]), 2, 0)
        used = phi_cells(data).any(axis=1) if name in ("lambda", "theta") else np.ones(len(components), bool)
        diagnoses[name] = [
            diagnose(x, not (is_used and config.free(name)), has_spikes=name in ("a", "b"))
            for x, is_used in zip(components, used, strict=True)
        ]
    means = run.gene_means
    is_gene = data.present.any(axis=0)  # and no padding
    return Convergence(diagnoses, r_hat_from_moments(means.effect, means.effect_squared)[is_gene])


def r_hat_from_moments(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's R-hat, from (chain, gene) moments. A value that is the same in every draw gets 1."""
    if len(mean) < 2:
        return np.full(mean.shape[1:], np.nan)
    within, between = np.maximum(mean_square - mean**2, 0).mean(axis=0), mean.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + np.where(between <= 1e-20 * mean_square.mean(axis=0), 0.0, between / within))
