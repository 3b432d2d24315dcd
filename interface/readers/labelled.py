"""Expression values joined to their samples' labels, wherever those are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import layout
from crossde.readers.cells import trimmed
from crossde.readers.header import has_column
from crossde.readers.options import ReadOptions
from crossde.readers.result_columns import heads_results
from crossde.readers.sheets import ClassList, Sheet, has_label, label_key, read_sheet, sheet_beside
from crossde.readers.sources import Source, is_path, named_table, one_table, read_tables, table_name
from crossde.readers.table import Table

_LEAST_SAMPLES = 4
_LEADING_COLUMNS = 5  # those in which the ids of samples are sought


@dataclass(frozen=True)
class Labelled:
    name: str
    origin: str
    read_as: str
    expression: pd.DataFrame  # genes × samples, with the genes' ids as written
    labels: pd.Series  # one spelling per class
    label_origin: str
    annotations: pd.DataFrame  # the sheet's other columns, as text. A sample can have several rows
    is_self_labelled: bool  # a table with samples in rows and a label column
    notices: list[str]


def read_labelled(
    source: Source, label: str, sheet: Sheet | ClassList | None, options: ReadOptions, name: str | None = None
) -> list[Labelled]:
    """One for each study in ``source``. Labels come from ``sheet``, a sheet beside the file, or the file itself."""
    tables, sheet = tables_of_studies(source, label, sheet, options, name)
    return [labelled(table, name, label, sheet, options) for name, table in tables]


def tables_of_studies(
    source: Source,
    label: str | None,
    sheet: Sheet | ClassList | None,
    options: ReadOptions,
    name: str | None = None,
    may_be_results: bool = False,
) -> tuple[list[tuple[str, Table]], Sheet | ClassList | None]:
    """Each study's name and table, and the sheet that labels them."""
    name = name or (table_name(Path(source)) if is_path(source) else "study")
    has_file = is_path(source) and Path(source).is_file()
    if sheet is None and label is not None and has_file and (beside := sheet_beside(Path(source))):
        sheet = read_sheet(beside, label, options)

    def is_header(cells: Sequence[str]) -> bool:
        if may_be_results and heads_results(cells, options.table_columns):
            return True
        return sheet.is_header(cells) if isinstance(sheet, Sheet) else label is not None and has_column(label)(cells)

    everything = read_tables(source, options, is_header)
    tables = named_table(everything, options.part)
    if label is not None and (inner := _inner_sheet(everything, tables, label)):
        tables, sheet = inner.other_tables, sheet or inner.sheet
    if studies := [(table.part, table) for table in tables if table.in_list]:
        return studies, sheet

    def suits(table: Table) -> bool:
        return _has_samples(table, label, sheet)

    if may_be_results and len(tables) > 1 and not any(map(suits, tables)):
        return [(name, one_table(tables, lambda table: heads_results(table.names, options.table_columns)))], sheet
    return [(name, one_table(tables, suits))], sheet


def _has_samples(table: Table, label: str | None, sheet: Sheet | ClassList | None) -> bool:
    return _has_listed_samples(table, sheet) if isinstance(sheet, Sheet) else bool(label and has_label(table, label))


def holds_results(table: Table, label: str | None, sheet: Sheet | ClassList | None, options: ReadOptions) -> bool:
    """An expression file may have its authors' statistics beside the samples, and then the samples count."""
    if table.annotations is not None or not heads_results(table.names, options.table_columns):
        return False
    if isinstance(sheet, Sheet):
        return len(sheet.match(table.names).spelling) < _LEAST_SAMPLES
    return not _has_samples(table, label, sheet)


class _InnerSheet(NamedTuple):
    sheet: Sheet
    other_tables: list[Table]


def _inner_sheet(everything: list[Table], tables: list[Table], label: str) -> _InnerSheet | None:
    """A file's only table with the label is its sample sheet, if it lists the samples of another of ``tables``."""
    labelled = [table for table in everything if table.annotations is None and has_label(table, label)]
    if len(labelled) != 1:
        return None
    others = [table for table in tables if table is not labelled[0]]
    if not others:
        return None
    sheet = Sheet.of(labelled[0], label)
    return _InnerSheet(sheet, others) if any(_has_listed_samples(table, sheet) for table in others) else None


def _has_listed_samples(table: Table, sheet: Sheet) -> bool:
    return any(len(sheet.match(names).spelling) >= 2 for names in (table.names, table.preview[0]))


