"""Text that describes the genes, such as their symbols: from the studies' own columns, or from a file."""

from collections.abc import Iterable

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import column_names
from crossde.readers.cells import MISSING_NUMBERS, bare
from crossde.readers.ids.id_columns import IdColumn, RowNames
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source, one_table, read_tables
from crossde.readers.table import RowTable
from crossde.studies.matching.id_spelling import spelling_key

_MOST_COLUMNS = 12


def of_columns(names: RowNames | None, ids: IdColumn) -> pd.DataFrame | None:
    """A file's annotations, by gene id.

    Positions, which featureCounts gives for every exon, and row numbers are of no use in a list.
    """
    columns = [
        column
        for column in (names.columns if names else ())
        if column is not ids
        and len(column.distinct) > 1
        and not column.holds_row_numbers
        and not column_names.POSITION.fullmatch(bare(column.name))
        and not column.cells.equals(ids.cells)
    ]
    return _by_gene(columns[:_MOST_COLUMNS], ids.cells) if columns else None


def _by_gene(columns: list[IdColumn], ids: pd.Series) -> pd.DataFrame:
    """The columns as a table by gene id. The rows of a repeated id are joined."""
    table = pd.DataFrame({column.name or "row_name": column.cells.to_numpy() for column in columns}, ids.to_numpy())
    table = table.map(lambda cell: "" if cell in ("NA", "na", "NaN") or cell in MISSING_NUMBERS - {"nan"} else cell)
    for name in table.columns[table.columns.map(bare) == "chr"]:
        table[name] = table[name].map(lambda cell: ";".join(dict.fromkeys(cell.split(";"))))
    is_repeated = table.index.duplicated(keep=False)
    joined = table[is_repeated].groupby(level=0).agg(lambda cells: "; ".join(sorted(set(cells) - {""})[:10]))
    return pd.concat([table[~is_repeated], joined])


def of_file(source: Source, genes: pd.Index, options: ReadOptions) -> pd.DataFrame:
    """A file's annotations for those of ``genes`` that it lists, in whichever column and spelling."""
    table = one_table(read_tables(source, options.for_side_file), lambda _: True, "Keep the annotation alone.")
    if isinstance(table, RowTable):
        table.may_be_ragged = True
    text = table.text(range(min(len(table.names), 3 * _MOST_COLUMNS)))
    columns = [IdColumn(name, index, text.iloc[:, index]) for index, name in enumerate(text.columns)]
    keys = genes.map(spelling_key)
    wanted = set(keys)
    listed = [0 if one.counts_up else len(wanted.intersection(map(spelling_key, one.distinct))) for one in columns]
    ids = columns[listed.index(max(listed))]
    others = [column for column in columns if column is not ids and column.distinct and not column.counts_up]
    if not max(listed) or not others:
        raise InputError(
            f"{table.origin} describes none of the genes, such as {some(genes[:3])}. An annotation needs a column of "
            "those ids, and others beside it."
        )
    described = _by_gene(others, ids.cells.map(spelling_key))
    return described.reindex(keys).set_axis(genes).dropna(how="all")


def combined(tables: Iterable[pd.DataFrame | None], genes: pd.Index) -> pd.DataFrame:
    """Each column from the first table that has something for the gene; the symbols go first."""
    columns: dict[str, pd.Series] = {}
    for table in tables:
        for name, cells in () if table is None else table.reindex(genes).fillna("").items():
            columns[name] = columns[name].where(columns[name] != "", cells) if name in columns else cells
    kept = [name for name, cells in columns.items() if (cells != "").any() and (cells != genes).any()]
    kept.sort(key=lambda name: not column_names.SYMBOL.fullmatch(bare(name)))
    return pd.DataFrame({name: columns[name].astype(str) for name in kept}, genes)
