"""``crossde fit``, ``crossde demo`` and ``crossde config``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from crossde.commands import shell
from crossde.commands.reading import reads_expression
from crossde.commands.shell import say

if TYPE_CHECKING:
    import pandas as pd

    from crossde.studies.audit import Audit
    from crossde.xde.fitting import Plan
    from crossde.xde.results.fit import Fit

TOP_GENES = 10


@reads_expression
def fit(
    paths: Annotated[list[Path], Argument(metavar="STUDY...", help="Expression files, or folders of them.")],
    label: Annotated[str, Option(metavar="COLUMN", help="The column of the sample sheets that holds the classes.")],
    case: Annotated[str, Option(metavar="VALUE", help="The label of the cases.")],
    out: shell.Out,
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
    permutations: Annotated[
        int | None, Option(metavar="N", help="Also refit N times with shuffled labels, and count the calls.")
    ] = None,
    chains: Annotated[int | None, Option(metavar="N", help="Default: 4.")] = None,
    warmup: Annotated[int | None, Option(metavar="N", help="Iterations to discard from each chain.")] = None,
    draws: Annotated[int | None, Option(metavar="N", help="Draws per chain. Default: until converged.")] = None,
    seed: Annotated[int | None, Option(metavar="N", help="Default: 0.")] = None,
    config: Annotated[
        Path | None, Option(metavar="FILE", help="Settings in TOML; see `crossde config`. Flags override it.")
    ] = None,
    precision: Annotated[
        str | None, Option(metavar="double|single", help="Of the arrays over genes. Default: double.")
    ] = None,
    device: Annotated[str, Option(metavar="auto|cpu|gpu", help="auto takes a GPU if there is one.")] = "auto",
    shard_genes: Annotated[
        bool, Option("--shard-genes", help="Share the genes among the devices, in place of the chains.")
    ] = False,
    distributed: Annotated[
        bool, Option("--distributed", help="Share the genes among the tasks of a SLURM or Open MPI job.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Without such a job: the address of process 0.")
    ] = None,
    processes: Annotated[int | None, Option(metavar="N", help="With --coordinator: how many there are.")] = None,
    process_id: Annotated[int | None, Option(metavar="N", help="With --coordinator: this one's number.")] = None,
    resume: Annotated[bool, Option("--resume", help="Continue or extend the run in the folder.")] = False,
    overwrite: shell.Overwrite = False,
    **reading: Any,
) -> None:
    """Fit the XDE model to two or more studies."""
    with shell.exit_status():
        from crossde.studies.reading import read_studies
        from crossde.xde.compile_cache import use_compile_cache
        from crossde.xde.devices import is_leader, join_processes
        from crossde.xde.fitting import prepare
        from crossde.xde.settings import Settings

        if distributed or (coordinator, processes, process_id) != (None, None, None):
            join_processes(coordinator, processes, process_id)
        use_compile_cache()
        settings = None if config is None else Settings.from_toml(config)
        changes = {"model": model, "moves": moves, "min_studies": min_studies, "min_effect": min_effect}
        lengths = {
            "chains": chains,
            "warmup": warmup,
            "draws": draws,
            "seed": seed,
            "precision": precision,
            "permutations": permutations,
        }
        studies = read_studies(paths, label, case, control=control, samples=samples, **reading)
        plan = prepare(studies, settings, changes | lengths, out, resume, overwrite, device, shard_genes)
        with shell.silent_unless(is_leader()):
            shell.finish(_run(plan).converged, out)


def demo(
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write the results to this folder.")] = None,
    overwrite: shell.Overwrite = False,
) -> None:
    """Simulate studies with a known truth, fit them, and count the right calls."""
    with shell.exit_status():
        from crossde.studies.simulation import simulate_studies
        from crossde.xde.compile_cache import use_compile_cache
        from crossde.xde.fitting import prepare

        use_compile_cache()
        studies, truth = simulate_studies()
        plan = prepare(studies, None, {"notes": "Simulated data, from crossde demo."}, out, False, overwrite)
        say("Three simulated studies, with absent genes and missing values:\n")
        result = _run(plan)
        _show_score(result, truth)
        shell.finish(result.converged, out)


def print_config() -> None:
    """Print the default settings as a commented TOML file, for `fit --config`."""
    from crossde.xde.settings import Settings

    typer.echo(Settings().to_toml(), nl=False)


def _run(plan: "Plan") -> "Fit":
    from jax.errors import JaxRuntimeError

    from crossde.xde.fitting import execute

    _show_input(plan)
    advice = " Add --resume to the fit command to go on from the last checkpoint." if plan.folder else ""
    try:
        with shell.write_failure(plan.folder.path if plan.folder else None, advice):
            result = execute(plan, progress=True)
    except KeyboardInterrupt:
        typer.echo(f"Interrupted.{advice}", err=True)
        raise typer.Exit(shell.INTERRUPTED) from None
    except JaxRuntimeError as error:
        typer.echo(f"Error: a device or another process failed: {str(error)[:300]}.{advice}", err=True)
        raise typer.Exit(shell.FAILED) from None
    _show_result(result)
    return result


def show_studies(audit: "Audit") -> None:
    shell.show_table(
        audit.studies.rename(columns={"missing_values": "missing values", "fitted_genes": "to fit"}),
        {"study": "", "genes": ",", "to fit": ",", "cases": ",", "controls": ",", "missing values": ","},
    )
    for read_as, names in audit.studies.groupby("read_as", sort=False)["study"]:
        say(f"Read as {read_as}: {', '.join(names)}")


def _show_input(plan: "Plan") -> None:
    from crossde.xde.results import verdict

    aligned, settings = plan.aligned, plan.settings
    show_studies(plan.audit)
    say(f"Contrast: {verdict.contrast(aligned.studies)}")
    left_out = f" The other {len(aligned.left_out):,} go to left_out.csv." if len(aligned.left_out) else ""
    say(f"Fitting the {len(aligned.genes):,} genes measured in {settings.min_studies} or more studies.{left_out}")
    shell.show_notes(plan.notices)
    shell.show_warnings(plan.audit.warnings)
    length = (
        f"{settings.draws:,} draws each" if settings.draws else f"until converged or {settings.max_draws:,} draws each"
    )
    where = plan.driver.placement.describe()
    on = f"{where['devices']} × {where['kind']}" if where["devices"] > 1 else where["kind"]
    say(f"Model {settings.model}, {settings.moves} moves, chains: {settings.chains}, {length}, on {on}.\n")


def _show_result(fit: "Fit") -> None:
    from crossde.xde.results import verdict

    say()
    say(fit.verdict, "green" if fit.converged else "bold red")
    shell.show_warnings(verdict.contrary_studies(fit))
    say(verdict.calls(fit))
    for finding in verdict.chance(fit):
        say(finding, "bold yellow" if verdict.is_overconfident(fit) else None)
    say("\nTop genes:")
    formats = {"gene": "", "studies": "", "effect": "+.2f", "effect_sd": ".2f", "z": "+.1f", "s_value": ".3f"}
    shell.show_table(fit.genes.head(TOP_GENES), formats)


def _show_score(fit: "Fit", truth: "pd.Series") -> None:
    """A call is right if it has the sign of the true effect; a call of an unchanged gene is wrong."""
    from crossde.xde.results import verdict

    direction, truth = verdict.directions(fit.genes), truth[fit.genes.index]
    right, called = int((direction * truth > 0).sum()), int((direction != 0).sum())
    say(
        f"{right} of the {called} calls were right, and {called - right} wrong; the s-value aims at 5% wrong or fewer.",
        "bold",
    )
    say(f"In truth {(truth != 0).sum()} of the fitted genes differ, some too slightly to be found.")
