"""``crossde check``."""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from crossde.commands import fit, shell
from crossde.commands.reading import with_parameters
from crossde.commands.shell import say

if TYPE_CHECKING:
    import pandas as pd

_ABOUT_THE_RUN = (
    "out",
    "resume",
    "overwrite",
    "device",
    "shard_genes",
    "distributed",
    "coordinator",
    "processes",
    "process_id",
)


def check(paths: list[Path], label: str, case: str, config: Path | None, **flags: Any) -> None:
    """Audit the input of `fit` in seconds. It takes the same arguments, and writes nothing."""
    with shell.exit_status():
        from crossde.studies.audit import check as audit_studies
        from crossde.studies.reading import read_studies
        from crossde.xde.results import verdict
        from crossde.xde.settings import Settings

        settings = Settings() if config is None else Settings.from_toml(config)
        changes = {name: flags.pop(name) for name in list(flags) if name in vars(settings)}
        reading = {name: value for name, value in flags.items() if name not in _ABOUT_THE_RUN}
        audit = audit_studies(read_studies(paths, label, case, **reading), settings=settings, **changes)

    fit.show_studies(audit)
    say(f"Contrast: {verdict.contrast(audit.studies)}\n\nScale, after any transformation:")
    scales = audit.studies.rename(columns={"q01": "1%", "q99": "99%", "merged_ids": "merged ids"})
    shell.show_table(
        scales, {"study": "", "transform": "", "1%": ".2f", "median": ".2f", "99%": ".2f", "merged ids": ","}
    )
    _show_pairs("Genes in common:", audit.overlap, ",")
    _show_pairs("Correlation of effects:", audit.agreement, "+.2f")
    shell.show_notes(audit.notices)
    shell.show_warnings(audit.warnings)
    if not audit.warnings:
        say("No sample seems to be in two studies, and no study runs against the rest.", "green")


def _show_pairs(title: str, matrix: "pd.DataFrame", style: str) -> None:
    """Columns are numbered, since a row of names would not fit a terminal."""
    numbers = [str(number + 1) for number in range(len(matrix))]
    rows = [f"{number} {name}" for number, name in zip(numbers, matrix.index, strict=True)]
    say(title)
    shell.show_table(matrix.set_axis(numbers, axis=1).assign(study=rows), {"study": ""} | dict.fromkeys(numbers, style))


def _parameters_of_fit() -> list[inspect.Parameter]:
    unused = Annotated[Path | None, Option(metavar="DIR", help="Accepted, so that a fit command works as it is.")]
    return [
        parameter.replace(default=None, annotation=unused) if parameter.name == "out" else parameter
        for parameter in inspect.signature(fit.fit).parameters.values()
    ]


with_parameters(check, _parameters_of_fit())
