"""Expression values joined to their samples' labels, wherever those are kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice, as_notice
from crossde.readers import layout, limits
from crossde.readers.cells import loose, trimmed
from crossde.readers.file_studies import inner_sheets, studies_among
from crossde.readers.header import has_column
from crossde.readers.ids.id_columns import RowNames
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_columns import heads_results
from crossde.readers.samples.shapes import reshaped
from crossde.readers.samples.sheets import ClassList, Sheet, has_label, label_key, read_sheet, sheet_beside
from crossde.readers.sources import Source, is_path, named_table, read_tables, table_name
from crossde.readers.table import Table

_LEAST_SAMPLES = 4
_LEADING_COLUMNS = 5  # those in which the ids of samples are sought


class Part(NamedTuple):
    """What --split made a study of."""

    file: str  # the name of the study that was split
    column: str
    value: str


@dataclass(frozen=True)
class SampleTable:
    name: str
    origin: str
    read_as: str
    expression: pd.DataFrame  # genes × samples, with the genes' ids as written
    row_names: RowNames | None  # None where the genes head the columns
    labels: pd.Series  # one spelling per class
    label: str  # the name of their column
    label_origin: str
    joined_on: str
    annotations: pd.DataFrame  # the sheet's other columns, as text. A sample can have several rows
    is_self_labelled: bool  # a table with samples in rows and a label column
    notices: list[str]
    part: Part | None = None
    log_base: float | None = None  # of the values, if the file shows that they are logarithms

    def column(self, name: str) -> pd.Series | None:
        """By sample, the label or another column of the sheet. None if there is none, or it is blank for them all."""
        if loose(name) == loose(self.label):
            return self.labels
        for title, cells in self.annotations.items():
            if loose(str(title)) == loose(name):
                keys = cells.map(label_key)
                if len(mixed := keys.groupby(level=0).nunique().loc[lambda count: count > 1]):
                    raise InputError(
                        f"{self.label_origin}: the samples {some(mixed.index)} have several values of {name!r}. "
                        "Keep one row for each."
                    )
                own = cells[~cells.index.duplicated()].reindex(self.labels.index, fill_value="")
                return own if (own.map(label_key) != "").any() else None
        return None

    def of_samples(self, is_kept: pd.Series) -> "SampleTable":
        labels = self.labels[is_kept]
        return replace(
            self,
            expression=self.expression.loc[:, is_kept.to_numpy()],
            labels=labels,
            annotations=self.annotations[self.annotations.index.isin(labels.index)],
            notices=list(self.notices),
        )

    @property
    def read_since(self) -> int:
        return max((as_notice(text).since for text in self.notices), default=1)


def read_labelled(
    source: Source, label: str, sheet: Sheet | ClassList | None, options: ReadOptions
) -> list[SampleTable]:
    """The labelled values of each study in ``source``.

    Labels come from ``sheet``, a sheet beside the file, or the file itself.
    """
    with limits.within_memory(source if is_path(source) else "the table"):
        found = tables_of_studies(source, label, [] if sheet is None else [sheet], options)
        return [labelled(table, name, label, sheet, options) for name, table, sheet in found]


def tables_of_studies(
    source: Source,
    label: str | None,
    given: Sequence[Sheet | ClassList],
    options: ReadOptions,
    name: str | None = None,
    nearby: Sequence[Sheet] = (),
    may_be_results: bool = False,
) -> list[tuple[str, Table, Sheet | ClassList | None]]:
    """Each study's name, table and sheet. The ``nearby`` sheets serve only a table that has no other labels."""
    name = name or (table_name(Path(source)) if is_path(source) else "study")
    beside = sheet_beside(Path(source)) if label is not None and is_path(source) else None
    if label is not None and beside and not given:
        given, beside = [read_sheet(beside, label, options)], None
    sheets = [sheet for sheet in given or nearby if isinstance(sheet, Sheet)]

    def is_header(cells: Sequence[str]) -> bool:
        if may_be_results and heads_results(cells, options.table_columns):
            return True
        return any(sheet.is_header(cells) for sheet in sheets) or (
            not given and bool(label and has_column(label)(cells))
        )

    def with_sheet(name: str, table: Table) -> tuple[str, Table, Sheet | ClassList | None]:
        if table.no_study:
            raise InputError(table.no_study)
        # A sheet need only cover the files that have no labels of their own.
        is_uncovered = given and label is not None and not any(_lists_any(sheet, table) for sheet in given)
        if label is not None and is_uncovered and (beside or has_label(table, label)):
            return name, table, read_sheet(beside, label, options) if beside else None
        if len(given) == 1 or (not given and label is not None and has_label(table, label)):
            return name, table, given[0] if given else None
        return name, table, _sheet_of(name, table, sheets)

    def suits(table: Table) -> bool:
        is_self_labelled = (not given or table.annotations is not None) and _has_samples(table, label, None)
        return is_self_labelled or any(_has_samples(table, label, sheet) for sheet in given or nearby)

    def has_results(table: Table) -> bool:
        return may_be_results and heads_results(table.names, options.table_columns)

    designed = replace(options, design_columns=(*filter(None, [label]), *options.design_columns))
    everything = [reshaped(table, designed, sheets) for table in read_tables(source, options, is_header)]
    tables = named_table(everything, options.part)
    if label is not None and (inner := inner_sheets(everything, tables, label)):
        tables = inner.other_tables
        if not given:
            given = sheets = inner.sheets
    return [with_sheet(*study) for study in studies_among(tables, name, given or nearby, suits, has_results, options)]


