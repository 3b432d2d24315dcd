"""Gives each study its row of the sheet of studies."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice, as_notice
from crossde.readers.cells import bare, loose
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import label_key
from crossde.readers.study_sheet import StudySheet, rows_of
from crossde.studies.result_tables import NO_SIZES, without_sizes_notice
from crossde.studies.study import AnyStudy, ResultTable, Study, with_changes

KIND = "sheet of studies"  # of the notices that are made here
STUDY_ACCESSION = re.compile(r"(?<![A-Z])(?:GSE|GDS|[SED]RP|PRJ[NED][A-Z]|E[-_.]?[A-Z]{4}[-_.]?)\d+", re.IGNORECASE)
_SIZES = tuple(re.compile(rf"(n|no|num|number)(of)?{word}s?|{word}sn?") for word in ("case", "control"))


def described(studies: Mapping[str, AnyStudy], source: Any = None) -> dict[str, AnyStudy]:
    """The studies with the descriptors of a sheet, in place of any earlier one's.

    Without a ``source``, a sheet that they carry is searched again, if ``study_names`` has renamed any.
    """
    if source is not None:
        return _with_rows(studies, source if isinstance(source, StudySheet) else StudySheet.read(source, ReadOptions()))
    found = dict(studies)
    for sheet, names in sheets_of(studies).items():
        if any(name != studies[name].name for name in names):
            found |= _with_rows({name: studies[name] for name in names}, sheet)
    return found


def sheets_of(studies: Mapping[str, AnyStudy]) -> dict[StudySheet, list[str]]:
    """Each sheet that some of the studies carry, with their names."""
    found: dict[StudySheet, list[str]] = {}
    for name, study in studies.items():
        if study._history.sheet:
            found.setdefault(study._history.sheet, []).append(name)
    return found


def is_size_column(name: str) -> bool:
    return any(rule.fullmatch(bare(name)) for rule in _SIZES)


def _with_rows(studies: Mapping[str, AnyStudy], sheet: StudySheet) -> dict[str, AnyStudy]:
    # A study's own name counts unless study_names has given it to another.
    own = {name: {name, study.name} - (studies.keys() - {name}) for name, study in studies.items()}
    files = {name: part.file for name, study in studies.items() if (part := study._history.part)}
    known = list(dict.fromkeys([*studies, *(alias for name in own for alias in own[name]), *files.values()]))
    at = sheet.name_column(known)
    listed = list(sheet.cells.iloc[:, at])
    rows = rows_of(known, listed)
    cells = sheet.cells.loc[:, [place != at and name != "" for place, name in enumerate(sheet.cells.columns)]]

    general = [f"{sheet.origin}: {text}" for text in sheet.notices]
    if nameless := sum(place != at and not name for place, name in enumerate(sheet.cells.columns)):
        general.append(f"{sheet.origin}: left out {counted(nameless, 'column')} without a heading.")
    used = {row for places in rows.values() for row in places}
    if spare := [name or "(no name)" for row, name in enumerate(listed) if row not in used]:
        general.append(f"{sheet.origin} has {counted(len(spare), 'row')} without a study here: {some(spare, 20)}.")

    found = {}
    for name, study in studies.items():
        notices, general = [Notice(text, KIND, text) for text in general], []
        places = sorted(row for alias in own[name] for row in rows[alias])
        of_file = rows[files[name]] if name in files else []
        values = _one_row(cells.iloc[places], sheet.origin, notices)
        study = _with_sizes(study, values, sheet.origin, notices)
        if of_file:
            shared = _one_row(cells.iloc[of_file], sheet.origin, notices)
            values = {column: value or shared[column] for column, value in values.items()}
        if part := study._history.part:
            column = next((column for column in values if loose(column) == loose(part.column)), part.column)
            if values.get(column) and label_key(values[column]) != label_key(part.value):
                said = (
                    f"{sheet.origin} gives its {column} as {values[column]!r}, but its samples' {part.value!r} counts."
                )
                notices.append(Notice(said, KIND, "split"))
            values[column] = part.value
        if not places and not of_file:
            notices.append(Notice(f"{sheet.origin} has no row for this study.", KIND, "no row"))
        elif blank := [column for column, value in values.items() if not value]:
            notices.append(Notice(f"{sheet.origin} gives it no value of {some(blank, 20)}.", KIND, "blank", *blank))
        kept = (text for text in study.notices if as_notice(text).kind != KIND)
        history = study._history._replace(descriptors=tuple(values.items()), sheet=sheet)
        found[name] = with_changes(study, notices=(*kept, *notices), _history=history)
    return found


def _one_row(rows: pd.DataFrame, origin: str, notices: list[Notice]) -> dict[str, str]:
    """A study's value in each column. It is "" where that is blank, or where its rows disagree."""
    cells = dict(zip(rows.columns, rows.to_numpy().T, strict=True))
    found = {
        column: list({label_key(cell): cell for cell in own[::-1] if cell}.values()) for column, own in cells.items()
    }
    if len(rows) > 1:
        disputed = [column for column, values in found.items() if len(values) > 1]
        outcome = f"disagree on {some(disputed, 20)}. Those count as blank; keep one row" if disputed else "agree"
        notices.append(Notice(f"{origin} has {len(rows)} rows for it, which {outcome}.", KIND, "repeated", *disputed))
    return {column: values[0] if len(values) == 1 else "" for column, values in found.items()}


def _with_sizes(study: AnyStudy, values: Mapping[str, str], origin: str, notices: list[Notice]) -> AnyStudy:
    """A table takes the sheet's numbers of cases and controls. Any other numbers that a study has go before them."""
    if isinstance(study, ResultTable) and study._history.has_sizes_of_sheet:
        history = study._history._replace(has_sizes_of_sheet=False)
        assumed = without_sizes_notice(study.name, study.degrees)
        study = with_changes(study, cases=None, controls=None, notices=(*study.notices, assumed), _history=history)
    texts = [next((value for name, value in values.items() if rule.fullmatch(bare(name))), "") for rule in _SIZES]
    sizes = [int(key) if re.fullmatch(r"0*[1-9][0-9]{0,8}", key := label_key(text)) else None for text in texts]
    given = " and ".join(f"{text} {word}" for text, word in zip(texts, ("cases", "controls"), strict=True) if text)
    if isinstance(study, Study) or study.cases:
        source = "its samples have" if isinstance(study, Study) else "--sample-sizes gives"
        own = (
            (study.is_case.sum(), (~study.is_case).sum()) if isinstance(study, Study) else (study.cases, study.controls)
        )
        if any(text and size != count for text, size, count in zip(texts, sizes, own, strict=True)):
            said = f"{origin} gives it {given}, but {source} {own[0]} and {own[1]}, which count."
            notices.append(Notice(said, KIND, "other sizes", source))
        return study
    if any(text and size is None for text, size in zip(texts, sizes, strict=True)):
        raise InputError(
            f"{origin} gives the table {study.name!r} {given}. Write each as a whole number above 0, or leave it blank."
        )
    if not all(sizes):
        said = f"{origin} gives it only {given}, which is not used without the other number."
        notices += [Notice(said, KIND, "one size")] * bool(given)
        return study
    return with_changes(
        study,
        cases=sizes[0],
        controls=sizes[1],
        notices=tuple(text for text in study.notices if as_notice(text).kind != NO_SIZES),
        _history=study._history._replace(has_sizes_of_sheet=True),
    )
