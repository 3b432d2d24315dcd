"""Run every method on the planted studies, and count."""

import sys

import numpy as np
import pandas as pd

from benchmarks.planted import methods
from benchmarks.planted.planting import KINDS, Planting
from benchmarks.planted.ranking import with_parts_frozen
from benchmarks.planted.thinning import Thinning
from benchmarks.planted.yeast import Yeast

_COLUMNS = (*KINDS, "real")
TOP_SHARE = 0.04  # 120 of 3,000 genes


def measure(planting: Planting | Thinning | Yeast, kind: str, shuffles: int, chosen: list[str]) -> pd.DataFrame:
    data_sets, effects = zip(*(planting.draw(kind, number) for number in range(shuffles)), strict=True)
    genes, is_thinned = effects[0].index, not isinstance(planting, Planting)
    if planting.design != "all studies":
        chosen = [name for name in chosen if name not in ("s_value", "mashr", "hidden factors", "ranking")]
    answers = [list(methods.ours(planting.read(one) if is_thinned else one, genes, chosen)) for one in data_sets]
    if planting.design == "all studies":
        for found, studies in zip(answers, data_sets, strict=True):
            found += methods.of_effects(studies, genes, chosen)
    if "ranking" in chosen and (planting.collection, kind) == ("bladder", "sparse"):
        for found, studies in zip(answers, data_sets, strict=True):
            found += with_parts_frozen(studies, genes)
    if methods.rscript_with("edgeR" if is_thinned else "limma"):
        tables = (methods.voom if is_thinned else methods.limma)(list(data_sets), genes)
        for found, table in zip(answers, tables, strict=True):
            found += methods.after_limma(*table)
        if "mashr" in chosen and methods.rscript_with("mashr"):
            for found, answer in zip(answers, methods.mashr(tables), strict=True):
                found.append(answer)
    rows = []
    for number, (found, effect) in enumerate(zip(answers, effects, strict=True)):
        for method, score, listed in found:
            is_right = score * effect.to_numpy() > 0
            top = np.argsort(-np.abs(score), kind="stable")[: round(TOP_SHARE * len(genes))]
            counts = {"calls": listed.sum(), "right": (listed & is_right).sum(), "top": is_right[top].mean()}
            rows.append({"kind": kind, "shuffle": number, "method": method, **counts})
    print(f"{planting.collection}, {planting.design}, {kind}: done", file=sys.stderr)
    return pd.DataFrame(rows).assign(collection=planting.collection, design=planting.design)


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """A row per method. Each kind has the mean wrong share ± its standard error, and the mean number of right calls."""
    runs = runs.assign(wrong=100 * (runs["calls"] - runs["right"]) / runs["calls"].clip(lower=1))
    right = runs[runs["kind"] != "null"].pivot_table("right", "method", "kind")
    rows: dict[str, dict[str, str]] = {}
    for (method, kind), one in runs.groupby(["method", "kind"], sort=False):
        row = rows.setdefault(method, {})
        row[kind] = f"{one['wrong'].mean():.1f} ± {one['wrong'].sem():.1f}% / {one['right'].mean():.1f}"
        if kind == "null":
            row[kind] = f"{(one['calls'] > 0).sum()} of {len(one)}, median {one['calls'].median():.0f}"
        if kind == "sparse":
            row["top, sparse"] = f"{one['top'].mean():.1%}"
        if methods.STOUFFER in right.index:
            row["× Stouffer"] = ", ".join(
                f"{x:.2f}" for x in (right.loc[method] / right.loc[methods.STOUFFER]).reindex(_COLUMNS).dropna()
            )
    return pd.DataFrame(rows).T.reindex(columns=[*_COLUMNS, "× Stouffer", "top, sparse"]).dropna(axis=1, how="all")
