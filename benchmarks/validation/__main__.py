"""The full form of each check in docs/validation.md.

    python -m benchmarks.validation [CHECK ...] [--data DATA] [--plot FILE]

The checks are geweke, calibration, false-calls and replication.
The last needs DATA, which holds the folder bladder.
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import crossde
from benchmarks.validation import calibration, false_calls
from benchmarks.validation.geweke import SHAPES, Geweke

MODELS = ("shared", "per-study")


def geweke(_: argparse.Namespace) -> None:
    for studies, model, moves in itertools.product(SHAPES, MODELS, ("fast", "documented")):
        test = Geweke(model, moves, 2000, studies)
        z = test.z_scores(steps=100)
        print(
            f"{studies}, {model}, {moves}: {len(z)} statistics, "
            f"largest |z| {z.abs().max():.1f} ({z.abs().idxmax()}), rms {np.sqrt((z**2).mean()):.2f}"
        )
        for fault in test.faults:
            print(f"    without {fault}: {test.z_scores(20, fault).abs().max():.1f}")


def _mean(values: np.ndarray | pd.Series) -> str:
    return f"{np.mean(values):.1%} ± {stats.sem(values):.1%}"


def calibrate(arguments: argparse.Namespace) -> None:
    ranks = {}
    for model in MODELS:
        ranks[f"XDE, {model}"], covered, wrong = calibration.xde(model, 600)
        print(f"XDE, {model}: effects ranked in (0.05, 0.95) {_mean(covered)}; wrong signs {_mean(wrong)}")
    others = {"Mixture": calibration.mixture(100), "Bayesian LDA": calibration.lda(200)}
    others |= {"Sparse LDA": calibration.sparse_lda(500), "Sparse LDA, 3 factors": calibration.sparse_lda(500, 3)}
    for name, table in others.items():
        print(f"{name}: {table.pop('converged').mean():.0%} converged at the first check")
        ranks[name] = table
    for name, table in ranks.items():
        p = calibration.uniformity(table)
        print(f"{name}: {len(table)} data sets, {len(p)} quantities, least p {p.min():.4f} ({p.idxmin()})")
    if arguments.plot:
        _draw(ranks, arguments.plot)


def _draw(ranks: dict[str, pd.DataFrame], path: Path) -> None:
    figure = Figure(figsize=(9, 8.4), layout="constrained")
    parts = figure.subfigures(len(ranks), height_ratios=[2 if table.shape[1] > 7 else 1.15 for table in ranks.values()])
    for part, (name, table) in zip(parts, ranks.items(), strict=True):
        part.suptitle(f"{name}: {len(table)} data sets", x=0.01, ha="left", fontsize=10, fontweight="bold")
        band = stats.binom(len(table), 1 / calibration.RANK_BINS).interval(0.99)
        for axes, column in itertools.zip_longest(part.subplots(-(-table.shape[1] // 7), 7).flat, table):
            axes.set_axis_off()
            if column is not None:
                axes.axhspan(*band, color="0.88")
                axes.hist(table[column], calibration.RANK_BINS, range=(0, 1), histtype="step", linewidth=1.5)
                axes.set(xlim=(0, 1), ylim=(0, 1.3 * band[1]))
                axes.set_title(column, fontsize=9, pad=1)
    figure.savefig(path, dpi=100)


def count_false_calls(_: argparse.Namespace) -> None:
    for scenario in false_calls.SCENARIOS:
        table = false_calls.measure(scenario, genes=1000, data_sets=20, precision="single")
        print(f"{scenario}: wrong {_mean(table['wrong'])} of {table['calls'].mean():.0f} calls")


def _bladder(arguments: argparse.Namespace) -> list[crossde.Study]:
    return crossde.read_studies(arguments.data / "bladder", "stage", "invasive")


def replication(arguments: argparse.Namespace) -> None:
    table = crossde.replication(_bladder(arguments), precision="single", progress=False)
    print(pd.concat([table, table.mean().to_frame("mean").T]).round(2).to_string())


CHECKS = {
    "geweke": geweke,
    "calibration": calibrate,
    "false-calls": count_false_calls,
    "replication": replication,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--plot", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", crossde.ConvergenceWarning)  # each check reports that itself
    for check in given.checks or list(CHECKS)[: None if given.data else 3]:
        CHECKS[check](given)
