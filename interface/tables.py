"""Delimited text in and out."""

import csv
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from crossde.errors import InputError, some

TABLE_SUFFIXES = tuple(kind + zipped for kind in (".csv", ".tsv", ".txt") for zipped in ("", ".gz"))
MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})

# A spreadsheet would run a cell that starts like a formula. The apostrophe that prevents it is escaped too.
_NEEDS_ESCAPE = re.compile(r"^(?=\s*[=+\-@]|['\t\r\n])")
_NUMBER = re.compile(r" *[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf) *", re.IGNORECASE)


def table_name(path: Path) -> str:
    """The file's name without its table and compression suffixes."""
    suffix = next((suffix for suffix in TABLE_SUFFIXES if path.name.lower().endswith(suffix)), path.suffix)
    return path.name[: len(path.name) - len(suffix)]


def read_rows(path: Path, keep_empty: bool = False) -> Iterator[tuple[int, list[str]]]:
    """Each row, as long as the header, with its line number. ``keep_empty`` keeps empty ones between rows."""
    width, empty_lines = None, list[int]()
    try:
        with _open_text(path) as file:
            first = next((line for line in file if line.strip()), "")
            file.seek(0)
            reader = csv.reader(file, delimiter=max(",\t;", key=first.count), strict=True)
            for row in reader:
                if not any(cell.strip() for cell in row):
                    empty_lines += [reader.line_num] * (keep_empty and width is not None)
                    continue
                width = width or len(row)
                if len(row) != width:
                    raise InputError(
                        f"{path}, line {reader.line_num}: {len(row)} cells, but the header has {width}. "
                        "Give every column a name, the ids' column too, and write NA for a missing value."
                    )
                yield from ((line, [""] * width) for line in empty_lines)
                empty_lines.clear()
                yield reader.line_num, row
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV with the encoding UTF-8.") from None
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotation marks.") from None
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file ({error}). Copy or download it again.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if width is None:
        raise InputError(f"{path} is empty. It needs a header row and rows of data.")


def _open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    if zipped:
        return gzip.open(path, "rt", encoding="utf-8-sig", newline="")
    return path.open(encoding="utf-8-sig", newline="")


def read_text_table(path: Path, verbatim: bool = False) -> pd.DataFrame:
    """Every cell as text. Unless ``verbatim``, outer spaces go, and so do empty rows."""
    rows = [row if verbatim else [cell.strip() for cell in row] for _, row in read_rows(path, keep_empty=verbatim)]
    return pd.DataFrame(rows[1:], columns=rows[0], dtype=object)


def column_position(table: pd.DataFrame, name: str, origin: object) -> int:
    """By its exact name, or else whatever its letter case and outer spaces."""
    names = [str(column) for column in table.columns]
    loosely = [index for index, column in enumerate(names) if column.strip().casefold() == str(name).strip().casefold()]
    matching = [index for index in loosely if names[index] == name] or loosely
    if len(matching) != 1:
        raise InputError(
            f"{origin} has {'several columns' if matching else 'no column'} named {name!r}. "
            f"Name one of its columns, which are {some(names, 12)}."
        )
    return matching[0]


def numeric_column(table: pd.DataFrame, name: str, origin: object) -> np.ndarray:
    cells = table.iloc[:, column_position(table, name, origin)]
    try:
        return cells.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        rows = enumerate(cells.where(cells.notna(), ""), start=1)
        return np.array([_number(str(cell), name, origin, f"row {row}") for row, cell in rows])


def read_matrix(path: Path) -> pd.DataFrame:
    """Numbers under a header, with text ids in the first column."""
    rows = read_rows(path)
    columns = [cell.strip() for cell in next(rows)[1][1:]]
    ids, values = [], []
    for line, row in rows:
        ids.append(row[0].strip())
        try:
            values.append(np.array(row[1:], float))
        except ValueError:
            cells = zip(row[1:], columns, strict=True)
            values.append(np.array([_number(*cell, path, f"line {line}") for cell in cells]))
    if not ids or not columns:
        raise InputError(
            f"{path} holds no values. It needs ids in its first column and a column per sample, "
            "separated by commas, tabs or semicolons."
        )
    return pd.DataFrame(np.stack(values), ids, columns)


def _number(cell: str, column: str, origin: object, place: str) -> float:
    if cell.strip().lower() in MISSING:
        return np.nan
    try:
        return float(cell)
    except ValueError:
        raise InputError(
            f"{origin}, {place}, column {column!r}: {cell!r} is not a number. Write numbers with a decimal "
            "point and NA for a missing value, or leave this column out."
        ) from None


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, which ``read_csv`` removes."""
    table = table.set_axis([_escaped(name) for name in table.columns], axis=1)
    for index, kind in enumerate(table.dtypes):
        if kind.kind == "O":
            table.isetitem(index, table.iloc[:, index].map(_escaped))
    table.to_csv(path, index=False, lineterminator="\r\n")


def _escaped(cell: object) -> object:
    is_risky = isinstance(cell, str) and _NEEDS_ESCAPE.match(cell) and not _NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def read_csv(path: Path, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """The inverse of ``write_csv``: ids such as NA and 0123 stay as they are, and floats come back to the last bit."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)

    def restored(name: str) -> pd.Series:
        if name in text_columns:
            return table[name].str.removeprefix("'")
        cells = table[name].replace("", "nan").astype(object)
        return cells.astype(int if table[name].str.isdigit().all() else float)

    return pd.DataFrame({name: restored(name) for name in table})
