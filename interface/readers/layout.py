"""From a table to genes × samples: which way it lies, and which columns are ids, annotations and values."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers import column_names
from crossde.readers.cells import bare, is_among, is_missing, is_number, is_total, trimmed
from crossde.readers.decoys import MARKER_COLUMNS, decoy_rows, marked_controls
from crossde.readers.ids.id_columns import IdColumn, RowNames, has_id_name, likeliest
from crossde.readers.options import ReadOptions
from crossde.readers.table import Table

_MOST_DESCRIBING = 40  # columns that are kept as text
_NUMBERING_NAME = re.compile(r".*(no|nr|num|number|id|index|order)")
_LEAST_NUMBERED_ROWS = 8


class Rows(NamedTuple):
    values: pd.DataFrame  # with the ids as written as index, or row numbers from 1
    names: RowNames


def _ignored(table: Table, options: ReadOptions) -> set[int]:
    """The positions of the ignored columns. A name that no column has may be a pattern, such as "Peptides *"."""
    return {
        index
        for name in options.ignore_columns
        for index in table.positions(name)
        or [at for at, column in enumerate(table.names) if "*" in name and is_among(column, [name])]
    }


def value_columns(table: Table, options: ReadOptions, known: Collection[str] = ()) -> list[int]:
    """The columns of measurements. One that is ``known`` by name is among them, whatever it holds."""
    ignored = _ignored(table, options) | set(table.positions(options.id_column) if options.id_column else ())
    own = None if table.annotations is None else set(map(trimmed, map(str, table.annotations.index)))

    def holds_values(index: int, name: str) -> bool:
        if own is not None:
            return index > 0 and name in own
        is_kept = index > 0 and is_among(name, options.include) and not table.is_text(index)
        return name in known or is_kept or _looks_like_values(table, index)

    return [index for index, name in enumerate(table.names) if index not in ignored and holds_values(index, name)]


def _looks_like_values(table: Table, index: int) -> bool:
    name = table.names[index]
    if column_names.ANNOTATION.fullmatch(bare(name)) or table.is_text(index):
        return False
    if not name:
        return index > 0 and not all(map(is_missing, table.preview[index]))
    if index == 0 and column_names.ROW_NUMBER.fullmatch(bare(name)):
        return False
    return not has_id_name(name, index)


def sample_columns(table: Table, options: ReadOptions, known: Collection[str] = ()) -> list[int]:
    """Where genes lie in rows: the columns of values, less the statistics and other quantities beside the samples."""
    columns = value_columns(table, options, known)
    if _starts_with_numeric_ids(table, columns, known):
        columns = columns[1:]
    if table.annotations is not None:
        return columns
    keys = {index: bare(table.names[index]) for index in columns}
    listed = {index for index in columns if table.names[index] in known}
    for quantity in (*column_names.QUANTITIES, re.compile("intensity|ibaq|tpm|[fr]pkm")):
        named = [index for index in columns if quantity.search(keys[index])]
        if len(named) > 1 and (listed <= set(named) if listed else quantity is column_names.QUANTITIES[0]):
            return named
    listed |= {index for index in columns if is_among(table.names[index], options.include)}
    return [index for index in columns if index in listed or not column_names.STATISTIC.fullmatch(keys[index])]


def _named_ids(table: Table, others: Sequence[int], options: ReadOptions) -> int | None:
    if options.id_column is None:
        return None
    found = table.positions(options.id_column)
    # With only one column to choose from, the option may be meant for another file.
    return found[0] if found else table.position(options.id_column) if len(others) > 1 else None


def _row_names(table: Table, text: pd.DataFrame, positions: list[int], ids: int | None) -> RowNames:
    """The columns that name the rows. The ids are in the one that the user or the format names, or the likeliest."""
    columns = [IdColumn(table.names[at], at, text.iloc[:, index]) for index, at in enumerate(positions)]
    is_settled = ids is not None
    if ids is None and table.annotations is not None and positions[:1] == [0] and columns[0].distinct:
        ids = 0
    chosen = likeliest(columns) if ids is None else columns[positions.index(ids)]
    return RowNames(columns, chosen, is_settled, is_guessed=ids is None)


def _describes(table: Table, index: int) -> bool:
    if column_names.OTHER_ID.fullmatch(name := bare(table.names[index])) or index == 0 or name in MARKER_COLUMNS:
        return True
    return not _looks_like_values(table, index) and not column_names.STATISTIC.fullmatch(name)


def as_written(
    table: Table,
    columns: Sequence[int],
    options: ReadOptions,
    ids: int | None = None,
    label: int | None = None,
    are_results: bool = False,
) -> Rows:
    """The values of ``columns``. Says which others are left out, unless they are the other columns of results."""
    taken, ignored = {*columns, label}, _ignored(table, options)
    others = [index for index in range(len(table.names)) if index not in taken]
    ids = _named_ids(table, others, options) if ids is None else ids
    describing = [index for index in others if index not in ignored and _describes(table, index)][:_MOST_DESCRIBING]
    positions = sorted({*describing, *(() if ids is None else (ids,))})
    values, text = table.numbers_and_text(columns, positions, are_results) if columns else (np.empty(0), None)
    if not values.size:
        fix = "It needs a header, and below it a column of ids and columns of numbers."
        if len(table.names) == 1:
            fix += " If it has those, name their separator with --delimiter."
        raise InputError(f"{table.origin} holds no values. {fix}")
    names = _row_names(table, text, positions, ids)
    kept = _rows_of_values(table, names, len(values), options)
    if not kept.all():
        values, names = values[kept], names.of_rows(kept)
    skipped = [
        table.names[index] or f"column {index + 1}"
        for index in others
        if (names.ids is None or index != names.ids.position)
        and (table.names[index] or any(map(str.strip, table.preview[index])))
    ]
    if skipped and not are_results:
        said = f"Left out {counted(len(skipped), 'column')} of annotation: {some(dict.fromkeys(skipped), 10)}."
        table.notices.append(Notice(said, "annotation"))
    index = names.ids.cells.tolist() if names.ids else [str(number + 1) for number in range(len(values))]
    headers = pd.Index([table.names[column] for column in columns], dtype=str)
    return Rows(pd.DataFrame(values, pd.Index(index, dtype=str), headers, copy=False), names)


def _rows_of_values(table: Table, names: RowNames, rows: int, options: ReadOptions) -> np.ndarray:
    kept = np.ones(rows, bool)
    if rows > 1 and names.ids and is_total(last := names.ids.cells.iloc[-1]):
        table.notices.append(f"Left out the last row, {last!r}.")
        kept[-1] = False
    if options.keeps_non_genes:
        return kept
    texts = [(column.name, column.cells) for column in names.columns]
    if rows > 1 and names.ids and not last and (totals := [cells for _, cells in texts if is_total(cells.iloc[-1])]):
        table.notices.append(Notice(f"Left out the last row, {totals[0].iloc[-1]!r}.", since=4))
        kept[-1] = False
    kept &= ~decoy_rows(texts, rows, table.notices, options.keeps_decoys)
    if not options.keeps_decoys and names.ids:
        kept &= ~marked_controls(texts, names.ids.cells, options.include, table.notices)
    return kept


def require_distinct_samples(samples: pd.Index, origin: str, place: str) -> None:
    if samples.has_duplicates:
        repeated = samples[samples.duplicated()].unique()
        other = ", or --ignore-column for those that are no samples" if place == "column" else ""
        raise InputError(
            f"{origin}: the sample ids {some(repeated)} head more than one {place}. Rename or remove them{other}."
        )


def genes_in_rows(table: Table, options: ReadOptions, known: Collection[str] = ()) -> Rows:
    rows = _with_gene_ids(as_written(table, sample_columns(table, options, known), options), table)
    require_distinct_samples(rows.values.columns, table.origin, "column")
    return rows


def results_in_rows(table: Table, columns: Sequence[int], options: ReadOptions, genes: int | None = None) -> Rows:
    """The ``columns`` of a table of results, by gene.

    ``genes`` is the tool's own column of genes. It is the first choice, but other studies may match another.
    """
    if genes is None and "Gene.symbol" in table.names:  # GEO's annotation, on any tool's table
        genes = table.names.index("Gene.symbol")
    if options.id_column or (genes is not None and all(map(is_missing, table.preview[genes]))):
        genes = None
    rows = _with_gene_ids(as_written(table, columns, options, genes, are_results=True), table)
    return rows if genes is None else rows._replace(names=replace(rows.names, is_settled=False))


def _with_gene_ids(rows: Rows, table: Table) -> Rows:
    if rows.names.ids is None:
        raise InputError(f"{table.origin} has no column of gene ids. Add one, or name it with --id-column.")
    if rows.names.ids.counts_up:
        table.notices.append("The gene ids are 1, 2, 3 and so on. Make sure that they mean the same in every file.")
    return rows


def samples_in_rows(
    table: Table, options: ReadOptions, ids: int | None = None, label: int | None = None, known: Collection[str] = ()
) -> pd.DataFrame:
    """The values of a table whose samples lie in rows, as genes × samples."""
    columns = [index for index in value_columns(table, options, known) if index not in (ids, label)]
    values = as_written(table, columns, options, ids, label).values
    numbering = _numbering(values) & ~values.columns.isin(list(known))
    if numbering.any() and not numbering.all() and not options.keeps_non_genes:
        table.notices.append(
            f"Left out {some(values.columns[numbering])}, which counts up row by row and is no measurement."
        )
        values = values.loc[:, ~numbering]
    return values.T


def _numbering(values: pd.DataFrame) -> np.ndarray:
    """Which columns count up, such as a patient's number. In a table sorted by class they would give the class away."""
    x = values.to_numpy()
    if len(x) < _LEAST_NUMBERED_ROWS:
        return np.zeros(x.shape[1], bool)
    found = (np.floor(x) == x).all(axis=0)
    steps, sorted_steps = np.diff(x[:, found], axis=0), np.diff(np.sort(x[:, found], axis=0), axis=0)
    is_named = np.array([bool(_NUMBERING_NAME.fullmatch(bare(name))) for name in values.columns[found]], bool)
    is_even = (steps == steps[0]).all(axis=0) & (steps[0] != 0)
    found[found] = is_even | (is_named & ((steps > 0).all(axis=0) | (sorted_steps == 1).all(axis=0)))
    return found


def _starts_with_numeric_ids(table: Table, columns: Sequence[int], known: Collection[str]) -> bool:
    """Whether every column passes for values and the first has whole numbers, which are then ids, such as Entrez's."""
    first_is_sample = table.names[0] in known or table.annotations is not None
    return len(columns) == len(table.names) and not first_is_sample and _are_whole(table.preview[0])


def _are_whole(cells: Sequence[str]) -> bool:
    return all(trimmed(cell).isdecimal() or not is_number(cell) for cell in cells)
