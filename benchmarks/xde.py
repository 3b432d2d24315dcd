"""crossde against R's XDE, as ratios measured in one run.

    python benchmarks/xde.py DATA [--measure-r-ess] [--agreement]

DATA holds the folders garber and bladder. R's XDE must be installed. Run nothing else meanwhile.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from crossde.fitting import prepare
from crossde.inference import diagnostics
from crossde.inference.parameters import HYPERPARAMETERS

# From --measure-r-ess, which takes a quarter of an hour. R's time per iteration is measured in every run.
R_ESS_PER_ITERATION = 0.0006
THREE_BLADDER_STUDIES = ("dyrskjot", "smith", "stransky_u95av2")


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


def run_crossde(studies: list[crossde.Study], **settings: object) -> dict[str, float]:
    """Warm-up counts towards the CPU time; compilation is timed apart."""
    plan = prepare(studies, None, settings, None, False, False)
    began = time.perf_counter()
    plan.driver.compile(plan.run)
    compile_seconds, began = time.perf_counter() - began, time.process_time()
    run = plan.run
    for advanced, _ in plan.driver.advance(run, plan.driver.iterations_for(plan.settings.draws)):
        run = advanced
    seconds = time.process_time() - began
    return {
        "compile_seconds": compile_seconds,
        "seconds_per_iteration": seconds / (run.iteration * len(run.chains)),
        "ess_per_second": diagnostics.check(run, plan.driver.config).lowest_ess / seconds,
    }


def run_command(data: Path, *flags: str) -> dict[str, float]:
    """The whole command in a process of its own, without a compile cache."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "crossde", "fit", data, "--label", "stage", "--case", "invasive", "--out", out]
        began = time.perf_counter()
        process = subprocess.Popen(
            [*command, *flags], env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if code := os.waitstatus_to_exitcode(status):
            sys.exit(f"crossde fit {' '.join(flags)} exited with {code}")
        draws = json.loads(Path(out, "run.json").read_text())["draws"]
    return {
        "seconds": seconds,
        "gigabytes": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "draws": draws,
    }


def complete_studies(studies: list[crossde.Study]) -> list[crossde.Study]:
    """R's XDE needs the same genes in every study."""
    genes = sorted(set.intersection(*(set(study.expression.dropna().index) for study in studies)))
    return [crossde.Study(study.name, study.expression.loc[genes], study.is_case) for study in studies]


def speed(data: Path, garber: list[crossde.Study], measure_r_ess: bool) -> None:
    # First, while this process is small: a child's peak memory starts at its parent's.
    whole = run_command(data / "bladder")
    longer = run_command(data / "bladder", "--draws", str(2 * whole["draws"]))
    bladder = crossde.read_studies(data / "bladder", "stage", "invasive")
    three = complete_studies([study for study in bladder if study.name in THREE_BLADDER_STUDIES])
    r_garber, r_three = r_seconds_per_iteration(garber, 1000), r_seconds_per_iteration(three, 100)
    r_ess = r_ess_per_iteration(garber) if measure_r_ess else R_ESS_PER_ITERATION
    fast = run_crossde(garber, draws=5000)
    documented = run_crossde(three, moves="documented", warmup=0, draws=1000)

    print(f"R: {1e3 * r_garber:.1f} ms an iteration on garber, {1e3 * r_three:.0f} ms on three bladder studies")
    print(f"R: lowest ESS per iteration on garber {r_ess:.5f} ({'measured now' if measure_r_ess else 'stored'})")
    print(
        f"Fast moves, garber: {fast['ess_per_second']:.0f} ESS per CPU second, "
        f"{fast['ess_per_second'] * r_garber / r_ess:,.0f} x R (target 500); "
        f"{1e3 * fast['seconds_per_iteration']:.2f} ms an iteration; compiled in {fast['compile_seconds']:.0f} s"
    )
    print(
        f"Documented moves, three bladder studies: {1e3 * documented['seconds_per_iteration']:.1f} ms an iteration, "
        f"{r_three / documented['seconds_per_iteration']:.0f} x R (target 30); "
        f"compiled in {documented['compile_seconds']:.0f} s"
    )
    print(
        f"crossde fit, five bladder studies: {whole['seconds']:.0f} s to convergence at {whole['draws']:,} draws, "
        f"{whole['seconds'] / (2500 * r_three):.2f} of R's {2500 * r_three:.0f} s for 2,500 iterations (target below 1)"
    )
    print(
        f"Peak memory: {whole['gigabytes']:.2f} GB; at twice the draws, {longer['gigabytes']:.2f} GB (target below 2)"
    )


def agreement(garber: list[crossde.Study]) -> None:
    """The documented moves need too long a run on real data for the test suite."""
    tuning = {"rAndC2": 0.15, "rhoAndGamma2": 0.1, "b": 0.15, "a": 0.1, "thetaAndLambda": 0.2}
    for model in ("shared", "per-study"):
        fast = crossde.fit(garber, model, draws=3_000, progress=False)
        slow = crossde.fit(
            garber, model, "documented", warmup=8_000, draws=3_000, thin=20, tuning=tuning, progress=False
        )
        first, second = fast.hyperparameters, slow.hyperparameters
        apart = (first["mean"] - second["mean"]).abs() / np.hypot(first["mcse"], second["mcse"])
        print(
            f"{model}: means at most {apart.max():.1f} standard errors apart ({apart.idxmax()}), effects correlate at "
            f"{fast.genes['effect'].corr(slow.genes['effect']):.4f}; "
            f"lowest documented ESS {second['ess_bulk'].min():.0f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--measure-r-ess", action="store_true", help="measure R's ESS per iteration anew")
    parser.add_argument("--agreement", action="store_true", help="instead, compare the two move sets' posteriors")
    arguments = parser.parse_args()
    garber = crossde.read_studies(arguments.data / "garber", "histology", "squamous")
    if arguments.agreement:
        agreement(garber)
    else:
        speed(arguments.data, garber, arguments.measure_r_ess)


if __name__ == "__main__":
    main()
