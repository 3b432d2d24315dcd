"""The plan against what came true: each study is left out, and cut to several sizes."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import crossde
from benchmarks.replication.lists import quick_fit
from benchmarks.replication.trials import some_genes
from crossde.studies.study import AnyStudy

SIZES, CUTS, TOP = (3, 5, 10, 20), 3, 100
_SHOWN = ["planned", "seen", "usual", "covered"]


def cuts(study: AnyStudy) -> Iterator[tuple[str, AnyStudy]]:
    """The whole study, then random parts with so many samples in each class. Pairs stay whole."""
    yield "whole", study
    if not isinstance(study, crossde.Study):
        return
    generator, is_case = np.random.default_rng(0), study.is_case
    for size in np.repeat([size for size in SIZES if size <= min(is_case.sum(), (~is_case).sum())], CUTS):
        if study.pair is None:
            ids = [generator.choice(is_case.index[is_case == one], size, replace=False) for one in (True, False)]
        else:
            ids = [is_case.index[study.pair.isin(generator.choice(study.pair.unique(), size, replace=False))]]
        yield f"{size} + {size}", replace(study, expression=study.expression[np.concatenate(ids)])


def left_out(collection: list[AnyStudy]) -> pd.DataFrame:
    """A row for each left-out study, cut and list. The fit of the others is told nothing of the study but its size."""
    studies, rows = some_genes(collection)[0], []
    for study in studies:
        fit = quick_fit([other for other in studies if other is not study])
        top = fit.genes.index[fit.genes["called"]][:TOP]
        for size, part in cuts(study) if len(top) else ():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                found = crossde.confirm(fit, part, top)
            for row in found.lists.loc[["called", "chosen"]].query("measured > 0").itertuples():
                usual = found.genes.loc[found.genes[row.list], "usual_power"].sum()
                shares = np.array([row.expected, row.confirmed, usual]) / row.measured
                name = "called" if row.list == "called" else f"top {TOP}"
                rows.append((study.name, size, name, *shares, row.outcome == "as forecast", bool(found.warnings)))
    return pd.DataFrame(rows, columns=["study", "size", "list", *_SHOWN, "warned"])


def calibration(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """In percent. Each study counts once in its collection, and each collection once in the mean."""
    by_size = rows.groupby(["list", "collection", "study", "size"], sort=False).mean()
    by_collection = by_size.groupby(level=[0, 1, 2], sort=False).mean().groupby(level=[0, 1], sort=False).mean()
    table = (
        by_collection.unstack("list", sort=False).swaplevel(axis=1).sort_index(axis=1, level=0, sort_remaining=False)
    )
    table.loc["mean"] = table.mean()
    return [(100 * one).round(1) for one in (table, by_size.groupby(["list", "size"])[_SHOWN].mean())]
