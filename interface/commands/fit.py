"""``crossde fit``, ``crossde demo`` and ``crossde config``."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from typer import Context

from crossde.commands import shell
from crossde.commands.fit_flags import FLAGS
from crossde.commands.shell import say
from crossde.genes.columns import shown_of
from crossde.output.flags import EVERYDAY, Flag
from crossde.output.notices import MOST_SHOWN_STUDIES, Notice, condensed, listed
from crossde.output.progress import working

if TYPE_CHECKING:
    import pandas as pd

    from crossde.genes.assembly import Provisional
    from crossde.runs.fit import Fit
    from crossde.runs.plan import Plan
    from crossde.studies.audit.auditing import Audit

TOP_GENES = 10
_IN_SHORT = {"log_fold_change": "log FC"}
_IN_TERMINAL = {"direction": "", "p": ".1e", "percent": ".2f"}


@shell.takes(**FLAGS)
def fit(context: Context, out: Path, config: Path | None, **given: Any) -> None:
    """Find the genes that differ between two classes, across studies.

    For example, with a file for each study in the folder bladder/:

      crossde fit bladder/ --label stage --case invasive --quick --out run

    Then open run/report.html. To see first how the files are read, write check in place of fit.

    Where an option shows [STUDY=], that prefix applies it to one study alone.
    """
    with shell.exit_status():
        from crossde.settings.definition import Settings
        from crossde.xde.devices import hide_gpus, is_leader, join_processes

        if given["device"] == "cpu":
            hide_gpus()
        cluster = (given["coordinator"], given["processes"], given["process_id"])
        if given["distributed"] or cluster != (None, None, None):
            join_processes(*cluster)
        settings = None if config is None else Settings.from_toml(config)
        if not (is_quick := given["quick"] or (settings and settings.quick)):
            from crossde.xde.compile_cache import use_compile_cache

            use_compile_cache()
        with working("Reading the studies", is_leader()):
            sheet = study_sheet_of(given)
            # Chains keep the request that read their studies, and a map may be downloaded: no work for another process.
            is_aside = is_quick and not given["id_map"]
            studies = _read_while_importing(context) if is_aside else studies_of(context)
        from crossde.runs.preflight import claimed, prepare

        with shell.write_failure(out), claimed(out), shell.silent_unless(is_leader()):
            with working("Preparing the fit", is_leader()):
                choices = {
                    name: given[name]
                    for name in ("resume", "overwrite", "device", "shard_genes", "gene_sets", "set_columns")
                }
                plan = prepare(
                    studies, settings, changed_settings(given), out, **choices, study_sheet=sheet, warn=_warn
                )
            shell.finish(_run(plan).converged, out)


def studies_of(context: Context) -> list[Any]:
    """Read the studies that the running command names."""
    from crossde.readers.options import ReadOptions
    from crossde.studies.reading import read

    given = {name: value for name, value in context.params.items() if value != ()}
    return read(given["paths"], ReadOptions.of({}, given), context.meta["command"])


def study_sheet_of(given: dict[str, Any]) -> Any:
    if given["study_sheet"] is None:
        return None
    from crossde.readers.options import ReadOptions
    from crossde.readers.study_sheet import StudySheet

    return StudySheet.read(given["study_sheet"], ReadOptions.of({"encoding": given["encoding"]}))


def changed_settings(given: dict[str, Any]) -> dict[str, Any]:
    from crossde.settings.definition import Settings

    # A switch that is off was not given, so it must not override --config or a run that is resumed.
    return {name: value for name in vars(Settings()) if (value := given.get(name)) is not None and value is not False}


def _warn(text: str) -> None:
    shell.show_warnings([text])


def _read_while_importing(context: Context) -> list[Any]:
    """Importing what a quick fit needs takes as long as reading a few studies."""
    from crossde.output.second_core import meanwhile

    import_module("pandas")  # which both need
    with meanwhile(partial(studies_of, context)) as studies:
        for name in ("crossde.runs.preflight", "crossde.genes.views.report", "crossde.plots", "h5netcdf"):
            import_module(name)
        return studies()


@shell.takes(out=Flag(EVERYDAY, "DIR", "Also write the results to this folder.", Path), overwrite=shell.OVERWRITE)
def demo(out: Path | None, overwrite: bool) -> None:
    """Fit simulated studies, and count the calls that are right."""
    with shell.exit_status():
        from crossde.runs.preflight import claimed, prepare
        from crossde.studies.simulation import simulate_studies
        from crossde.xde.compile_cache import use_compile_cache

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
    from crossde.settings.definition import Settings

    typer.echo(Settings().to_toml(), nl=False)


def _run(plan: "Plan") -> "Fit":
    from crossde.runs.preflight import carry_out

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
        Notice(
            f"Hidden factors of {row.study}: {row.hidden_factors}, along which ran "
            f"{row.contrast_along_factors:.0%} of the contrast ({row.chance_along_factors:.0%} by chance).",
            "hidden factors",
            study=row.study,
        )
        for row in (table.itertuples() if "hidden_factors" in table else ())
        if row.hidden_factors
    ]
    for line in factors if one_by_one else condensed(factors, list(table["study"])):
        say(line)
    for read_as, names in table.groupby("read_as", sort=False)["study"]:
        say(f"Read as {read_as}: {listed(list(names), len(table))}")


def _show_input(plan: "Plan") -> None:
    from crossde.genes import verdict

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
    from crossde.genes import verdict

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
    if fit.by_group is not None:
        _show_subgroups(fit)


def _show_provisional(answer: "Provisional") -> None:
    say(answer.sentences, "cyan")
    say("\nProvisional top genes:")
    _show_genes(answer.genes.head(TOP_GENES // 2), answer.annotation_columns)


def _show_genes(genes: "pd.DataFrame", annotation_columns: tuple[str, ...]) -> None:
    # A terminal has room for a column that describes the genes, or for one more of numbers.
    described = {name: ".16" for name in annotation_columns[:1] if (genes[name] != genes["gene"]).any()}
    brief = {name: how.format for name, (how, _) in shown_of(genes).items() if how.is_brief}
    lists = {name: genes[name].map({True: "yes", False: "no"}) for name in brief if brief[name] == "direction"}
    shown = genes.assign(**lists).rename(columns=_IN_SHORT)
    formats = {_IN_SHORT.get(name, name): _IN_TERMINAL.get(style, style) for name, style in brief.items()}
    if described:
        del formats["prob_replicate"]
    shell.show_table(shown, {"gene": ""} | described | formats)


def _show_sets(fit: "Fit", table: "pd.DataFrame") -> None:
    from crossde.genes import gene_sets

    say(f"{gene_sets.findings(fit)} {gene_sets.NULL_HYPOTHESIS}")
    if len(top := table[table["heading"] == table["gene_set"]].head(TOP_GENES)):
        say("\nTop gene sets, without those that overlap them heavily:")
        formats = {"gene_set": ".42", "genes": "", "z": "+.1f", "q_value": ".1e", "replicable": ""}
        shell.show_table(top.assign(replicable=top["replicable"].map({True: "yes", False: "no"})), formats)


def _show_subgroups(fit: "Fit") -> None:
    from crossde.genes import subgroup_words
    from crossde.genes.results import gene_labels

    say()
    for finding in subgroup_words.findings(fit):
        say(finding)
    if len(top := fit.genes[fit.genes["differs_by"]].nsmallest(TOP_GENES, "p_by")):
        say(f"The surest to depend on {subgroup_words.column(fit)}: {', '.join(gene_labels(fit)[top.index])}.")


def _show_score(fit: "Fit", truth: "pd.Series") -> None:
    """A call is right if it has the sign of the true effect; a call of an unchanged gene is wrong."""
    from crossde.genes import lists, verdict

    direction, truth = lists.directions(fit.genes), truth[fit.genes.index]
    right, called = int((direction * truth > 0).sum()), int((direction != 0).sum())
    say(
        f"{right} of the {called} calls were right, and {called - right} wrong; "
        f"on average at most {verdict.rate(fit)} should be.",
        "bold",
    )
    say(f"In truth {(truth != 0).sum()} of the fitted genes differ, some too slightly to be found.")
