"""The steps from what a user names to studies: choose each opened file's ids, build it, and match the ids."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.gene_ids import one_row_per_gene
from crossde.readers.id_columns import Column
from crossde.readers.labelled import Labelled
from crossde.readers.missing_codes import without_summary_rows
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy
from crossde.readers.results import Results
from crossde.readers.scale import on_log_scale
from crossde.readers.sources import Source
from crossde.readers.unit_names import are_barcodes
from crossde.studies import gene_names
from crossde.studies.classes import ClassOptions
from crossde.studies.covariates import DesignOptions
from crossde.studies.folders import Inputs
from crossde.studies.gene_maps import GeneMaps
from crossde.studies.hints import case_needed
from crossde.studies.id_choice import known_columns, matching_columns
from crossde.studies.id_spelling import Respelled, respelled
from crossde.studies.opening import Opening
from crossde.studies.result_tables import TableOptions, result_table
from crossde.studies.study import AnyStudy, History, Study, gene_ids


@dataclass(frozen=True, eq=False, kw_only=True)
class Request:
    """The arguments of ``read_studies``."""

    inputs: Inputs
    label: Any
    where: Any = None
    split: Any = None
    case: Any = None
    control: Any = None
    samples: Sequence[Source]
    covariates: Any = None
    pair: Any = None
    unit: Any = None
    flip: Any = None
    sample_sizes: Any = None
    annotation: Sequence[Source]
    exact_ids: bool = False
    id_maps: Sequence[Source]
    options: ReadOptions

    def studies(self, opened: list[Labelled | Results] | None = None) -> list[AnyStudy]:
        """``opened`` saves opening the files again."""
        read = opened or self.opened()
        if self.case is None and (sampled := {one.name: one.labels for one in read if isinstance(one, Labelled)}):
            raise case_needed(sampled)
        names = [one.name for one in read]
        if unknown := [name for name, _ in self.options.transforms if name not in (None, *names)]:
            raise InputError(f"--transform names the study {some(unknown)}, but the studies are {some(names, 12)}.")
        read[0].notices.extend(self.inputs.notices)
        studies = self._built(read)
        if len(studies) > 1 and not self.exact_ids:
            studies = list(map(_renamed, studies, respelled(list(map(gene_ids, studies)))))
        return self._annotated(studies)

    def opened(self) -> list[Labelled | Results]:
        self.inputs.name_samples(self.samples)
        return Opening(**{field.name: getattr(self, field.name) for field in fields(Opening)}).all_files()

    def _built(self, read: list[Labelled | Results]) -> list[AnyStudy]:
        names, with_samples = [one.name for one in read], [one for one in read if isinstance(one, Labelled)]
        design, classes = (
            DesignOptions.of(self.covariates, self.pair, self.unit, names, self.options),
            ClassOptions(self.case, self.control, names),
        )
        design.require_columns(with_samples, names)
        classes.require_used(with_samples)
        tables = [one.name for one in read if isinstance(one, Results)]
        of_tables = TableOptions.of(self.flip, self.sample_sizes, tables, self.case, self.control)
        maps = GeneMaps(self.id_maps, self.options)
        columns = self._id_columns(read, maps)
        read[0].notices.extend(maps.id_map.notices if maps.id_map else ())

        built: list[Any] = []
        partner = "the id map" if maps.id_map else "the other studies"
        for one, ids in zip(read, columns, strict=True):
            if one.row_names and len(one.row_names.columns) > 1:
                matched = "" if ids is one.row_names.ids else f", which matches {partner}"
                one.notices.append(f"The ids are from {ids.title}{matched}; --id-column picks others.")
            history = History(
                one.read_as,
                ids_from=(ids.name or "row names") if one.row_names else "header",
                annotations=gene_names.of_columns(one.row_names, ids),
                id_map=maps.id_map,
            )
            index = pd.Index(ids.cells.to_numpy(), dtype=str)
            if isinstance(one, Results):
                built.append(_table(replace(one, genes=one.genes.set_axis(index)), of_tables, maps, history))
                continue
            with limits.within_memory(one.origin):
                one = replace(one, expression=one.expression.set_axis(index))
                built.append(self._study(one, classes, design, maps, history))
        if unused := maps.warnings:
            history = built[0]._history
            built[0] = replace(built[0], _history=history._replace(warnings=(*history.warnings, *unused)))
        first = next((study for study in built if isinstance(study, Study)), None)
        case = first.case if first else next(iter(PerStudy.of("--case", self.case, names).general), "case")
        control = (
            first.control if first else next(iter(PerStudy.of("--control", self.control, names).general), "control")
        )
        return [study if isinstance(study, Study) else replace(study, case=case, control=control) for study in built]

    def _id_columns(self, read: list[Labelled | Results], maps: GeneMaps) -> list[Column]:
        studies: list[Any] = []
        for one in read:
            if one.row_names is None:
                studies.append(one.expression.index if isinstance(one, Labelled) else one.genes.index)
            elif maps.probe_maps:
                studies.append(replace(one.row_names, is_settled=True))
            elif isinstance(one, Results) and not self.options.id_column:
                studies.append(replace(one.row_names, is_settled=False))  # a tool's usual column is only a first choice
            else:
                studies.append(one.row_names)
        known = known_columns(studies, maps.id_map) if maps.id_map else None
        return known or matching_columns(studies, [one.origin for one in read])

    def _study(
        self, read: Labelled, classes: ClassOptions, design: DesignOptions, maps: GeneMaps, history: History
    ) -> Study:
        notices, options = read.notices, self.options
        is_case, case, control = classes.classes(read)
        samples, repeats, is_case, covariates, pair, warnings = design.adjustments(read, is_case)
        asked = options.transform_of(read.name)
        if asked == "auto" and repeats and are_barcodes(samples) and _are_whole(read.expression):
            asked = "tmm"  # a cell's counts can all be too small to pass for counts
        rows = maps.genes_of(without_summary_rows(read.expression.iloc[:, :0], []).index, read.read_as)
        expression, transform, library_sizes, counts = on_log_scale(
            read.expression if len(samples) == len(read.labels) else read.expression[samples],
            asked,
            int(min(is_case.sum(), (~is_case).sum())),
            read.origin,
            notices,
            for_counts="tmm",
            options=options,
            summed=lambda counts: rows.summed(repeats.summed(counts) if repeats else counts),
        )
        expression = rows.summed_logs(expression, transform)
        if repeats:
            notices.append(repeats.notice(are_counts=counts is not None))
            expression = repeats.averaged(expression) if counts is None else expression
        expression = rows.renamed(expression)
        notices += rows.notices
        expression, merged = one_row_per_gene(expression, notices)
        unexpressed = ()
        if transform.offset:
            unexpressed = tuple(expression.index[~(expression > 0).any(axis=1)])
        if unexpressed:
            notices.append(f"{len(unexpressed):,} of the genes are 0 in every sample, and count as not measured here.")
        merges_unasked = repeats is not None and not design.unit.values(read.name)
        history = history._replace(
            annotations=rows.described(history.annotations) if maps.id_map else history.annotations,
            is_read_anew=read.is_read_anew or merges_unasked or (rows.is_new_rule and not maps.id_map),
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


def _table(read: Results, options: TableOptions, maps: GeneMaps, history: History) -> AnyStudy:
    rows = maps.genes_of(read.genes.index, read.read_as)
    read = replace(read, genes=rows.renamed(read.genes))
    read.notices.extend(rows.notices)
    if maps.id_map:
        history = history._replace(annotations=rows.described(history.annotations))
    return result_table(read, options, history)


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
