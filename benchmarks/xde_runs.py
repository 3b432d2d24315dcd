"""Timed runs of crossde, for benchmarks/xde.py and commands.py."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np

import crossde
from crossde.inference.compilation import tuned_jit
from crossde.inference.xde import checks
from crossde.inference.xde.driver import Driver, Run
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, CovarianceBlock
from crossde.inference.xde.layers import shift_evidence
from crossde.runs.preflight import prepare

BLADDER_LABELS = ("--label", "stage", "--case", "invasive")
Rows = Iterator[tuple[str, str, str, str]]  # measure, figures, ratio, target


def compared(first: float, second: float, unit: str) -> tuple[str, str]:
    return f"{first:.3g} and {second:.3g} {unit}", f"{first / second:.2f}"


def length(record: dict) -> str:
    outcome = "converged" if record["converged"] else "NOT converged"
    return f"{record['whole']:.0f} s, {outcome} at {record['draws']:,} draws"


@dataclass
class Timed:
    driver: Driver
    run: Run
    compile_seconds: float
    warmup_seconds: float
    seconds: float  # CPU time on a CPU, and wall time on a GPU

    @property
    def per_iteration(self) -> float:
        return self.seconds / (self.run.n_draws * len(self.run.chains))

    def worst(self) -> tuple[float, str]:
        """The lowest ESS, and whose it is."""
        diagnoses = checks.check(self.run, self.driver.config, self.driver.data).hyperparameters
        return min(
            (min(one.ess_bulk, one.ess_tail), name)
            for name, each in diagnoses.items()
            for one in each
            if one.status != "on spike"
        )

    @property
    def ess_per_second(self) -> float:
        return self.worst()[0] / (self.warmup_seconds + self.seconds)

    def likelihood_seconds(self) -> float:
        """One evaluation of the likelihood with δ and Δ integrated out."""
        config, data = self.driver.config, self.driver.data

        def likelihood(parameters, data):
            layer, block = parameters.Delta, CovarianceBlock(config, config.Delta, data.n_studies)
            relative_sd = layer.sigma_power(parameters.sigma2.log_values)
            target = CollapsedTarget(block, layer, parameters.xi, shift_evidence(parameters, data), relative_sd)
            return target.posterior(block.decode(block.encode(layer, parameters.xi), layer, parameters.xi))[2].sum()

        with jax.enable_x64(True):
            arguments, evaluate = jax.device_put((self.run.chains[0].state.parameters, data)), tuned_jit(likelihood)
            times = []
            for _ in range(50):
                began = time.perf_counter()
                evaluate(*arguments).block_until_ready()
                times.append(time.perf_counter() - began)
        return float(np.median(times))


def timed(studies: list[crossde.Study], device: str, **settings: object) -> Timed:
    plan = prepare(studies, None, settings, None, False, False, device)
    driver, run, began = plan.driver, plan.run, time.perf_counter()
    driver.compile(run)
    clock = time.process_time if driver.placement.platform == "cpu" else time.perf_counter
    seconds = [time.perf_counter() - began]
    for until in (driver.warmup, driver.iterations_for(plan.settings.draws)):
        began = clock()
        for advanced, _ in driver.advance(run, until):
            run = advanced
        seconds.append(clock() - began)
    return Timed(driver, run, *seconds)


def _environment(package: Path | None) -> dict[str, str]:
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return environment | ({"PYTHONPATH": str(package)} if package else {})


def seconds_of(command: list, package: Path | None = None) -> float:
    began = time.perf_counter()
    subprocess.run(list(map(str, command)), capture_output=True, check=True, env=_environment(package))
    return time.perf_counter() - began


def sampling_seconds(cores: int, cache: Path) -> float:
    """Wall time of four chains on 2,000 genes, without start-up and diagnostics, in a process held to those cores."""
    program = f"""
import os, time
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])
import crossde
from benchmarks.xde_runs import timed
first = timed(crossde.simulate_studies(2000)[0], "cpu", draws=25)
began = time.perf_counter()
list(first.driver.advance(first.run, first.run.iteration + 1000))
print(time.perf_counter() - began)
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    return float(subprocess.check_output([sys.executable, "-c", program], env=environment))


def fit_command(
    folder: Path,
    cache: Path,
    *flags: object,
    cores: int | None = None,
    package: Path | None = None,
    labels: tuple[str, ...] = BLADDER_LABELS,
) -> dict:
    """The real command: its times and peak memory, and its run.json. ``package`` holds another version of crossde."""
    # A small parent, since a child's peak memory starts at its parent's.
    measuring = (
        "import os, resource, subprocess, sys\n"
        f"if {cores}: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}])\n"
        "subprocess.run(sys.argv[1:], stdout=sys.stderr)\n"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as out:
        command = (sys.executable, "-m", "crossde", "fit", folder, *labels, "--out", out)
        began, first_said = time.perf_counter(), {}
        with subprocess.Popen(
            [sys.executable, "-c", measuring, *map(str, (*command, *flags))],
            env=_environment(package) | {"CROSSDE_CACHE": str(cache)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            for line in process.stderr:
                for word in ("iteration", "Provisional"):
                    if word in line:
                        first_said.setdefault(word, time.perf_counter() - began)
            gigabytes = int(process.stdout.read()) * (1 if sys.platform == "darwin" else 1024) / 1e9
        record, seconds = json.loads(Path(out, "run.json").read_text()), time.perf_counter() - began
        fit = None if package else crossde.load(out)
    record |= {"to_first_draws": first_said.get("iteration"), "to_provisional": first_said.get("Provisional")}
    return record | {"whole": seconds, "gigabytes": gigabytes, "fit": fit}


def write_studies(studies: list[crossde.Study], folder: Path) -> Path:
    folder.mkdir()
    for study in studies:
        study.expression.round(4).to_csv(folder / f"{study.name}.csv")
        study.is_case.map({True: "invasive", False: "superficial"}).rename("stage").to_csv(
            folder / f"{study.name}.samples.csv"
        )
    return folder
