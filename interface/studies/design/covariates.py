"""From ``--covariate``, ``--pair`` and ``--unit`` and the text of a sample sheet to a study's design."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare, loose
from crossde.readers.column_names import NO_UNIT, are_barcodes, cells_need_unit
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, possible_values
from crossde.readers.samples.labelled import SampleTable
from crossde.readers.samples.sheets import label_key
from crossde.studies.design.covariate_values import Covariate, is_batch_name
from crossde.studies.design.repeats import Repeats
from crossde.studies.design.units import pairs_of_units, repeats_of, unnamed_units

_KINDS = re.compile(r"(.+):(levels|number)")
_LEANING_P = 0.05


class Adjustments(NamedTuple):
    samples: pd.Index  # those whose covariates are all known
    repeats: Repeats | None  # among those; the fields below are for the merged samples
    is_case: pd.Series
    covariates: pd.DataFrame | None
    pair: pd.Series | None
    warnings: tuple[str, ...]
    unit: pd.Series | None

    @property
    def smallest_class(self) -> int:
        return int(min(self.is_case.sum(), (~self.is_case).sum()))


@dataclass(frozen=True)
class DesignOptions:
    covariates: PerStudy
    pair: PerStudy
    unit: PerStudy
    reading: ReadOptions

    @classmethod
    def of(cls, options: ReadOptions, studies: Sequence[str]) -> "DesignOptions":
        given = {"--covariate": options.covariates, "--pair": options.pair, "--unit": options.unit}
        covariates, pair, unit = (PerStudy.of(flag, value, studies) for flag, value in given.items())
        return cls(covariates, pair, unit, options)

    def are_independent(self, study: str) -> bool:
        return self.unit.one(study) == NO_UNIT

    @staticmethod
    def columns_named(*options: Any) -> tuple[str, ...]:
        """All the columns that the options could mean, before the studies' names are known."""
        return tuple(_column_and_kind(column)[0] for column in possible_values(*options))

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(
            _column_and_kind(text)[0] for _, text in self.covariates.entries + self.pair.entries + self.unit.entries
        )

    def require_columns(self, studies: Sequence[SampleTable], all_names: Sequence[str]) -> None:
        """Refuses a column that every study lacks, which is a typing error.

        One study may lack a column named for all.
        """
        for option in (self.covariates, self.pair, self.unit):
            for name, text in option.entries:
                if option is self.unit and text == NO_UNIT:
                    continue
                meant = [study for study in studies if name in (None, study.name)]
                column = _column_and_kind(text.removeprefix("-"))[0]
                if not meant:
                    raise InputError(
                        f"{option.option} {text}: a table of results has no samples. Leave the option out."
                    )
                if all(_cells(study, column) is None for study in meant):
                    present = dict.fromkeys(one for study in meant for one in study.annotations.columns if one)
                    hint = f" For STUDY=COLUMN, the studies are {some(all_names, 12)}." if "=" in text else ""
                    raise InputError(
                        f"{option.option}: {meant[0].label_origin.rpartition(', column')[0]} has no column {column!r} "
                        f"besides the label{', nor has any other sheet' if len(meant) > 1 else ''}. Name one of "
                        f"{some(present, 12) or 'its columns'}.{hint}"
                    )

    def adjustments(self, study: SampleTable, is_case: pd.Series) -> Adjustments:
        named = self._covariates_of(study.name)
        readers = {
            name: Covariate(name, kind, study.origin, self.reading, study.notices) for name, kind in named.items()
        }
        columns = dict(_usable_columns(study, readers, is_case.index))
        samples = is_case.index
        for name, cells in columns.items():
            if len(unknown := samples[cells[samples] == ""]):
                said = (
                    f"Left out {counted(len(unknown), 'sample')} whose {name!r} is missing: {some(unknown, 20)}. "
                    f"To keep them, fill it in, or drop the covariate with --covariate {study.name}=-{name}."
                )
                study.notices.append(Notice(said, "no covariate", name))
                samples = samples.difference(unknown, sort=False)
        typed = {name: readers[name].typed(cells[samples]) for name, cells in columns.items()}
        covariates, is_case = pd.DataFrame(typed) if typed else None, is_case[samples]
        repeats, pair, unit = self._repeats_and_pairs(study, is_case)
        sheet = study.annotations[~study.annotations.index.duplicated()].reindex(samples).map(label_key)
        if repeats is not None:
            is_case, pair = repeats.first(is_case), None if pair is None else repeats.first(pair)
            covariates = None if covariates is None else repeats.covariates(covariates, study.notices)
            sheet, unit = repeats.shared(sheet), None if unit is None else repeats.first(unit)
        pair = None if pair is None else _usable_pairs(study, pair, is_case)
        settled = {loose(column.removeprefix("-")) for column in (*named, *self.unit.values(study.name))}
        unsettled = sheet.loc[:, [loose(name) not in settled for name in sheet.columns]]
        warnings = {} if self.are_independent(study.name) else dict(unnamed_units(study.name, unsettled, is_case))
        mentioned = {loose(column.removeprefix("-")) for column in (*self.columns, *warnings)}
        study.notices.extend(_suggestions(sheet, is_case, mentioned, is_paired=pair is not None))
        return Adjustments(samples, repeats, is_case, covariates, pair, tuple(warnings.values()), unit)

    def _repeats_and_pairs(
        self, study: SampleTable, is_case: pd.Series
    ) -> tuple[Repeats | None, pd.Series | None, pd.Series | None]:
        paired_by = self.pair.one(study.name)
        pair = _groups(study, paired_by, is_case.index, "Fitted without pairs")
        if self.are_independent(study.name):
            return None, pair, None
        unit = _groups(study, self.unit.one(study.name), is_case.index, "Took every sample as its own unit")
        if unit is None and are_barcodes(is_case.index):
            raise cells_need_unit(study.origin, study.annotations, len(study.labels))
        if unit is not None and pair is None and not (paired_by or "").startswith("-"):
            pair = pairs_of_units(study, unit, is_case)
        return repeats_of(study, unit, pair, is_case), pair, unit

    def _covariates_of(self, study: str) -> dict[str, str | None]:
        """Each column, and any kind. A study's own add to those for all, and -COLUMN takes one away."""
        given = self.covariates.general + self.covariates.own(study)
        excluded = {loose(text[1:]) for text in given if text[:1] == "-"}
        by_key = {loose(column): (column, kind) for column, kind in map(_column_and_kind, given) if column[:1] != "-"}
        return dict(entry for key, entry in by_key.items() if key not in excluded)


