"""``classify`` on studies that were left out, beside two simple rules.

    python -m benchmarks.classify_across --data DATA [accuracy] [calibration] [one-study] [speed] [--cache FOLDER]

Both rules standardise each gene within its study. One is the mean of the 50 genes with the largest Stouffer z, with
their signs. The other is R's cv.glmnet on the pooled samples: on all the genes that two studies have, with 0 for one
that is absent, and on the genes that all have. The section calibration is explained in ``left_out_trials.py``.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import crossde
from benchmarks import left_out_trials
from benchmarks.discriminant_accuracy import lasso
from benchmarks.left_out_trials import collection
from crossde.discriminant import classify
from crossde.models.frequentist.discriminant.signature import auc

COLLECTIONS = ("bladder", "five gliomas", "colorectal", "sex")
FURTHER = ("glioma", "hypoxia", "spread")  # these had no part in choosing the method
TOP_GENES = 50


def standardised(studies: list[crossde.Study], least_studies: int) -> list[pd.DataFrame]:
    """Each study as samples × the genes that so many studies have, with NaN for those that it lacks."""
    tables = [((one := study.expression.T) - one.mean()) / one.std() for study in studies]
    tables = [table.dropna(axis=1, how="all").fillna(0) for table in tables]
    counts = pd.Series(np.concatenate([table.columns for table in tables])).value_counts()
    return [table.reindex(columns=counts.index[counts >= least_studies].sort_values()) for table in tables]


def top_genes_auc(studies: list[crossde.Study]) -> float:
    tables, scores = standardised(studies, 2), []
    for table, study in zip(tables, studies, strict=True):
        test = stats.ttest_ind(table[study.is_case], table[~study.is_case])
        scores.append(np.sign(test.statistic) * stats.norm.isf(test.pvalue.clip(1e-300) / 2))
    areas = []
    for index, (table, study) in enumerate(zip(tables, studies, strict=True)):
        others = np.delete(scores, index, axis=0)
        z = np.nansum(others, axis=0) / np.sqrt(np.sum(~np.isnan(others), axis=0).clip(1))
        top = np.argsort(-np.abs(z))[:TOP_GENES]
        areas.append(auc(np.nan_to_num(table.to_numpy()[:, top]) @ np.sign(z[top]), study.is_case.to_numpy()))
    return float(np.mean(areas))


def pooled(studies: list[crossde.Study], least_studies: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values, classes and folds that the lasso takes."""
    folds = np.repeat(range(len(studies)), [len(study.is_case) for study in studies])
    is_case = np.concatenate([study.is_case for study in studies])
    return np.nan_to_num(np.vstack(standardised(studies, least_studies))), is_case, folds


def lasso_scores(studies: list[crossde.Study], least_studies: int, cache: Path | None) -> str:
    x, is_case, folds = pooled(studies, least_studies)
    if x.shape[1] < 2:
        return "no genes"
    p = lasso(x, is_case, folds, cache)[1::2]
    own = [folds == fold for fold in np.unique(folds)]
    area, brier = np.mean([(auc(p[one], is_case[one]), 2 * np.mean((p - is_case)[one] ** 2)) for one in own], axis=0)
    return f"{area:.3f}, {brier:.3f}"


def print_accuracy(data: Path, cache: Path | None) -> None:
    print("| Collection | classify: AUC, Brier | Top 50: AUC | Lasso | Lasso, common genes | Guessing: Brier |")
    for name in (*COLLECTIONS, *FURTHER):
        studies = collection(data, name)
        ours = classify(studies).studies.mean()
        cells = [f"{ours.auc:.3f}, {ours.brier:.3f}", f"{top_genes_auc(studies):.3f}"]
        cells += [lasso_scores(studies, least, cache) for least in (2, len(studies))]
        print(f"| {name} | {' | '.join(cells)} | {ours.baseline_brier:.3f} |", flush=True)


def print_one_study(data: Path) -> None:
    """A classifier of half of one study, given the other half and each other study."""
    rows = []
    for name in ("bladder", "five gliomas"):
        studies = collection(data, name)
        for study in studies:
            table = study.expression.T.assign(kind=study.is_case.map({True: study.case, False: study.control}))
            table = table.sort_values("kind", kind="stable")
            classifier = classify(table[::2], "kind", folds=2).classifier
            for other in studies:
                truth = other.is_case[table.index[1::2]] if other is study else other.is_case
                if not classifier.genes.isin(other.expression.index).any():
                    continue
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    p = classifier.predict(other.expression[truth.index], allow_missing=True)[f"p_{study.case}"]
                row = {"collection": name, "same study": other is study, "Brier": 2 * np.mean((p - truth) ** 2)}
                row |= {"warned": any("do not hold" in str(one.message) for one in caught)}
                rows.append(row | {"error": np.mean((p > 0.5) != truth), "guessing": 2 * truth.var(ddof=0)})
    groups = pd.DataFrame(rows).groupby(["collection", "same study", "warned"])
    print(groups.mean().assign(trials=groups.size()).round(2).to_string())


def print_speed(data: Path) -> None:
    """The whole command, against a lasso that is handed its standardised values."""
    studies = collection(data, "bladder")
    with tempfile.TemporaryDirectory() as folder:
        command = [Path(sys.executable).with_name("crossde"), "classify", data / "bladder", "--label", "stage"]
        began = time.perf_counter()
        subprocess.run([*command, "--out", folder], check=True, capture_output=True)
        ours = time.perf_counter() - began
    for genes, least in (("all", 2), ("the common", len(studies))):
        values, began = pooled(studies, least), time.perf_counter()
        lasso(*values)
        theirs = time.perf_counter() - began
        print(f"classify {ours:.1f} s; the lasso on {genes} genes {theirs:.1f} s; ratio {ours / theirs:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=["accuracy", "calibration", "one-study", "speed"])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the lasso's answers between runs")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    sections = {"calibration": left_out_trials.print_tables, "one-study": print_one_study, "speed": print_speed}
    sections["accuracy"] = lambda data: print_accuracy(data, given.cache)
    for name in given.sections:
        sections[name](given.data)


if __name__ == "__main__":
    main()
