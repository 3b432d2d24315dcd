"""Cross-validated error and Brier score of every classifier beside R's cv.glmnet, in the same ten folds.

    python -m benchmarks.discriminant_accuracy --data DATA [--methods NAME ...]

The leukaemia data are the test file of DATA/formats, with its labels. The last line is the time of one fit.
"""

import argparse
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.planted.methods import rscript_with
from crossde import datasets
from crossde.discriminant import BayesianLDA, classify
from crossde.discriminant.recipe import METHODS, brier_scores
from crossde.discriminant.samples import read_training
from crossde.readers.options import ReadOptions


def lasso(x: np.ndarray, codes: np.ndarray, folds: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (("x", x), ("y", codes), ("fold", folds)):
            np.ascontiguousarray(values, float).tofile(Path(folder, name))
        subprocess.run([rscript_with("glmnet"), Path(__file__).with_name("lasso.R"), folder], check=True)
        return np.fromfile(Path(folder, "p"))


def lasso_in_words(X: pd.DataFrame, predictions: pd.DataFrame) -> str:
    codes = pd.factorize(predictions["label"], sort=True)[0]
    p = lasso(X.loc[predictions.index].to_numpy(), codes, predictions["fold"].to_numpy()).reshape(len(codes), -1)
    return f"{np.mean(p.argmax(axis=1) != codes):.1%}, {brier_scores(p, codes).mean():.3f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", choices=[*METHODS, "lasso"], default=[*METHODS, "lasso"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    os.environ.setdefault("CROSSDE_DATA", str(given.data))
    golub = read_training(given.data / "formats" / "all_aml_test.gct", "class", None, ReadOptions())
    sets = [datasets.khan2001(srbct_only=True), datasets.singh2002(), (golub.values, golub.labels)]
    print("| Method | Khan | Singh | Golub |\n|---|---|---|---|")
    for method in (name for name in given.methods if name != "lasso"):
        results = [classify(X.assign(diagnosis=y), "diagnosis", method=method) for X, y in sets]
        print(f"| {method} | " + " | ".join(f"{one.error:.1%}, {one.brier:.3f}" for one in results) + " |", flush=True)
    if "lasso" in given.methods and rscript_with("glmnet"):
        cells = (lasso_in_words(X, one.predictions) for (X, _), one in zip(sets, results, strict=True))
        print(f"| lasso | {' | '.join(cells)} |")
        generator, codes = np.random.default_rng(0), np.arange(200) % 2
        x = generator.normal(size=(200, 22_283)) + generator.normal(size=(200, 5)) @ generator.normal(
            0, 0.3, (5, 22_283)
        )
        x[:, :50] += 0.6 * codes[:, None]
        began = time.perf_counter()
        BayesianLDA(prior="sparse").fit(x, codes)
        print(f"200 × 22,283: {time.perf_counter() - began:.1f} s, and the lasso {lasso(x, codes, 0 * codes)[0]:.1f} s")


if __name__ == "__main__":
    main()
