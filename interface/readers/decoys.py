"""Rows that a table marks as no real genes: a search's reversed sequences and contaminants, and a kit's controls."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare, is_among

_FIRST_MARKERS = ("reverse", "potentialcontaminant", "contaminant", "onlyidentifiedbysite")
MARKER_COLUMNS = (*_FIRST_MARKERS, "decoy", "isdecoy", "iscontaminant", "controltype")
_MARKS = ("+", "TRUE", "True", "true")
# MaxQuant's, then those of FragPipe's and other search databases. A gene such as rev_erb must not match.
_PREFIX = r"(?:REV__|CON__|contam_|(?:rev|REV|decoy|DECOY|Cont)_(?:sp\||tr\||contam_|[A-Z]\d[A-Z\d]{3}\d))"
# A group that also holds a real protein is that protein.
_ONLY_DECOYS = re.compile(rf"{_PREFIX}[^;]*(?:; ?{_PREFIX}[^;]*)*")
_PROTEIN_COLUMN = re.compile(r"|id|index|accession|(majority|leading)?protein(s|ids?|groups?|accessions?)?")
_KIND_COLUMN = re.compile(r".*(class(name)?|types?)|status")
_CONTROL = re.compile(r"spikeins?|ercc|(inc|ext|amp|det)ctrl|(negative|positive|hybridi[sz]ation)control.*")
# These mean a control only beside "Endogenous", or under a heading that is about the probes.
_PROBE_CLASS = re.compile(r"positive|negative|pos|neg|ligation|binding|purification")
_PROBE_COLUMNS = ("codeclass", "controltype")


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


def marked_controls(
    columns: Iterable[tuple[str, pd.Series]], ids: pd.Series, include: Sequence[str], notices: list[str]
) -> np.ndarray:
    """Which rows a column such as Code Class marks as spiked controls."""
    found = np.zeros(len(ids), bool)
    for name, cells in ((name, cells) for name, cells in columns if _KIND_COLUMN.fullmatch(bare(name))):
        kinds = {cell: bare(cell) for cell in cells.unique()}
        of_probes = bare(name) in _PROBE_COLUMNS or any(kind.startswith("endogenous") for kind in kinds.values())
        marks = [
            cell
            for cell, kind in kinds.items()
            if _CONTROL.fullmatch(kind)
            or (of_probes and _PROBE_CLASS.fullmatch(kind))
            or (bare(name), kind) == ("controltype", "1")
        ]
        marked = cells.isin(marks).to_numpy() & ~found
        marked[marked] = [not is_among(one, include) for one in ids[marked]]
        if marked.any() and not marked.all():
            said = f"Left out {counted(marked.sum(), 'row')} that {name!r} marks as controls: {some(ids[marked])}"
            notices.append(Notice(f"{said}; --include NAME keeps one.", "controls", name, since=4))
            found |= marked
    return found


def _have_prefix(cells: pd.Series) -> np.ndarray:
    return np.array([_ONLY_DECOYS.fullmatch(cell) is not None for cell in cells], bool)
