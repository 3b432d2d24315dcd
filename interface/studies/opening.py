"""Open each file that a user names, as labelled samples or as a table of results."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.column_names import NO_UNIT
from crossde.readers.options import CellOptions, ReadOptions
from crossde.readers.per_study import PerStudy
from crossde.readers.results.result_reading import ReadResults, split_results
from crossde.readers.samples.labelled import SampleTable, holds_results, labelled, tables_of_studies
from crossde.readers.samples.sheets import Sheet, has_label, read_sheet, sheet_beside
from crossde.readers.scale import COUNT_TRANSFORMS
from crossde.readers.sources import Source, is_path, read_tables
from crossde.studies.choosing import Choice
from crossde.studies.design.covariates import DesignOptions
from crossde.studies.folders import Inputs
from crossde.studies.hints import FileWithoutLabels, labels_needed
from crossde.studies.result_tables import require_named_columns


@dataclass(frozen=True, eq=False)
class Opening:
    """The first step of a ``Request``."""

    inputs: Inputs
    options: ReadOptions

    def opened(self) -> list[SampleTable | ReadResults]:
        self.inputs.name_samples(self.options.samples)
        names, choice = [name for name, _ in self.inputs.studies], Choice.of(self.options.where, self.options.split)
        labels = PerStudy.of("--label", self.options.label, names)
        named = DesignOptions.columns_named(self.options.covariates, self.options.pair, self.options.unit)
        design = (*named, *choice.columns)
        sheets: dict[str | None, tuple[list[Any], list[Sheet]]] = {None: ([], [])}

        def read(
            name: str, source: Source, label: str | None
        ) -> Iterator[SampleTable | ReadResults | FileWithoutLabels]:
            if label is not None and label not in sheets:
                sheets[label] = self._sheets(label)
            given, nearby = sheets[label]
            options = replace(self.options, design_columns=design, cells=self._cells(name, label, names, choice))
            for own_name, table, sheet in tables_of_studies(source, label, given, options, name, nearby, True):
                if holds_results(table, label, sheet, options):
                    known = [*names, own_name]
                    own = replace(options, conditions=choice.conditions(own_name, known))
                    column = PerStudy.of("--split", choice.split, known).one(own_name)
                    yield from split_results(table, own_name, own, column, partial(choice.conditions_of_part, known))
                elif label is None:
                    yield FileWithoutLabels.of(own_name, table, self._possible_sheets(source), options)
                elif sheet is None and not has_label(table, label) and table.annotations is None:
                    yield FileWithoutLabels.of(own_name, table, (), options)
                else:
                    yield labelled(table, own_name, label, sheet, options)

        found = []
        for name, source in self.inputs.studies:
            readings, errors = {}, []
            for label in [*labels.values(name)] or (None,):
                try:
                    with limits.within_memory(source if is_path(source) else name):
                        readings[label] = list(read(name, source, label))
                except InputError as error:
                    errors.append(error)
            if not readings:
                raise errors[0]
            readings = {
                key: own for key, own in readings.items() if not isinstance(own[0], FileWithoutLabels)
            } or readings
            first = next(iter(readings.values()))
            if errors and isinstance(first[0], FileWithoutLabels):
                raise errors[0]
            if len(readings) > 1 and isinstance(first[0], SampleTable):
                raise InputError(
                    f"Study {name!r} has the columns {some(readings)}. Name one with --label {name}=COLUMN."
                )
            found += first
        if unlabelled := [one for one in found if isinstance(one, FileWithoutLabels)]:
            raise labels_needed(unlabelled, next(iter(labels.values(unlabelled[0].name)), None))
        chosen = choice.applied([one for one in found if not isinstance(one, FileWithoutLabels)], names)
        require_named_columns([one for one in chosen if isinstance(one, ReadResults)], self.options)
        return chosen

    def _possible_sheets(self, source: Source) -> Iterator[pd.DataFrame]:
        """Without a label to know them by, the side files that could be this file's sheet."""
        beside = sheet_beside(Path(source)) if is_path(source) else None
        for sheet in [*self.options.samples, *filter(None, [beside]), *self.inputs.sheets, *self.inputs.annotations]:
            with suppress(InputError):
                yield read_tables(sheet, self.options.for_side_file)[0].text()

    def _cells(self, name: str, label: str | None, names: list[str], choice: Choice) -> CellOptions | None:
        own = partial(PerStudy.alone, study=name, studies=names)
        if (units := own("--unit", self.options.unit).values(name)) == [NO_UNIT]:
            return None
        covariates = own("--covariate", self.options.covariates)
        named = [*covariates.general, *covariates.own(name), *own("--pair", self.options.pair).values(name)]
        design = tuple(column for column in DesignOptions.columns_named(named) if f"-{column}" not in named)
        are_counts = self.options.transform_of(name) in COUNT_TRANSFORMS
        return CellOptions(tuple(units), label, design, are_counts, choice.columns)

    def _sheet_has_a_label(self) -> bool:
        for source, label in itertools.product(self.options.samples, self.inputs.labels):
            with suppress(InputError):
                return bool(read_sheet(source, label, self.options))
        return False

    def _sheets(self, label: str) -> tuple[list[Any], list[Sheet]]:
        """The sheets with this column: among those that were named, and among those that lie near the studies."""
        given, nearby, errors = [], [], []
        for source in self.options.samples:
            try:
                given.append(read_sheet(source, label, self.options))
            except InputError as error:
                errors.append(error)
        # Under several names for the label, this one may be meant for a file that has labels of its own.
        if errors and (len(self.inputs.labels) == 1 or not (given or self._sheet_has_a_label())):
            raise errors[0]
        for path in () if self.options.samples else self.inputs.sheets:
            with suppress(InputError):
                nearby.append(read_sheet(path, label, self.options))
        return given, [sheet for sheet in nearby if isinstance(sheet, Sheet)]
