"""The ``crossde`` command: a thin shell over the Python functions."""

import atexit
import gc
import os
import sys
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperCommand

from crossde.commands import check, classify, fdr, fit, next_study
from crossde.output.flags import EVERYDAY
from crossde.version import __version__


class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Only a command's help is drawn by Rich. Errors stay plain text, and ``crossde --help`` does not import it."""
        from typer.rich_utils import rich_format_help

        for option in self.get_params(ctx):
            if getattr(option, "is_flag", False):
                option.metavar = ""  # Typer would print <bool>, as if the flag took a value
        rich_format_help(obj=self, ctx=ctx, markup_mode="rich")

    def get_help_option(self, ctx: Any) -> Any:
        """Without a panel, --help would get one of its own, above the everyday options."""
        found: Any = super().get_help_option(ctx)
        found.rich_help_panel = EVERYDAY
        return found

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Click keeps only the last value of a repeated option, and says nothing."""
        ctx.meta["command"] = ["crossde", self.name, *args]
        values, _, order = self.make_parser(ctx).parse_args(list(args))
        for option in dict.fromkeys(order):
            if order.count(option) > 1 and not option.multiple and not getattr(option, "is_flag", False):
                last = values[option.name]
                typer.echo(
                    f"Warning: {option.opts[0]} was given more than once. Only the last counts: {last!r}.", err=True
                )
        return super().parse_args(ctx, args)


app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_OF_STUDIES = (fit.fit, check.check, next_study.plan, next_study.confirm, fit.demo)
for command in (*_OF_STUDIES, fdr.fdr, classify.classify, classify.predict):
    app.command(cls=_Command)(command)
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

    To try it, run `crossde demo`. For a command's options and an example, run `crossde COMMAND --help`.

    The exit status is 0 when done, 1 if a disk or device failed, 2 for bad input, and 3 if the fit has not converged.
    """


def main() -> None:
    # The work is spread over the cores by threads of our own, with which those of BLAS would only compete.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports and tracing make millions of lasting objects, which the collector would keep walking, lastly at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may be outside the terminal's encoding
    app(prog_name="crossde")
