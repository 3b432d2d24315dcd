"""What the text of a covariate means: levels, or numbers, perhaps with units, bounds and codes for missing."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import NumberReader, bare, decimal_mark, is_missing, is_number, loose
from crossde.readers.missing_codes import codes_among_few
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import label_key

_MOST_LEVELS = 10
_BATCH_WORD = r"batch|lane|plate|run|site|cent(er|re)|chip|slide|flowcell|cohort|donor|patient|subject|id"
# By its last word, so that neither platelets nor patient_age is a batch.
_BATCH_NAME = re.compile(
    rf"(.*batch|(.* )?({_BATCH_WORD}))(e?s)?( ?(id|no|nr|num|number|code|barcode|date|position))?( ?\d+)?"
)
_QUANTITY = re.compile(
    r"(?:[^\d:=<>]+[:=] ?)?"  # GEO writes age: 41
    r"(?P<bound>[<>]=?|[≤≥~]|over|under)? ?"
    r"(?P<number>[-+−–]?[.,]?\d(?:[\d.,'’]| (?=\d{3}))*(?:e[-+]?\d+)?)"
    r"(?P<plus>\+)? ?"
    r"(?P<unit>[-(]?(?:[^\W\d_]|[%°/×])(?:\D|(?<=[m^])[-\d]+|(?<=[x×])10|(?<=[x×] )10)*)?"
)
_EITHER_MARK = re.compile(r"[-+−–]?[1-9]\d{0,2}[.,]\d{3}")
_DAYS_IN = {
    "years": (r"(y|yrs?|years?)(old)?|yo", 365.25),
    "months": (r"(mos?|mths?|months?)(old)?", 365.25 / 12),
    "weeks": (r"(w|wks?|weeks?)(old)?", 7.0),
    "days": (r"(d|days?)(old)?", 1.0),
    "hours": (r"h|hrs?|hours?", 1 / 24),
    "minutes": (r"mins?|minutes?", 1 / 1440),
}
_FAR = 5  # times the range of all other values


class _Quantity(NamedTuple):
    number: str
    unit: str
    is_bound: bool


def quantity_in(cell: str) -> _Quantity | None:
    found = _QUANTITY.fullmatch(loose(cell))
    if not found or not is_number(found["number"]):
        return None
    unit = (found["unit"] or "").strip("-(). ")
    unit = next((name for name, (pattern, _) in _DAYS_IN.items() if re.fullmatch(pattern, bare(unit))), unit)
    return _Quantity(found["number"], unit, bool(found["bound"] or found["plus"]))


def is_batch_name(name: str) -> bool:
    return bool(_BATCH_NAME.fullmatch(re.sub(r"[\W_]+", " ", loose(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).strip()))


def _are_few(cells: pd.Series) -> bool:
    """Whether the values seem set by design, such as doses, and not measured."""
    return cells.nunique() <= min(_MOST_LEVELS, len(cells) / 2)


@dataclass(frozen=True)
class Covariate:
    """One column of one study. Its methods take the cells as written, by sample."""

    name: str
    kind: str | None  # "levels" or "number", if the user said which
    origin: str
    options: ReadOptions
    notices: list[str]

    def known(self, cells: pd.Series) -> pd.Series:
        """The cells, with "" for whatever stands for a missing value."""
        cells = cells.where(cells.map(label_key) != "", "")
        if (is_named := cells.map(loose).isin(set(map(loose, self.options.missing_words)))).any():
            self.notices.append(f"Read {some(cells[is_named].unique())} in {self.name!r} as missing.")
            cells = cells.where(~is_named, "")
        quantities = cells.map(quantity_in).dropna()
        filled = cells[(cells != "") & ~cells.map(is_missing)]
        if self.kind == "levels" or 2 * len(quantities) <= len(filled):
            return cells
        is_gap = (cells != "") & cells.map(is_missing)
        if self.kind is None and _are_few(filled):  # among doses, none is a dose
            is_gap &= ~cells.map(loose).isin(["none", "nil"])
        if is_gap.any():
            self.notices.append(Notice(f"Read {some(cells[is_gap].unique())} in {self.name!r} as missing.", since=3))
        if self.options.missing_numbers != () and not is_batch_name(self.name):
            numbers = self._as_written(quantities, [])
            # --missing 0 is meant for the expression values: a dose or an age can be 0.
            named = [code for code in self.options.missing_numbers or () if code and (numbers == code).any()]
            for code in dict.fromkeys([*named, *codes_among_few(numbers.to_numpy())]):
                reason = "" if code in named else ", since no other value is near it; --missing none keeps it"
                self.notices.append(Notice(f"Took {code:g} in {self.name!r} as a code for missing{reason}.", since=3))
                is_gap[numbers.index[numbers == code]] = True
        return cells.where(~is_gap, "")

    def typed(self, cells: pd.Series) -> pd.Series:
        """Numbers, or levels with one spelling each. No cell is missing."""
        levels, quantities = cells.map(label_key).astype(object), cells.map(quantity_in)
        if self.kind == "levels":
            return levels
        if (is_word := quantities.isna()).any():
            are_measured = not _are_few(levels[~is_word]) and not is_batch_name(self.name) and is_word.mean() < 0.5
            are_many = is_word.mean() < 0.25 and levels[~is_word].nunique() > _MOST_LEVELS
            if self.kind == "number" or are_many or (are_measured and levels[~is_word].nunique() > 4):
                raise self._refusal(
                    f"is {some(levels[is_word].unique())} for the samples {some(cells.index[is_word])}, which is no "
                    "number. Correct it, write NA"
                )
            return self._levels_of_text(levels)
        if levels.nunique() <= 2:
            return levels
        if not cells.map(is_number).all():
            return self._with_units(levels, quantities)
        numbers = self._as_written(quantities, self.notices)
        if self.kind is None and not (numbers % 1).any():
            is_repeated = numbers.duplicated().any()
            if is_repeated and (numbers.abs().max() <= _MOST_LEVELS or is_batch_name(self.name)):
                self.notices.append(self._took(counted(numbers.nunique(), "level"), "number"))
                return levels
            notice = self._took("a number", "levels")
            self.notices.append(Notice(notice, since=3) if re.search(_BATCH_WORD, bare(self.name)) else notice)
        return self._checked(numbers)

    def _levels_of_text(self, levels: pd.Series) -> pd.Series:
        alone = ~levels.duplicated(keep=False)
        if alone.mean() > 0.25 and levels.nunique() > 4:
            self.notices.append(
                f"Took the covariate {self.name!r} as {counted(levels.nunique(), 'level')}, since values such as "
                f"{levels.iloc[0]!r} are text. That leaves {counted(alone.sum(), 'sample')} alone at their level, "
                "where they say nothing of the classes. If it is a measurement, write it as plain numbers."
            )
        return levels

    def _with_units(self, levels: pd.Series, quantities: pd.Series) -> pd.Series:
        units = Counter(one.unit for one in quantities if one.unit)
        is_one_scale = len(units) < 2 or units.keys() <= _DAYS_IN.keys()
        if self.kind is None and (_are_few(levels) or is_batch_name(self.name)):
            if is_one_scale:
                taken = f"{counted(levels.nunique(), 'level')}, {some(levels.unique(), 3)}"
                self.notices.append(self._took(taken, "number"))
            return levels
        numbers = self._as_written(quantities, self.notices)
        has_unit = np.array([bool(one.unit) for one in quantities])
        # Beside other ages without a unit, 6 months cannot be put on their scale.
        if not is_one_scale or (
            units and not has_unit[numbers != 0].all() and (len(units) > 1 or has_unit.mean() < 0.5)
        ):
            examples = levels.groupby([one.unit for one in quantities]).first()
            raise self._refusal(f"has different units, as in {some(examples)}. Write all its values in one unit")
        unit = max(sorted(units), key=units.__getitem__, default="")
        if len(units) > 1:
            numbers *= [_DAYS_IN[one.unit or unit][1] / _DAYS_IN[unit][1] for one in quantities]
        taken = "a number" + f" in {unit!r}" * bool(unit)
        if others := sorted(units.keys() - {unit}):
            taken += f", converted from {some(others)} where needed"
        self.notices.append(Notice(self._took(taken, "levels"), since=3))
        if len(bounds := levels[[one.is_bound for one in quantities]]):
            self.notices.append(
                f"Read {counted(len(bounds), 'bound')} in {self.name!r}, such as {bounds.iloc[0]!r}, as the number "
                "itself."
            )
        return self._checked(numbers)

    def _as_written(self, quantities: pd.Series, notices: list[str]) -> pd.Series:
        """The numbers without their units. One that needs the other decimal mark is read with that."""
        texts = [one.number for one in quantities]
        mark = self._decimal_mark(texts, notices)
        readers = [NumberReader(one, [self.name], self.origin) for one in (mark, ".,".replace(mark, ""))]

        def number(text: str) -> float:
            try:
                return float(readers[0].row(0, [text])[0])
            except InputError:
                return float(readers[1].row(0, [text])[0])

        numbers = pd.Series(list(map(number, texts)), quantities.index, dtype=float)
        notices += [Notice(f"{one}, in {self.name!r}.", since=3) for reader in readers for one in reader.liberties]
        return numbers

    def _decimal_mark(self, texts: list[str], notices: list[str]) -> str:
        """The column's decimal mark.

        A sheet need not share the marks of the expression file, so --decimal settles only what is in doubt.
        """
        marked = [text for text in texts if "," in text or "." in text]
        if not marked or not all(map(_EITHER_MARK.fullmatch, marked)):
            return decimal_mark([(0, [text for text in marked if not _EITHER_MARK.fullmatch(text)])], None, self.origin)
        plain = [text for text in texts if text not in marked and not re.fullmatch(r"[-−]\d+|0|9+", text)]
        has_hundreds = any(len(text) == 3 for text in plain)
        comma = next((text for text in marked if "," in text), None)
        if not plain or not (comma or has_hundreds):  # if all have the mark, either reading adjusts alike
            return (comma and self.options.decimal) or "."
        if self.options.decimal:
            return self.options.decimal
        # Beside 987, 1,234 is a thousand and more; beside 8, 7,125 is seven and a bit.
        mark, taken, other = (".", "point", "comma") if has_hundreds else (",", "comma", "point")
        notices.append(
            f"The mark in {comma or marked[0]!r} could be a decimal mark or a thousands separator. Read {self.name!r} "
            f"with a decimal {taken}; --decimal {other} changes that."
        )
        return mark

    def _checked(self, numbers: pd.Series) -> pd.Series:
        if (is_infinite := np.isinf(numbers)).any():
            raise self._refusal(f"is infinite for the samples {some(numbers.index[is_infinite])}. Correct it, write NA")
        distinct = np.unique(numbers)
        for value, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])):
            if len(others) > 3 and np.abs(others - value).min() > _FAR * np.ptp(others):
                self.notices.append(
                    f"The covariate {self.name!r} is {value:g} for {some(numbers.index[numbers == value])}, far from "
                    "all other values, so the adjustment mostly follows that. If it stands for missing, write NA."
                )
        return numbers

    def _took(self, taken: str, other: str) -> str:
        return f"Took the covariate {self.name!r} as {taken}; --covariate {self.name}:{other} changes that."

    def _refusal(self, cause_and_fix: str) -> InputError:
        return InputError(
            f"{self.origin}: the covariate {self.name!r} {cause_and_fix}, or take it as levels with "
            f"--covariate {self.name}:levels."
        )
