"""The steps from what a user names to studies: open each file, choose its ids, build it, and match the ids."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import Labelled, holds_results, labelled, tables_of_studies
from crossde.readers.options import CellOptions, ReadOptions
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.results import Results, read_results
from crossde.readers.scale import COUNT_TRANSFORMS, on_log_scale
from crossde.readers.sheets import Sheet, read_sheet
from crossde.readers.sources import Source, is_path
from crossde.readers.unit_names import NO_UNIT, are_barcodes
from crossde.studies import gene_names
from crossde.studies.classes import ClassOptions
from crossde.studies.covariates import DesignOptions
from crossde.studies.folders import Inputs
from crossde.studies.id_choice import matching_columns
from crossde.studies.id_spelling import Respelled, respelled
from crossde.studies.result_tables import TableOptions, result_table
from crossde.studies.study import AnyStudy, History, Study, gene_ids


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of ``read_studies``."""

    inputs: Inputs
    label: Any
    case: Any
    control: Any
    samples: Sequence[Source]
    covariates: Any
    pair: Any
    unit: Any
    flip: Any
    sample_sizes: Any
    annotation: Sequence[Source]
    exact_ids: bool
    options: ReadOptions

    def studies(self) -> list[AnyStudy]:
        read = self._read_all()
        names = [one.name for one in read]
        if unknown := [name for name, _ in self.options.transforms if name not in (None, *names)]:
            raise InputError(f"--transform names the study {some(unknown)}, but the studies are {some(names, 12)}.")
        read[0].notices.extend(self.inputs.notices)
        studies = self._built(read)
        if len(studies) > 1 and not self.exact_ids and not self.options.as_released:
            studies = list(map(_renamed, studies, respelled(list(map(gene_ids, studies)))))
        return self._annotated(studies)

    def _read_all(self) -> list[Labelled | Results]:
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

    def _built(self, read: list[Labelled | Results]) -> list[AnyStudy]:
        names, with_samples = [one.name for one in read], [one for one in read if isinstance(one, Labelled)]
        design, classes = (
            DesignOptions.of(self.covariates, self.pair, self.unit, names),
            ClassOptions(self.case, self.control, names),
        )
        design.require_columns(with_samples, names)
        classes.require_used(with_samples)
        of_tables = TableOptions.of(self.flip, self.sample_sizes, [r.name for r in read if isinstance(r, Results)])
        maps = [ProbeMap.read(path, self.options) for path in self.options.probe_maps]
        columns = matching_columns([_row_names(one, settled=bool(maps)) for one in read], [one.origin for one in read])
        as_released = replace(self, options=replace(self.options, as_released=True)).studies

        built: list[Any] = []
        for one, ids in zip(read, columns, strict=True):
            if one.row_names and len(one.row_names.columns) > 1:
                matched = "" if ids is one.row_names.ids else ", which matches the other studies"
                one.notices.append(f"The ids are from {ids.title}{matched}; --id-column picks others.")
            history = History(
                one.read_as,
                ids_from=(ids.name or "row names") if one.row_names else "header",
                annotations=gene_names.of_columns(one.row_names, ids),
                as_released=as_released,
            )
            index = pd.Index(ids.cells.to_numpy(), dtype=str)
            if isinstance(one, Results):
                built.append(result_table(replace(one, genes=one.genes.set_axis(index)), of_tables, maps, history))
                continue
            with limits.within_memory(one.origin):
                one = replace(one, expression=one.expression.set_axis(index))
                built.append(self._study(one, classes, design, maps, history))
        first = next((study for study in built if isinstance(study, Study)), None)
        case = first.case if first else next(iter(texts(self.case)), "case")
        control = first.control if first else next(iter(texts(self.control)), "control")
        return [study if isinstance(study, Study) else replace(study, case=case, control=control) for study in built]

    def _study(
        self, read: Labelled, classes: ClassOptions, design: DesignOptions, maps: list[ProbeMap], history: History
    ) -> Study:
        notices, options = read.notices, self.options
        is_case, case, control = classes.classes(read)
        samples, repeats, is_case, covariates, pair, warnings = design.adjustments(read, is_case)
        asked = options.transform_of(read.name)
        if asked == "auto" and repeats and are_barcodes(samples) and _are_whole(read.expression):
            asked = "tmm"  # a cell's counts can all be too small to pass for counts
        expression, transform, library_sizes, counts = on_log_scale(
            read.expression if len(samples) == len(read.labels) else read.expression[samples],
            asked,
            int(min(is_case.sum(), (~is_case).sum())),
            read.origin,
            notices,
            for_counts="log-cpm" if options.as_released else "tmm",
            options=options,
            summed=repeats.summed if repeats else None,
        )
        if repeats:
            notices.append(repeats.notice(are_counts=counts is not None))
            expression = repeats.averaged(expression) if counts is None else expression
        if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
            expression = mapped
        expression, merged = one_row_per_gene(expression, notices, as_released=options.as_released)
        unexpressed = ()
        if transform.offset and not options.as_released:
            unexpressed = tuple(expression.index[~(expression > 0).any(axis=1)])
        if unexpressed:
            notices.append(f"{len(unexpressed):,} of the genes are 0 in every sample, and count as not measured here.")
        history = history._replace(
            transform=str(transform),
            merged_ids=merged,
            joined_on=read.joined_on,
            depths=None if counts is None else counts.sum(),
            zero_is_unmeasured=bool(unexpressed),
            are_independent=design.are_independent(read.name),
            warnings=warnings,
        )
        try:
            return Study(
                read.name,
                expression,
                is_case,
                covariates=covariates,
                pair=pair,
                library_sizes=library_sizes,
                case=case,
                control=control,
                notices=tuple(notices),
                _history=history,
            )
        except InputError as error:
            raise InputError(f"{read.origin}: {error}") from None

    def _annotated(self, studies: list[AnyStudy]) -> list[AnyStudy]:
        if not self.annotation and not self.inputs.annotations:
            return studies
        genes = pd.Index(sorted(set().union(*map(gene_ids, studies))), dtype=str)
        tables = [gene_names.of_file(source, genes, self.options) for source in self.annotation]
        notices = []
        for path in self.inputs.annotations:
            try:
                tables.append(gene_names.of_file(path, genes, self.options))
            except InputError:
                notices.append(f"Skipped {path.name!r} after all, since it describes none of the genes.")
        described = gene_names.combined([*tables, *(study._history.annotations for study in studies)], genes)
        return [
            replace(
                study,
                notices=(*study.notices, *(notices if study is studies[0] else ())),
                _history=study._history._replace(annotations=described),
            )
            for study in studies
        ]


def _are_whole(values: pd.DataFrame) -> bool:
    return not ((values < 0) | (values % 1 > 0)).any(axis=None)


def _row_names(read: Labelled | Results, settled: bool) -> Any:
    if read.row_names is None:
        return read.expression.index if isinstance(read, Labelled) else read.genes.index
    return replace(read.row_names, is_settled=True) if settled else read.row_names


def _renamed(study: AnyStudy, change: Respelled) -> AnyStudy:
    if not change.renaming:
        return study
    notice = f"Respelled {'; '.join(change.causes)}, to match the other studies; --exact-ids turns that off."
    described = study._history.annotations
    if described is not None:
        described = described.rename(index=change.renaming).loc[lambda table: ~table.index.duplicated()]
    shared: dict[str, Any] = {
        "notices": (*study.notices, notice),
        "_history": study._history._replace(annotations=described),
    }
    if isinstance(study, Study):
        return replace(study, expression=study.expression.rename(index=change.renaming), **shared)
    return replace(study, genes=study.genes.rename(index=change.renaming), **shared)
