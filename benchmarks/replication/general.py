"""``prob_general`` on its own, on planted effects, on panels of genes, and where the studies are few."""

from dataclasses import replace

import numpy as np
import pandas as pd

import crossde
from benchmarks.planted.planting import KINDS, planted_effects
from benchmarks.replication.lists import pooled_table
from benchmarks.replication.trials import PLANTED_GENES, some_genes, table_of, with_table
from crossde.genes.lists import surest
from crossde.studies.alignment import shuffled_labels
from crossde.studies.study import AnyStudy, gene_ids

PANELS = (30, 100, 300)


def planted(collection: list[crossde.Study], runs: int) -> dict[str, str]:
    """For each kind of effect: the wrong share of a list cut by ``prob_general`` alone, and its right calls."""
    studies, cells = some_genes(collection, PLANTED_GENES)[0], {}
    true_z = pooled_table(studies)["z"].sort_index()
    for kind in KINDS:
        rows = []
        for number in range(2 * runs if kind == "null" else runs):
            generator = np.random.default_rng([KINDS.index(kind), number])
            effect = pd.Series(planted_effects(kind, true_z.to_numpy(), generator), true_z.index)
            genes = pooled_table([_with_effect(study, effect, generator) for study in studies])
            listed = surest(1 - genes["prob_general"].to_numpy(), np.ones(len(genes), bool), 0.05)
            is_right = genes["log_fold_change"] * effect.reindex(genes.index) > 0
            wrong = (listed & ~is_right).sum() / max(listed.sum(), 1)
            rows.append((listed.any(), 100 * wrong, (listed & is_right).sum(), (genes["called"] & is_right).sum()))
        found = pd.DataFrame(rows, columns=["any", "wrong", "right", "called"])
        gain = found["right"].sum() / max(found["called"].sum(), 1)
        cells[kind] = f"{found['wrong'].mean():.1f} ± {found['wrong'].sem():.1f}% / {gain:.2f}"
        if kind == "null":
            cells[kind] = f"{found['any'].sum()} of {len(found)}"
    return cells


def _with_effect(study: crossde.Study, effect: pd.Series, generator: np.random.Generator) -> crossde.Study:
    is_case, values = shuffled_labels(study, generator)[study.is_case.index], study.expression
    shift = effect.reindex(values.index, fill_value=0) * values.std(axis=1).fillna(0)
    shift *= generator.uniform(0.6, 1.4, len(shift))
    return replace(study, expression=values + np.outer(shift, is_case), is_case=is_case)


def only(study: AnyStudy, genes: pd.Index) -> AnyStudy:
    return with_table(study, table_of(study)[gene_ids(study).isin(genes)])


def thinly_measured(collection: list[AnyStudy]) -> int:
    """Half of the genes keep two studies only. How many of the 100 highest ``prob_replicate`` are theirs?"""
    studies, genes = some_genes(collection)
    generator = np.random.default_rng(0)
    is_thin, absent = generator.random(len(genes)) < 0.5, [~genes.isin(gene_ids(study)) for study in studies]
    places = (generator.random((len(studies), len(genes))) + absent).argsort(axis=0).argsort(axis=0)
    found = pooled_table([only(study, genes[~is_thin | (row < 2)]) for study, row in zip(studies, places, strict=True)])
    return int(found["prob_replicate"].nlargest(100).index.isin(genes[is_thin]).sum())


def panels(collection: list[AnyStudy]) -> dict[str, str]:
    """The genes that rise most in the first two studies, fitted on the others. Replicable of called."""
    rest = collection[2:]
    rising = pooled_table(collection[:2])["z"].sort_values(ascending=False).index
    rising = rising[sum(rising.isin(gene_ids(study)) for study in rest) == len(rest)]
    return {f"{size} genes": _share(pooled_table([only(one, rising[:size]) for one in rest])) for size in PANELS}


def small_third(bladder: list[crossde.Study]) -> list[str]:
    """Two studies, and six draws of 3 + 3 samples from a third. Replicable of called."""
    named, found = {study.name: study for study in bladder}, []
    third = named["stransky_u95av2"]
    for number in range(6):
        samples = third.is_case.groupby(third.is_case).sample(3, random_state=number).index
        small = replace(third, expression=third.expression[samples])
        found.append(_share(pooled_table([named["dyrskjot"], named["smith"], small])))
    return found


def _share(genes: pd.DataFrame) -> str:
    return f"{genes['replicable'].sum()} of {genes['called'].sum()}"
