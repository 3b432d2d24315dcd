"""The test of ``--by`` and the forecast by group, beside a meta-regression with Knapp and Hartung's test.

    python -m benchmarks.subgroups [shuffled] [planted] [forecast] [cost] --data DATA [--runs N]

The peer is REML with Knapp and Hartung's test as metafor defines it, computed here for all genes at once; a test checks
it against metafor.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import crossde
from benchmarks.xde_runs import fit_command
from crossde.genes.lists import Pooling, tested
from crossde.genes.subgroups import results_of_group
from crossde.models.frequentist.genes.meta_regression import Descriptor, dependence
from crossde.studies.alignment import align

ALPHA = 0.05
_COSTS = (("whole", "s"), ("gigabytes", "GB"))
# The collection, its rows of the sheet, the descriptor, and the column of clusters.
TRIALS = {
    "tuberculosis, by platform": ("tuberculosis", "cases > 0", "platform == 'array'", None),
    "ageing, brain against the rest": ("ageing", "cases > 0", "tissue == 'brain'", None),
    "ageing, by tissue": ("ageing", "cases > 0", "tissue", None),
    "exercise, 1 to 8 hours against the rest": ("exercise", "one_per_cohort == 'yes'", "1 <= hours <= 8", None),
    "exercise, by hours": ("exercise", "one_per_cohort == 'yes'", "hours", None),
    "exercise, all tables by hours, in cohorts": ("exercise", "cases > 0", "hours", "cohort"),
}


@cache
def collection(data: Path, name: str, rows: str) -> tuple[list, pd.DataFrame]:
    sheet = pd.read_csv(data / "study_sheets" / f"{name}.csv").query(rows).set_index("study")
    if name == "exercise":
        return crossde.read_studies([data / name / f"{study}.csv.gz" for study in sheet.index]), sheet
    studies = crossde.read_studies(data / name, "group", "case")
    return studies, sheet.loc[[study.name for study in studies]]


def knapp_hartung(estimate: np.ndarray, se: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Each gene's p-value for all columns of ``design`` but the intercept."""
    known, y, v = ~np.isnan(estimate.T), np.nan_to_num(estimate.T), np.nan_to_num(se.T**2, nan=1)
    rank = np.linalg.matrix_rank(known[..., None] * design)

    def regressed(tau2: np.ndarray, x: np.ndarray = design) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        w = known / (v + tau2[:, None])
        weighted = w[..., None] * x
        inverse = np.linalg.inv(weighted.mT @ x + 1e-9 * np.eye(x.shape[1]))
        residual = y - (x @ inverse @ (weighted.mT @ y[..., None]))[..., 0]
        return w, residual, w.sum(axis=1) - np.einsum("gij,gji->g", inverse, weighted.mT @ weighted)

    low, high = np.full(len(y), -14.0), np.full(len(y), 4.0)
    for _ in range(18):  # the root of REML's score, in log τ²
        w, residual, trace = regressed(np.exp(middle := (low + high) / 2))
        is_larger = np.sum((w * residual) ** 2, axis=1) > trace
        low, high = np.where(is_larger, middle, low), np.where(is_larger, high, middle)
    (w, residual, _), (_, total, _) = (regressed(np.exp(middle), x) for x in (design, design[:, :1]))
    within, degrees = np.sum(w * residual**2, axis=1), known.sum(axis=1) - rank
    with np.errstate(divide="ignore", invalid="ignore"):
        return stats.f.sf((np.sum(w * total**2, axis=1) - within) / (rank - 1) / (within / degrees), rank - 1, degrees)


def _lists(estimate, se, values: np.ndarray, clusters, generator, with_peer: bool) -> list[np.ndarray]:
    descriptor = Descriptor.of(values)
    found = [dependence(estimate, se, descriptor, clusters, ALPHA, generator).q <= ALPHA]
    if with_peer:
        p = knapp_hartung(estimate, se, np.column_stack([np.ones(len(values)), descriptor.columns[:, 1:]]))
        found.append(pd.Series(stats.false_discovery_control(p[~np.isnan(p)]), np.flatnonzero(~np.isnan(p))))
        found[-1] = found[-1].reindex(range(len(p))).to_numpy() <= ALPHA
    return found


def _trials(data: Path) -> Iterator[tuple]:
    for trial, (name, rows, descriptor, cluster) in TRIALS.items():
        studies, sheet = collection(data, name, rows)
        own, values = align(studies, crossde.Settings()).evidence, sheet.eval(descriptor).to_numpy()
        values = values.astype(float if descriptor == "hours" else str)
        yield trial, own.estimate, own.se, values, cluster and pd.factorize(sheet[cluster])[0]


