"""Why studies have few genes in common."""

from collections import Counter

import numpy as np
import pandas as pd

from crossde.errors import some
from crossde.output.notices import Notice
from crossde.readers.ids.id_columns import are_transcripts, kind_of
from crossde.studies.matching.id_spelling import respelled

_POOR_SHARE = 0.5  # of the shorter list


def genes_in_common(genes: dict[str, pd.Index]) -> np.ndarray:
    """The number of genes that each two studies share, as (study, study)."""
    codes, distinct = pd.factorize(np.concatenate([ids.to_numpy(object) for ids in genes.values()]))
    has = np.zeros((len(genes), len(distinct)), np.float32)
    has[np.repeat(np.arange(len(genes)), [len(ids) for ids in genes.values()]), codes] = 1
    return (has @ has.T).astype(int)


def poor_overlaps(genes: dict[str, pd.Index], common: np.ndarray) -> tuple[list[Notice], list[Notice]]:
    """Warnings about studies that share few genes, and notices for those that need no mending."""
    sizes, warnings, notices = np.diag(common), [], []
    shares = (common - np.diag(sizes)) / np.minimum.outer(sizes, sizes).clip(1)
    for name, best in zip(genes, shares.max(axis=1), strict=True):
        if best < _POOR_SHARE:
            start = f"Study {name!r} has at most {best:.0%} of its genes in common with any other."
            if cause := likely_cause(name, genes):
                warnings.append(Notice(f"{start} {cause}", "poor overlap", cause, study=name))
            else:
                said = f"{start} The ids are of one kind, so the platforms differ, or the lists were filtered."
                notices.append(Notice(said, "small overlap", study=name))
    return warnings, notices


def likely_cause(name: str, genes: dict[str, pd.Index]) -> str | None:
    own, others = genes[name], [ids for other, ids in genes.items() if other != name]
    rest = pd.Index(sorted(set().union(*others)), dtype=str)
    mine, theirs = respelled([own, rest])
    matched = {mine.renaming.get(gene, gene) for gene in own} & {theirs.renaming.get(gene, gene) for gene in rest}
    if len(matched) > 1.1 * own.isin(rest).sum():
        return (
            f"The spelling is the likely cause: there are {'; '.join(mine.causes or theirs.causes)}. Those are matched "
            "when the files are read together, without --exact-ids."
        )
    kinds = Counter(map(kind_of, others))
    if (kind := kind_of(own)) not in kinds:
        fix = _fix([own, *others])
        return f"It has {kind} ({some(own[:2])}), and the others {' or '.join(kinds)} ({some(others[0][:2])}). {fix}"
    return None


def _fix(studies: list[pd.Index]) -> str:
    kinds = set(map(kind_of, studies))
    if any(map(are_transcripts, studies)):
        return "Sum the transcripts to genes with --id-map and a GTF, or a table of transcripts and their genes."
    if "probes" in kinds:
        return "Pick another column with --id-column, or translate the probes with --probe-map."
    if sum(kind.startswith("Ensembl") for kind in kinds) > 1:
        return "Join the species with --id-map and a table of orthologues."
    return (
        "Translate them with --id-map human, --id-map mouse or --id-map FILE, or pick another column with --id-column. "
        "An array's probes need --probe-map."
    )
