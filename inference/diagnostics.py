"""The rule that decides whether the chains of one parameter have converged, in any model."""

import os
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

MAX_R_HAT = 1.01
MAX_GENE_R_HAT = 1.05  # looser, since it must hold for the worst of thousands
MIN_ESS = 400
MAX_DIVERGENT_SHARE = 0.01
SPIKE_SHARE = 0.95
MAX_SPIKE_MCSE = 0.005


@cache
def import_arviz() -> ModuleType:
    """The ArviZ module. Importing it takes seconds, so that waits until it is needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 on import
        try:
            import arviz
        except OSError:  # it notes that in the user's cache folder, which a cluster or a container may not allow
            with _scratch_cache_folder():
                import arviz
    return arviz


@contextmanager
def _scratch_cache_folder() -> Iterator[None]:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory(prefix="crossde-") as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch
        try:
            yield
        finally:
            del os.environ["XDG_CACHE_HOME"]
            if before is not None:
                os.environ["XDG_CACHE_HOME"] = before


class Diagnosis(NamedTuple):
    """The convergence diagnostics of one scalar hyperparameter."""

    mcse: float
    ess_bulk: float
    ess_tail: float
    r_hat: float
    status: str  # "converged", "on spike", "frozen" or "lagging", the stored word for not converged


def diagnose(draws: np.ndarray, frozen: bool = False, has_spikes: bool = False) -> Diagnosis:
    """The diagnostics of (chain, draw) values. One that cannot be computed is NaN, which passes no threshold."""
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