def _sheet_of(name: str, table: Table, sheets: Sequence[Sheet]) -> Sheet | None:
    """The sheet that lists most of the table's samples; in a tie, the one that is named after it."""
    if len(sheets) < 2:
        return sheets[0] if sheets else None
    listed = [
        max(len(one.of_study(name).match(ids).spelling) for ids in (table.names, table.preview[0])) for one in sheets
    ]
    best = [sheet for sheet, count in zip(sheets, listed, strict=True) if count == max(listed)]
    best = [sheet for sheet in best if loose(name) in loose(Path(sheet.origin).name)] or best
    if len(best) > 1 and max(listed):
        raise InputError(
            f"The samples of {table.origin} are in each of the sheets {some(sheet.origin for sheet in best)}. "
            f"Rename the right one to {name}.samples.csv, or name it alone with --samples."
        )
    return best[0]


def _lists_any(sheet: Sheet | ClassList, table: Table) -> bool:
    named = (table.names, *table.preview[: _LEADING_COLUMNS * (table.annotations is None)])
    return isinstance(sheet, ClassList) or any(sheet.match(names).spelling for names in named)


def _has_samples(table: Table, label: str | None, sheet: Sheet | ClassList | None) -> bool:
    return _has_listed_samples(table, sheet) if isinstance(sheet, Sheet) else bool(label and has_label(table, label))


def holds_results(table: Table, label: str | None, sheet: Sheet | ClassList | None, options: ReadOptions) -> bool:
    """Whether the table is one of results.

    An expression file may have its authors' statistics beside the samples, and then the samples count.
    """
    if table.annotations is not None or not heads_results(table.names, options.table_columns):
        return False
    if isinstance(sheet, Sheet):
        return len(sheet.match(table.names).spelling) < _LEAST_SAMPLES
    return not _has_samples(table, label, sheet)


def _has_listed_samples(table: Table, sheet: Sheet) -> bool:
    return any(len(sheet.match(names).spelling) >= 2 for names in (table.names, table.preview[0]))


class _Joined(NamedTuple):
    expression: pd.DataFrame
    row_names: RowNames | None
    labels: pd.Series
    annotations: pd.DataFrame
    origin: str  # of the labels
    joined_on: str = ""


def labelled(table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions) -> SampleTable:
    is_self_labelled = sheet is None and table.annotations is None and has_label(table, label)
    joined = _own_labels(table, label, options) if is_self_labelled else _joined(table, name, label, sheet, options)
    expression, labels = joined.expression, joined.labels
    keys = labels.map(label_key)
    known = (keys != "").to_numpy()
    if not known.all():
        unlabelled = labels.index[~known]
        said = f"Left out {counted(len(unlabelled), 'sample')} without a label: {some(unlabelled, 20)}."
        table.notices.append(Notice(said, "unlabelled"))
        expression, labels, keys = expression.loc[:, known], labels[known], keys[known]
    # The commonest spelling, so that neither the order of rows nor a stray capital renames a class.
    spelling = {key: " ".join(group.mode().max().split()) for key, group in labels.groupby(keys.to_numpy())}
    return SampleTable(
        name=name,
        origin=table.origin,
        read_as=table.description + (", samples in rows" if joined.row_names is None else ""),
        expression=expression,
        row_names=joined.row_names,
        labels=keys.map(spelling),
        label=label,
        label_origin=f"{joined.origin}, column {label!r}",
        joined_on=joined.joined_on,
        annotations=joined.annotations,
        is_self_labelled=is_self_labelled,
        notices=list(dict.fromkeys(table.notices)),
        log_base=table.log_base,
    )


