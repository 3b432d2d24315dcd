"""Realised error rates, power and interval coverage of each method, on simulated z-values with a known truth.

    python benchmarks/fdr_simulation.py [--replicates 200] [--tests 10000]

Prints Markdown tables.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from crossde import InputError, fdr
from crossde.fdr.adjusting import METHODS

ALPHA, LOCAL_LEVEL = 0.05, 0.2
FWER_METHODS = METHODS[:4]


class Setting(NamedTuple):
    share: float
    effects: tuple[float, ...]  # equally likely, in null sds
    delta: float = 0.0
    sigma: float = 1.0
    correlation: float = 0.0  # within each block of 100 tests

    def simulate(self, generator: np.random.Generator, tests: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """z, which tests are null, and the true local fdr."""
        is_null = generator.random(tests) >= self.share
        shared = np.repeat(generator.standard_normal(tests // 100 + 1), 100)[:tests]
        noise = np.sqrt(self.correlation) * shared + np.sqrt(1 - self.correlation) * generator.standard_normal(tests)
        score = noise + ~is_null * generator.choice(self.effects, tests)
        null = (1 - self.share) * stats.norm.pdf(score)
        non_null = self.share * stats.norm.pdf(score[:, None] - np.array(self.effects)).mean(axis=1)
        return self.delta + self.sigma * score, is_null, null / (null + non_null)


# The effects of the last two lie between the components of the Bayesian model, not on them.
SETTINGS = {
    "10% at 1": Setting(0.10, (1.0,)),
    "35% at 2": Setting(0.35, (2.0,)),
    "all null": Setting(0.0, (0.0,)),
    "shifted, wider": Setting(0.08, (-3.1, 2.4, 4.0), delta=0.3, sigma=1.3),
    "correlated": Setting(0.08, (-3.1, 2.4, 4.0), correlation=0.5),
}


def replicate(task: tuple[str, int, int]) -> list[dict[str, object]]:
    name, seed, tests = task
    warnings.simplefilter("ignore")
    setting = SETTINGS[name]
    z, is_null, truth = setting.simulate(np.random.default_rng([seed, list(SETTINGS).index(name)]), tests)
    p = fdr.z_to_p(z)

    def row(method: str, values: np.ndarray, local: bool = False) -> dict[str, object]:
        called = values < (LOCAL_LEVEL if local else ALPHA)
        false = np.sum(called & is_null)
        scores = {"error": float(false > 0) if method in FWER_METHODS else false / max(called.sum(), 1)}
        scores["power"] = np.sum(called & ~is_null) / np.sum(~is_null) if setting.share else np.nan
        scores["mse"] = np.mean((values - truth) ** 2) if local else np.nan
        return {"setting": name, "method": method, "nominal": LOCAL_LEVEL if local else ALPHA} | scores

    def grenander() -> list[dict[str, object]]:
        result = fdr.grenander_fdr(z)
        return [row("grenander q", result.qvalue), row("grenander fdr", result.lfdr, local=True)]

    def efron(null: str) -> list[dict[str, object]]:
        return [row(f"efron {null}", fdr.local_fdr(z, null).fdr, local=True)]

    def bayes() -> list[dict[str, object]]:
        result = fdr.bayes_fdr(z, seed)
        false, near = result.false_discoveries(), (truth > 0.05) & (truth < 0.95)
        covered = (result.fdr_lower <= truth) & (truth <= result.fdr_upper)
        intervals = {
            "converged": result.converged,
            "fdr": covered[near].mean() if near.any() else np.nan,
            "π0": result.p0_lower <= 1 - setting.share <= result.p0_upper if setting.share else np.nan,
            "false discoveries": false.lower <= np.sum(is_null[result.fdr < LOCAL_LEVEL]) <= false.upper,
        }
        return [row("bayes", result.fdr, local=True) | {key: float(value) for key, value in intervals.items()}]

    rows = [row(method, fdr.adjust(p, method)) for method in METHODS]
    for method in (
        grenander,
        lambda: efron("theoretical"),
        lambda: efron("mle"),
        lambda: efron("central-matching"),
        bayes,
    ):
        try:
            rows += method()
        except InputError:
            continue  # counted below, as a refusal
    return rows


def print_table(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n\n| | " + " | ".join(table.columns) + " |\n|" + "---|" * (table.shape[1] + 1))
    for label, cells in table.iterrows():
        print(f"| {label} | " + " | ".join(cells) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--tests", type=int, default=10_000)
    arguments = parser.parse_args()
    tasks = [(name, seed, arguments.tests) for seed in range(arguments.replicates) for name in SETTINGS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = pd.DataFrame([row for rows in pool.map(replicate, tasks) for row in rows])
    groups = results.groupby(["method", "setting"], sort=False)

    def by_setting(values: pd.Series) -> pd.DataFrame:
        return values.unstack().loc[results["method"].unique(), list(SETTINGS)]

    def text(values: pd.DataFrame, form: str) -> pd.DataFrame:
        return values.map(lambda value: "–" if pd.isna(value) else format(value, form))

    error = by_setting(groups["error"].mean())
    too_high = error - 3 * by_setting(groups["error"].sem()) > by_setting(groups["nominal"].first())
    cells = text(error, ".3f") + np.where(too_high, "*", "") + " / " + text(by_setting(groups["power"].mean()), ".2f")
    print_table("Error rate / power. * marks more than 3 standard errors above the nominal rate.", cells)
    print_table("1000 × mean squared error of the fdr", text(1000 * by_setting(groups["mse"].mean()).dropna(), ".2f"))
    bayes = results[results["method"] == "bayes"].groupby("setting", sort=False)
    print_table(
        "Bayes: share converged, and coverage of 95% intervals",
        text(bayes[["converged", "fdr", "π0", "false discoveries"]].mean().T, ".2f"),
    )
    refused = arguments.replicates - by_setting(groups.size()).fillna(0)
    print_table("Replicates refused", text(refused[refused.any(axis=1)], ".0f"))


if __name__ == "__main__":
    main()
