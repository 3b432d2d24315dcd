"""The forecast against data that it has not seen: a left-out study, or the other half of the samples."""

import jax
import numpy as np
import pandas as pd

import crossde
from benchmarks.replication.lists import pooled_table
from benchmarks.replication.trials import halves, some_genes
from crossde.models.frequentist.genes import cross_study
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.runs.replication import against_study
from crossde.studies.study import AnyStudy

LARGEST = 50


def left_out(collection: list[AnyStudy]) -> pd.DataFrame:
    """A row for each left-out study and each of its genes."""
    studies, tables = some_genes(collection)[0], []
    every = crossde.classical.linear_models(studies).dropna()
    wide = every.pivot(index="gene", columns="study")
    for study in studies:
        own = every[every["study"] == study.name].set_index("gene")
        genes = against_study(pooled_table([other for other in studies if other is not study]), own)
        estimate, se = (
            wide[name].drop(columns=study.name).loc[genes.index].to_numpy().T for name in ("estimate", "se")
        )
        with jax.enable_x64(True):
            mean, error, tau2, _ = jax.device_get(cross_study.random_effects(estimate, se**2))
        lower, upper = genes["new_study_lower"], genes["new_study_upper"]
        columns = {
            "left_out": study.name,
            "rank": genes["z"].abs().rank(ascending=False, method="first"),
            "score": _interval_score(genes, (lower + upper) / 2, (upper - lower) / 2),
            "random effects": _interval_score(genes, mean, NOMINAL_Z * np.sqrt(tau2 + error**2)),
        }
        tables.append(genes.assign(**columns))
    return pd.concat(tables)


def _interval_score(genes: pd.DataFrame, centre: np.ndarray, margin: np.ndarray) -> pd.Series:
    """Of a 95% interval widened by the estimate's own error: its width, and 40 times the distance of a miss."""
    margin = np.hypot(margin, NOMINAL_Z * genes["se"])
    return 2 * margin + 40 * ((genes["estimate"] - centre).abs() - margin).clip(lower=0)


def largest_changes(collection: list[crossde.Study], number: int) -> dict[str, float]:
    """Of the largest raw differences with q < 0.2 in one half: each estimate's mean over what the other half shows."""
    first, second = halves(some_genes(collection)[0], number)
    genes, raw, confirmed = pooled_table(first), _raw_difference(first), _raw_difference(second)
    top = raw[genes.index[(genes["q_value"] < 0.2) & genes.index.isin(confirmed.index)]].abs().nlargest(LARGEST).index
    sign, estimates = np.sign(raw[top]), {"log_fold_change": genes["log_fold_change"], "raw difference": raw}
    return {name: (sign * x[top]).mean() / (sign * confirmed[top]).mean() for name, x in estimates.items()}


def _raw_difference(studies: list[crossde.Study]) -> pd.Series:
    table = crossde.classical.linear_models(studies).dropna()
    weight = table["study"].map({study.name: study.is_case.sum() * (~study.is_case).mean() for study in studies})
    return (weight * table["estimate"]).groupby(table["gene"]).sum() / weight.groupby(table["gene"]).sum()


def calibration(genes: pd.DataFrame) -> list[pd.DataFrame]:
    called, columns = genes[genes["called"]], {"prob_replicate": "said", "repeated": "seen"}
    genes = genes.assign(skill=1 - 4 * (genes["prob_replicate"] - genes["repeated"]) ** 2)

    def mean_of(rows: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        return (
            rows.groupby(["collection", "left_out"], sort=False)[names].mean().groupby("collection", sort=False).mean()
        )

    of_interval = ["covered", "score", "random effects"]
    parts = {
        "top 50": mean_of(genes[genes["rank"] <= 50], list(columns)),
        "called": mean_of(called, list(columns)),
        "all": mean_of(genes, ["skill", *of_interval]),
        "top 100": mean_of(genes[genes["rank"] <= 100], of_interval),
    }
    by_collection = pd.concat(parts, axis=1)
    fifths = pd.qcut(called["prob_replicate"], 5), pd.cut(called["prob_replicate"], [0, 0.6, 0.7, 0.8, 0.9, 1])
    tables = [by_collection, *(called.groupby(cut.to_numpy(), observed=True)[list(columns)].mean() for cut in fifths)]
    return [table.rename(columns=columns) for table in tables]
