"""Tables for other programs: CSV files in which text stays text, and ArviZ's groups."""

import io
import re
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from crossde.inference.diagnostics import import_arviz

# A spreadsheet would run a cell that starts like a formula. The apostrophe that prevents it is escaped too.
_NEEDS_ESCAPE = re.compile(r"^(?=\s*[=+\-@]|['\t\r\n])")
_NUMBER = re.compile(r" *[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf) *", re.IGNORECASE)
_NEEDS_QUOTES = re.compile(r'[,"\r\n]')
_EMPTY = '""'  # a line of one empty cell, which would otherwise be skipped as blank
_BLOCK_CELLS = 2**20


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe, which ``read_csv`` removes."""
    rows = max(1, _BLOCK_CELLS // max(table.shape[1], 1))
    with path.open("wb") as file:
        file.write(_lines([pa.array([_quoted(_escaped(str(name)))]) for name in table.columns]))
        for start in range(0, len(table), rows):
            file.write(_lines([_cells(column) for _, column in table.iloc[start : start + rows].items()]))


def _cells(column: pd.Series) -> pa.Array:
    """The column as it is written. Arrow finds the shortest exact digits of a float five times as fast as Python."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "f":
        text = pc.cast(pa.array(column.to_numpy(), from_pandas=True), pa.string())
        is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(text, "-"))
        return pc.if_else(is_whole, pc.binary_join_element_wise(text, ".0", ""), text).fill_null("")
    written = cache(lambda text: _quoted(_escaped(text)))
    cells = column.astype(object).where(column.notna(), "").tolist()
    return pa.array([written(str(cell)) for cell in cells], pa.string())


def _lines(columns: list[pa.Array]) -> bytes:
    lines = pc.binary_join_element_wise(*columns, ",").to_pylist()
    return "".join(f"{line or _EMPTY}\r\n" for line in lines).encode()


def _quoted(cell: str) -> str:
    return '"{}"'.format(cell.replace('"', '""')) if _NEEDS_QUOTES.search(cell) else cell


def _escaped(cell: str) -> str:
    return f"'{cell}" if _NEEDS_ESCAPE.match(cell) and not _NUMBER.fullmatch(cell) else cell


def read_csv(path: Path, text_columns: tuple[str, ...]) -> pd.DataFrame:
    """The inverse of ``write_csv``: ids such as NA and 0123 stay as they are, and floats come back to the last bit."""
    content = path.read_bytes()
    if not content.endswith(b"\n"):
        raise ValueError("its last line has no end, so it may have been cut short")
    table = pd.read_csv(io.BytesIO(content), dtype=str, keep_default_na=False)
    table.columns = table.columns.str.removeprefix("'")

    def restored(name: str) -> pd.Series:
        if name in text_columns:
            return table[name].str.removeprefix("'")
        if len(table) and table[name].str.upper().isin(["TRUE", "FALSE"]).all():
            return table[name].str.upper() == "TRUE"
        cells = table[name].replace("", "nan").astype(object)
        return cells.astype(int if table[name].str.isdigit().all() else float)

    return pd.DataFrame({name: restored(name) for name in table})


def to_arviz(groups: Mapping[str, Any]) -> Any:
    """An ``InferenceData`` under ArviZ 0.x, which rejects a ``DataTree``; and a ``DataTree`` under 1.x."""
    from xarray import DataTree  # a command that writes only CSV need not wait for it

    arviz, copies = import_arviz(), {name: group.copy() for name, group in groups.items()}
    return arviz.InferenceData(**copies) if arviz.__version__.startswith("0.") else DataTree.from_dict(copies)
