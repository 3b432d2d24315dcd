"""What every format is read into: named columns, whose cells become text or numbers only when asked."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import (
    UNQUANTIFIED,
    NumberReader,
    Row,
    Typed,
    decimal_mark,
    is_missing,
    is_number,
    loose,
    trimmed,
)

PREVIEW_ROWS = 1000
PREVIEW_CELLS = 500_000
_BLOCK_CELLS = 2**20

# From the first line, the width, and the columns of numbers and of text, to their cells; or None if it cannot.
BulkReader = Callable[[int, int, Sequence[int], Sequence[int]], tuple[np.ndarray, list[list[str]]] | None]


@dataclass(kw_only=True, eq=False)
class Table(ABC):
    origin: str  # for messages
    read_as: str
    names: list[str]
    part: str = ""  # its name in a file that holds several
    title: str = ""  # what stood above its header
    group: str = ""  # the name of the inner list that holds it
    layer: str = ""  # the assay that was read
    in_list: bool = False  # one of a list of studies
    annotations: pd.DataFrame | None = None  # the file's own, as text, indexed by the names of the sample columns
    no_study: str | None = None  # why it can serve only as a side file
    decimal: str | None = None
    delimiter: str | None = None
    missing_words: frozenset[str] = UNQUANTIFIED  # beside the usual ones
    log_base: float | None = None  # of the values, if the file shows that they are logarithms
    notices: list[str] = field(default_factory=list)

    @abstractmethod
    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        """Each row's cells in ``columns``, as text."""

    @cached_property
    def preview(self) -> list[tuple[str, ...]]:
        """The first cells of each column."""
        count = max(3, min(PREVIEW_ROWS, PREVIEW_CELLS // max(len(self.names), 1)))
        first = [cells for _, cells in itertools.islice(self.rows(range(len(self.names))), count)]
        return list(zip(*first, strict=True)) or [()] * len(self.names)

    def is_text(self, column: int) -> bool:
        """Whether a column is mostly text. A stray word leaves it numeric, and is then refused with its place."""
        words = set(map(loose, self.missing_words))
        filled = (cell for cell in self.preview[column] if not is_missing(cell) and loose(cell) not in words)
        cells = list(itertools.islice(filled, 20))
        return bool(cells) and 2 * sum(map(is_number, cells)) < len(cells)

    def position(self, name: str) -> int:
        """A column's position, by its exact name or else whatever its letter case and spaces."""
        matching = self.positions(name)
        if len(matching) != 1:
            fix = f"Name one of its columns, which are {some(self.names, 12)}."
            if len(self.names) == 1:
                fix += " If those are several in one, name the separator with --delimiter."
            raise InputError(
                f"{self.origin} has {'several columns' if matching else 'no column'} named {name!r}. {fix}"
            )
        return matching[0]

    def positions(self, name: str) -> list[int]:
        key = loose(str(name))
        loosely = [index for index, column in enumerate(self.names) if loose(column) == key]
        return [index for index in loosely if self.names[index] == name] or loosely

    def text(self, columns: Sequence[int] | None = None) -> pd.DataFrame:
        columns = range(len(self.names)) if columns is None else columns
        cells = [list(map(trimmed, cells)) for _, cells in self.rows(columns)]
        return pd.DataFrame(cells, columns=[self.names[index] for index in columns], dtype=object)

    def numbers_and_text(
        self, columns: Sequence[int], texts: Sequence[int], bounds: bool
    ) -> tuple[np.ndarray, pd.DataFrame]:
        return self.numbers(columns, bounds), self.text(texts)

    def numbers(self, columns: Sequence[int], bounds: bool = False) -> np.ndarray:
        """The (row, column) numbers, with NaN for missing. With ``bounds``, a cell such as <0.001 is its number."""
        return self._numbers(self.rows(columns), columns, bounds)

    def _numbers(self, rows: Iterator[Row], columns: Sequence[int], bounds: bool) -> np.ndarray:
        self.decimal = self.decimal or decimal_mark(self.rows(columns), self.delimiter, self.origin)
        unit = "line" if self.delimiter else "row"
        names, words = [self.names[index] for index in columns], frozenset(map(loose, self.missing_words))
        reader = NumberReader(self.decimal, names, self.origin, unit, bounds, words)
        values, blocks = itertools.starmap(reader.row, rows), [np.empty((0, len(columns)))]
        while block := list(itertools.islice(values, _BLOCK_CELLS // (len(columns) + 16) + 1)):
            blocks.append(np.stack(block))
        self.notices += [notice for one in reader.liberties if (notice := f"{one}.") not in self.notices]
        return np.concatenate(blocks)

    @property
    def description(self) -> str:
        return f"{self.read_as}, decimal commas" if self.decimal == "," else self.read_as


@dataclass(kw_only=True, eq=False)
class RowTable(Table):
    """A table that is read anew on each pass, so that only the result is ever in memory."""

    body: Callable[[], Iterator[Row]]
    may_be_ragged: bool = False
    in_bulk: BulkReader | None = None

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        width = len(self.names)
        most = min(limits.ROWS, limits.CELLS // max(width, 1))
        pick = itemgetter(*columns) if len(columns) > 1 else lambda cells: [cells[index] for index in columns]
        for count, (line, cells) in enumerate(self.body(), start=1):
            if count > most:
                limits.require_shape(count, width, self.origin)
            yield line, pick(cells if len(cells) == width else self._fitted(line, cells))

    def numbers_and_text(
        self, columns: Sequence[int], texts: Sequence[int], bounds: bool
    ) -> tuple[np.ndarray, pd.DataFrame]:
        """The numbers of ``columns`` and the text of ``texts``, in one pass over the file."""
        first = next(self.body(), None) if self.decimal != "," else None
        if first and self.in_bulk and (found := self.in_bulk(first[0], len(self.names), columns, texts)):
            limits.require_shape(len(found[0]), len(self.names), self.origin)
            self.decimal, cells = ".", {at: list(map(trimmed, own)) for at, own in enumerate(found[1])}
            text = pd.DataFrame(cells, range(len(found[0])), dtype=object)
            return found[0], text.set_axis([self.names[index] for index in texts], axis=1)
        kept = []

        def rows() -> Iterator[Row]:
            for line, cells in self.rows([*columns, *texts]):
                kept.append(list(map(trimmed, cells[len(columns) :])))
                yield line, cells[: len(columns)]

        values = self._numbers(rows(), columns, bounds)
        return values, pd.DataFrame(kept, columns=[self.names[index] for index in texts], dtype=object)

    def _fitted(self, line: int, cells: Sequence[str]) -> Sequence[str]:
        width = len(self.names)
        if used_width(cells) > width or (len(cells) < width and not self.may_be_ragged):
            fix = "Give every column a name, write NA for a missing value, and quote text that holds the separator"
            if self.delimiter:
                fix += ", or name that with --delimiter"
            raise InputError(
                f"{self.origin}, line {line}: {counted(len(cells), 'cell')}, but the header has {width}. {fix}."
            )
        return [*cells[:width], *[""] * (width - len(cells))]


@dataclass(kw_only=True, eq=False)
class FrameTable(Table):
    """A table from a format whose columns have types."""

    frame: pd.DataFrame

    @classmethod
    def of(cls, frame: pd.DataFrame, *, origin: str, **details: Any) -> "FrameTable":
        """The table of a DataFrame. An index that is more than row numbers becomes the first column."""
        limits.require_shape(len(frame), len(frame.columns), origin)
        names = [trimmed(str(name)) for name in frame.columns]
        if frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame))):
            names = ["" if name is None else str(name) for name in frame.index.names] + names
            index = frame.index.to_frame(index=False).map(as_text).astype(object)
            frame = pd.concat([index, frame.reset_index(drop=True)], axis=1, ignore_index=True)
        return cls(origin=origin, names=names, frame=frame, **details)

    def rows(self, columns: Sequence[int]) -> Iterator[Row]:
        step = max(1, min(PREVIEW_ROWS, PREVIEW_CELLS // max(len(columns), 1)))
        for start in range(0, len(self.frame), step):
            block = self.frame.iloc[start : start + step, list(columns)].to_numpy(object)
            yield from ((start + index + 1, list(map(as_text, row))) for index, row in enumerate(block))

    @cached_property
    def _is_numeric(self) -> list[bool]:
        return [kind.kind in "fiu" for kind in self.frame.dtypes]

    def is_text(self, column: int) -> bool:
        return not self._is_numeric[column] and super().is_text(column)

    def numbers(self, columns: Sequence[int], bounds: bool = False) -> np.ndarray:
        is_numeric, chosen = np.array(self._is_numeric, bool)[list(columns)], np.array(columns, int)
        values = np.empty((len(self.frame), len(columns)))
        values[:, is_numeric] = self.frame.iloc[:, chosen[is_numeric]].to_numpy(float, na_value=np.nan)
        if not is_numeric.all():
            values[:, ~is_numeric] = super().numbers(chosen[~is_numeric].tolist(), bounds)
        return values


def as_text(value: object) -> str:
    """A typed cell as a text file would have it. An id of 7157.0 is 7157."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else Typed(repr(float(value)).removesuffix(".0"))
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value).removesuffix(" 00:00:00")


def used_width(cells: Sequence[str]) -> int:
    return next((index + 1 for index in reversed(range(len(cells))) if cells[index].strip()), 0)
