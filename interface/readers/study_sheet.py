"""A sheet of studies: a row for each, with columns such as the tissue."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers.cells import NumberReader, Typed, bare, decimal_mark, is_number, loose
from crossde.readers.files import File
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import label_key
from crossde.readers.sources import Source, is_path, one_table, read_tables, suffix_of, table_name
from crossde.readers.table import RowTable, Table, as_text

_HEADING = re.compile(r"stud(y|ies)(name|id)?")


@dataclass(frozen=True, eq=False)
class StudySheet:
    origin: str
    cells: pd.DataFrame  # text with decimal points, and "" for a blank
    notices: tuple[str, ...] = ()
    file: dict[str, str] | None = None  # its name, path and sha256, unless it was in memory

    @classmethod
    def read(cls, source: Source, options: ReadOptions) -> "StudySheet":
        if not is_path(source) and not isinstance(source, pd.DataFrame):
            raise InputError(f"study_sheet must be a path or a pandas DataFrame, not a {type(source).__name__}.")
        tables = read_tables(source, options.for_side_file, _has_heading)
        table = one_table(tables, lambda one: _has_heading(one.names), "Keep the sheet of studies alone.")
        origin = table.origin if is_path(source) else "The sheet of studies"
        cells = _with_decimal_points(_cells(table), table.delimiter)
        is_empty = ~(cells != "").any().to_numpy()
        cells = cells.loc[(cells != "").any(axis=1), ~(is_empty & (cells.columns == ""))]
        if repeated := [name for name, count in Counter(map(loose, cells.columns)).items() if name and count > 1]:
            raise InputError(f"{origin} has several columns named {some(repeated)}. Rename or remove all but one.")
        return cls(origin, cells, tuple(table.notices), _file_record(Path(source)) if is_path(source) else None)

    def name_column(self, names: Collection[str]) -> int:
        """The place of the column that names the most of these studies. One headed "study" goes first."""
        found = [sum(map(bool, rows_of(names, list(column)).values())) for _, column in self.cells.items()]
        if not any(found):
            headed = [column for name, column in self.cells.items() if _has_heading([str(name)])]
            has = (
                f"Its studies are {some(headed[0]) or 'none'}" if headed else f"Its columns are {some(self.cells, 12)}"
            )
            raise InputError(
                f"{self.origin} names none of the studies, which are {some(names)}. {has}. Give it a column 'study' "
                "that holds their names."
            )
        return max(range(len(found)), key=lambda at: (found[at] and _has_heading([self.cells.columns[at]]), found[at]))


def rows_of(names: Collection[str], cells: Sequence[str]) -> dict[str, list[int]]:
    """The rows that name each study. A row goes to the one study whose name it spells most closely."""
    keys: list[Callable[[str], str]] = [str, loose, _without_suffix, lambda name: bare(_without_suffix(name))]
    found: dict[str, list[int]] = {name: [] for name in names}
    left = {row: cell for row, cell in enumerate(cells) if cell}
    for key in keys:
        by_key = {key(name): name for name in found}
        counts = Counter(map(key, found))
        for row, cell in list(left.items()):
            # Without its punctuation, day1.5 would pass for day15. So that rule serves only a study without a row.
            if counts[own := key(cell)] == 1 and own and not (key is keys[-1] and found[by_key[own]]):
                found[by_key[own]].append(row)
                del left[row]
    return found


def lists_studies(table: Table, names: Collection[str]) -> bool:
    """Whether a table is a sheet of these studies. A sample sheet can name them too, but each on several rows."""
    for name, cells in zip(table.names, table.preview, strict=True):
        if _has_heading([name]) and (rows := list(filter(None, rows_of(names, cells).values()))):
            return sum(map(len, rows)) < 2 * len(rows) and 2 * len(set(cells)) > len(cells)
    return False


def _has_heading(cells: Sequence[str]) -> bool:
    return any(_HEADING.fullmatch(bare(cell)) for cell in cells if "stud" in cell.lower())


def _without_suffix(name: str) -> str:
    path = Path(name.replace("\\", "/"))
    return loose(table_name(path) if suffix_of(path) else name.rstrip("/"))


def _cells(table: Table) -> pd.DataFrame:
    if isinstance(table, RowTable):
        table.may_be_ragged = True  # a blank is often left off the end of its row
    return table.text().map(lambda cell: cell if label_key(cell) else "").astype(object)


def _with_decimal_points(cells: pd.DataFrame, delimiter: str | None) -> pd.DataFrame:
    """The whole sheet shows its decimal mark better than one column. What stays in doubt is left as written."""

    def rewritten(cell: str) -> str:
        with suppress(InputError):
            if is_number(cell) and not isinstance(cell, Typed) and re.search("[.,]", cell):
                return as_text(NumberReader(",", [""], "").row(0, [cell])[0])
        return cell

    with suppress(InputError):
        if decimal_mark([(0, list(filter(is_number, cells.to_numpy().ravel())))], delimiter, "") == ",":
            cells = cells.map(rewritten)
    return cells.map(lambda cell: f"{cell}").astype(object)


def _file_record(path: Path) -> dict[str, str]:
    member = File.at(path).member
    with (path := (member[0] if member else path).resolve()).open("rb") as file:
        return {"name": path.name, "path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}
