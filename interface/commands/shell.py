"""What the commands share: exit statuses, the panels of their help, and printing."""

import errno
import io
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from crossde.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

_FIXES = {
    **dict.fromkeys((errno.ENOSPC, errno.EDQUOT), " Free some space."),
    **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), " Check its permissions, or choose another folder."),
    errno.EFBIG: " Raise the limit on a file's size (ulimit -f), or choose another disk.",
}

# The panels of --help. A command shows them in the order in which its parameters first name them.
EVERYDAY = "Everyday options"
DESIGN = "Choosing samples, and the design"
GENE_IDS = "Gene ids"
CALLS = "Which genes are listed"
RESULT_TABLES = "Tables of results, such as DESeq2's or limma's"
SCALE = "The scale of the values"
FILES = "Reading files"
SAMPLER = "The model and the sampler"
DEVICES = "Devices and clusters"
CLASSIFIER = "The classifier and its validation"
TESTS = "The tests and their null"
BAYESIAN_FDR = "The Bayesian fdr"

MOST_NAMES = 3  # A notice that more studies share, and most of all, says "Every study" and names the exceptions.


def option(panel: str, metavar: str | None, help: str, *flags: str) -> Any:
    """An option that --help shows in that panel. Without ``flags`` it is named after its parameter."""
    return typer.Option(*flags, metavar=metavar, help=help, rich_help_panel=panel)


Out = Annotated[Path, option(EVERYDAY, "DIR", "Write the results to this folder.")]
Overwrite = Annotated[bool, option(EVERYDAY, None, "Replace the results that the folder holds.", "--overwrite")]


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
    show_notes(dict.fromkeys(str(one.message) for one in caught if issubclass(one.category, UserWarning)), studies)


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
    for line in _grouped(notices, studies):
        say(line, "yellow")


def _grouped(notices: Iterable[str], studies: Sequence[str]) -> Iterator[str]:
    """Notices of the form "study: text" are grouped by their first sentence, and their other sentences go under it."""
    groups: dict[tuple[bool, str], list[tuple[str, str]]] = {}
    for notice in notices:
        study = max((name for name in studies if notice.startswith(f"{name}: ")), key=len, default="")
        first, *rest = re.split(r"(?<=\.) (?=[A-Z])", notice.removeprefix(f"{study}: "), maxsplit=1)
        groups.setdefault((True, first) if study else (False, notice), []).append((study, "".join(rest)))
    for (is_of_studies, opening), members in groups.items():
        if not is_of_studies:
            yield f"Note: {opening}"
            continue
        endings: dict[str, list[str]] = {}
        for study, ending in members:
            endings.setdefault(ending, []).append(study)
        heading = f"Note: {_named([study for study, _ in members], studies)}: {opening}"
        if len(endings) == 1:
            yield f"{heading} {next(iter(endings))}".rstrip()
        else:
            yield heading
            yield from (f"  {_named(names, studies)}: {ending}" for ending, names in endings.items() if ending)


def _named(some: list[str], studies: Sequence[str]) -> str:
    some, others = list(dict.fromkeys(some)), [name for name in studies if name not in some]
    if len(some) <= max(MOST_NAMES, len(others)):
        return ", ".join(some)
    return f"Every study but {', '.join(others)}" if others else "Every study"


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
