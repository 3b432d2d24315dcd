"""The Bayesian fdr beside Efron's, which gives the numbers of R's locfdr, on z-values with a known truth.

    python -m benchmarks.fdr_simulation [--data DATA] [--replicates 12]

Prints Markdown tables. Without DATA the settings with real noise are left out.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fdr_settings import SETTINGS
from crossde import InputError, fdr

LEVEL = 0.2


def replicate(name: str, seed: int, data: Path | None) -> dict[str, object]:
    warnings.simplefilter("ignore")
    setting = SETTINGS[name]
    z, is_null, truth, known = setting.draw(np.random.default_rng([seed, list(SETTINGS).index(name)]), data)
    row: dict[str, object] = {"setting": name, "refused": 1.0}

    def wrong(called: np.ndarray) -> float:
        return np.sum(called & is_null) / max(called.sum(), 1)

    row["BH"] = wrong(fdr.adjust(fdr.z_to_p(z), "bh") < 0.05)
    with suppress(InputError):
        efron, bayes = fdr.local_fdr(z).fdr, fdr.bayes_fdr(z, seed, **known)
        called, near = bayes.fdr < LEVEL, (truth > 0.05) & (truth < 0.95)
        covers = (bayes.fdr_lower <= truth) & (truth <= bayes.fdr_upper)
        row |= {
            "refused": 0.0,
            "Efron's error": 1000 * np.mean((efron - truth) ** 2),
            "error": 1000 * np.mean((bayes.fdr - truth) ** 2),
            "wrong": wrong(called),
            "stated": bayes.fdr[called].sum() / max(called.sum(), 1),
            "fdr covered": covers[near].mean() if near.any() else np.nan,
            "π0 covered": float(bayes.p0_lower <= 1 - setting.share <= bayes.p0_upper) if setting.share else np.nan,
            "identified": float(bayes.identified),
            "converged": float(bayes.converged),
        }
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--replicates", type=int, default=12)
    parser.add_argument("--first", type=int, default=200, help="the first seed; those below 200 were used for tuning")
    given = parser.parse_args()
    names = [name for name, setting in SETTINGS.items() if given.data or not setting.study]
    tasks = [(name, given.first + number, given.data) for number in range(given.replicates) for name in names]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = pd.DataFrame(pool.map(replicate, *zip(*tasks, strict=True)))
    groups = runs.assign(excess=runs["wrong"] - runs["stated"]).groupby("setting", sort=False)
    shares = ["fdr covered", "π0 covered", "identified", "converged", "refused", "BH"]
    print(
        "| Setting | Error: Bayes | Efron | Ratio | Wrong | Stated | " + " | ".join(shares) + " |\n" + "|---" * 12 + "|"
    )
    for name, mean in groups.mean().iterrows():
        efron, noise = mean["Efron's error"], groups["excess"].sem()[name]
        cells = [f"{mean['error']:.2f}", f"{efron:.2f}", f"{mean['error'] / efron:.2f}"]
        cells += [f"{100 * mean['wrong']:.1f} ± {noise:.1%}", f"{mean['stated']:.1%}"]
        print(f"| {name} | " + " | ".join(cells + [f"{mean[key]:.0%}".replace("nan%", "–") for key in shares]) + " |")


if __name__ == "__main__":
    main()