def _column_and_kind(text: str) -> tuple[str, str | None]:
    return (found[1], found[2]) if (found := _KINDS.fullmatch(text)) else (text, None)


def _cells(study: SampleTable, column: str) -> pd.Series | None:
    """A column's cells as written, by sample."""
    positions = [index for index, name in enumerate(study.annotations.columns) if loose(name) == loose(column)]
    if not positions:
        return None
    cells = study.annotations.iloc[:, positions[0]].astype(object)
    if (
        len(conflicts := cells.map(label_key).groupby(level=0).nunique().loc[lambda count: count > 1])
        or len(positions) > 1
    ):
        raise InputError(
            f"{study.label_origin.rpartition(', column')[0]} has more than one {column!r} for the samples "
            f"{some(conflicts.index if len(conflicts) else cells.index)}. Keep one."
        )
    return cells[~cells.index.duplicated()]


def _usable_columns(
    study: SampleTable, readers: dict[str, Covariate], samples: pd.Index
) -> Iterator[tuple[str, pd.Series]]:
    for name, reader in readers.items():
        cells = _cells(study, name)
        cells = None if cells is None else reader.known(cells[samples])
        values = set() if cells is None else set(map(label_key, cells)) - {""}
        if cells is None or len(values) < 2:
            study.notices.append(
                f"Left out the covariate {name!r}, which {'is constant here' if values else 'this study lacks'}."
            )
        else:
            yield name, cells


def _groups(study: SampleTable, column: str | None, samples: pd.Index, otherwise: str) -> pd.Series | None:
    """Each sample's pair or unit, with NaN for missing."""
    if column is None or column[:1] == "-":
        return None
    if (cells := _cells(study, column)) is None or (keys := cells[samples].map(label_key).astype(object)).eq("").all():
        study.notices.append(f"{otherwise}, since no two samples share a {column!r} here.")
        return None
    return keys.where(keys != "").rename(column)


def _usable_pairs(study: SampleTable, pair: pd.Series, is_case: pd.Series) -> pd.Series | None:
    column = pair.name
    if not pair.dropna().duplicated().any():
        study.notices.append(f"Fitted without pairs, since no two samples share a {column!r} here.")
        return None
    classes = is_case.groupby(pair).transform("nunique").reindex(pair.index)
    is_lone = pair.isna() | ~pair.duplicated(keep=False)
    if is_lone.any():
        said = (
            f"Found {counted(is_lone.sum(), 'sample')} without a partner in {column!r}: "
            f"{some(pair.index[is_lone], 20)}. Such a sample is kept, but says nothing of the difference between the "
            f"classes. To compare all samples without pairs, add --pair {study.name}=-{column}."
        )
        study.notices.append(Notice(said, "no partner", column))
    if (one_class := ~is_lone & (classes == 1)).any():
        study.notices.append(
            f"The samples {some(pair.index[one_class], 20)} share their {column!r} only with their own class, so they "
            "count towards the variances alone."
        )
    return pair


def _suggestions(sheet: pd.DataFrame, is_case: pd.Series, mentioned: set[str], is_paired: bool) -> Iterator[str]:
    """Notices of the sheet's columns that look like part of the design, and were not named."""
    for name, cells in sheet.items():
        if not name or loose(name) in mentioned or (cells == "").mean() > 0.5 or cells.nunique() == len(cells):
            continue
        table = pd.crosstab(cells[cells != ""], is_case).to_numpy()
        if min(table.shape) < 2:
            continue
        in_pairs = table[(table == 1).all(axis=1)]
        if len(in_pairs) >= 3 and in_pairs.sum() >= 0.75 * len(cells):
            if not is_paired:
                said = (
                    f"The column {name!r} looks like pairs: {len(in_pairs)} of its values have one sample in each "
                    f"class. If it is, add --pair {name}."
                )
                yield Notice(said, "like pairs", name)
        elif _leans(name, table):
            whole = (table == 0).any(axis=1).all()
            yield f"The column {name!r} goes with the class. " + (
                "If it is a batch, this study cannot tell the two apart, and --covariate cannot help."
                if whole
                else f"If it is a batch, add --covariate {name}."
            )


def _leans(name: str, table: np.ndarray) -> bool:
    """Whether a column goes with the class.

    One that is no batch, such as a tumour grade, may do so by nature and needs strong evidence.
    """
    if 2 * len(table) > table.sum():
        return False
    if is_batch_name(name) or re.search("date|month|library", bare(name)):
        shares = table[:, 1] / table.sum(axis=1)
        between = np.average((shares - table[:, 1].sum() / table.sum()) ** 2, weights=table.sum(axis=1))
        return bool(between > 0.04)  # a batch's share of cases is typically a fifth away from the study's
    is_synonym = (table == 0).any(axis=1).all()
    expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
    return not is_synonym and special.chdtrc(len(table) - 1, np.sum((table - expected) ** 2 / expected)) < _LEANING_P
