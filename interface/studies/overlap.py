"""Why studies have few genes in common."""

import re
from collections import Counter

import pandas as pd

from crossde.errors import some
from crossde.studies.id_spelling import respelled

_POOR_SHARE = 0.5  # of the shorter list
_KINDS = {
    "Ensembl ids": r"ENS[A-Z]*\d+.*",
    "numbers, such as Entrez ids": r"\d+(\.0)?",
    "probes": r".*_(at|st)|ILMN_\d+|A_\d+_P\d+|cg\d{8}",
    "RefSeq ids": r"[NX][MRP]_\d+.*",
    "UniProt accessions": r"([OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d([A-Z][A-Z\d]{2}\d){1,2})([-;].*)?",
    "symbols": r".*",
}


def poor_overlaps(genes: dict[str, pd.Index]) -> tuple[list[str], list[str]]:
    """Warnings, and notices for those that need no mending."""
    sets, warnings, notices = {name: set(ids) for name, ids in genes.items()}, [], []
    for name, own in sets.items():
        others = {other: ids for other, ids in sets.items() if other != name}
        best = max(len(own & ids) / max(min(len(own), len(ids)), 1) for ids in others.values())
        if best < _POOR_SHARE:
            start = f"Study {name!r} has at most {best:.0%} of its genes in common with any other."
            if cause := likely_cause(name, genes):
                warnings.append(f"{start} {cause}")
            else:
                notices.append(f"{start} The ids are of one kind, so the platforms differ, or the lists were filtered.")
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
    kinds = Counter(map(_kind, others))
    if (kind := _kind(own)) not in kinds:
        is_species = kind.startswith("Ensembl") and any(other.startswith("Ensembl") for other in kinds)
        fix = (
            "Map them to one species' genes with --probe-map."
            if is_species
            else "Pick another column with --id-column, or translate them with --probe-map."
        )
        return f"It has {kind} ({some(own[:2])}), and the others {' or '.join(kinds)} ({some(others[0][:2])}). {fix}"
    return None


def _kind(genes: pd.Index) -> str:
    judged = genes[:: max(1, len(genes) // 200)]
    kinds = Counter(
        next(kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, gene, re.S)) for gene in judged
    )
    kind = kinds.most_common(1)[0][0] if kinds else "no ids"
    if kind == "Ensembl ids":
        prefixes = Counter(re.split(r"\d", gene)[0] for gene in judged)
        return f"{kind} in {prefixes.most_common(1)[0][0]}"
    return kind
