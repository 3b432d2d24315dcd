"""Labelled samples for ``classify``, and new ones for ``predict``, from files or tables."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.reading import labels_of, one_row_per_gene, sheet_beside
from crossde.tables import MISSING, column_position, numeric_column, read_matrix, read_text_table

Source = pd.DataFrame | str | PathLike[str]


class Labelled(NamedTuple):
    values: pd.DataFrame  # samples × genes
    labels: pd.Series
    notices: list[str]


def read_labelled(data: Source, label: str, samples: str | PathLike[str] | None) -> Labelled:
    notices: list[str] = []
    if isinstance(data, pd.DataFrame):
        return _from_table(data, label, "The table")
    path = Path(data)
    table = read_text_table(path)
    if samples is None and label.casefold() in table.columns.str.casefold():
        return _from_table(_with_ids(table, label), label, path)
    expression = read_matrix(path)
    labels = labels_of(Path(samples) if samples else sheet_beside(path), label, path, expression.columns, notices)
    return Labelled(one_row_per_gene(expression[labels.index], notices).T, labels, notices)


def _with_ids(table: pd.DataFrame, label: str = "") -> pd.DataFrame:
    first = table.iloc[:, 0]
    has_ids = table.columns[0] != label and pd.to_numeric(first, errors="coerce").isna().any()
    return table.iloc[:, 1:].set_axis(first) if has_ids else table.set_axis(range(1, len(table) + 1))


def _numbers(table: pd.DataFrame, origin: object) -> pd.DataFrame:
    if table.columns.has_duplicates:
        raise InputError(f"{origin}: the columns {some(table.columns[table.columns.duplicated()])} are repeated.")
    try:
        values = table.to_numpy(float, na_value=np.nan)
    except ValueError:
        values = np.column_stack([numeric_column(table[[name]], name, origin) for name in table])
    return pd.DataFrame(values, table.index.astype(str), table.columns.astype(str))


def _from_table(table: pd.DataFrame, label: str, origin: object) -> Labelled:
    column = table.columns[column_position(table, label, origin)]
    labels = table[column].astype(str).str.strip().set_axis(table.index.astype(str))
    known = (table[column].notna().to_numpy()) & ~labels.str.lower().isin(MISSING).to_numpy()
    notices = [f"Left out {counted((~known).sum(), 'sample')} without a label."] * (not known.all())
    return Labelled(_numbers(table.drop(columns=column), origin)[known], labels[known], notices)


def read_new(data: Source, genes: pd.Index) -> tuple[pd.DataFrame, list[str]]:
    """Samples × those of ``genes`` that are present."""
    table = data if isinstance(data, pd.DataFrame) else _with_ids(read_text_table(Path(data)))
    if not table.columns.astype(str).isin(genes).any():
        table = (data if isinstance(data, pd.DataFrame) else read_matrix(Path(data))).T
    return _numbers(table.loc[:, table.columns.astype(str).isin(genes)], data), []
