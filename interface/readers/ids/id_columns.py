"""What a gene id says about itself, and which column holds the ids of a table's rows."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from crossde.readers import column_names
from crossde.readers.cells import MISSING_NUMBERS, bare

_PLACE = re.compile(rf"chr|{column_names.POSITION.pattern}")
_LARGEST_ROW_NUMBER = 100_000  # numeric ids, such as Entrez's, run far higher
SYMBOLS, NUMBERS = "symbols", "numbers, such as Entrez ids"
# In other ids, such as the clone-based AC012345.1, the suffix tells genes apart.
_VERSIONED = re.compile(r"(ENS[A-Z]*\d{6,}|[NXYW][MRP]_\d+|uc\d{3}[a-z]{3})\.\d+(_\d+)?", re.IGNORECASE)
_PROTEIN = r"[OPQ]\d[A-Z\d]{3}\d|[A-NR-Z]\d(?:[A-Z][A-Z\d]{2}\d){1,2}"
_ISOFORM = re.compile(rf"({_PROTEIN})[-.](\d{{1,3}}|PRO_\d+)")
_KINDS = {
    "Ensembl ids": r"ENS[A-Z]*\d{3}.*",
    NUMBERS: r"\d+(\.0)?",
    "probes": r".*_(at|st)|ILMN_\d+|A_\d+_P\d+|cg\d{8}",
    "RefSeq ids": r"[NX][MRP]_\d+.*",
    "HGNC or MGI ids": r"(HGNC|MGI):\d+",
    "UniProt accessions": rf"({_PROTEIN})([-;].*)?",
    SYMBOLS: r".*",
}
# As Ensembl, RefSeq, UCSC, FlyBase, TAIR, StringTie and Trinity name them.
_TRANSCRIPT = re.compile(
    r"ENS[A-Z]*T\d{6}|[NX][MR]_\d|uc\d{3}[a-z]{3}|FBtr\d|AT[1-5CM]G\d{5}\.\d|M?STRG\.\d+\.\d|TRINITY_.*_i\d"
)


def without_version(gene: str) -> str:
    return found[1] if "." in gene and (found := _VERSIONED.fullmatch(gene)) else gene


def without_isoform(protein: str) -> str:
    return found[1] if (found := _ISOFORM.fullmatch(protein)) else protein


def kind_of(genes: pd.Index) -> str:
    """The commonest kind among these ids, in words."""
    judged = _judged(genes)
    kinds = Counter(
        next(kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, gene, re.S)) for gene in judged
    )
    kind = kinds.most_common(1)[0][0] if kinds else "no ids"
    if kind == "Ensembl ids":
        prefixes = Counter(re.split(r"\d", gene)[0] for gene in judged)
        return f"{kind} in {prefixes.most_common(1)[0][0]}"
    return kind


def are_transcripts(ids: pd.Index) -> bool:
    judged = _judged(ids)
    return 2 * sum(bool(_TRANSCRIPT.match(one)) for one in judged) > len(judged)


def _judged(ids: pd.Index) -> pd.Index:
    return ids[:: max(1, len(ids) // 200)]


@dataclass(frozen=True, eq=False)
class IdColumn:
    """A column that holds no values, as text."""

    name: str
    position: int
    cells: pd.Series

    @property
    def title(self) -> str:
        return repr(self.name) if self.name else "the row names"

    @cached_property
    def distinct(self) -> set[str]:
        return {cell for cell in set(self.cells) if cell.lower() not in MISSING_NUMBERS}

    @cached_property
    def counts_up(self) -> bool:
        if len(self.cells) <= 2 or self.cells.iloc[0] not in ("0", "1"):
            return False
        return self.cells.tolist() == [str(int(self.cells.iloc[0]) + row) for row in range(len(self.cells))]

    @cached_property
    def holds_row_numbers(self) -> bool:
        """Whether the cells are row numbers.

        Filtering and sorting leave those with gaps and out of order, so their name and size count too.
        """
        if self.counts_up:
            return True
        is_unnamed = column_names.ROW_NUMBER.fullmatch(bare(self.name)) or bare(self.name) == "id"
        if not is_unnamed or not all(cell.isdecimal() and len(cell) < 10 for cell in self.cells):
            return False
        return max(map(int, self.cells), default=0) < max(_LARGEST_ROW_NUMBER, 3 * len(self.cells))

    @property
    def has_id_name(self) -> bool:
        return has_id_name(self.name, self.position) or bool(column_names.OTHER_ID.fullmatch(bare(self.name)))


def has_id_name(name: str, position: int) -> bool:
    """Whether a column is named like one of ids. R and pandas write row names as a first column without a name."""
    return bool(column_names.ID.fullmatch(bare(name))) if bare(name) else position == 0


Rule = Callable[[IdColumn, list[IdColumn]], bool]


def _holds_no_row_numbers(column: IdColumn, _: list[IdColumn]) -> bool:
    return not column.holds_row_numbers


def _is_no_description(column: IdColumn, _: list[IdColumn]) -> bool:
    return not any(kind.fullmatch(bare(column.name)) for kind in (column_names.POSITION, column_names.DESCRIPTION))


def _has_id_name(column: IdColumn, _: list[IdColumn]) -> bool:
    return column.has_id_name


def _is_nearly_complete(column: IdColumn, rivals: list[IdColumn]) -> bool:
    return len(column.distinct) >= 0.95 * max(len(rival.distinct) for rival in rivals)


def _has_usual_id_name(column: IdColumn, _: list[IdColumn]) -> bool:
    return (
        has_id_name(column.name, column.position)
        or bare(column.name) == "proteinids"
        or (column.position == 0 and column.has_id_name)
    )


def _lacks_annotation_name(column: IdColumn, _: list[IdColumn]) -> bool:
    return not column_names.ANNOTATION.fullmatch(bare(column.name))


# The most telling first. Each narrows the candidates, unless none would be left; of the rest the leftmost wins.
_RULES: tuple[Rule, ...] = (
    _holds_no_row_numbers,
    _is_no_description,
    _has_id_name,
    _is_nearly_complete,
    _has_usual_id_name,
    _lacks_annotation_name,
)


def likeliest(columns: list[IdColumn]) -> IdColumn | None:
    candidates = [
        column for column in columns if (column.cells != "").any() and not _PLACE.fullmatch(bare(column.name))
    ]
    for rule in _RULES:
        candidates = [column for column in candidates if rule(column, candidates)] or candidates
    return candidates[0] if candidates else None


@dataclass(frozen=True, eq=False)
class RowNames:
    """The columns that name and describe a table's rows."""

    columns: list[IdColumn]
    ids: IdColumn | None
    is_settled: bool = True  # by the user or the format, so that other files have no say
    is_guessed: bool = False  # neither the user nor the format names the column of ids

    @property
    def candidates(self) -> list[IdColumn]:
        """The columns that could serve as ids if they matched the other studies better, ``ids`` first."""
        if self.ids is None:
            return []
        others = [column for column in self.columns if column is not self.ids and not self.is_settled]
        varied = [column for column in others if len(column.distinct) >= 0.2 * len(column.cells)]
        return [self.ids, *(one for one in varied if not one.counts_up and _is_no_description(one, varied))]

    def of_rows(self, kept: np.ndarray) -> "RowNames":
        columns = [IdColumn(column.name, column.position, column.cells[kept]) for column in self.columns]
        return replace(self, columns=columns, ids=self.ids and columns[self.columns.index(self.ids)])
