"""Sample sheets: where the labels are, and which row belongs to which sample."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers.archives import files_below
from crossde.readers.cells import MISSING_LABELS, loose
from crossde.readers.files import File, Text
from crossde.readers.formats.gct import read_cls
from crossde.readers.header import has_column
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sample_ids import Match, as_r_name, best_match, column_title
from crossde.readers.sources import Source, is_path, one_table, read_tables, suffix_of, table_name
from crossde.readers.table import FrameTable, RowTable, Table


@dataclass(frozen=True)
class Sheet:
    origin: str
    cells: pd.DataFrame  # text
    label: int
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Table, label: str) -> "Sheet":
        """The sheet in the table's own sample annotations if it has any, and else in its cells."""
        if table.annotations is not None:
            table = FrameTable.of(table.annotations, origin=f"{table.origin} (its sample annotations)", read_as="")
        if isinstance(table, RowTable):
            table.may_be_ragged = True  # a blank label is often left off the end of its row
        position = table.position(label)
        return cls(table.origin, table.text(), position, tuple(table.notices))

    def of_study(self, name: str) -> "Sheet":
        """One study's rows. A sheet can serve studies that reuse sample ids, if it has a column "study"."""
        for index, column in enumerate(self.cells.columns):
            if loose(column) == "study" and (own := self.cells.iloc[:, index].map(loose) == loose(name)).any():
                return Sheet(self.origin, self.cells[own], self.label, self.notices)
        return self

    @cached_property
    def _columns(self) -> list[set[str]]:
        return [set(map(as_r_name, column)) - {""} for _, column in self.cells.items()]

    def is_header(self, cells: Sequence[str]) -> bool:
        filled = [cell for cell in cells if cell.strip() and not cell.strip().isdecimal()]
        names = set(map(as_r_name, filled))
        found = max(len(column & names) for column in self._columns)  # a long table's row has a cell of each
        return found >= 4 and 2 * found > sum(bool(cell.strip()) for cell in cells)

    def match(self, names: Sequence[str]) -> Match:
        positions = [index for index in range(self.cells.shape[1]) if index != self.label] or [self.label]
        return best_match([self.cells.iloc[:, index] for index in positions], names)

    def labels(self, match: Match, samples: Sequence[str], origin: str) -> pd.Series:
        """The labels of ``samples``, under the sheet's spelling of their ids."""
        if unlisted := [sample for sample in samples if sample not in match.spelling]:
            raise InputError(
                f"{self.origin} lacks the samples {some(unlisted)} of {origin}. Add a row for each, where a blank "
                "label leaves a sample out; or, for a column that is no sample, use --ignore-column."
            )
        ids = [match.spelling[sample] for sample in samples]
        labels = pd.Series(self.cells.iloc[:, self.label].to_numpy(), match.ids.to_numpy(), dtype=object)
        labels = labels[labels.index.isin(ids)]
        if len(conflicts := labels.map(label_key).groupby(level=0).nunique().loc[lambda count: count > 1]):
            raise InputError(
                f"{self.origin} gives the samples {some(conflicts.index)} more than one label. Keep one row for each, "
                "or add a column 'study' if different studies use the same ids."
            )
        labels = labels[~labels.index.duplicated()][ids]
        for rival in match.rivals:
            if rival.spelling.keys() >= set(samples) and rival.ids.is_unique:
                other = self.labels(rival, samples, origin)
                if list(map(label_key, other)) != list(map(label_key, labels)):
                    raise InputError(
                        f"{self.origin}: both {column_title(match.ids)} and {column_title(rival.ids)} hold the sample "
                        f"ids of {origin}, and they give different labels. Remove the wrong one."
                    )
        return labels

    def annotations(self, match: Match, samples: Sequence[str]) -> pd.DataFrame:
        """The other columns, indexed by ``samples`` as ``labels`` spells them. A sample can have several rows."""
        rest = self.cells.iloc[:, [index for index in range(self.cells.shape[1]) if index != self.label]]
        return rest.set_axis(match.ids.to_numpy())[match.ids.isin(samples).to_numpy()]


@dataclass(frozen=True)
class ClassList:
    """Labels by position, from a CLS file."""

    origin: str
    labels: list[str]
    notices: list[str]

    def for_samples(self, samples: Sequence[str], origin: str) -> Sheet:
        if len(samples) != len(self.labels):
            raise InputError(
                f"{self.origin} has {len(self.labels)} labels, but {origin} has {len(samples)} samples. "
                "Give the CLS file that belongs to it."
            )
        return Sheet(self.origin, pd.DataFrame({"sample": samples, "class": self.labels}), 1, tuple(self.notices))


def read_sheet(source: Source, label: str, options: ReadOptions) -> Sheet | ClassList:
    if is_path(source) and suffix_of(Path(source)) == "cls":
        return ClassList(str(source), *read_cls(Text.of(File.at(Path(source)), options.encoding)))
    tables = read_tables(source, options.for_side_file, has_column(label))
    return Sheet.of(one_table(tables, lambda table: has_label(table, label), "Keep the sample sheet alone."), label)


def has_label(table: Table, label: str) -> bool:
    return has_column(label)(table.names if table.annotations is None else list(map(str, table.annotations)))


def is_sheet_name(path: Path) -> bool:
    return table_name(path).lower().endswith(".samples") or suffix_of(path) == "cls"


def sheet_beside(path: Path) -> Path | None:
    """NAME.samples.csv, or that in another format; failing those, NAME.cls."""
    name = table_name(path)
    beside = [file for file in files_below(path.parent) if file.name.startswith(name) and suffix_of(file)]
    found = [file for file in beside if table_name(file)[len(name) :].lower() == ".samples"]
    found = found or [file for file in beside if table_name(file) == name and suffix_of(file) == "cls"]
    if len(found) > 1:
        raise InputError(f"{path} has the sample sheets {some(f.name for f in found)}. Keep one, or use --samples.")
    return found[0] if found else None


def label_key(label: str) -> str:
    """A key that is equal for the labels of one class, and "" for a missing label."""
    key = loose(label)
    return "" if key in MISSING_LABELS else re.sub(r"^(-?\d+)[.,]0+$", r"\1", key)
