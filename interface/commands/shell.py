"""What the commands share: exit statuses, the panels of their help, and printing."""

import errno
import inspect
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from crossde.errors import InputError, notices_among
from crossde.output.flags import ARGUMENTS, EVERYDAY, PANELS, REQUIRED, Flag
from crossde.output.notices import grouped
from crossde.readers import options

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_FIXES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), " Free some space."),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), " Check its permissions, or choose another folder."),
    errno.EFBIG: " Raise the limit on a file's size (ulimit -f), or choose another disk.",
}

OUT = Flag(EVERYDAY, "DIR", "Write the results to this folder.", Path, default=REQUIRED)
OVERWRITE = Flag(EVERYDAY, "", "Replace the results that the folder holds.", bool)


def takes(**flags: Flag) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Gives a command these flags, which it receives as keywords. In a panel they keep their order."""

    def parameter(name: str, flag: Flag) -> inspect.Parameter:
        spelling, shown = flag.spelling or f"--{name.replace('_', '-')}", (flag.metavar or None)
        default = False if flag.kind is bool else flag.default
        declared = (
            typer.Argument(default, metavar=shown, help=flag.help)
            if flag.panel == ARGUMENTS
            else typer.Option(default, spelling, metavar=shown, help=flag.help, rich_help_panel=flag.panel)
        )
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=flag.kind)

    def decorate(command: Any) -> Any:
        context = [one for one in inspect.signature(command).parameters.values() if one.annotation is typer.Context]
        in_order = sorted(flags, key=lambda name: PANELS.index(flags[name].panel))
        command.__signature__ = inspect.Signature([*context, *(parameter(name, flags[name]) for name in in_order)])
        command.__annotations__ = {}  # Typer would prefer them to the flags' kinds
        return command

    return decorate


def reading_flags(*names: str) -> dict[str, Flag]:
    return {name: options.FLAGS[name] for name in names}


@contextmanager
def exit_status() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(_printable(f"Error: {error}"), err=True)
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        typer.echo("Error: there is not enough memory. Use fewer genes or samples, or allow more memory.", err=True)
        raise typer.Exit(FAILED) from None


@contextmanager
def write_failure(folder: Path | None, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = error.filename or folder or "a file"
        fix = _FIXES.get(error.errno or 0, "")
        typer.echo(f"Error: could not write {where}: {error.strerror or error}.{fix}{advice}", err=True)
        raise typer.Exit(FAILED) from None


@contextmanager
def warnings_as_notes(studies: Sequence[str] = ()) -> Iterator[None]:
    """``studies`` is read at the end, so the block can fill it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield
    show_notes(dict.fromkeys(text for text, _ in notices_among(caught)), studies)


def silent_unless(speaks: bool) -> Any:
    return nullcontext() if speaks else redirect_stdout(io.StringIO())


def finish(converged: bool, out: Path | None) -> None:
    if out is not None:
        typer.echo(f"Results are in {out}; open {out / 'report.html'} first.")
    raise typer.Exit(0 if converged else NOT_CONVERGED)


def _console() -> Any:
    from rich.console import Console

    # Ids and labels come from users' files, so nothing in them may count as markup.
    return Console(markup=False, highlight=False, emoji=False)


def say(text: str = "", style: str | None = None) -> None:
    _console().print(_printable(text), style=style, soft_wrap=True)


def show_notes(notices: Iterable[str], studies: Sequence[str] = ()) -> None:
    """Print every notice. What several of the ``studies`` have in common is said once, with their names."""
    for line in grouped(notices, studies):
        say(line, "yellow")


def show_warnings(texts: Iterable[str]) -> None:
    for text in texts:
        say(f"Warning: {text}", "bold yellow")


def _printable(text: str) -> str:
    """Control characters in an id could rewrite what the terminal shows."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def show_table(table: "pd.DataFrame", formats: dict[str, str]) -> None:
    """The columns named in ``formats``."""
    from rich.table import Table

    shown = Table(box=None, pad_edge=False)
    for index, name in enumerate(formats):
        shown.add_column(name, justify="right" if index else "left", overflow="fold")
    cells = table[list(formats)]
    for row, gaps in zip(cells.itertuples(index=False), cells.isna().to_numpy(), strict=True):
        texts = (
            "-" if gap else format(cell, style) for cell, gap, style in zip(row, gaps, formats.values(), strict=True)
        )
        shown.add_row(*map(_printable, texts))
    _console().print(shown, "")
