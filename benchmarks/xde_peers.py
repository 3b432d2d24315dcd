"""R's XDE and NumPyro's NUTS, as yardsticks for benchmarks/xde.py."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from numpyro.infer import NUTS, init_to_value

import crossde
from crossde.inference import diagnostics
from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.inference.xde.driver import Driver, Run
from crossde.models import xde_collapsed


def has_r() -> bool:
    command = ["Rscript", "-e", "library(XDE)"]
    return shutil.which("Rscript") is not None and subprocess.run(command, capture_output=True).returncode == 0


def run_r(studies: list[crossde.Study], iterations: int, keep_logs_in: Path | None = None) -> float:
    """R's CPU seconds for that many iterations."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep_logs_in or Path(scratch)
        for number, study in enumerate(studies, start=1):
            labels = study.is_case.astype(int).rename("is_case").to_frame().T
            pd.concat([labels, study.expression]).to_csv(folder / f"{number}.csv")
        script = Path(__file__).with_name("xde_peer.R")
        command = ["Rscript", script, folder, str(iterations), "1", "keep" if keep_logs_in else "discard"]
        return float(subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()[-1])


def r_seconds_per_iteration(studies: list[crossde.Study], iterations: int) -> float:
    return (run_r(studies, iterations + 5) - run_r(studies, 5)) / iterations  # less its start-up


def r_ess_per_iteration(studies: list[crossde.Study], iterations: int = 40_000, discard: int = 4_000) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        run_r(studies, iterations, Path(scratch))
        logs = [np.loadtxt(Path(scratch, "logs", f"{name}.log"), ndmin=2)[discard:] for name in HYPERPARAMETERS]
    return min(diagnostics.diagnose(column[None]).ess_bulk for column in np.hstack(logs).T) / (iterations - discard)


def nuts_ess_per_second(driver: Driver, run: Run, warmup: int, draws: int) -> float:
    """One chain, with every favour: it starts in the posterior, and neither warm-up nor compiling is counted."""
    with jax.enable_x64(True):
        sites = jax.device_get(run.chains[0].state.parameters.to_sites())
        sites |= {
            f"{name}_unclipped": sites[name] + 0.05 * (sites[name] == 1) - 0.05 * (sites[name] == 0) for name in "ab"
        }
        kernel = NUTS(xde_collapsed, init_strategy=init_to_value(values=sites), step_size=0.01, max_tree_depth=(6, 8))
        state = kernel.init(jax.random.key(0), warmup, None, (driver.data,), {})
        step = jax.jit(lambda state: kernel.sample(state, (driver.data,), {}))
        for _ in range(warmup):
            state = step(state)
        jax.block_until_ready(state)
        began, states = time.process_time(), []
        for _ in range(draws):
            states.append(state := jax.block_until_ready(step(state)))
        seconds = time.process_time() - began
        constrain = jax.jit(kernel.postprocess_fn((driver.data,), {}))
        drawn = [constrain(state.z) for state in states]
    columns = np.hstack([np.array([np.ravel(one[name]) for one in drawn]) for name in HYPERPARAMETERS])
    off_spike = [column for column in columns.T if max(np.mean(column == 0), np.mean(column == 1)) < 0.95]
    return min(diagnostics.diagnose(column[None]).ess_bulk for column in off_spike) / seconds
