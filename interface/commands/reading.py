"""The flags that say how to read files, which several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Option

Command = Callable[..., None]

_FOR_ANY_TABLE = {
    "encoding": Annotated[str | None, Option(metavar="NAME", help="Of text that is not Unicode. Default: cp1252.")],
    "delimiter": Annotated[
        str | None, Option(metavar="NAME", help="comma, tab, semicolon, pipe or space. Default: detected.")
    ],
    "decimal": Annotated[str | None, Option(metavar="point|comma", help="The decimal mark. Default: detected.")],
    "part": Annotated[str | None, Option(metavar="NAME", help="The worksheet, R object or AnnData layer.")],
}
_FOR_EXPRESSION = {
    "id_column": Annotated[str | None, Option(metavar="NAME", help="The column of ids, if there are several.")],
    "ignore_columns": Annotated[
        list[str] | None,
        Option("--ignore-column", metavar="NAME", help="A column of numbers to leave out. Repeatable."),
    ],
    "probe_map": Annotated[
        list[Path] | None, Option(metavar="FILE", help="A table of probes and their genes. Repeatable.")
    ],
    "gene_column": Annotated[str | None, Option(metavar="NAME", help="The column of genes in a probe map.")],
    "transform": Annotated[
        list[str] | None,
        Option(metavar="[STUDY=]NAME", help="auto, none, log2 or log-cpm, for all or for one study. Repeatable."),
    ],
}


def _with_flags(flags: dict[str, Any], command: Command) -> Command:
    """Shows typer the flags in place of the command's ``**reading``."""

    @functools.wraps(command)
    def flagged(**arguments: Any) -> None:
        command(**arguments)

    own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
    added = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in flags.items()
    ]
    return with_parameters(flagged, own + added)


def with_parameters(command: Command, parameters: list[inspect.Parameter]) -> Command:
    command.__dict__["__signature__"] = inspect.Signature(parameters)
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


reads_a_table = functools.partial(_with_flags, _FOR_ANY_TABLE)
reads_expression = functools.partial(_with_flags, _FOR_EXPRESSION | _FOR_ANY_TABLE)
