"""The rule that decides whether the chains have converged, and the draw counts at which it is applied."""

import warnings
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from crossde.inference.config import KernelConfig
from crossde.inference.driver import Run
from crossde.inference.parameters import HYPERPARAMETERS

MAX_R_HAT = 1.01
MIN_ESS = 400
SPIKE_SHARE = 0.95
MAX_SPIKE_MCSE = 0.005
MAX_GENE_R_HAT = 1.05  # looser, since it must hold for the worst of thousands

FIRST_CHECK = 500


def next_check(draws: int) -> int:
    """The first check after ``draws`` per chain. They come every 250 draws at first, then about a fifth apart."""
    check = FIRST_CHECK
    while check <= draws:
        check += 250 * max(1, check // 1250)
    return check


def import_arviz() -> ModuleType:
    """It takes seconds, so it waits until it is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        import arviz

    return arviz


class Diagnosis(NamedTuple):
    """Of one scalar hyperparameter."""

    mcse: float
    ess_bulk: float
    ess_tail: float
    r_hat: float
    status: str  # "converged", "on spike", "frozen" or "lagging"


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
        """Among the hyperparameters that the ESS rule applies to."""
        judged = [
            (one.ess_bulk, one.ess_tail)
            for each in self.hyperparameters.values()
            for one in each
            if one.status in ("converged", "lagging")
        ]
        return float(np.min(judged, initial=np.inf))


def check(run: Run, config: KernelConfig) -> Convergence:
    diagnoses = {}
    for name in HYPERPARAMETERS:
        components = np.moveaxis(np.atleast_3d(run.draws[name]), 2, 0)
        diagnoses[name] = [diagnose(x, not config.free(name), has_spikes=name in ("a", "b")) for x in components]
    means = run.gene_means
    return Convergence(diagnoses, r_hat_from_moments(means.effect, means.effect_squared))


def diagnose(draws: np.ndarray, frozen: bool = False, has_spikes: bool = False) -> Diagnosis:
    """From (chain, draw). A statistic that cannot be computed is NaN, which passes no threshold."""
    if frozen:
        return Diagnosis(0.0, np.nan, np.nan, np.nan, "frozen")
    mcse = bulk = tail = r_hat = np.nan
    if draws.shape[1] >= 4 and np.ptp(draws) == 0:
        mcse = 0.0
    elif draws.shape[1] >= 4:
        arviz = import_arviz()
        with np.errstate(divide="ignore", invalid="ignore"):
            mcse = float(np.squeeze(arviz.mcse(draws, method="mean")))
            bulk = float(arviz.ess(draws, method="bulk"))
            tail = float(arviz.ess(draws, method="tail", prob=(0.05, 0.95)))
            r_hat = float(arviz.rhat(draws, method="rank")) if len(draws) > 1 else np.nan
    if has_spikes and any(np.mean(draws == spike, axis=1).min() >= SPIKE_SHARE for spike in (0, 1)):
        status = "on spike" if mcse < MAX_SPIKE_MCSE else "lagging"
    else:
        status = "converged" if r_hat <= MAX_R_HAT and bulk >= MIN_ESS and tail >= MIN_ESS else "lagging"
    return Diagnosis(mcse, bulk, tail, r_hat, status)


def r_hat_from_moments(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's ratio, from (chain, gene) moments. A value that is the same in every draw gets 1."""
    if len(mean) < 2:
        return np.full(mean.shape[1:], np.nan)
    within, between = np.maximum(mean_square - mean**2, 0).mean(axis=0), mean.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + np.where(between <= 1e-20 * mean_square.mean(axis=0), 0.0, between / within))