def shuffled(data: Path, runs: int) -> Iterator[str]:
    for trial, estimate, se, values, clusters in _trials(data):
        generator = np.random.default_rng(1)
        found = [_lists(estimate, se, generator.permutation(values), clusters, generator, False) for _ in range(runs)]
        true = _lists(estimate, se, values, clusters, generator, True)
        yield f"{trial}: calls in {np.any(found, axis=2).sum()} of {runs}; true {true[0].sum()}, peer {true[1].sum()}"


def planted(data: Path, runs: int) -> Iterator[str]:
    """The descriptor is shuffled, and a tenth of 2,000 genes then get a difference, in units of their typical error."""
    for trial, estimate, se, values, clusters in _trials(data):
        counts = []
        for run in range(runs):
            generator = np.random.default_rng([2, run])
            genes, mixed = generator.permutation(se.shape[1])[:2000], generator.permutation(values)
            along = mixed / mixed.std() / 2 if mixed.dtype == float else 1.0 * (mixed == pd.Series(mixed).mode()[0])
            size = 14 / np.sqrt(len(values)) * np.nanmedian(se[:, genes], axis=0)
            difference = (generator.random(len(genes)) < 0.1) * generator.normal(0, size)
            y = estimate[:, genes] + np.outer(along - along.mean(), difference)
            lists = _lists(y, se[:, genes], mixed, clusters, generator, True)
            counts.append(
                [[one[difference != 0].sum(), one[difference == 0].sum() / max(one.sum(), 1)] for one in lists]
            )
        (ours, peer), error = np.mean(counts, axis=0), stats.sem(counts, axis=0)[0, 1]
        yield (
            f"{trial}: {ours[1]:.1%} ± {error:.1%} wrong, {ours[0]:.1f} right; the peer {peer[1]:.1%} and "
            f"{peer[0]:.1f}; {ours[0] / peer[0]:.2f} times"
        )


def forecast(data: Path, runs: int) -> Iterator[str]:
    """Ageing by tissue: the Brier score of each left-out study's signs. The further ``runs`` shuffle the tissue."""
    studies, sheet = collection(data, "ageing", "cases > 0")
    settings, tissues = crossde.Settings(), sheet["tissue"]
    everything = align(studies, settings)
    whole = everything.of_studies(list(sheet.index), everything.genes[::4])
    columns = [tissues, *(tissues.sample(frac=1, random_state=run).set_axis(sheet.index) for run in range(runs))]
    scores = []
    for place, name in enumerate(sheet.index):
        others, z = whole.of_studies(list(sheet.index.drop(name)), whole.genes), whole.evidence.z[place]
        pooling, went_up = Pooling.of(others, settings), pd.Series(z > 0, whole.genes)[~np.isnan(z)]
        overall = pd.Series(pooling.forecast.next_up, others.genes)
        chances = [overall]
        for by in columns:
            kind = by.index[by == by[name]].drop(name)
            chances.append(overall)
            if len(kind):
                part = others.of_studies(list(kind), others.genes)
                table = results_of_group(part, tested(part, settings), others, pooling, settings)[0].set_index("gene")
                up = table["prob_replicate"].where(table["log_fold_change"] > 0, 1 - table["prob_replicate"])
                chances[-1] = up.reindex(others.genes).fillna(overall)
        scores.append([((went_up - chance) ** 2).mean() for chance in chances])
    without, *with_by = np.transpose(scores)
    yield f"Without --by: {without.mean():.4f}"
    for run, score in enumerate(with_by):
        change = f"{(score - without).mean():+.5f} ± {stats.sem(score - without):.5f}"
        yield f"{'Shuffled' if run else 'By tissue'}: {score.mean():.4f}, a change of {change}"


def cost(data: Path, runs: int) -> Iterator[str]:
    """Of the whole quick command on ageing."""
    labels = ("--label", "group", "--case", "case")
    by = ("--study-sheet", data / "study_sheets" / "ageing.csv", "--by", "tissue")
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(runs):
            without, with_by = (
                fit_command(data / "ageing", Path(cache), "--quick", *more, labels=labels) for more in ((), by)
            )
            yield "; ".join(f"{with_by[name]:.3g} and {without[name]:.3g} {unit}" for name, unit in _COSTS)


def main() -> None:
    sections = {"shuffled": (shuffled, 100), "planted": (planted, 30), "forecast": (forecast, 1), "cost": (cost, 1)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=list(sections))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--runs", type=int)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    for section, runs in map(sections.get, given.sections):
        for line in section(given.data, given.runs or runs):
            print(line, flush=True)


if __name__ == "__main__":
    main()
