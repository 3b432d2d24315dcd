"""Open each file that a user names, as labelled samples or as a table of results."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.labelled import Labelled, holds_results, labelled, tables_of_studies
from crossde.readers.options import CellOptions, ReadOptions
from crossde.readers.per_study import PerStudy
from crossde.readers.results import Results, read_results
from crossde.readers.scale import COUNT_TRANSFORMS
from crossde.readers.sheets import Sheet, read_sheet
from crossde.readers.sources import Source, is_path
from crossde.readers.unit_names import NO_UNIT
from crossde.studies.covariates import DesignOptions
from crossde.studies.folders import Inputs


@dataclass(frozen=True, eq=False, kw_only=True)
class Opening:
    """Those arguments of ``read_studies`` that say what to take from each file."""

    inputs: Inputs
    label: Any
    case: Any
    samples: Sequence[Source]
    covariates: Any
    pair: Any
    unit: Any
    where: Any
    split: Any
    options: ReadOptions

    def all_files(self) -> list[Labelled | Results]:
        names = [name for name, _ in self.inputs.studies]
        labels = PerStudy.of("--label", self.label, names)
        design = DesignOptions.columns_named(self.covariates, self.pair, self.unit)
        sheets: dict[str | None, tuple[list[Any], list[Sheet]]] = {None: ([], [])}

        def read(name: str, source: Source, label: str | None) -> Iterator[Labelled | Results]:
            if label is not None and label not in sheets:
                sheets[label] = self._sheets(label)
            given, nearby = sheets[label]
            options = replace(self.options, design_columns=design, cells=self._cells(name, label, names))
            for own_name, table, sheet in tables_of_studies(source, label, given, options, name, nearby, True):
                if holds_results(table, label, sheet, options):
                    yield read_results(table, own_name, options)
                elif label is None or self.case is None:
                    raise InputError(
                        f"{table.origin} is no table of results, with an effect and its error, so it needs --label and "
                        f"--case. If it is one, name its columns with --table-column; they are {some(table.names, 8)}."
                    )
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
            first = next(iter(readings.values()))
            if len(readings) > 1 and isinstance(first[0], Labelled):
                raise InputError(
                    f"Study {name!r} has the columns {some(readings)}. Name one with --label {name}=COLUMN."
                )
            found += first
        return found

    def _cells(self, name: str, label: str | None, names: list[str]) -> CellOptions | None:
        def own(option: str, given: Any) -> PerStudy:  # a dict may name studies that are still inside a file
            return PerStudy.of(option, {name: given.get(name)} if isinstance(given, Mapping) else given, names)

        if (units := own("--unit", self.unit).values(name)) == [NO_UNIT]:
            return None
        covariates = own("--covariate", self.covariates)
        named = [*covariates.general, *covariates.own(name), *own("--pair", self.pair).values(name)]
        design = tuple(column for column in DesignOptions.columns_named(named) if f"-{column}" not in named)
        return CellOptions(tuple(units), label, design, self.options.transform_of(name) in COUNT_TRANSFORMS)

    def _sheets(self, label: str) -> tuple[list[Any], list[Sheet]]:
        """Of those that were named, and of those that lie near the studies, the ones with this column."""
        given, nearby, errors = [], [], []
        for source in self.samples:
            try:
                given.append(read_sheet(source, label, self.options))
            except InputError as error:
                errors.append(error)
        if errors and (not given or len(self.inputs.labels) == 1):
            raise errors[0]
        for path in () if self.samples else self.inputs.sheets:
            with suppress(InputError):
                nearby.append(read_sheet(path, label, self.options))
        return given, [sheet for sheet in nearby if isinstance(sheet, Sheet)]
