"""From expression files and sample sheets to studies."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.study import Study
from crossde.tables import MISSING, TABLE_SUFFIXES, column_position, read_matrix, read_text_table, table_name

PathName = str | PathLike[str]


def read_studies(
    paths: PathName | Iterable[PathName],
    label: str,
    case: object,
    *,
    control: object = None,
    samples: PathName | None = None,
) -> list[Study]:
    """Read expression files (genes in rows), or folders of them, in the order given; a folder's by name.

    The labels of ``NAME.csv`` are the column ``label`` of ``NAME.samples.csv`` beside it, or of the one sheet
    ``samples``. Samples labelled ``case`` are the cases. ``control`` picks the reference among several others.
    """
    sheet = None if samples is None else Path(samples)
    files = _expression_files([paths] if isinstance(paths, str | PathLike) else paths, sheet)
    control = None if control is None else str(control)
    return [_read_study(file, sheet or sheet_beside(file), label, str(case), control) for file in files]


def _expression_files(paths: Iterable[PathName], sheet: Path | None) -> list[Path]:
    def is_sheet(file: Path) -> bool:
        return table_name(file).lower().endswith(".samples") or (
            sheet is not None and file.resolve() == sheet.resolve()
        )

    files = []
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path} does not exist. Give an expression file, or a folder of them.")
        inside = sorted(path.glob("[!.]*")) if path.is_dir() else [path]
        found = [
            file
            for file in inside
            if not is_sheet(file) and (file == path or file.name.lower().endswith(TABLE_SUFFIXES))
        ]
        if path.is_dir() and not found:
            raise InputError(f"{path} holds no expression file. They end in {', '.join(TABLE_SUFFIXES)}.")
        files += found
    if not files:
        raise InputError("No expression file was given, only sample sheets or nothing. Give a file or a folder.")
    return files


def sheet_beside(path: Path) -> Path:
    candidates = [path.with_name(f"{table_name(path)}.samples{suffix}") for suffix in TABLE_SUFFIXES]
    for candidate in candidates:
        if candidate.exists():
            return candidate
    raise InputError(
        f"{path} has no sample sheet. Put its labels in {candidates[0].name} beside it, "
        "or give one sheet for all studies with --samples."
    )


def _read_study(path: Path, sheet: Path, label: str, case: str, control: str | None) -> Study:
    expression, notices = read_matrix(path), list[str]()
    if expression.columns.has_duplicates:
        repeated = expression.columns[expression.columns.duplicated()].unique()
        raise InputError(f"{path}: the sample ids {some(repeated)} head more than one column. Rename or remove them.")
    labels = labels_of(sheet, label, path, expression.columns, notices)
    is_case, case_name, control_name = _two_classes(labels, case, control, f"{sheet}, column {label!r}", notices)
    expression = one_row_per_gene(expression[is_case.index], notices)
    try:
        return Study(
            table_name(path), expression, is_case, case=case_name, control=control_name, notices=tuple(notices)
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def labels_of(sheet: Path, label: str, path: Path, samples: pd.Index, notices: list[str]) -> pd.Series:
    """The label of each sample that has one, in the order of the expression file."""
    table = read_text_table(sheet)
    label_column = column_position(table, label, sheet)
    if "study" in table.columns and (table["study"] == table_name(path)).any():
        table = table[table["study"] == table_name(path)]  # one sheet for all, whose studies may reuse sample ids
    # The ids are in whichever column holds most of them.
    matches = [samples.isin(table.iloc[:, index]).sum() for index in range(table.shape[1])]
    ids = table.iloc[:, matches.index(max(matches))]
    if max(matches) == 0:
        raise InputError(
            f"No sample of {path} ({some(samples, 3)}) is in {sheet} ({some(ids, 3)}). "
            "The expression file needs genes in rows, and the sheet's sample ids as its header."
        )
    labels = pd.Series(table.iloc[:, label_column].to_numpy(), ids.to_numpy())
    labels = labels[labels.index.isin(samples)]
    if len(conflicts := labels.str.casefold().groupby(level=0).nunique().loc[lambda count: count > 1]):
        raise InputError(
            f"{sheet} gives the samples {some(conflicts.index)} more than one label. Keep one row for each, "
            "or add a column 'study' if different studies use the same ids."
        )
    if len(unlisted := samples[~samples.isin(labels.index)]):
        raise InputError(
            f"{sheet} lacks the samples {some(unlisted)} of {path}. Add a row for each; "
            "a blank label leaves a sample out."
        )
    labels = labels[~labels.index.duplicated()][samples]
    blank = labels.str.lower().isin(MISSING)
    if blank.any():
        notices.append(f"Left out {counted(blank.sum(), 'sample')} without a label: {some(samples[blank], 20)}.")
    return labels[~blank]


def _two_classes(
    labels: pd.Series, case: str, control: str | None, source: str, notices: list[str]
) -> tuple[pd.Series, str, str]:
    """Which of the compared samples are cases, and the names of the two classes. Letter case is ignored."""
    keys = labels.str.casefold()
    names = dict(zip(keys[::-1], labels[::-1], strict=True))  # each class's first spelling

    def key_of(wanted: str, option: str) -> str:
        if wanted.strip().casefold() not in names:
            raise InputError(
                f"{source}: no sample is {wanted!r}. The labels are {some(sorted(names.values()))}; "
                f"name one with {option}."
            )
        return wanted.strip().casefold()

    case_key = key_of(case, "--case")
    others = [key for key in names if key != case_key and (control is None or key == key_of(control, "--control"))]
    if not others:
        raise InputError(
            f"{source}: there is no control class besides the case {case!r}. Two different labels are needed."
        )
    if len(others) > 1:
        raise InputError(
            f"{source}: besides {case!r} there are the labels {some(sorted(names[key] for key in others))}. "
            "Pick the reference with --control; samples with other labels are then left out."
        )
    compared = keys.isin([case_key, others[0]])
    if not compared.all():
        notices.append(
            f"Left out {counted((~compared).sum(), 'sample')} with other labels: {some(labels.index[~compared], 20)}."
        )
    return keys[compared] == case_key, names[case_key], names[others[0]]


def one_row_per_gene(expression: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """Of several rows with one id, the one with the highest mean stays. That rule never sees the labels."""
    blank = expression.index == ""
    if blank.any():
        notices.append(f"Left out {counted(blank.sum(), 'row')} without a gene id.")
        expression = expression[~blank]
    if expression.index.has_duplicates:
        repeated = expression.index[expression.index.duplicated()].unique()
        notices.append(
            f"Kept the row with the highest mean for {counted(len(repeated), 'repeated id')}: {some(repeated, 20)}."
        )
        brightest_first = (-expression.mean(axis=1).to_numpy()).argsort(kind="stable")
        expression = expression.iloc[sorted(brightest_first[~expression.index[brightest_first].duplicated()])]
    return expression
