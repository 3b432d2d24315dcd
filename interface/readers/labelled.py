"""Expression values joined to their samples' labels, wherever those are kept."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import layout
from crossde.readers.cells import trimmed
from crossde.readers.header import has_column
from crossde.readers.options import ReadOptions
from crossde.readers.sheets import ClassList, Sheet, has_label, label_key, read_sheet, sheet_beside
from crossde.readers.sources import Source, is_path, named_table, one_table, read_tables, table_name
from crossde.readers.table import Table


@dataclass(frozen=True)
class Labelled:
    name: str
    origin: str
    read_as: str
    expression: pd.DataFrame  # genes × samples, with the genes' ids as written
    labels: pd.Series  # one spelling per class
    label_origin: str
    is_self_labelled: bool  # a table with samples in rows and a label column
    notices: list[str]


def read_labelled(
    source: Source, label: str, sheet: Sheet | ClassList | None, options: ReadOptions, name: str | None = None
) -> list[Labelled]:
    """One for each study in ``source``. Labels come from ``sheet``, a sheet beside the file, or the file itself."""
    name = name or (table_name(Path(source)) if is_path(source) else "study")
    if sheet is None and is_path(source) and Path(source).is_file() and (beside := sheet_beside(Path(source))):
        sheet = read_sheet(beside, label, options)
    everything = read_tables(source, options, sheet.is_header if isinstance(sheet, Sheet) else has_column(label))
    tables = named_table(everything, options.part)
    inner_sheets = [table for table in everything if table.annotations is None and has_label(table, label)]
    if len(inner_sheets) == 1 and (rest := [table for table in tables if table is not inner_sheets[0]]):
        candidate = Sheet.of(inner_sheets[0], label)
        if any(_share_listed(table, candidate) for table in rest):
            tables, sheet = rest, sheet or candidate
    if studies := [table for table in tables if table.in_list]:
        return [_labelled(table, table.part, label, sheet, options) for table in studies]

    def suits(table: Table) -> bool:
        return _share_listed(table, sheet) if isinstance(sheet, Sheet) else has_label(table, label)

    return [_labelled(one_table(tables, suits), name, label, sheet, options)]


def _share_listed(table: Table, sheet: Sheet) -> bool:
    return any(len(sheet.match(names).spelling) >= 2 for names in (table.names, table.preview[0]))


def _labelled(table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions) -> Labelled:
    is_self_labelled = sheet is None and table.annotations is None and has_label(table, label)
    if is_self_labelled:
        position = table.position(label)
        expression = layout.samples_in_rows(table, options, label=position)
        labels, label_origin = (
            table.text([position]).iloc[: expression.shape[1], 0].set_axis(expression.columns),
            table.origin,
        )
        lies = ", samples in rows"
    else:
        expression, labels, found, lies = _joined(table, name, label, sheet, options)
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
    return Labelled(
        name, table.origin, read_as, expression, keys.map(spelling), label_origin, is_self_labelled, table.notices
    )


def _joined(
    table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions
) -> tuple[pd.DataFrame, pd.Series, Sheet, str]:
    if isinstance(sheet, ClassList):
        expression = layout.genes_in_rows(table, options)
        sheet = sheet.for_samples(list(expression.columns), table.origin)
        return expression, sheet.labels(sheet.match(table.names), list(expression), table.origin), sheet, ""
    if sheet is None:
        _ = table.preview  # a file without values has a better message than one without labels
        if table.annotations is None or table.annotations.shape[1] == 0:
            raise InputError(
                f"{table.origin} has no sample sheet, and no column {label!r}. Put its labels in {name}.samples.csv "
                f"{f'or {name}.cls ' * table.read_as.startswith('GCT')}beside it, or give a sheet with --samples."
            )
        sheet = Sheet.of(table, label)
    sheet = sheet.of_study(name)
    match, ids = sheet.match(table.names), None
    if table.annotations is None and 2 * len(match.spelling) < len(table.names) - 1:
        # Few columns are samples, so the rows may be.
        in_rows = {index: len(sheet.match(table.preview[index]).spelling) for index in range(min(len(table.names), 5))}
        best = max(in_rows, key=in_rows.__getitem__)
        if in_rows[best] > len(match.spelling) and 2 * in_rows[best] >= len(table.preview[best]):
            ids = best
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
    return expression.set_axis(labels.index, axis=1), labels, sheet, ", samples in rows" * (ids is not None)
