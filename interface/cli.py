"""The ``crossde`` command: a thin shell over the Python functions, which it imports only when they are needed."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from crossde import __version__
from crossde.errors import InputError

if TYPE_CHECKING:
    from crossde.fitting import Plan
    from crossde.results import Fit

WRITE_FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the results that are in the folder.")]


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
    """Find the genes that differ between two groups across several studies, and the tests that can be trusted.

    Exit status: 0 done, 2 bad input, 3 results written but not converged.
    """


@app.command()
def fit(
    paths: Annotated[
        list[Path], Argument(metavar="STUDY...", help="Expression files (genes in rows), or folders of them.")
    ],
    label: Annotated[str, Option(metavar="COLUMN", help="The column of the sample sheets that holds the classes.")],
    case: Annotated[str, Option(metavar="VALUE", help="The label of the cases.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    control: Annotated[
        str | None, Option(metavar="VALUE", help="The label of the controls, if there are several others.")
    ] = None,
    samples: Annotated[
        Path | None, Option(metavar="FILE", help="One sample sheet for all. Default: NAME.samples.csv beside each.")
    ] = None,
    model: Annotated[str | None, Option(metavar="shared|per-study", help="Default: shared.")] = None,
    moves: Annotated[str | None, Option(metavar="fast|documented", help="Default: fast.")] = None,
    min_studies: Annotated[
        int | None, Option(metavar="N", help="Fit the genes that N studies measured. Default: 2.")
    ] = None,
    min_effect: Annotated[
        float | None, Option(metavar="SDS", help="Call only effects larger than this. Default: 0.")
    ] = None,
    chains: Annotated[int | None, Option(metavar="N", help="Default: 4.")] = None,
    warmup: Annotated[int | None, Option(metavar="N", help="Iterations to discard from each chain.")] = None,
    draws: Annotated[int | None, Option(metavar="N", help="Draws per chain. Default: until converged.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Default: 0.")] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Settings in TOML; see `crossde config`. Flags override it.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Continue or extend the run in the folder.")] = False,
    overwrite: Overwrite = False,
) -> None:
    """Fit the XDE model to two or more studies."""
    with _exit_status():
        from crossde.fitting import prepare
        from crossde.reading import read_studies
        from crossde.settings import Settings

        settings = None if config is None else Settings.from_toml(config)
        changes = {"model": model, "moves": moves, "min_studies": min_studies, "min_effect": min_effect}
        lengths = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
        studies = read_studies(paths, label, case, control=control, samples=samples)
        _finish(_run(prepare(studies, settings, changes | lengths, out, resume, overwrite)).converged, out)


@app.command()
def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write the results to this folder.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Simulate studies with a known truth, fit them, and count the right calls."""
    with _exit_status():
        from crossde import terminal
        from crossde.fitting import prepare
        from crossde.simulation import simulate_studies

        studies, truth = simulate_studies()
        plan = prepare(studies, None, {"notes": "Simulated data, from crossde demo."}, out, False, overwrite)
        terminal.say("Three simulated studies, with absent genes and missing values:\n")
        result = _run(plan)
        terminal.show_score(result, truth)
        _finish(result.converged, out)


@app.command()
def fdr(
    path: Annotated[Path, Argument(metavar="FILE", help="A table with a row per test.")],
    column: Annotated[str, Option(metavar="NAME", help="The column that holds the statistic.")],
    statistic: Annotated[str, Option(metavar="z|t|p", help="What that column is; p-values are two-sided.")],
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results.")],
    df: Annotated[float | None, Option(metavar="N", help="The degrees of freedom of a t statistic.")] = None,
    null: Annotated[
        str | None, Option(metavar="NAME", help="theoretical, mle (the default), central-matching or split-normal.")
    ] = None,
    bayes: Annotated[bool, Option("--bayes", help="Add the Bayesian fdr, with credible intervals.")] = False,
    alpha: Annotated[
        float, Option(metavar="RATE", help="The FWER or FDR at which the report counts discoveries.")
    ] = 0.05,
    tests: Annotated[
        int | None, Option(metavar="N", help="The true number of tests, if the file has only some.")
    ] = None,
    sign: Annotated[str | None, Option(metavar="NAME", help="A column whose sign gives p-values a direction.")] = None,
    coordinates: Annotated[
        str | None, Option(metavar="X,Y,Z", help="Two or three columns, for a map of the voxels.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For --bayes.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Say which of many tests can be trusted: FWER, FDR and local fdr."""
    with _exit_status():
        from crossde import terminal
        from crossde.fdr.analysis import analyse, require_usable

        require_usable(out, overwrite)
        axes = None if coordinates is None else [name.strip() for name in coordinates.split(",")]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # they are printed below, as notices
            analysis = analyse(
                path,
                column,
                statistic,
                df=df,
                null=null,
                bayes=bayes,
                alpha=alpha,
                n_tests=tests,
                sign=sign,
                coordinates=axes,
                seed=seed,
            )
        with _write_failure(out):
            analysis.save(out, overwrite=overwrite)
        terminal.show_analysis(analysis)
        _finish(analysis.converged, out)


@app.command("config")
def print_config() -> None:
    """Print the default settings as a commented TOML file, for `fit --config`."""
    from crossde.settings import Settings

    typer.echo(Settings().to_toml(), nl=False)


def _run(plan: "Plan") -> "Fit":
    from crossde import terminal
    from crossde.fitting import execute

    terminal.show_input(plan)
    advice = " Add --resume to the fit command to go on from the last checkpoint." if plan.folder else ""
    try:
        with _write_failure(plan.folder.path if plan.folder else None, advice):
            result = execute(plan, progress=True)
    except KeyboardInterrupt:
        typer.echo(f"Interrupted.{advice}", err=True)
        raise typer.Exit(INTERRUPTED) from None
    terminal.show_result(result)
    return result


def _finish(converged: bool, out: Path | None) -> None:
    if out is not None:
        typer.echo(f"Results are in {out}; open {out / 'report.html'} first.")
    raise typer.Exit(0 if converged else NOT_CONVERGED)


@contextmanager
def _exit_status() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        raise typer.Exit(BAD_INPUT) from None


@contextmanager
def _write_failure(folder: Path | None, advice: str = "") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        where = error.filename or folder or "a file"
        typer.echo(f"Error: could not write {where}: {error.strerror or error}. Free some space.{advice}", err=True)
        raise typer.Exit(WRITE_FAILED) from None


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may be outside the terminal's encoding
    app(prog_name="crossde")
