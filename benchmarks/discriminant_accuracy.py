"""Cross-validated error and Brier score of the classifiers beside R's cv.glmnet, in the same ten folds.

    python -m benchmarks.discriminant_accuracy --data DATA [--methods NAME ...] [--held-back] [--cache FOLDER]

Problems that are held back are left out unless asked for: do not look at them while changing a method.
With --speed, it times one fit of the sparse Bayesian model and one of the lasso instead.
With --noise, it compares the methods with guessing where there is no signal.
"""

import argparse
import hashlib
import os
import subprocess
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.planted.methods import rscript_with
from crossde import datasets
from crossde.discriminant import BayesianLDA, classify
from crossde.discriminant.classification import METHODS

LASSO_SCRIPT = Path(__file__).with_name("lasso.R")


class Problem(NamedTuple):
    name: str
    X: pd.DataFrame  # samples × genes
    y: pd.Series
    held_back: bool = False


def labelled(file: Path, label: str) -> tuple[pd.DataFrame, pd.Series]:
    """The samples of a study that have this label, in the sheet beside it or else in its folder's."""
    own = file.with_name(file.name.replace(".csv.gz", ".samples.csv"))
    sheet = pd.read_csv(own if own.exists() else file.with_name("samples.csv"), index_col="sample")
    X = pd.read_csv(file, index_col=0).T
    y = sheet[label].reindex(X.index).dropna()
    return X.loc[y.index], y


def golub(file: Path) -> pd.DataFrame:
    """The intensities as published, without a logarithm, so their tails are heavy."""
    return pd.read_csv(file, sep="\t", skiprows=2, index_col=0).drop(columns="Description").T.astype(float)


def log_cpm(counts: pd.DataFrame) -> pd.DataFrame:
    """Of the genes with a count per million in at least ten samples."""
    cpm = 1e6 * (counts + 0.5).div(counts.sum(axis=1) + 1, axis=0)
    return np.log2(cpm.loc[:, (cpm >= 1).sum() >= 10])


def problems(data: Path) -> Iterator[Problem]:
    os.environ.setdefault("CROSSDE_DATA", str(data))
    yield Problem("Childhood tumours (Khan)", *datasets.khan2001(srbct_only=True))
    yield Problem("Prostate (Singh)", *datasets.singh2002())
    X = golub(data / "formats/all_aml_test.gct")
    codes = (data / "formats/all_aml_test.cls").read_text().splitlines()[2].split()
    yield Problem("ALL or AML (Golub's test file)", X, pd.Series(codes, X.index).map({"0": "ALL", "1": "AML"}))
    X, y = labelled(data / "colorectal/GSE146009.csv.gz", "group")
    yield Problem("Colorectal tumour, counts (GSE146009)", log_cpm(X), y)
    for name, file, label, held_back in [
        ("Bladder stage (Blaveri)", "bladder/blaveri", "stage", False),
        ("Bladder stage (Dyrskjøt)", "bladder/dyrskjot", "stage", False),
        ("Glioma grade (Freije)", "glioma/freije", "group", False),
        ("Glioma grade (Gravendeel)", "glioma/gravendeel", "group", False),
        ("Sex (TCGA READ)", "colorectal_arrays/TCGA_READ", "sex", False),
        ("Sex (GSE16125)", "colorectal_arrays/GSE16125", "sex", False),
        ("Microsatellite instability (GSE24550)", "colorectal_arrays/GSE24550", "msi", False),
        ("Colorectal spread (GSE24549)", "colorectal_arrays/GSE24549", "spread", False),
        ("Bladder stage (Stransky, U95Av2)", "bladder/stransky_u95av2", "stage", True),
        ("Glioma grade (Phillips)", "glioma/phillips", "group", True),
        ("Sex (GSE4045)", "colorectal_arrays/GSE4045", "sex", True),
    ]:
        yield Problem(name, *labelled(data / f"{file}.csv.gz", label), held_back)
    X = golub(data / "formats/all_aml_train.gct")
    lineage = X.index.to_series().str.extract("(AML|B-cell|T-cell)")[0]
    yield Problem("B-ALL, T-ALL or AML (Golub's training file)", X, lineage, True)


def lasso(x: np.ndarray, codes: np.ndarray, folds: np.ndarray, cache: Path | None = None) -> np.ndarray:
    """What lasso.R writes. A cached answer is used only for the same script, values, classes and folds."""
    files = {name: np.asarray(values, float).tobytes() for name, values in (("x", x), ("y", codes), ("fold", folds))}
    key = hashlib.sha256(LASSO_SCRIPT.read_bytes() + b"".join(files.values())).hexdigest()
    if cache and (cache / key).exists():
        return np.fromfile(cache / key)
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        subprocess.run([rscript_with("glmnet"), LASSO_SCRIPT, folder], check=True)
        answer = np.fromfile(Path(folder, "p"))
    if cache:
        cache.mkdir(parents=True, exist_ok=True)
        answer.tofile(cache / key)
    return answer