def labelled(table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions) -> Labelled:
    is_self_labelled = sheet is None and table.annotations is None and has_label(table, label)
    if is_self_labelled:
        position = table.position(label)
        designed = {index for column in options.design_columns for index in table.positions(column)} - {position}
        ignored = (*options.ignore_columns, *(table.names[index] for index in designed))
        expression = layout.samples_in_rows(table, replace(options, ignore_columns=ignored), label=position)
        annotations = (
            table.text(sorted(designed)).iloc[: expression.shape[1]]
            if designed
            else pd.DataFrame(index=expression.columns)
        )
        annotations = annotations.set_axis(expression.columns)
        labels, label_origin = (
            table.text([position]).iloc[: expression.shape[1], 0].set_axis(expression.columns),
            table.origin,
        )
        lies = ", samples in rows"
    else:
        expression, labels, annotations, found, lies = _joined(table, name, label, sheet, options)
        label_origin = found.origin
        table.notices += [notice for notice in found.notices if notice not in table.notices]
    keys = labels.map(label_key)
    known = (keys != "").to_numpy()
    if not known.all():
        unlabelled = labels.index[~known]
        table.notices.append(f"Left out {counted(len(unlabelled), 'sample')} without a label: {some(unlabelled, 20)}.")
        expression, labels, keys = expression.loc[:, known], labels[known], keys[known]
    # The commonest spelling, so that neither the order of rows nor a stray capital renames a class.
    spelling = {key: " ".join(group.mode().max().split()) for key, group in labels.groupby(keys.to_numpy())}
    label_origin = f"{label_origin}, column {label!r}"
    read_as = table.description + lies
    labels = keys.map(spelling)
    return Labelled(
        name, table.origin, read_as, expression, labels, label_origin, annotations, is_self_labelled, table.notices
    )


def _joined(
    table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series, pd.DataFrame, Sheet, str]:
    if isinstance(sheet, ClassList):
        expression = layout.genes_in_rows(table, options)
        sheet = sheet.for_samples(list(expression.columns), table.origin)
        labels = sheet.labels(sheet.match(table.names), list(expression), table.origin)
        return expression, labels, pd.DataFrame(index=labels.index), sheet, ""
    if sheet is None:
        _ = table.preview  # a file without values has a better message than one without labels
        if table.annotations is None or table.annotations.shape[1] == 0:
            beside = f"{name}.samples.csv"
            if table.read_as.startswith("GCT"):
                beside += f" or {name}.cls"
            raise InputError(
                f"{table.origin} has no sample sheet, and no column {label!r}. Put its labels in {beside} "
                "beside it, or give a sheet with --samples."
            )
        sheet = Sheet.of(table, label)
    sheet = sheet.of_study(name)
    match = sheet.match(table.names)
    ids = _column_of_samples(table, sheet, in_header=len(match.spelling))
    if ids is not None:
        own_label = next(iter(table.positions(label)), None)
        expression = layout.samples_in_rows(table, options, ids, own_label)
        layout.require_distinct_samples(expression.columns, table.origin, "row")
        match = sheet.match(list(expression.columns))
    else:
        expression = layout.genes_in_rows(table, options, match.spelling)
        if not match.spelling:
            raise InputError(
                f"No sample of {table.origin} ({some(expression.columns, 3)}) is in {sheet.origin} "
                f"({some(map(trimmed, match.ids), 3)}). The sheet's ids must be the file's header or row names."
            )
    labels = sheet.labels(match, list(expression.columns), table.origin)
    lies = "" if ids is None else ", samples in rows"
    return expression.set_axis(labels.index, axis=1), labels, sheet.annotations(match, list(labels.index)), sheet, lies


def _column_of_samples(table: Table, sheet: Sheet, in_header: int) -> int | None:
    """The column with the sheet's ids, if samples lie in rows. ``in_header`` counts those that head a column."""
    most_columns_are_samples = 2 * in_header >= len(table.names) - 1
    if table.annotations is not None or most_columns_are_samples:
        return None
    listed = [len(sheet.match(cells).spelling) for cells in table.preview[:_LEADING_COLUMNS]]
    best = listed.index(max(listed))
    most_rows_are_samples = 2 * listed[best] >= len(table.preview[best])
    return best if most_rows_are_samples and listed[best] > in_header else None