def _own_labels(table: Table, label: str, options: ReadOptions) -> _Joined:
    position = table.position(label)
    designed = sorted({index for column in options.design_columns for index in table.positions(column)} - {position})
    ignored = (*options.ignore_columns, *(table.names[index] for index in designed))
    expression = layout.samples_in_rows(table, replace(options, ignore_columns=ignored), label=position)
    text = table.text([position, *designed]).iloc[: expression.shape[1]].set_axis(expression.columns)
    return _Joined(expression, None, text.iloc[:, 0], text.iloc[:, 1:], table.origin)


def _joined(table: Table, name: str, label: str, sheet: Sheet | ClassList | None, options: ReadOptions) -> _Joined:
    if isinstance(sheet, ClassList):
        rows = layout.genes_in_rows(table, options)
        sheet = sheet.for_samples(list(rows.values.columns), table.origin)
        labels = sheet.labels(sheet.match(table.names), list(rows.values), table.origin)
        table.notices += sheet.notices
        return _Joined(*rows, labels, pd.DataFrame(index=labels.index), sheet.origin, "position")
    sheet = (sheet or _own_sheet(table, name, label)).of_study(name)
    match, row_names = sheet.match(table.names), None
    if (ids := _column_of_samples(table, sheet, in_header=len(match.spelling))) is not None:
        own_label = next(iter(table.positions(label)), None)
        expression = layout.samples_in_rows(table, options, ids, own_label)
        layout.require_distinct_samples(expression.columns, table.origin, "row")
        match = sheet.match(list(expression.columns))
    else:
        if len(match.spelling) >= _LEAST_SAMPLES:  # an unlisted column is refused before any value of it is
            columns = layout.sample_columns(table, options, match.spelling)
            sheet.labels(match, [table.names[index] for index in columns], table.origin)
        expression, row_names = layout.genes_in_rows(table, options, match.spelling)
        if not match.spelling:
            fix = "The sheet's ids must be the file's header or row names."
            if expression.shape[1] == 1:
                fix = "It looks like one file per sample. Put each study's files in a folder, and give the folders."
            if expression.shape[1] < _LEAST_SAMPLES:
                fix += " If it has a row for each sample and gene, name its columns with --long SAMPLE,GENE,VALUE."
            raise InputError(
                f"No sample of {table.origin} ({some(expression.columns, 3)}) is in {sheet.origin} "
                f"({some(map(trimmed, match.ids), 3)}). {fix}"
            )
    labels = sheet.labels(match, list(expression.columns), table.origin)
    table.notices += [*sheet.notices, *filter(None, [match.remark])]
    annotations, joined_on = sheet.annotations(match, list(labels.index)), str(match.ids.name or "row names")
    return _Joined(expression.set_axis(labels.index, axis=1), row_names, labels, annotations, sheet.origin, joined_on)


def _own_sheet(table: Table, name: str, label: str) -> Sheet:
    _ = table.preview  # a file without values has a better message than one without labels
    if table.annotations is None or table.annotations.shape[1] == 0:
        beside = f"{name}.samples.csv" + f" or {name}.cls" * table.read_as.startswith("GCT")
        raise InputError(
            f"{table.origin} has no sample sheet, and no column {label!r}. Put its labels in {beside} "
            "beside it, or give a sheet with --samples."
        )
    return Sheet.of(table, label)


def _column_of_samples(table: Table, sheet: Sheet, in_header: int) -> int | None:
    """The column with the sheet's ids, if samples lie in rows. ``in_header`` counts those that head a column."""
    most_columns_are_samples = 2 * in_header >= len(table.names) - 1
    if table.annotations is not None or most_columns_are_samples:
        return None
    listed = [len(sheet.match(cells).spelling) for cells in table.preview[:_LEADING_COLUMNS]]
    best = listed.index(max(listed))
    most_rows_are_samples = 2 * listed[best] >= len(table.preview[best])
    return best if most_rows_are_samples and listed[best] > in_header else None
