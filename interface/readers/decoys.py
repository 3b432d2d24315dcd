"""Rows that a proteomics search adds to the real proteins: reversed sequences, and known contaminants."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare

_FIRST_MARKERS = ("reverse", "potentialcontaminant", "contaminant", "onlyidentifiedbysite")
MARKER_COLUMNS = (*_FIRST_MARKERS, "decoy", "isdecoy", "iscontaminant")
_MARKS = ("+", "TRUE", "True", "true")
# MaxQuant's, then those of FragPipe's and other search databases. A gene such as rev_erb must not match.
_PREFIX = r"(?:REV__|CON__|contam_|(?:rev|REV|decoy|DECOY|Cont)_(?:sp\||tr\||contam_|[A-Z]\d[A-Z\d]{3}\d))"
# A group that also holds a real protein is that protein.
_ONLY_DECOYS = re.compile(rf"{_PREFIX}[^;]*(?:; ?{_PREFIX}[^;]*)*")
_PROTEIN_COLUMN = re.compile(r"|id|index|accession|(majority|leading)?protein(s|ids?|groups?|accessions?)?")


def decoy_rows(
    columns: Iterable[tuple[str, pd.Series]], rows: int, notices: list[str], only_by_plus: bool = False
) -> np.ndarray:
    """Which rows to leave out, by the names and cells of a table's columns of text.

    ``only_by_plus`` is for new samples of a classifier, which may have been trained on the other rows.
    """
    found, others = np.zeros(rows, bool), []
    for name, cells in columns:
        if bare(name) in _FIRST_MARKERS and (marked := (cells == "+").to_numpy()).any():
            notices.append(f"Left out {counted(marked.sum(), 'row')} marked as {name!r}.")
            found |= marked
        others.append((name, cells))
    for name, cells in () if only_by_plus else others:
        if bare(name) in MARKER_COLUMNS and (marked := cells.isin(_MARKS).to_numpy() & ~found).any():
            said = f"Left out {counted(marked.sum(), 'row')} marked as {name!r}."
            notices.append(Notice(said, "marked", name, since=3))
            found |= marked
        elif _PROTEIN_COLUMN.fullmatch(bare(name)) and (marked := _have_prefix(cells) & ~found).any():
            count = counted(marked.sum(), "row")
            said = f"Left out {count} of decoys or contaminants: {some(cells[marked], 3)}."
            notices.append(Notice(said, "decoys", since=3))
            found |= marked
    return found


def _have_prefix(cells: pd.Series) -> np.ndarray:
    return np.array([_ONLY_DECOYS.fullmatch(cell) is not None for cell in cells], bool)
