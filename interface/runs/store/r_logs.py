"""Plain-text logs with the names and layout of R's XDE: a folder per chain, a file per parameter, a line per draw."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import xarray as xr

from crossde.inference.xde.config import ACCEPTANCE_PREFIX, PARAMETERS, move_name
from crossde.models.statistics import Statistics
from crossde.settings.definition import Settings, kernel_config

# The fast move that answers for each of R's columns. The others are Gibbs draws, or keep their own name.
_FAST_MOVES = {
    **dict.fromkeys(("c2", "r", "tau2R"), "Delta_covariance"),
    **dict.fromkeys(("gamma2", "rho", "tau2Rho"), "nu_covariance"),
    **dict.fromkeys(("l", "t"), "l_and_t"),
    **dict.fromkeys(("lambda", "theta"), "lambda_and_theta"),
    "xi": "xi_and_scale",
}


def write_logs(
    folder: Path, posterior: xr.Dataset, sample_stats: xr.Dataset, settings: Settings, data: Statistics
) -> None:
    for chain in range(settings.chains):
        target = folder / f"chain{chain + 1}"
        target.mkdir(parents=True, exist_ok=True)
        for name, variable in posterior.data_vars.items():
            # R repeats the shared model's indicator and its probability for each study.
            repeats = (
                posterior.sizes["study"] if name in ("xi", "delta", "probDelta") and "study" not in variable.dims else 1
            )
            rows = (np.repeat(draw, repeats) for draw in variable.values[chain])
            _write_rows(target / f"{'DDelta' if name == 'Delta' else name}.log", rows)
        stats = sample_stats.isel(chain=chain)
        _write_rows(target / "potential.log", np.column_stack([stats["potential"], stats["potential_terms"]]))
        _write_rows(target / "acceptance.log", _running_acceptance(stats, settings, data))


def _running_acceptance(stats: xr.Dataset, settings: Settings, data: Statistics) -> np.ndarray:
    """The acceptance rate so far of each of R's 18 moves, as (draw, move), with 0 for a frozen one."""
    config, draws = kernel_config(settings).for_data(data), stats.sizes["draw"]

    def rate(name: str) -> np.ndarray:
        for move in (move_name(name), _FAST_MOVES.get(name, name)):
            if config.free(name) and ACCEPTANCE_PREFIX + move in stats:
                return stats[ACCEPTANCE_PREFIX + move].values
        return np.full(draws, float(config.free(name)))

    return np.cumsum([rate(name) for name in PARAMETERS], axis=1).T / np.arange(1, draws + 1)[:, None]


def _write_rows(path: Path, rows: Iterable[np.ndarray]) -> None:
    with path.open("w") as file:
        for row in rows:
            file.write(("%.9g " * row.size % tuple(row.tolist())).replace("nan", "NA") + "\n")
