"""From expression files and sample sheets to studies."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from crossde.readers.files import recorded
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source
from crossde.readers.study_sheet import StudySheet
from crossde.studies import origins
from crossde.studies.alignment import checked_studies
from crossde.studies.groups.sheet import described
from crossde.studies.request import Request


def read_studies(
    paths: Source | Iterable[Source] | Mapping[str, Source],
    label: str | Sequence[str] | Mapping[str, str] | None = None,
    case: object = None,
    *,
    control: object = None,
    samples: Source | Sequence[Source] | None = None,
    study_sheet: Source | None = None,
    annotation: Source | Sequence[Source] | None = None,
    exact_ids: bool = False,
    id_map: Source | Sequence[Source] | None = None,
    where: str | Sequence[str] | Mapping[str, Any] | None = None,
    split: str | Sequence[str] | Mapping[str, str] | None = None,
    covariates: str | Sequence[str] | Mapping[str, str | Sequence[str]] | None = None,
    pair: str | Sequence[str] | Mapping[str, str] | None = None,
    unit: str | Sequence[str] | Mapping[str, str] | None = None,
    flip: str | Sequence[str] | None = None,
    sample_sizes: Mapping[str, tuple[int, int]] | Sequence[str] | None = None,
    table_columns: Mapping[str, str] | Sequence[str] | None = None,
    log_base: str | int | Sequence[str] | Mapping[str, str | int] | None = None,
    **reading: Any,
) -> list[Any]:
    """Read expression files with their labels, and tables of results.

    Parameters
    ----------
    paths : path, DataFrame or AnnData; or a list or dict of them
        Files or folders of them, in the order given; a folder's files by name. A dict names its studies.
        A folder or archive with a file for each sample is one study.
    label : str, optional
        The column that holds the classes: of the sheet ``samples``, of ``NAME.samples.csv`` beside a file, or of the
        file's own annotations. Tables of results need neither this nor ``case``.
    case : str or number, optional
        The label of the cases. This, ``label`` and ``control`` can be a dict by study, or a list that holds
        "STUDY=VALUE" or alternatives.
    control : str or number, optional
        The label of the controls, if there are several others. Samples with further labels are left out.
    samples : path or DataFrame, optional
        One sample sheet for all studies, or a list of sheets. A folder's own sheet is found without this.
    study_sheet : path or DataFrame, optional
        A row for each study, named in the column "study" or the index, with columns such as the tissue for ``by`` and
        ``cluster``. Its columns "cases" and "controls" serve as ``sample_sizes``.
    annotation : path or DataFrame, optional
        A table of gene ids and text, such as symbols, for the fit's table of genes and its report.
    exact_ids : bool
        Keep gene ids as they are spelled. Otherwise those that differ only in spelling are matched.
    id_map : path, DataFrame, "human" or "mouse"; or a list of them, optional
        A table that joins kinds of gene id, such as HGNC's complete set, NCBI's gene_info, a BioMart export, a GTF
        or a table of orthologues. The genes are then named by current symbol. A species downloads its table.
    where : str, list of str or dict, optional
        "COLUMN=VALUE" keeps the samples with that value in the sheet, or one contrast of a table of results.
        "STUDY=COLUMN=VALUE" is for one study. A dict maps columns to values, or studies to such dicts.
    split : str, list of str or dict by study, optional
        A column of the sheet, such as the cell line, or of a table of stacked results. Each of its values becomes a
        study. "STUDY=COLUMN" is for one.
    covariates : list of str, or dict of them by study, optional
        Columns of the sheet to adjust for. "STUDY=COLUMN" adds one for a study, and "STUDY=-COLUMN" leaves one out.
        "COLUMN:levels" or "COLUMN:number" says what whole numbers mean.
    pair : str, or dict by study, optional
        The column that names each sample's donor. A list may hold "STUDY=COLUMN" and "STUDY=-COLUMN".
    unit : str, or dict by study, optional
        The column that names the independent unit, such as the donor of several runs or of single cells. Its samples
        of one class are summed if they are counts, and averaged otherwise; so are those of a ``pair``. "none" says
        that every sample is independent.
    flip : list of str, optional
        The tables of results whose contrast is the controls less the cases.
    sample_sizes : dict, optional
        For tables of results, by study: the numbers of cases and controls.
    table_columns : dict, optional
        Columns of such tables that are not recognised, by role: "effect", "se", "t", "lower", "upper", "p", "df".
    log_base : 2, "e", 10 or "none", or a dict of those by study, optional
        The logarithm of such tables' effects; "none" for plain ratios. Without a study, it is for the tables whose
        columns do not show it.
    **reading : any
        What a file leaves open:

        - ``transform``: "auto", "none", "log2", "log-cpm" or "tmm"; or a dict of those by study.
        - ``missing``: numbers or words that stand for a missing value, or "none". Detected by default.
        - ``id_column``: the column of gene ids, if there are several.
        - ``ignore_columns``: columns of numbers that are no samples; * matches any text.
        - ``ignore_rows``: the ids of rows that are no genes; * matches any text.
        - ``include``: rows and columns to keep, though they look like no gene or sample.
        - ``long``: "SAMPLE,GENE,VALUE", the columns of a long table; or "none". Detected by default.
        - ``probe_map``, ``gene_column``: tables of probes and genes, and the column of genes there or in ``id_map``.
        - ``part``: the worksheet, R object, assay or AnnData layer; or a list, for several studies of one file.
        - ``delimiter``: "comma", "tab", "semicolon", "pipe" or "space". Detected by default.
        - ``decimal``: "point" or "comma". Detected by default.
        - ``encoding``: that of text that is not Unicode; cp1252 by default.

    Returns
    -------
    list of Study and ResultTable
        On a log scale, with one row per gene. Each one's ``notices`` say what was changed or left out.
    """
    options = ReadOptions.of(reading, locals())
    sheet = None if study_sheet is None else StudySheet.read(study_sheet, options)
    studies = read(paths, options)
    return list(described(checked_studies(studies, least=1), sheet).values()) if sheet else studies


def read(paths: Any, options: ReadOptions, command: Sequence[str] | None = None) -> list[Any]:
    """``read_studies`` for options in one object. ``command`` is the command line that asked for them.

    The sheet of studies is left to the caller, since it may use the names that ``study_names`` gives.
    """
    with recorded() as files:
        request = Request.of(paths, options)
        studies = request.studies()
    origins.remember(studies, request, files, command)
    return studies
