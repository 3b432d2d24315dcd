"""Real studies, altered so that it is known which genes cannot hold in a further study."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

import crossde
from crossde.studies.alignment import shuffled_labels
from crossde.studies.study import AnyStudy, gene_ids

GENES = 6000
PLANTED_GENES = 3000
NEED_SAMPLES = ("one real study", "one-study effects", "effects in half")
KINDS = ("as they are", "half decoys", "all decoys", "one unrelated study", *NEED_SAMPLES)


class Trial(NamedTuple):
    studies: list[AnyStudy]
    truth: pd.Series  # by gene: ±1 for the one right direction, 0 if any call is wrong, and NaN if none is known to be


def table_of(study: AnyStudy) -> pd.DataFrame:
    return study.expression if isinstance(study, crossde.Study) else study.genes


def with_table(study: AnyStudy, table: pd.DataFrame) -> AnyStudy:
    return replace(study, **{"expression" if isinstance(study, crossde.Study) else "genes": table})


def some_genes(studies: list[AnyStudy], most: int = GENES) -> tuple[list[AnyStudy], pd.Index]:
    """A fixed random choice among the genes of two or more studies."""
    seen = pd.Series(np.concatenate([gene_ids(study) for study in studies])).value_counts().sort_index()
    genes = pd.Index(np.random.default_rng(0).permutation(seen.index[seen >= 2])[:most]).sort_values()
    return [with_table(study, table_of(study)[gene_ids(study).isin(genes)]) for study in studies], genes


def scrambled(study: AnyStudy, decoys: pd.Index, generator: np.random.Generator) -> AnyStudy:
    """The decoys change rows at random. The study keeps its real effects, but shares those of no decoy."""
    ids = gene_ids(study).to_numpy(object, copy=True)
    is_decoy = gene_ids(study).isin(decoys)
    ids[is_decoy] = generator.permutation(ids[is_decoy])
    return with_table(study, table_of(study).set_axis(ids))


def draw(collection: list[AnyStudy], kind: str, number: int) -> Trial:
    generator = np.random.default_rng([KINDS.index(kind), number])
    is_planted = kind in ("one-study effects", "effects in half")
    studies, genes = some_genes(collection, PLANTED_GENES if is_planted else GENES)
    unknown, chosen = pd.Series(np.nan, genes), number % len(studies)
    if is_planted:
        return _planted(studies, genes, kind, generator)
    if kind == "as they are":
        return Trial(studies, unknown)
    if kind == "one unrelated study":
        studies[chosen] = scrambled(studies[chosen], genes, generator)
        return Trial(studies, unknown)
    if kind == "one real study":
        shuffled = [replace(study, is_case=shuffled_labels(study, generator)) for study in studies]
        return Trial([*shuffled[:chosen], studies[chosen], *shuffled[chosen + 1 :]], unknown.fillna(0))
    decoys = genes if kind == "all decoys" else genes[generator.permutation(len(genes)) % 2 == 0]
    return Trial([scrambled(study, decoys, generator) for study in studies], unknown.mask(genes.isin(decoys), 0))


def _planted(studies: list[crossde.Study], genes: pd.Index, kind: str, generator: np.random.Generator) -> Trial:
    """On shuffled labels, in units of each gene's sd. A call is right if two studies have an effect of its sign."""
    places = generator.permuted(np.tile(np.arange(len(studies)), (len(genes), 1)), axis=1).T
    lot, size = generator.random((2, len(genes))), generator.standard_normal(len(genes))
    if kind == "one-study effects":
        effects = size * np.where(lot[0] < 0.1, 0.6, (lot[1] < 0.3) * (places == 0))
    else:
        effects = 0.8 * size * (lot[0] < 0.3) * (places < max(len(studies) // 2, 2))
    effects *= generator.uniform(0.6, 1.4, effects.shape) * [genes.isin(gene_ids(study)) for study in studies]
    planted = []
    for study, effect in zip(studies, effects, strict=True):
        is_case, values = shuffled_labels(study, generator)[study.is_case.index], study.expression
        shift = pd.Series(effect, genes)[values.index] * values.std(axis=1).fillna(0)
        planted.append(replace(study, expression=values + np.outer(shift, is_case), is_case=is_case))
    return Trial(planted, pd.Series(np.sign(size) * (np.count_nonzero(effects, axis=0) >= 2), genes))


def halves(studies: list[crossde.Study], number: int) -> tuple[list[crossde.Study], list[crossde.Study]]:
    """Each class of each study, split at random. Pairs stay whole, and a study that is too small is left out."""
    generator, found = np.random.default_rng([len(KINDS), number]), ([], [])
    for study in studies:
        if min(study.is_case.sum(), (~study.is_case).sum()) < 4:
            continue
        order = study.is_case.iloc[generator.permutation(len(study.is_case))]
        place = order.groupby(order).cumcount()
        if study.pair is not None:
            place[:] = pd.factorize(study.pair[order.index])[0]
        for half, parts in enumerate(found):
            parts.append(replace(study, expression=study.expression[place.index[place % 2 == half]]))
    return found
