"""The ``crossde`` command: a thin shell over the Python functions."""

import sys
from typing import Annotated

import typer
from typer import Option

from crossde.commands import check, classify, fdr, fit
from crossde.version import __version__

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (fit.fit, check.check, fit.demo, fdr.fdr, classify.classify, classify.predict):
    app.command()(command)
app.command("config")(fit.print_config)


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"crossde {__version__}")
        raise typer.Exit


@app.callback()
def crossde(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the genes that differ across studies, the tests that can be trusted, and the genes that tell classes apart.

    Exit status: 0 done, 2 bad input, 3 results written but not converged.
    """


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may be outside the terminal's encoding
    app(prog_name="crossde")
