"""What is known of each study as a whole, such as its tissue."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, nearest, some
from crossde.output.notices import as_notice
from crossde.readers.cells import bare, is_missing, is_number, loose
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import label_key
from crossde.studies.design.covariate_values import Covariate, is_batch_name, quantity_in
from crossde.studies.groups.sheet import KIND, sheets_of
from crossde.studies.study import AnyStudy

_LARGEST_CODE = 10


def descriptor_table(studies: Mapping[str, AnyStudy]) -> pd.DataFrame:
    """Studies × columns, as text with one spelling for each value, and NaN for a blank."""
    table = _as_written(studies)
    return pd.DataFrame({name: _one_spelling(cells) for name, cells in table.items()}, table.index).where(table != "")


def descriptor_text(studies: Mapping[str, AnyStudy], column: str, option: str, notices: list[str]) -> pd.Series:
    """The column of ``descriptor_table`` that a user named with ``option``, in whatever spelling."""
    table = _as_written(studies)
    if table.columns.empty:
        raise InputError(
            f"{option} {column} needs a sheet of studies. Give --study-sheet FILE, a table with a row for each study "
            f"and the columns 'study' and {column!r}."
        )
    found = [name for name in table if loose(name) == loose(column)]
    found = found or [name for name in table if bare(name) == bare(column)]
    if len(found) != 1:
        raise InputError(
            f"{option}: {_source(studies)} has no column {column!r}. Did you mean {nearest(column, table)!r}? The "
            f"columns are {some(table, 20)}."
        )
    cells = table[found[0]]
    values = _one_spelling(cells)
    for value, spellings in cells.groupby(values).unique().items():
        if len(spellings) > 1 and value and not is_number(str(value)):
            notices.append(f"Took {some(spellings)} in the column {found[0]!r} as one value, {value!r}.")
    return values.where(values != "")


def descriptor(studies: Mapping[str, AnyStudy], column: str, notices: list[str] | None = None) -> pd.Series:
    """The values of ``--by``, by study and named as the plain column: floats for a number, and else text."""
    notices = [] if notices is None else notices
    name, _, kind = column.rpartition(":")
    name, kind = (name, kind) if name and kind in ("levels", "number") else (column, "")
    cells = descriptor_text(studies, name, "--by", notices)
    values = typed(cells, kind, notices)
    if len(lacking := cells.index.difference(values.index, sort=False)):
        said = (text for text in studies[lacking[0]].notices if as_notice(text).kind == KIND)
        causes = [text for text in said if as_notice(text).values[0] in ("no row", "repeated")]
        raise InputError(
            f"--by: {_source(studies)} gives no {cells.name!r} for the studies {some(lacking, 20)}. "
            + "".join(f"{lacking[0]}: {text} " for text in causes)
            + "Give each a value in the sheet of studies, such as 'other' for a category, or leave those studies out."
        )
    if values.nunique() < 2:
        raise InputError(
            f"--by: every study's {cells.name!r} is {cells.iloc[0]!r}, so there is nothing to compare. Name a column "
            "in which the studies differ."
        )
    return values


def typed(cells: pd.Series, kind: str, notices: list[str]) -> pd.Series:
    """A column of ``descriptor_table`` as numbers or text, without the studies that have no value."""
    return _Descriptor(str(cells.name), kind or None, "--by", ReadOptions(), notices).typed(cells.dropna())


class _Descriptor(Covariate):
    """Its numbers and units are read as a covariate's are. But studies are few, so few values do not make levels."""

    def typed(self, cells: pd.Series) -> pd.Series:
        if self.kind == "levels" or cells.empty:
            return cells
        filled = cells[~cells.map(is_missing).astype(bool)]
        is_plain, quantities = filled.map(is_number).astype(bool), filled.map(quantity_in)
        if (is_word := quantities.isna()).any() or filled.empty:
            if self.kind == "number" or (2 * is_plain.sum() >= len(filled) and filled[is_plain].nunique() > 1):
                raise self._refusal(
                    f"is {some(filled[is_word].unique())} for the studies {some(filled.index[is_word])}, which is no "
                    "number. Correct it"
                )
            return cells
        if not is_plain.all():
            values = self._with_units(filled, quantities)
            return values.rename(self.name) if values.dtype == float else cells
        numbers = self._checked(self._as_written(quantities, self.notices)).rename(self.name)
        if self.kind is None and not (numbers % 1).any():
            if is_batch_name(self.name):
                self.notices.append(self._took(counted(numbers.nunique(), "group"), "number"))
                return filled
            if numbers.duplicated().any() and numbers.abs().max() <= _LARGEST_CODE:
                self.notices.append(self._took("a number, though its values may be codes for groups", "levels"))
        return numbers

    def _checked(self, numbers: pd.Series) -> pd.Series:
        if (is_infinite := np.isinf(numbers)).any():
            raise self._refusal(f"is infinite for the studies {some(numbers.index[is_infinite])}. Correct it")
        return numbers

    def _took(self, taken: str, other: str) -> str:
        return f"Took the column {self.name!r} as {taken}; --by {self.name}:{other} changes that."

    def _refusal(self, cause_and_fix: str) -> InputError:
        return InputError(
            f"--by: the column {self.name!r} {cause_and_fix}, or take its values as groups with "
            f"--by {self.name}:levels."
        )


def _as_written(studies: Mapping[str, AnyStudy]) -> pd.DataFrame:
    """With "" for a blank. Studies that were read apart may spell a column differently."""
    spelling: dict[str, str] = {}
    rows = [
        {spelling.setdefault(loose(column), column): value for column, value in study._history.descriptors}
        for study in studies.values()
    ]
    return pd.DataFrame(rows, list(studies), dtype=object).fillna("")


def _one_spelling(cells: pd.Series) -> pd.Series:
    """Each value as it is most often spelled."""
    usual: dict[str, str] = {}
    for cell in cells.value_counts(sort=False).sort_index().sort_values(ascending=False, kind="stable").index:
        usual.setdefault(label_key(cell), " ".join(cell.split()))
    return cells.map(lambda cell: usual[label_key(cell)])


def _source(studies: Mapping[str, AnyStudy]) -> str:
    sheet = next(iter(sheets_of(studies)), None)
    return "--split" if sheet is None else sheet.origin if sheet.file else "the sheet of studies"
