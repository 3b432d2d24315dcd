"""The flags that say how to read files, which several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context

from crossde.commands.shell import FILES, GENE_IDS, SCALE, option
from crossde.readers.options import KEYWORDS

_OF_STUDIES = (
    "paths",
    "label",
    "case",
    "control",
    "samples",
    "annotation",
    "exact_ids",
    "id_map",
    "where",
    "split",
    "covariates",
    "pair",
    "unit",
    "flip",
    "sample_sizes",
    "table_columns",
)

# For any table.
Encoding = Annotated[
    str | None, option(FILES, "NAME", "Read text that is not Unicode in this encoding. Default: cp1252.")
]
Delimiter = Annotated[
    str | None, option(FILES, "NAME", "Split columns at a comma, tab, semicolon, pipe or space. Default: detected.")
]
Decimal = Annotated[str | None, option(FILES, "point|comma", "Take this as the decimal mark. Default: detected.")]
Part = Annotated[
    list[str] | None,
    option(FILES, "NAME", "Read this worksheet, R object, assay or AnnData layer. Repeat it for several studies."),
]

# For expression.
IdColumn = Annotated[str | None, option(GENE_IDS, "NAME", "Take the gene ids from this column. Default: detected.")]
IgnoreColumns = Annotated[
    list[str] | None,
    option(
        FILES,
        "NAME",
        "Leave out this column, which is not a sample; * matches any text. Repeatable.",
        "--ignore-column",
    ),
]
ProbeMap = Annotated[
    list[Path] | None, option(GENE_IDS, "FILE", "Turn an array's probes into genes with this table. Repeatable.")
]
GeneColumn = Annotated[str | None, option(GENE_IDS, "NAME", "Take the genes from this column of the probe map.")]
Transform = Annotated[
    list[str] | None,
    option(
        SCALE,
        "[STUDY=]NAME",
        "Transform the values by none, log2, log-cpm or tmm. Default: auto, which judges by the values. Repeatable.",
    ),
]
Missing = Annotated[
    list[str] | None,
    option(SCALE, "NUMBER|none", "Read this number, such as -999 or 0, as a missing value. Default: detected."),
]


def keywords(context: Context) -> dict[str, Any]:
    """The reading flags of the running command, as the ``**reading`` of a Python function."""
    return {name: value for name, value in context.params.items() if name in KEYWORDS}


def studies(context: Context) -> list[Any]:
    """Read the studies that the arguments of ``fit`` or ``check`` name."""
    from crossde.studies.reading import read_studies

    return read_studies(
        **{name: context.params[name] for name in _OF_STUDIES if context.params[name]}, **keywords(context)
    )
