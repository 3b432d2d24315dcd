"""A table with a row per test, for ``crossde fdr``."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.readers.cells import bare, is_missing, is_number, is_total
from crossde.readers.header import has_column
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_columns import NAMES
from crossde.readers.sources import Source, named_table, one_table, read_tables
from crossde.readers.table import FrameTable, Table

_LEVEL = re.compile("|".join(NAMES["level"]))


class Statistics(NamedTuple):
    origin: str
    cells: pd.DataFrame  # to be written back beside the results
    columns: dict[str, np.ndarray]
    notices: list[str]
    level: pd.Series | None = None  # each row's mean expression, if a column has it


def read_statistics(source: Source, names: Sequence[str], options: ReadOptions) -> Statistics:
    is_header = has_column(names[0])
    if isinstance(source, pd.DataFrame):
        table: Table = FrameTable.of(source.reset_index(drop=True), origin="The table", read_as="")
    else:
        table = one_table(
            named_table(read_tables(source, options, is_header), options.part), lambda t: is_header(t.names)
        )
    positions = [table.position(name) for name in names]
    values = table.numbers(positions, bounds=True)
    cells = source if isinstance(source, pd.DataFrame) else _cells(table, positions, values)
    if len(cells) > 1 and is_total(str(cells.iat[-1, 0])):
        table.notices.append(f"The last row, {cells.iat[-1, 0]!r}, is no test.")
        values[-1] = np.nan
    levels = [index for index, name in enumerate(cells.columns) if _LEVEL.fullmatch(bare(str(name)))]
    level = pd.to_numeric(cells.iloc[:, levels[0]], errors="coerce") if levels else None
    return Statistics(table.origin, cells, dict(zip(names, values.T, strict=True)), table.notices, level)


def _cells(table: Table, positions: list[int], values: np.ndarray) -> pd.DataFrame:
    """The cells as written, but for numbers that a CSV file with decimal points could not hold that way."""
    cells = table.text()
    for index in range(cells.shape[1]):
        column = cells.iloc[:, index]
        if index in positions:
            numbers = values[:, positions.index(index)]
            is_same = np.isclose(pd.to_numeric(column, errors="coerce"), numbers, rtol=1e-9, atol=0)
            is_plain = is_same | column.isin(["", "NA"])
            if not is_plain.all():
                rewritten = ["" if np.isnan(number) else repr(number) for number in numbers.tolist()]
                cells.isetitem(index, column.where(is_plain, rewritten))
        elif not table.is_text(index) and all(is_number(cell) or is_missing(cell) for cell in table.preview[index]):
            is_numeric = column.str.fullmatch(r"[-+−]?\d*[.,]?\d+([eE][-+−]?\d+)?")
            plain = column.str.replace("−", "-").str.replace(",", "." if table.decimal == "," else ",")
            cells.isetitem(index, plain.where(is_numeric, column))
    return cells
