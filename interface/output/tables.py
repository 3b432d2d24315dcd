"""The CSV files that crossde writes, in which text stays text."""

import re
from pathlib import Path

import pandas as pd

# A spreadsheet would run a cell that starts like a formula. The apostrophe that prevents it is escaped too.
_NEEDS_ESCAPE = re.compile(r"^(?=\s*[=+\-@]|['\t\r\n])")
_NUMBER = re.compile(r" *[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf) *", re.IGNORECASE)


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

    table.columns = table.columns.str.removeprefix("'")

    def restored(name: str) -> pd.Series:
        if name in text_columns:
            return table[name].str.removeprefix("'")
        if len(table) and table[name].str.upper().isin(["TRUE", "FALSE"]).all():
            return table[name].str.upper() == "TRUE"
        cells = table[name].replace("", "nan").astype(object)
        return cells.astype(int if table[name].str.isdigit().all() else float)

    return pd.DataFrame({name: restored(name) for name in table})
