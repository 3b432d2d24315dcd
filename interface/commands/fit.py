"""``crossde fit``, ``crossde demo`` and ``crossde config``."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Context

from crossde.commands import fit_flags, reading, shell
from crossde.commands.shell import say
from crossde.output.notices import MOST_SHOWN_STUDIES, condensed, listed
from crossde.output.progress import working

if TYPE_CHECKING:
    import pandas as pd

    from crossde.studies.audit import Audit
    from crossde.xde.plan import Plan
    from crossde.xde.provisional import Provisional
    from crossde.xde.results.fit import Fit

TOP_GENES = 10


def fit(
    context: Context,
    paths: fit_flags.Paths,
    out: shell.Out,
    label: fit_flags.Label = None,
    case: fit_flags.Case = None,
    control: fit_flags.Control = None,
    samples: fit_flags.Samples = None,
    quick: fit_flags.Quick = None,
    gene_sets: fit_flags.GeneSets = None,
    overwrite: shell.Overwrite = False,
    resume: fit_flags.Resume = False,
    where: fit_flags.Where = None,
    split: fit_flags.Split = None,
    pair: fit_flags.Pair = None,
    covariates: fit_flags.Covariates = None,
    unit: fit_flags.Unit = None,
    hidden_factors: fit_flags.HiddenFactors = None,
    id_map: fit_flags.IdMap = None,
    id_column: reading.IdColumn = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    annotation: fit_flags.Annotation = None,
    exact_ids: fit_flags.ExactIds = False,
    alpha: fit_flags.Alpha = None,
    min_effect: fit_flags.MinEffect = None,
    min_studies: fit_flags.MinStudies = None,
    permutations: fit_flags.Permutations = None,
    flip: fit_flags.Flip = None,
    sample_sizes: fit_flags.SampleSizes = None,
    table_columns: fit_flags.TableColumns = None,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    part: reading.Part = None,
    ignore_columns: reading.IgnoreColumns = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    config: fit_flags.Config = None,
    model: fit_flags.Model = None,
    moves: fit_flags.Moves = None,
    chains: fit_flags.Chains = None,
    warmup: fit_flags.Warmup = None,
    draws: fit_flags.Draws = None,
    seed: fit_flags.Seed = None,
    start: fit_flags.Start = None,
    device: fit_flags.Device = "auto",
    precision: fit_flags.Precision = None,
    shard_genes: fit_flags.ShardGenes = False,
    distributed: fit_flags.Distributed = False,
    coordinator: fit_flags.Coordinator = None,
    processes: fit_flags.Processes = None,
    process_id: fit_flags.ProcessId = None,
) -> None:
    """Find the genes that differ between two classes, across studies.

    For example, with a file for each study in the folder bladder/:

      crossde fit bladder/ --label stage --case invasive --quick --out run

    Then open run/report.html. To see first how the files are read, write check in place of fit.

    Where an option shows [STUDY=], that prefix applies it to one study alone.
    """
    with shell.exit_status():
        from crossde.xde.devices import is_leader, join_processes
        from crossde.xde.settings import Settings

        if distributed or (coordinator, processes, process_id) != (None, None, None):
            join_processes(coordinator, processes, process_id)
        settings = None if config is None else Settings.from_toml(config)
        if not (is_quick := quick or (settings and settings.quick)):
            from crossde.xde.compile_cache import use_compile_cache

            use_compile_cache()
        changes = {name: value for name, value in context.params.items() if name in vars(Settings())}
        with working("Reading the studies", is_leader()):
            # Chains record where each study came from, and a map may be downloaded. Another process can do neither.
            studies = _read_while_importing(context) if is_quick and not id_map else reading.studies(context)
        from crossde.xde.preflight import claimed, prepare

        with shell.write_failure(out), claimed(out), shell.silent_unless(is_leader()):
            with working("Preparing the fit", is_leader()):
                choices = (resume, overwrite, device, shard_genes, gene_sets or None)
                plan = prepare(studies, settings, changes, out, *choices, warn=lambda text: shell.show_warnings([text]))
            shell.finish(_run(plan).converged, out)


def _read_while_importing(context: Context) -> list[Any]:
    """Importing what a quick fit needs takes as long as reading a few studies."""
    from crossde.output.second_core import meanwhile

    import_module("pandas")  # which both need
    with meanwhile(partial(reading.studies, context)) as studies:
        for name in ("crossde.xde.preflight", "crossde.xde.results.report", "h5netcdf"):
            import_module(name)
        return studies()


def demo(
    out: Annotated[Path | None, shell.option(shell.EVERYDAY, "DIR", "Also write the results to this folder.")] = None,
    overwrite: shell.Overwrite = False,
) -> None:
    """Fit simulated studies, and count the calls that are right."""
    with shell.exit_status():
        from crossde.studies.simulation import simulate_studies
        from crossde.xde.compile_cache import use_compile_cache
        from crossde.xde.preflight import claimed, prepare

        use_compile_cache()
        studies, truth = simulate_studies()
        with shell.write_failure(out), claimed(out):
            plan = prepare(studies, None, {"notes": "Simulated data, from crossde demo."}, out, False, overwrite)
            say("Three simulated studies, with absent genes and missing values:\n")
            result = _run(plan)
        _show_score(result, truth)
        shell.finish(result.converged, out)


def print_config() -> None:
    """Print the default settings as a TOML file for `fit --config`."""
    from crossde.xde.settings import Settings

    typer.echo(Settings().to_toml(), nl=False)


def _run(plan: "Plan") -> "Fit":
    from crossde.xde.preflight import carry_out

    _show_input(plan)
    advice = (
        " Add --resume to the fit command to go on from the last checkpoint."
        if plan.folder and not plan.settings.quick
        else ""
    )
    try:
        with shell.write_failure(plan.folder.path if plan.folder else None, advice):
            result = carry_out(plan, progress=True, show=_show_provisional)
    except KeyboardInterrupt:
        typer.echo(f"Interrupted.{advice}", err=True)
        raise typer.Exit(shell.INTERRUPTED) from None
    except RuntimeError as error:
        if not type(error).__module__.startswith("jax"):
            raise
        typer.echo(f"Error: a device or another process failed: {str(error)[:300]}.{advice}", err=True)
        raise typer.Exit(shell.FAILED) from None
    _show_result(result)
    return result


def show_studies(audit: "Audit", one_by_one: bool = False) -> None:
    """Many studies are summarised, unless they are wanted ``one_by_one``."""
    table = audit.studies.rename(columns={"missing_values": "missing values", "fitted_genes": "to fit"})
    sizes = ["genes", "to fit", "cases", "controls", "missing values"]
    if one_by_one or len(table) <= MOST_SHOWN_STUDIES:
        shell.show_table(table, {"study": ""} | dict.fromkeys(sizes, ","))
    else:
        ranges = table[sizes].astype(float).quantile([0, 0.5, 1])
        ranges[title := f"{len(table)} studies"] = ["least", "median", "most"]
        shell.show_table(ranges, {title: ""} | dict.fromkeys(sizes, ",.0f"))
    for design, names in table.groupby("design", sort=False)["study"]:
        if design not in ("two classes", "table of results"):
            say(f"Adjusted for {design}: {listed(list(names), len(table))}")
    factors = [
        f"Hidden factors of {row.study}: {row.hidden_factors}, along which ran "
        f"{row.contrast_along_factors:.0%} of the contrast ({row.chance_along_factors:.0%} by chance)."
        for row in (table.itertuples() if "hidden_factors" in table else ())
        if row.hidden_factors
    ]
    for line in factors if one_by_one else condensed(factors, list(table["study"])):
        say(line)
    for read_as, names in table.groupby("read_as", sort=False)["study"]:
        say(f"Read as {read_as}: {listed(list(names), len(table))}")


def _show_input(plan: "Plan") -> None:
    from crossde.xde.results import verdict

    aligned, settings = plan.aligned, plan.settings
    show_studies(plan.audit)
    say(f"Contrast: {verdict.contrast(aligned.studies)}")
    left_out = f" The other {len(aligned.left_out):,} go to left_out.csv." if len(aligned.left_out) else ""
    say(f"Fitting the {len(aligned.genes):,} genes measured in {settings.min_studies} or more studies.{left_out}")
    names = list(aligned.named)
    shell.show_notes(condensed(plan.notices, names), names)
    shell.show_warnings(condensed(plan.audit.warnings, names))
    say(f"{plan.method}\n")


def _show_result(fit: "Fit") -> None:
    from crossde.xde.results import verdict

    say()
    say(verdict.convergence(fit), "green" if fit.converged else "bold red")
    shell.show_warnings(verdict.contrary_studies(fit))  # again, since they decide what the results mean
    found, *dependence = verdict.findings(fit)
    say(found)
    shell.show_warnings([*dependence, *verdict.doubts(fit)])
    for finding in verdict.chance(fit):
        say(finding, "bold yellow" if verdict.is_overconfident(fit) else None)
    say("\nTop genes:")
    _show_genes(fit.genes.head(TOP_GENES), fit.annotation_columns)
    if fit.gene_sets is not None:
        _show_sets(fit, fit.gene_sets)


def _show_provisional(answer: "Provisional") -> None:
    say(answer.sentences, "cyan")
    say("\nProvisional top genes:")
    _show_genes(answer.genes.head(TOP_GENES // 2), answer.annotation_columns)


def _show_genes(genes: "pd.DataFrame", annotation_columns: tuple[str, ...]) -> None:
    top = genes.rename(columns={"log_fold_change": "log FC"})
    # A terminal has room for a column that describes the genes, or for two more of numbers.
    described = {name: ".16" for name in annotation_columns[:1] if (top[name] != top["gene"]).any()}
    formats = {"gene": ""} | (described or {"studies": "", "z": "+.1f"}) | {"log FC": "+.2f", "q_value": ".1e"}
    lists = {name: top[name].map({True: "yes", False: "no"}) for name in ("called", "replicable")}
    shell.show_table(top.assign(**lists), formats | dict.fromkeys(lists, "") | {"prob_replicate": ".2f"})


def _show_sets(fit: "Fit", table: "pd.DataFrame") -> None:
    from crossde.xde.results import gene_sets

    say(f"{gene_sets.findings(fit)} {gene_sets.NULL_HYPOTHESIS}")
    if len(top := table[table["heading"] == table["gene_set"]].head(TOP_GENES)):
        say("\nTop gene sets, without those that overlap them heavily:")
        formats = {"gene_set": ".42", "genes": "", "z": "+.1f", "q_value": ".1e", "replicable": ""}
        shell.show_table(top.assign(replicable=top["replicable"].map({True: "yes", False: "no"})), formats)


def _show_score(fit: "Fit", truth: "pd.Series") -> None:
    """A call is right if it has the sign of the true effect; a call of an unchanged gene is wrong."""
    from crossde.xde.results import verdict

    direction, truth = verdict.directions(fit.genes), truth[fit.genes.index]
    right, called = int((direction * truth > 0).sum()), int((direction != 0).sum())
    say(
        f"{right} of the {called} calls were right, and {called - right} wrong; "
        f"on average at most {verdict.rate(fit)} should be.",
        "bold",
    )
    say(f"In truth {(truth != 0).sum()} of the fitted genes differ, some too slightly to be found.")
