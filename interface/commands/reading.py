"""The flags that say how to read files, which several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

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
Encoding = Annotated[str | None, Option(metavar="NAME", help="Of text that is not Unicode. Default: cp1252.")]
Delimiter = Annotated[
    str | None, Option(metavar="NAME", help="comma, tab, semicolon, pipe or space. Default: detected.")
]
Decimal = Annotated[str | None, Option(metavar="point|comma", help="The decimal mark. Default: detected.")]
Part = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="The worksheet, R object, assay or AnnData layer. Repeat it for several studies."),
]

# For expression.
IdColumn = Annotated[str | None, Option(metavar="NAME", help="The column of ids, if there are several.")]
IgnoreColumns = Annotated[
    list[str] | None,
    Option("--ignore-column", metavar="NAME", help="A column to leave out; * matches any text. Repeatable."),
]
ProbeMap = Annotated[list[Path] | None, Option(metavar="FILE", help="A table of probes and their genes. Repeatable.")]
GeneColumn = Annotated[str | None, Option(metavar="NAME", help="The column of genes in a probe map.")]
Transform = Annotated[
    list[str] | None,
    Option(metavar="[STUDY=]NAME", help="auto, none, log2, log-cpm or tmm, for all or for one study. Repeatable."),
]
Missing = Annotated[
    list[str] | None,
    Option(metavar="NUMBER|none", help="A number that stands for missing, such as -999 or 0. Default: detected."),
]


def keywords(context: Context) -> dict[str, Any]:
    """The reading flags of the running command, as the ``**reading`` of a Python function."""
    return {name: value for name, value in context.params.items() if name in KEYWORDS}


def studies(context: Context) -> list[Any]:
    """Those that the arguments of ``fit`` or ``check`` name."""
    from crossde.studies.reading import read_studies

    return read_studies(
        **{name: context.params[name] for name in _OF_STUDIES if context.params[name]}, **keywords(context)
    )
