"""From expression files and sample sheets to studies."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.formats.annotated import is_anndata
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import Labelled, read_labelled
from crossde.readers.options import ReadOptions
from crossde.readers.scale import on_log_scale
from crossde.readers.sheets import is_sheet_name, label_key, read_sheet
from crossde.readers.sources import SUFFIXES, Source, is_path, suffix_of
from crossde.studies.study import History, Study


def read_studies(
    paths: Source | Iterable[Source] | Mapping[str, Source],
    label: str,
    case: object,
    *,
    control: object = None,
    samples: Source | None = None,
    **reading: Any,
) -> list[Study]:
    """Read expression files and their labels.

    Parameters
    ----------
    paths : path, DataFrame or AnnData; or a list or dict of them
        Files or folders of them, in the order given; a folder's files by name. A dict names its studies.
    label : str
        The column that holds the classes: of the sheet ``samples``, of ``NAME.samples.csv`` beside a file, or of the
        file's own annotations.
    case : str or number
        The label of the cases.
    control : str or number, optional
        The label of the controls, if there are several others. Samples with further labels are left out.
    samples : path or DataFrame, optional
        One sample sheet for all studies.
    **reading : any
        What a file leaves open:

        - ``transform``: "auto", "none", "log2" or "log-cpm"; or a dict of those by study.
        - ``id_column``: the column of gene ids, if there are several.
        - ``ignore_columns``: columns of numbers that are no samples.
        - ``probe_map``, ``gene_column``: tables of probes and their genes, and the column of genes in them.
        - ``part``: the worksheet, R object or AnnData layer.
        - ``delimiter``: "comma", "tab", "semicolon", "pipe" or "space". Detected by default.
        - ``decimal``: "point" or "comma". Detected by default.
        - ``encoding``: that of text that is not Unicode; cp1252 by default.

    Returns
    -------
    list of Study
        On a log scale, with one row per gene. Each one's ``notices`` say what was changed or left out.
    """
    options = ReadOptions.of(reading)
    side_files = [Path(path) for path in (samples, *options.probe_maps) if path is not None and is_path(path)]
    sources = _named_sources(paths, {path.resolve() for path in side_files})
    limits.require_at_most(len(sources), limits.STUDIES, "studies", "The list of studies")
    sheet = None if samples is None else read_sheet(samples, label, options)
    maps = [ProbeMap.read(path, options) for path in options.probe_maps]
    studies = [
        _study(labelled, str(case), None if control is None else str(control), maps, options)
        for name, source in sources
        for labelled in read_labelled(source, label, sheet, options, name)
    ]
    names = [study.name for study in studies]
    if unknown := [name for name, _ in options.transforms if name not in (None, *names)]:
        raise InputError(f"--transform names the study {some(unknown)}, but the studies are {some(names, 12)}.")
    return studies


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


def _study(labelled: Labelled, case: str, control: str | None, maps: list[ProbeMap], options: ReadOptions) -> Study:
    notices = labelled.notices
    compared, case, control = _two_classes(labelled.labels, case, control, labelled.label_origin, notices)
    is_case = labelled.labels[compared] == case
    expression = labelled.expression if compared.all() else labelled.expression.loc[:, compared.to_numpy()]
    smallest_class = int(min(is_case.sum(), (~is_case).sum()))
    expression, transform = on_log_scale(
        expression, options.transform_of(labelled.name), smallest_class, labelled.origin, notices
    )
    if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
        expression = mapped
    expression, merged = one_row_per_gene(expression, notices)
    history = History(labelled.read_as, str(transform), merged)
    try:
        return Study(
            labelled.name, expression, is_case, case=case, control=control, notices=tuple(notices), _history=history
        )
    except InputError as error:
        raise InputError(f"{labelled.origin}: {error}") from None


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