class Scores(NamedTuple):
    """Each has a value per held-out sample."""

    wrong: np.ndarray
    brier: np.ndarray

    @classmethod
    def of(cls, probabilities: np.ndarray, codes: np.ndarray) -> "Scores":
        truth = np.eye(probabilities.shape[1])[codes]
        return cls(probabilities.argmax(axis=1) != codes, np.sum((probabilities - truth) ** 2, axis=1))

    def ratio_to(self, other: "Scores") -> tuple[float, float]:
        """The ratio of the mean Brier scores, and its standard error over paired samples by the delta method."""
        ratio = self.brier.mean() / other.brier.mean()
        return ratio, np.std(self.brier - ratio * other.brier, ddof=1) / np.sqrt(len(self.brier)) / other.brier.mean()


def scores_of(problem: Problem, methods: list[str], cache: Path | None) -> dict[str, Scores]:
    table, classes = problem.X.assign(diagnosis=problem.y), np.unique(problem.y)
    held_out = {method: classify(table, "diagnosis", method=method).predictions for method in methods}
    first = held_out[methods[0]]
    if not all(one["fold"].equals(first["fold"]) for one in held_out.values()):
        raise RuntimeError(f"The methods were tested in different folds of {problem.name}.")
    codes = np.searchsorted(classes, first["label"])
    found = {method: one[[f"p_{name}" for name in classes]].to_numpy() for method, one in held_out.items()}
    # The lasso takes no gaps. Means over all samples ignore the labels, and can only favour it.
    x = problem.X.fillna(problem.X.mean()).fillna(0).loc[first.index].to_numpy()
    found["lasso"] = lasso(x, codes, first["fold"].to_numpy(), cache).reshape(len(codes), -1)
    found["guessing"] = np.tile(np.bincount(codes) / len(codes), (len(codes), 1))
    return {name: Scores.of(probabilities, codes) for name, probabilities in found.items()}


def print_table(chosen: Iterator[Problem], methods: list[str], cache: Path | None) -> None:
    columns = [*methods, "lasso", "guessing"]
    print(f"| Problem | Samples × genes | {' | '.join(columns)} |\n{'|---' * (len(columns) + 2)}|")
    means = []
    for problem in chosen:
        scores = scores_of(problem, methods, cache)
        cells = {name: f"{one.wrong.mean():.0%}, {one.brier.mean():.3f}" for name, one in scores.items()}
        for method in methods:
            cells[method] += " ({:.2f} ± {:.2f})".format(*scores[method].ratio_to(scores["lasso"]))
        name, size = problem.name + " †" * problem.held_back, "{:,} × {:,}".format(*problem.X.shape)
        print(f"| {name} | {size} | {' | '.join(cells.values())} |", flush=True)
        means.append([(one.wrong.mean(), one.brier.mean()) for one in scores.values()])
    print(f"| Mean | | {' | '.join(f'{error:.0%}, {brier:.3f}' for error, brier in np.mean(means, axis=0))} |")
    print("\nEach cell has the error and the Brier score, then its ratio to the lasso's ± a paired standard error.")


def print_noise(methods: list[str], data_sets: int = 20) -> None:
    """Classes of 12 and 68 samples, and 2,000 genes that share three factors."""
    codes, shares = (np.arange(80) >= 12).astype(int), np.array([0.15, 0.85])
    guessing = 1 - shares @ shares
    for method in methods:
        generator, briers, rare = np.random.default_rng(0), [], []
        for _ in range(data_sets):
            x = generator.normal(size=(80, 2000)) + generator.normal(size=(80, 3)) @ generator.normal(0, 0.5, (3, 2000))
            table = pd.DataFrame(x).add_prefix("g").assign(diagnosis=np.array(["a", "b"])[codes])
            held = classify(table, "diagnosis", method=method).predictions
            briers.append(Scores.of(held[["p_a", "p_b"]].to_numpy(), (held["label"] == "b").to_numpy(int)).brier.mean())
            rare.append(held["p_a"].mean())
        print(
            f"{method}: Brier score {np.mean(briers):.4f} ± {np.std(briers, ddof=1) / np.sqrt(data_sets):.4f}, where "
            f"guessing has {guessing:.4f}. The class of 15% gets a mean probability of {np.mean(rare):.1%}."
        )


def print_speed() -> None:
    generator, codes = np.random.default_rng(0), np.arange(200) % 2
    x = generator.normal(size=(200, 22_283)) + generator.normal(size=(200, 5)) @ generator.normal(0, 0.3, (5, 22_283))
    x[:, :50] += 0.6 * codes[:, None]
    began = time.perf_counter()
    BayesianLDA(prior="sparse").fit(x, codes)
    print(f"200 × 22,283: {time.perf_counter() - began:.1f} s, and the lasso {lasso(x, codes, 0 * codes)[0]:.1f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["shrinkage", "diagonal", "sparse-bayes"])
    parser.add_argument("--held-back", action="store_true", help="include the problems that are held back, marked †")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the lasso's answers between runs")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--noise", action="store_true")
    given = parser.parse_args()
    if not rscript_with("glmnet"):
        parser.error("The comparison needs R with the package glmnet.")
    warnings.simplefilter("ignore", UserWarning)
    if given.speed:
        print_speed()
    elif given.noise:
        print_noise(given.methods)
    else:
        chosen = (problem for problem in problems(given.data) if given.held_back or not problem.held_back)
        print_table(chosen, given.methods, given.cache)


if __name__ == "__main__":
    main()
