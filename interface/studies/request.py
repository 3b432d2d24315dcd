"""The steps from what a user names to studies: choose each opened file's ids, build it, and match the ids."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.output.notices import Notice, as_notice
from crossde.readers import limits
from crossde.readers.column_names import are_barcodes
from crossde.readers.ids.gene_ids import one_row_per_gene
from crossde.readers.ids.id_columns import IdColumn
from crossde.readers.missing_codes import without_summary_rows
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, possible_values
from crossde.readers.results.result_reading import ReadResults
from crossde.readers.samples.labelled import SampleTable
from crossde.readers.samples.strays import only_genes
from crossde.readers.scale import Scaled, on_log_scale
from crossde.readers.sources import is_path
from crossde.studies.design.classes import ClassOptions
from crossde.studies.design.covariates import Adjustments, DesignOptions
from crossde.studies.folders import Inputs
from crossde.studies.hints import case_needed
from crossde.studies.matching import gene_names
from crossde.studies.matching.gene_maps import GeneMaps
from crossde.studies.matching.id_choice import known_columns, matching_columns
from crossde.studies.matching.id_spelling import Respelled, respelled
from crossde.studies.opening import Opening
from crossde.studies.result_tables import TableOptions, require_named_bases, result_table
from crossde.studies.study import AnyStudy, History, Study, gene_ids


@dataclass(frozen=True, eq=False)
class Request(Opening):
    """The studies and sheets that were found, and the options to read them with."""

    @classmethod
    def of(cls, paths: Any, options: ReadOptions) -> "Request":
        """Searches the folders among ``paths`` for studies and sheets."""
        side_files = {Path(path).resolve() for _, path in options.side_files if is_path(path)}
        inputs = Inputs(possible_values(options.label), side_files, options).add(paths)
        limits.require_at_most(len(inputs.studies), limits.STUDIES, "studies", "The list of studies")
        return cls(inputs, options)

    def studies(self, opened: list[SampleTable | ReadResults] | None = None) -> list[AnyStudy]:
        """``opened`` saves opening the files again."""
        read = opened or self.opened()
        if self.options.case is None and (
            sampled := {one.name: one.labels for one in read if isinstance(one, SampleTable)}
        ):
            raise case_needed(sampled)
        names = [one.name for one in read]
        if unknown := [name for name, _ in self.options.transform if name not in (None, *names)]:
            raise InputError(f"--transform names the study {some(unknown)}, but the studies are {some(names, 12)}.")
        read[0].notices.extend(self.inputs.notices)
        studies = self._built(read)
        if len(studies) > 1 and not self.options.exact_ids:
            studies = list(map(_renamed, studies, respelled(list(map(gene_ids, studies)))))
        return self._annotated(studies)

    def _built(self, read: list[SampleTable | ReadResults]) -> list[AnyStudy]:
        names, with_samples = [one.name for one in read], [one for one in read if isinstance(one, SampleTable)]
        options = self.options
        design, classes = DesignOptions.of(options, names), ClassOptions(options.case, options.control, names)
        design.require_columns(with_samples, names)
        classes.require_used(with_samples)
        tables = [one for one in read if isinstance(one, ReadResults)]
        require_named_bases(tables, options)
        of_tables = TableOptions.of(options, [one.name for one in tables])
        maps = GeneMaps(options)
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
            if isinstance(one, ReadResults):
                built.append(_table(replace(one, genes=one.genes.set_axis(index)), of_tables, maps, history))
                continue
            with limits.within_memory(one.origin):
                one = replace(one, expression=one.expression.set_axis(index))
                built.append(self._study(one, classes, design, maps, history))
        if unused := maps.warnings:
            history = built[0]._history
            built[0] = replace(built[0], _history=history._replace(warnings=(*history.warnings, *unused)))
        first = next((study for study in built if isinstance(study, Study)), None)
        case = first.case if first else next(iter(PerStudy.of("--case", options.case, names).general), "case")
        control = (
            first.control if first else next(iter(PerStudy.of("--control", options.control, names).general), "control")
        )
        return [study if isinstance(study, Study) else replace(study, case=case, control=control) for study in built]

    def _id_columns(self, read: list[SampleTable | ReadResults], maps: GeneMaps) -> list[IdColumn]:
        studies: list[Any] = []
        for one in read:
            if one.row_names is None:
                studies.append(one.expression.index if isinstance(one, SampleTable) else one.genes.index)
            elif maps.probe_maps:
                studies.append(replace(one.row_names, is_settled=True))
            elif isinstance(one, ReadResults) and not self.options.id_column:
                studies.append(replace(one.row_names, is_settled=False))  # a tool's usual column is only a first choice
            else:
                studies.append(one.row_names)
        known = known_columns(studies, maps.id_map) if maps.id_map else None
        return known or matching_columns(studies, [one.origin for one in read])

    def _study(
        self, read: SampleTable, classes: ClassOptions, design: DesignOptions, maps: GeneMaps, history: History
    ) -> Study:
        is_case, case, control = classes.classes(read)
        adjusted = design.adjustments(read, is_case)
        if len(adjusted.samples) < len(read.labels):
            read = replace(read, expression=read.expression[adjusted.samples])
        scaled, history = self._values(read, adjusted, maps, history)
        merges_unasked = adjusted.repeats is not None and not design.unit.values(read.name)
        history = history._replace(
            read_since=max(read.read_since, history.read_since, 3 if merges_unasked else 1),
            transform=str(scaled.transform),
            joined_on=read.joined_on,
            depths=None if scaled.counts is None else scaled.counts.sum(),
            are_independent=design.are_independent(read.name),
            warnings=adjusted.warnings,
            part=read.part,
            descriptors=((read.part.column, read.part.value),) if read.part else (),
            units=adjusted.unit,
        )
        try:
            return Study(
                read.name,
                scaled.expression,
                adjusted.is_case,
                covariates=adjusted.covariates,
                pair=adjusted.pair,
                library_sizes=scaled.library_sizes,
                case=case,
                control=control,
                notices=tuple(read.notices),
                _history=history,
            )
        except InputError as error:
            raise InputError(f"{read.origin}: {error}") from None

    def _values(
        self, read: SampleTable, adjusted: Adjustments, maps: GeneMaps, history: History
    ) -> tuple[Scaled, History]:
        """The values on a log scale, with a row for each gene and a column for each independent sample."""
        notices, repeats, asked = read.notices, adjusted.repeats, self.options.transform_of(read.name)
        read = replace(read, expression=only_genes(read.expression, self.options, notices, asked=asked))
        if asked == "auto" and repeats and are_barcodes(adjusted.samples) and _are_whole(read.expression):
            asked = "tmm"  # a cell's counts can all be too small to pass for counts
        rows = maps.genes_of(without_summary_rows(read.expression.iloc[:, :0], []).index, read.read_as)
        scaled = on_log_scale(
            read.expression,
            asked,
            adjusted.smallest_class,
            read.origin,
            notices,
            for_counts="tmm",
            options=self.options,
            log_base=read.log_base,
            summed=lambda counts: rows.summed(repeats.summed(counts) if repeats else counts),
        )
        expression = rows.summed_logs(scaled.expression, scaled.transform)
        if repeats:
            notices.append(repeats.notice(are_counts=scaled.counts is not None))
            expression = repeats.averaged(expression) if scaled.counts is None else expression
        expression = rows.renamed(expression)
        notices += rows.notices
        expression, merged = one_row_per_gene(expression, notices)
        if unexpressed := scaled.transform.offset and (~(expression > 0).any(axis=1)).sum():
            said = f"{unexpressed:,} of the genes are 0 in every sample, and count as not measured here."
            notices.append(Notice(said, "unexpressed"))
        return scaled._replace(expression=expression), history._replace(
            annotations=rows.described(history.annotations) if maps.id_map else history.annotations,
            read_since=3 if rows.is_new_rule and not maps.id_map else 1,
            merged_ids=merged,
            genes_of_ids=rows.genes,
            low_counts=_low_counts(scaled, rows.genes, expression.index),
            zero_is_unmeasured=bool(unexpressed),
        )

    def _annotated(self, studies: list[AnyStudy]) -> list[AnyStudy]:
        if not self.options.annotation and not self.inputs.annotations:
            return studies
        low_counts = (study._history.low_counts for study in studies)
        genes = pd.Index(sorted(set().union(*map(gene_ids, studies), *low_counts)), dtype=str)
        tables = [gene_names.of_file(source, genes, self.options) for source in self.options.annotation]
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


def _low_counts(scaled: Scaled, genes_of_ids: dict[str, str], kept: pd.Index) -> tuple[str, ...]:
    ids = () if scaled.counts is None else scaled.counts.index.tolist()
    return tuple(sorted({genes_of_ids.get(one, one) for one in ids}.difference(kept.tolist(), [""])))


def _table(read: ReadResults, options: TableOptions, maps: GeneMaps, history: History) -> AnyStudy:
    rows = maps.genes_of(read.genes.index, read.read_as)
    read = replace(read, genes=rows.renamed(read.genes))
    read.notices.extend(rows.notices)
    if maps.id_map:
        since = max([history.read_since, *(as_notice(text).since for text in rows.notices)])
        history = history._replace(annotations=rows.described(history.annotations), read_since=since)
    return result_table(read, options, history._replace(genes_of_ids=rows.genes))


def _renamed(study: AnyStudy, change: Respelled) -> AnyStudy:
    if not change.renaming:
        return study
    notice = Notice(
        f"Respelled {'; '.join(change.causes)}, to match the other studies; --exact-ids turns that off.", "respelled"
    )
    described = study._history.annotations
    if described is not None:
        described = described.rename(index=change.renaming).loc[lambda table: ~table.index.duplicated()]
    mapped = {one: change.renaming.get(gene, gene) for one, gene in study._history.genes_of_ids.items()}
    shared: dict[str, Any] = {
        "notices": (*study.notices, notice),
        "_history": study._history._replace(annotations=described, genes_of_ids=change.renaming | mapped),
    }
    if isinstance(study, Study):
        return replace(study, expression=study.expression.rename(index=change.renaming), **shared)
    return replace(study, genes=study.genes.rename(index=change.renaming), **shared)
