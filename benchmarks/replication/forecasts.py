"""The forecast against data that it has not seen: a left-out study, or the other half of the samples."""

import numpy as np
import pandas as pd

import crossde
from benchmarks.replication.lists import quick_fit
from benchmarks.replication.trials import halves, some_genes
from crossde.studies.study import AnyStudy
from crossde.xde.replication import against_study

LARGEST = 50


def left_out(collection: list[AnyStudy]) -> pd.DataFrame:
    """A row for each left-out study and each of its genes."""
    studies, tables = some_genes(collection)[0], []
    for study in studies:
        own = crossde.classical.linear_models([study]).dropna().set_index("gene")
        genes = quick_fit([other for other in studies if other is not study]).genes
        tables.append(against_study(genes, own).assign(left_out=study.name))
    return pd.concat(tables)


def largest_changes(collection: list[crossde.Study], number: int) -> dict[str, float]:
    """Of the largest raw differences with q < 0.2 in one half: each estimate's mean over what the other half shows."""
    first, second = halves(some_genes(collection)[0], number)
    genes, raw, confirmed = quick_fit(first).genes, _raw_difference(first), _raw_difference(second)
    top = raw[genes.index[(genes["q_value"] < 0.2) & genes.index.isin(confirmed.index)]].abs().nlargest(LARGEST).index
    sign, estimates = np.sign(raw[top]), {"log_fold_change": genes["log_fold_change"], "raw difference": raw}
    return {name: (sign * x[top]).mean() / (sign * confirmed[top]).mean() for name, x in estimates.items()}


def _raw_difference(studies: list[crossde.Study]) -> pd.Series:
    table = crossde.classical.linear_models(studies).dropna()
    weight = table["study"].map({study.name: study.is_case.sum() * (~study.is_case).mean() for study in studies})
    return (weight * table["estimate"]).groupby(table["gene"]).sum() / weight.groupby(table["gene"]).sum()


def calibration(genes: pd.DataFrame) -> list[pd.DataFrame]:
    called, columns = genes[genes["called"]], {"prob_replicate": "said", "repeated": "seen"}
    by_collection = called.groupby("collection", sort=False)[[*columns, "covered"]].mean()
    by_collection["covered, all genes"] = genes.groupby("collection")["covered"].mean()
    fifths = pd.qcut(called["prob_replicate"], 5), pd.cut(called["prob_replicate"], [0, 0.6, 0.7, 0.8, 0.9, 1])
    tables = [by_collection, *(called.groupby(cut.to_numpy(), observed=True)[list(columns)].mean() for cut in fifths)]
    return [100 * table.rename(columns=columns) for table in tables]
