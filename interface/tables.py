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

from crossde.errors import InputError

TABLE_SUFFIXES = tuple(kind + zipped for kind in (".csv", ".tsv", ".txt") for zipped in ("", ".gz"))
MISSING = frozenset({"", "na", "nan", "n/a", "#n/a", "null"})

# A spreadsheet would run a cell that starts like a formula. The apostrophe that prevents it is escaped too.
_NEEDS_ESCAPE = re.compile(r"^(?=\s*[=+\-@]|['\t\r\n])")


def table_name(path: Path) -> str:
    """The file's name without its table and compression suffixes."""
    suffix = next((suffix for suffix in TABLE_SUFFIXES if path.name.lower().endswith(suffix)), path.suffix)
    return path.name[: len(path.name) - len(suffix)]


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line number. All have the length of the first, which is the header."""
    width = None
    try:
        with _open_text(path) as file:
            first = next((line for line in file if line.strip()), "")
            file.seek(0)
            reader = csv.reader(file, delimiter=max(",\t;", key=first.count), strict=True)
            for row in reader:
                if not any(cell.strip() for cell in row):
                    continue
                width = width or len(row)
                if len(row) != width:
                    raise InputError(
                        f"{path}, line {reader.line_num}: {len(row)} cells, but the header has {width}. "
                        "Give every column a name, the ids' column too, and write NA for a missing value."
                    )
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


def read_text_table(path: Path) -> pd.DataFrame:
    header, *rows = ([cell.strip() for cell in row] for _, row in read_rows(path))
    return pd.DataFrame(rows, columns=header, dtype=object)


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
            values.append(np.array([_number(*cell, path, line) for cell in zip(row[1:], columns, strict=True)]))
    if not ids or not columns:
        raise InputError(
            f"{path} holds no values. It needs ids in its first column and a column per sample, "
            "separated by commas, tabs or semicolons."
        )
    return pd.DataFrame(np.stack(values), ids, columns)


def _number(cell: str, column: str, path: Path, line: int) -> float:
    if cell.strip().lower() in MISSING:
        return np.nan
    try:
        return float(cell)
    except ValueError:
        raise InputError(
            f"{path}, line {line}, column {column!r}: {cell!r} is not a number. Write numbers with a decimal "
            "point and NA for a missing value, and remove columns that are not samples."
        ) from None


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, which ``read_csv`` removes."""
    text = {
        name: table[name].str.replace(_NEEDS_ESCAPE, "'", regex=True) for name in table if table[name].dtype.kind == "O"
    }
    table.assign(**text).to_csv(path, index=False, lineterminator="\r\n")


def read_csv(path: Path, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """Only a blank in a numeric column is missing, so that ids such as NA and 0123 stay as they are."""
    numeric = [name for name in pd.read_csv(path, nrows=0) if name not in text_columns]
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(text_columns, str),
        keep_default_na=False,
        na_values={name: [""] for name in numeric},
        float_precision="round_trip",
    )
    return table.assign(**{name: table[name].str.removeprefix("'") for name in text_columns})
