"""From expression files and sample sheets to studies."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.formats.annotated import is_anndata
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import Labelled, holds_results, labelled, tables_of_studies
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.result_columns import named_columns
from crossde.readers.results import Results, read_results
from crossde.readers.scale import on_log_scale
from crossde.readers.sheets import ClassList, Sheet, is_sheet_name, label_key, read_sheet
from crossde.readers.sources import SUFFIXES, Source, is_path, suffix_of
from crossde.readers.table import Table
from crossde.studies.covariates import DesignOptions
from crossde.studies.result_tables import TableOptions, result_table
from crossde.studies.study import AnyStudy, History, Study


def read_studies(
    paths: Source | Iterable[Source] | Mapping[str, Source],
    label: str | None = None,
    case: object = None,
    *,
    control: object = None,
    samples: Source | None = None,
    covariates: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    pair: str | Sequence[str] | Mapping[str, str] | None = None,
    flip: str | Sequence[str] | None = None,
    sample_sizes: Mapping[str, tuple[int, int]] | Sequence[str] | None = None,
    table_columns: Mapping[str, str] | Sequence[str] | None = None,
    **reading: Any,
) -> list[Any]:
    """Read expression files with their labels, and tables of results.

    Parameters
    ----------
    paths : path, DataFrame or AnnData; or a list or dict of them
        Files or folders of them, in the order given; a folder's files by name. A dict names its studies.
    label : str, optional
        The column that holds the classes: of the sheet ``samples``, of ``NAME.samples.csv`` beside a file, or of the
        file's own annotations. Tables of results need neither this nor ``case``.
    case : str or number, optional
        The label of the cases.
    control : str or number, optional
        The label of the controls, if there are several others. Samples with further labels are left out.
    samples : path or DataFrame, optional
        One sample sheet for all studies.
    covariates : list of str, or dict of them by study, optional
        Columns of the sheet to adjust for. "STUDY=COLUMN" adds one for a study, and "STUDY=-COLUMN" leaves one out.
        "COLUMN:levels" or "COLUMN:number" says what whole numbers mean.
    pair : str, or dict by study, optional
        The column that names each sample's donor. A list may hold "STUDY=COLUMN" and "STUDY=-COLUMN".
    flip : list of str, optional
        The tables of results whose contrast is the controls less the cases.
    sample_sizes : dict, optional
        For tables of results, by study: the numbers of cases and controls.
    table_columns : dict, optional
        Columns of such tables that are not recognised, by role: "effect", "se", "t", "lower", "upper", "p", "df".
    **reading : any
        What a file leaves open:

        - ``transform``: "auto", "none", "log2", "log-cpm" or "tmm"; or a dict of those by study.
        - ``id_column``: the column of gene ids, if there are several.
        - ``ignore_columns``: columns of numbers that are no samples.
        - ``probe_map``, ``gene_column``: tables of probes and their genes, and the column of genes in them.
        - ``part``: the worksheet, R object or AnnData layer.
        - ``delimiter``: "comma", "tab", "semicolon", "pipe" or "space". Detected by default.
        - ``decimal``: "point" or "comma". Detected by default.
        - ``encoding``: that of text that is not Unicode; cp1252 by default.

    Returns
    -------
    list of Study and ResultTable
        On a log scale, with one row per gene. Each one's ``notices`` say what was changed or left out.
    """
    if isinstance(table_columns, Mapping):
        table_columns = [f"{role}={name}" for role, name in table_columns.items()]
    options = replace(ReadOptions.of(reading), table_columns=named_columns(texts(table_columns)))
    side_files = [Path(path) for path in (samples, *options.probe_maps) if path is not None and is_path(path)]
    sources = _named_sources(paths, {path.resolve() for path in side_files})
    limits.require_at_most(len(sources), limits.STUDIES, "studies", "The list of studies")
    return _Request(sources, label, case, control, samples, covariates, pair, flip, sample_sizes, options).studies()


@dataclass(frozen=True, eq=False)
class _Request:
    sources: list[tuple[str | None, Source]]
    label: str | None
    case: object
    control: object
    samples: Source | None
    covariates: Any
    pair: Any
    flip: Any
    sample_sizes: Any
    options: ReadOptions

    def studies(self) -> list[AnyStudy]:
        found = list(self._tables())
        names = [name for name, _, _ in found]
        if unknown := [name for name, _ in self.options.transforms if name not in (None, *names)]:
            raise InputError(f"--transform names the study {some(unknown)}, but the studies are {some(names, 12)}.")
        design = DesignOptions.of(self.covariates, self.pair, names)
        options = replace(self.options, design_columns=design.columns)
        read = [self._read(*one, options) for one in found]
        del found  # a workbook's cells can be far larger than its values
        design.require_columns([one for one in read if isinstance(one, Labelled)], names)
        of_tables = TableOptions.of(self.flip, self.sample_sizes, [r.name for r in read if isinstance(r, Results)])
        maps = [ProbeMap.read(path, options) for path in options.probe_maps]
        history = History(as_released=replace(self, options=replace(options, as_released=True)).studies)

        built = {i: self._study(one, design, maps, history) for i, one in enumerate(read) if isinstance(one, Labelled)}
        classes = next(
            ((s.case, s.control) for s in built.values()), (str(self.case or "case"), str(self.control or "control"))
        )
        return [
            result_table(one, of_tables, classes, maps, History(one.read_as))
            if isinstance(one, Results)
            else built[index]
            for index, one in enumerate(read)
        ]

    def _tables(self) -> Iterator[tuple[str, Table, Sheet | ClassList | None]]:
        has_sheet = self.samples is not None and self.label is not None
        sheet = read_sheet(self.samples, str(self.label), self.options) if has_sheet else None
        for name, source in self.sources:
            tables, own_sheet = tables_of_studies(source, self.label, sheet, self.options, name, may_be_results=True)
            yield from ((name, table, own_sheet) for name, table in tables)

    def _read(
        self, name: str, table: Table, sheet: Sheet | ClassList | None, options: ReadOptions
    ) -> Labelled | Results:
        if holds_results(table, self.label, sheet, options):
            return read_results(table, name, options)
        if self.label is None or self.case is None:
            raise InputError(
                f"{table.origin} is no table of results, with an effect and its error, so it needs --label and --case. "
                f"If it is one, name its columns with --table-column; they are {some(table.names, 8)}."
            )
        return labelled(table, name, self.label, sheet, options)

    def _study(self, read: Labelled, design: DesignOptions, maps: list[ProbeMap], history: History) -> Study:
        notices, options = read.notices, self.options
        control = None if self.control is None else str(self.control)
        compared, case, control = _two_classes(read.labels, str(self.case), control, read.label_origin, notices)
        is_case = read.labels[compared] == case
        samples, covariates, pair = design.adjustments(read, is_case)
        is_case = is_case[samples]
        expression, transform, library_sizes = on_log_scale(
            read.expression if len(samples) == len(read.labels) else read.expression[samples],
            options.transform_of(read.name),
            int(min(is_case.sum(), (~is_case).sum())),
            read.origin,
            notices,
            for_counts="log-cpm" if options.as_released else "tmm",
            as_released=options.as_released,
        )
        if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
            expression = mapped
        expression, merged = one_row_per_gene(expression, notices)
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
                _history=history._replace(read_as=read.read_as, transform=str(transform), merged_ids=merged),
            )
        except InputError as error:
            raise InputError(f"{read.origin}: {error}") from None


def _named_sources(given: Any, side_files: set[Path]) -> list[tuple[str | None, Source]]:
    if isinstance(given, Mapping):
        return list(given.items())
    is_one = is_path(given) or is_anndata(given) or isinstance(given, pd.DataFrame)
    sources: list[tuple[str | None, Source]] = []
    for source in [given] if is_one else given:
        if is_path(source):
            sources += [(None, file) for file in _expression_files(Path(source), side_files)]
        else:
            sources.append((f"study{len(sources) + 1}", source))
    if not sources:
        raise InputError("No expression file was given, only sample sheets or nothing. Give a file or a folder.")
    return sources


def _expression_files(path: Path, side_files: set[Path]) -> list[Path]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give an expression file, or a folder of them.")
    if not path.is_dir():
        # A shell's * brings the sheets along. A workbook, though, can be both a study and its sheet.
        is_side_file = path.resolve() in side_files and suffix_of(path) in ("csv", "tsv", "txt", "tab", "")
        return [] if is_sheet_name(path) or is_side_file else [path]
    inside = [file for file in sorted(path.glob("[!.~]*")) if file.is_file() and suffix_of(file)]
    found = [
        file
        for file in inside
        if not is_sheet_name(file) and file.resolve() not in side_files and file.stem.upper() != "README"
    ]
    if not found:
        raise InputError(f"{path} holds no expression file. They end in .{', .'.join(SUFFIXES)}.")
    return found


def _two_classes(
    labels: pd.Series, case: str, control: str | None, source: str, notices: list[str]
) -> tuple[pd.Series, str, str]:
    """Which samples are compared, and the labels of the cases and the controls as the sheet spells them."""
    names = {label_key(name): name for name in labels.unique()}

    def spelled(wanted: str, option: str) -> str:
        if label_key(wanted) not in names:
            raise InputError(
                f"{source}: no sample is {wanted!r}. The labels are {some(sorted(names.values())) or 'all blank'}; "
                f"name one with {option}."
            )
        return names[label_key(wanted)]

    case = spelled(case, "--case")
    others = sorted(set(names.values() if control is None else [spelled(control, "--control")]) - {case})
    if not others:
        raise InputError(
            f"{source}: there is no control class besides the case {case!r}. Two different labels are needed."
        )
    if len(others) > 1:
        raise InputError(
            f"{source}: besides {case!r} there are the labels {some(others)}. "
            "Pick the reference with --control; samples with other labels are then left out."
        )
    compared = labels.isin([case, others[0]])
    if not compared.all():
        notices.append(
            f"Left out {counted((~compared).sum(), 'sample')} with other labels: {some(labels.index[~compared], 20)}."
        )
    return compared, case, others[0]
