"""What the text of one cell means: a name, a number, or a missing value."""

import re
import shlex
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from crossde.errors import InputError, counted, some

# Excel's #N/A in English, German, the Romance languages, Dutch, the Nordic ones, Polish, Czech, Hungarian,
# Turkish, Russian and Greek.
_EXCEL_MISSING = "#n/a #nv #n/d #n/b #i/t #saknas! #puuttuu! #n/d! #není_k_dispozici #hiányzik #yok #н/д #δ/υ"
MISSING_LABELS = frozenset({"", "na", "nan", "n/a", "n.a.", "null", "<na>", "#na", "\\n", *_EXCEL_MISSING.split()})
# These can be labels, and in a number's place they can mean other things, so they are announced.
_RARER_MISSING = frozenset({"none", "nil", "missing", "-", "--", "---", "–", "—", ".", "?"})
MISSING_NUMBERS = MISSING_LABELS | _RARER_MISSING
UNQUANTIFIED = frozenset({"filtered"})  # Spectronaut's word, which is missing only in a value's place

_MINUS_SIGNS = str.maketrans("−–‒‑－", "-----")
_NUMBER_WITH = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|(?P<grouped>[1-9]\d{{0,2}}(?:[{other} '’\u00a0\u202f\u2009]\d{{3}})+))(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:e[+-]?\d+)?|[+-]?inf(?:inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_NOT_IN_NUMBER = {mark: re.compile(rf"[^0-9a-zA-Z+\-{mark}]") for mark in ".,"}
_BOUND = re.compile(r"(?:[pP] ?)?(?:[<>]=?|[≤≥]) *(.+)")
_INVISIBLE = "\ufeff\u200b"

Row = tuple[int, Sequence[str]]  # a line number, and the cells


class Typed(str):
    """A number that the file stored as a number, so that no decimal mark is in doubt."""


def trimmed(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell.strip().strip(_INVISIBLE).strip())


def loose(name: str) -> str:
    """What is left of a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", trimmed(name)).casefold().split())


def bare(name: str) -> str:
    """A name's letters and digits alone, for telling what a column is by its name."""
    return re.sub(r"[\W_]", "", loose(name))


def is_among(name: str, patterns: Iterable[str]) -> bool:
    """Whether a user named it, whatever the letter case, or by a pattern such as "Peptides *"."""
    return any(loose(name) == loose(one) or ("*" in one and fnmatchcase(loose(name), loose(one))) for one in patterns)


def _plain(cell: str) -> str:
    return trimmed(cell).translate(_MINUS_SIGNS)


def is_missing(cell: str) -> bool:
    return loose(cell) in MISSING_NUMBERS


def is_total(name: str) -> bool:
    """Whether this names a spreadsheet's last row, which is no gene, sample or test."""
    return loose(name).rstrip(":") in ("total", "totals", "grand total", "sum", "summe", "gesamt")


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    return any(pattern.fullmatch(_plain(cell)) for pattern in _NUMBER_WITH.values())


def decimal_mark(rows: Iterable[Row], delimiter: str | None, origin: str) -> str:
    """The decimal mark of the first cell that is a number with one mark only. 1,234 is a number with both."""
    doubtful: dict[str, tuple[int, str]] = {}
    has_hundreds = False
    for line, cells in rows:
        joined = "".join(cells)
        if "." not in joined and "," not in joined and (has_hundreds or delimiter != ";"):
            continue
        for text in (_plain(cell) for cell in cells if not isinstance(cell, Typed)):
            has_hundreds |= len(text) == 3 and text.isdigit()
            if not (used := [mark for mark in ".," if mark in text]):
                continue
            fitting = [mark for mark, pattern in _NUMBER_WITH.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                return fitting[0]
            if fitting:
                doubtful.setdefault(used[0], (line, text))
    # Semicolons go with decimal commas, so there 1.234 beside 987 may well be a thousand and more.
    if delimiter == ";" and list(doubtful) == [","] and not has_hundreds:
        return ","
    if "," in doubtful or (doubtful and delimiter == ";" and has_hundreds):
        line, text = doubtful.get(",") or doubtful["."]
        raise InputError(
            f"{origin}, line {line}: {text!r} could have a decimal mark or a thousands separator, and no other "
            "number shows which. Say so with --decimal point or --decimal comma."
        )
    return "."


@dataclass
class NumberReader:
    """Reads rows of numbers, and remembers what is worth a notice."""

    mark: str
    columns: Sequence[str]
    origin: str
    unit: str = "line"
    allows_bounds: bool = False
    missing_words: frozenset[str] = frozenset()  # beside the usual ones, in ``loose`` form
    _bounds: list[str] = field(default_factory=list)
    _grouped: str | None = None
    _rare_missing: set[str] = field(default_factory=set)

    def row(self, line: int, cells: Sequence[str]) -> np.ndarray:
        joined = "\0".join(cells)
        # Python would read 1_000 and the digits of other scripts as numbers.
        is_simple = joined.isascii() and "_" not in joined and (self.mark == "." or "." not in joined)
        if is_simple:
            simple = cells if self.mark == "." else joined.replace(",", ".").split("\0")
            try:
                if "NA" in joined or "" in simple:
                    simple = ["nan" if cell in ("", "NA") else cell for cell in simple]
                return np.array(simple, float)
            except ValueError:
                pass
        return np.array([self._number(line, *pair) for pair in zip(cells, self.columns, strict=True)])

    def _number(self, line: int, cell: str, column: str) -> float:
        if isinstance(cell, Typed):
            return float(cell)
        if found := _NUMBER_WITH[self.mark].fullmatch(text := _plain(cell)):
            if found["grouped"] and not self._grouped:
                self._grouped = text
            return float(_NOT_IN_NUMBER[self.mark].sub("", text).replace(",", "."))
        if (key := loose(cell)) in MISSING_NUMBERS or key in self.missing_words:
            self._rare_missing |= {key} - MISSING_LABELS
            return np.nan
        if self.allows_bounds and (bound := _BOUND.fullmatch(text)) and is_number(bound[1]):
            self._bounds.append(text)
            return self._number(line, bound[1], column)
        if is_number(cell):
            name = "point" if self.mark == "." else "comma"
            fix = f"The file is read with a decimal {name}. Use one mark throughout, or name it with --decimal."
        elif cell.startswith("="):
            fix = "It is a formula without a stored result. Open the file in a spreadsheet and save it again."
        else:
            fix = f"Correct it, or write NA for a missing value, or add --missing {shlex.quote(trimmed(cell)[:60])}."
        raise InputError(f"{self.origin}, {self.unit} {line}, column {column!r}: {cell[:60]!r} is not a number. {fix}")

    @property
    def liberties(self) -> list[str]:
        """What was read as something else, each as a sentence that a caller ends."""
        found = []
        if self._grouped:
            found.append(f"Read numbers such as {self._grouped!r} as having thousands separators")
        if self._bounds:
            found.append(f"Read {counted(len(self._bounds), 'bound')} such as {self._bounds[0]!r} as the number itself")
        if self._rare_missing:
            found.append(f"Read {some(sorted(self._rare_missing))} as missing values")
        return found
