"""Every gene that the files held: why it was not fitted, and the other ids that it goes by."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from crossde.output.notices import as_notice
from crossde.studies.alignment import Aligned
from crossde.studies.matching.id_spelling import spelling_key
from crossde.studies.study import AnyStudy, gene_ids

BETWEEN_IDS = "; "
_UNMAPPED = "is not mapped to one gene"
_JOINT = re.compile(r"[|:;() ]+|_(?=ENS)|(?<=\d{6})_")  # of a compound id, such as TP53|7157


class KnownGenes(NamedTuple):
    left_out: pd.DataFrame  # the genes in too few studies, then those with low counts in all, then unmapped ids
    other_ids: pd.DataFrame | None

    @classmethod
    def of(cls, aligned: Aligned) -> "KnownGenes":
        studies = list(aligned.as_given.values())
        measured = {*aligned.genes.tolist(), *aligned.left_out["gene"].tolist()}
        spelling = _spelling_of_low_counts(studies, measured)
        low = Counter(spelling.get(gene, gene) for study in studies for gene in study._history.low_counts)
        genes = measured | low.keys()
        others = _other_ids(studies, genes, spelling)
        lost = {one for study in studies for one, gene in study._history.genes_of_ids.items() if not gene}

        rows = [
            (gene, count, f"{reason}, and low counts in {low[gene]}" if gene in low else reason)
            for gene, count, reason in zip(*(column.tolist() for _, column in aligned.left_out.items()), strict=True)
        ]
        rows += [(gene, 0, "has low counts in every study that has it") for gene in sorted(low.keys() - measured)]
        rows += [(one, 0, _UNMAPPED) for one in sorted(lost.difference(genes, *others.values()))]
        left_out = pd.DataFrame(rows, columns=aligned.left_out.columns).astype(aligned.left_out.dtypes)
        joined = [(gene, BETWEEN_IDS.join(sorted(others[gene]))) for gene in sorted(others)]
        return cls(left_out, pd.DataFrame(joined, columns=["gene", "ids"]) if joined else None)


def _spelling_of_low_counts(studies: list[AnyStudy], measured: set[str]) -> dict[str, str]:
    """Rows with low counts were gone before the ids were respelled to match, so theirs are matched here."""
    if not any(as_notice(text).kind == "respelled" for study in studies for text in study.notices):
        return {}
    by_key, spelling = {spelling_key(gene): gene for gene in sorted(measured)}, {}
    for study in sorted(studies, key=lambda study: sum(map(len, study._history.low_counts[:100]))):
        own = {*gene_ids(study).tolist(), *study._history.low_counts}  # two ids of one study are two genes
        for gene in study._history.low_counts:
            if gene not in measured:
                keys = [spelling_key(part) for part in (gene, *_JOINT.split(gene)) if part]
                match = next((by_key[key] for key in keys if key in by_key), None)
                if match is None:
                    by_key[spelling_key(gene)] = gene
                elif match not in own:
                    spelling[gene] = match
    return spelling


def _other_ids(studies: list[AnyStudy], genes: set[str], spelling: dict[str, str]) -> dict[str, set[str]]:
    """By gene. An id that is itself a gene of the run means that gene."""
    others = defaultdict(set)
    for one, gene in (*spelling.items(), *_ids_of_files(studies), *_ids_of_maps(studies)):
        if gene and (gene := spelling.get(gene, gene)) in genes and one not in genes:
            others[gene].add(one)
    return others


def _ids_of_files(studies: list[AnyStudy]) -> Iterator[tuple[str, str]]:
    """Each id as it was written, and the cells of the annotations that name genes rather than describe them."""
    as_written: set[tuple[str, str]] = set()
    for study in studies:
        as_written.update(study._history.genes_of_ids.items())
    yield from as_written
    for table in {id(one): one for study in studies if (one := study._history.annotations) is not None}.values():
        for _, cells in table.items():
            cells = cells[cells != ""]
            if 2 * cells.nunique() > len(cells) > 2 * cells.str.contains(" ").sum():
                yield from zip(cells.tolist(), cells.index.tolist(), strict=True)


def _ids_of_maps(studies: list[AnyStudy]) -> Iterator[tuple[str, str | None]]:
    for id_map in {id(one): one for study in studies if (one := study._history.id_map)}.values():
        for table in id_map.tables:
            # Of the meanings of an id, the last stands. A current symbol is thus no other gene's alias.
            yield from (table.aliases | table.earlier | table.ids | table.symbols).items()
