"""Does a GPU give the CPU's posterior, and how much faster is it? Run nothing else meanwhile.

    python -m benchmarks.devices [--device gpu] [--genes 10000 200000]

It fits simulated studies of the first size on both devices, and times the sampler on both at every size.
The exit status is 1 unless both fits converge and agree. With --device cpu, the CPU is compared with itself.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

import crossde
from crossde.inference.xde.driver import BLOCK, Driver, Run
from crossde.runs.preflight import prepare
from crossde.xde.devices import choose_placement

MOST_ERRORS_APART = 4.5  # chance exceeds this in under one of a thousand comparisons of some 35 means
LEAST_CORRELATION = 0.995
TIMED_SECONDS, MOST_BLOCKS = 3, 20


def simulated(genes: int) -> list[crossde.Study]:
    return crossde.simulate_studies(genes, 3, 5)[0]


def agreement(first: crossde.Fit, second: crossde.Fit) -> tuple[bool, str]:
    """Whether two fits have one posterior, and the figures that say so."""
    a, b = first.hyperparameters, second.hyperparameters
    difference = (a["mean"] - b["mean"]).abs()
    apart = (difference / np.hypot(a["mcse"], b["mcse"]))[difference != 0]  # one that stays on a spike has no error
    worst, correlation = apart.max(skipna=False), first.genes["effect"].corr(second.genes["effect"])
    agree = worst < MOST_ERRORS_APART and correlation > LEAST_CORRELATION
    return bool(agree), (
        f"The means of {len(a)} hyperparameters are at most {worst:.1f} Monte Carlo errors apart "
        f"(limit {MOST_ERRORS_APART}), and the genes' effects correlate at {correlation:.5f} "
        f"(limit {LEAST_CORRELATION})."
    )


def compare_posteriors(genes: int, devices: Sequence[str]) -> bool:
    studies, fits = simulated(genes), []
    for seed, device in enumerate(devices):  # with one seed, the Monte Carlo errors would not be independent
        began = time.perf_counter()
        fits.append(fit := crossde.fit(studies, seed=seed, device=device, progress=False))
        outcome = "converged" if fit.converged else "NOT converged"
        print(
            f"The fit of {genes:,} genes on {fit.provenance['device']['kind']}, in {fit.settings.precision} precision: "
            f"{outcome} at {fit.draws:,} draws, in {time.perf_counter() - began:.0f} s with compiling.",
            flush=True,
        )
    agree, figures = agreement(*fits)
    print(figures, "The posteriors agree." if agree else "THE POSTERIORS DIFFER.", flush=True)
    return agree and all(fit.converged for fit in fits)


def seconds_per_iteration(driver: Driver, run: Run) -> float:
    """The wall time of an iteration of all chains, as the median of some blocks. The first block is not timed."""
    times, began = [], time.perf_counter()
    for _ in driver.advance(run, MOST_BLOCKS * BLOCK):
        times.append(time.perf_counter() - began)
        if sum(times[1:]) > TIMED_SECONDS:
            break
        began = time.perf_counter()
    return float(np.median(times[1:])) / BLOCK


def compare_times(genes: int, devices: Sequence[str]) -> None:
    plan = prepare(simulated(genes), None, {"warmup": 0}, None, False, False, "cpu")
    drivers = [replace(plan.driver, placement=choose_placement(device, False)) for device in devices]
    cpu, other = (1e3 * seconds_per_iteration(driver, plan.run) for driver in drivers)
    print(
        f"An iteration of {plan.settings.chains} chains, {genes:,} genes, in {plan.settings.precision} precision: "
        f"{cpu:.3g} ms on {min(drivers[0].placement.workers, plan.settings.chains)} cores, "
        f"and {other:.3g} ms on the {devices[1].upper()}. The ratio is {cpu / other:.2f}.",
        flush=True,
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", choices=["gpu", "cpu"], default="gpu")
    parser.add_argument("--genes", type=int, nargs="+", default=[10_000, 200_000])
    given = parser.parse_args(arguments)
    try:
        choose_placement(given.device, False)
    except crossde.InputError:
        parser.error('JAX finds no GPU. For an NVIDIA card, pip install ".[cuda]"; or try --device cpu.')
    with warnings.catch_warnings(action="ignore"):
        is_sound = compare_posteriors(given.genes[0], ("cpu", given.device))
        for genes in given.genes:
            compare_times(genes, ("cpu", given.device))
    return 0 if is_sound else 1


if __name__ == "__main__":
    sys.exit(main())
