"""``crossde plan`` and ``crossde confirm``."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Context

from crossde.commands import fit, shell
from crossde.errors import InputError, counted, notices_among, require_whole
from crossde.output.flags import ARGUMENTS, CHOSEN_GENES, EVERYDAY, REQUIRED, Flag
from crossde.output.progress import working
from crossde.readers import options

if TYPE_CHECKING:
    from crossde.runs.fit import Fit

_RUN = Flag(ARGUMENTS, "RUN", "Give the folder that crossde fit wrote.", Path, default=REQUIRED)
_OUT = Flag(EVERYDAY, "DIR", "Also write the tables, and a page with a plot, to this folder.", Path)
_CHOICE = {
    "gene": Flag(CHOSEN_GENES, "ID", "Take this gene, by any id that the run knows. Repeatable."),
    "genes": Flag(CHOSEN_GENES, "FILE", "Take the genes of this list or table. Repeatable.", list[Path]),
    "replicable": Flag(CHOSEN_GENES, "", "Take the replicable genes, and not all the called ones.", bool),
    "top": Flag(CHOSEN_GENES, "N", "Take only the first N of the called or the replicable genes.", int),
}
_READING = [name for name in options.FLAGS if name not in ("study_sheet", "split")]


@shell.takes(
    run=_RUN,
    cases=Flag(EVERYDAY, "N", "Plan for this many cases. Default: as many as in the run's typical study.", int),
    controls=Flag(EVERYDAY, "N", "Plan for this many controls. Default: as many as the cases.", int),
    paired=Flag(EVERYDAY, "", "Each donor gives one case and one control.", bool),
    pair_correlation=Flag(EVERYDAY, "SHARE", "Pairs remove this share of a gene's variance. Default: 0.3.", float),
    wanted=Flag(EVERYDAY, "CHANCE", "Find the size that gives this chance. Default: 0.8.", float),
    out=_OUT,
    overwrite=shell.OVERWRITE,
    **_CHOICE,
)
def plan(run: Path, cases: int | None, controls: int | None, out: Path | None, overwrite: bool, **given: Any) -> None:
    """Say which genes a further study will confirm, and how large it must be.

    For example, for the 20 best genes of the folder run, in 15 cases and 15 controls:

      crossde plan run --top 20 --cases 15 --controls 15 --out plan

    Then open plan/report.html. Without a choice of genes, it plans for all the called ones.
    """
    with shell.exit_status():
        from crossde.next_study import findings, planning, words
        from crossde.runs.fit import load

        for name, size in {"--cases": cases, "--controls": controls}.items():
            require_whole(name, size, 2, optional=True)
        if out:
            findings.require_folder_beside_run(out, findings.FILES, overwrite)
        with warnings.catch_warnings(record=True) as caught, working("Planning"):
            warnings.simplefilter("always", UserWarning)
            result = load(run)
            genes, what = _chosen(result, given)
            if cases is None:
                cases = planning.typical_design(result).cases if controls is None else controls
            share = planning.PAIR_CORRELATION if given["pair_correlation"] is None else given["pair_correlation"]
            design = planning.Design(cases, cases if controls is None else controls, given["paired"], share)
            wanted = planning.WANTED if given["wanted"] is None else given["wanted"]
            found = findings.StudyPlan.of(planning.Planner(result, genes, design), what, wanted)
        notices = list(dict.fromkeys(text for text, _ in notices_among(caught)))
        shell.show_notes(notices)
        best = found.genes.nlargest(fit.TOP_GENES, "power")
        shell.say(f"The {len(best)} genes with the best chance:" if len(best) < len(genes) else "")
        best = best.assign(gene=best.get("symbol", best["gene"]), cases_needed=best["cases_needed"].astype("string"))
        formats = {
            "gene": "",
            "direction": "",
            "power": ".0%",
            "usual_power": ".0%",
            "cases_needed": "",
            "best_power": ".0%",
        }
        shell.show_table(best.fillna({"cases_needed": "never"}), formats)
        if len(genes) > 1:
            form = ",.0f" if len(genes) >= 20 else ".1f"
            shell.say("The number that is confirmed at each size, with its 80% range:")
            formats = {"cases": ",", "controls": ",", "expected": form, "lower": ",", "upper": ",", "usual": form}
            shell.show_table(found.sizes, formats)
        shell.say("\n".join(words.of_plan(found)))
        if out:
            from crossde.next_study.pages import save_plan

            with shell.write_failure(out):
                save_plan(found, notices, out, overwrite)
        _finish(result, out)


@shell.takes(
    run=_RUN,
    paths=Flag(ARGUMENTS, "NEW", "Give the new study: an expression file, or a table of results.", list[Path]),
    out=_OUT,
    overwrite=shell.OVERWRITE,
    **_CHOICE,
    **shell.reading_flags(*_READING),
)
def confirm(context: Context, run: Path, out: Path | None, overwrite: bool, **given: Any) -> None:
    """Say which genes of a run a new study confirms, and whether that is as many as forecast.

    For example, with the new study in the file sixth.csv:

      crossde confirm run sixth.csv --label stage --case invasive --out confirmed

    Then open confirmed/report.html. The study is read as `crossde fit` reads one, and nothing is refitted.

    Without a new study, it says how many genes of each list would be lost without each of the run's own studies.
    """
    with shell.exit_status():
        from crossde.next_study import findings, words
        from crossde.next_study.confirming import confirmation
        from crossde.runs.fit import load

        if not given["paths"]:
            if unused := [name for name, value in {**given, "out": out}.items() if value]:
                raise InputError(f"--{unused[0].replace('_', '-')} is for a new study. Name its file after the run.")
            return _show_losses(run)
        if out:
            findings.require_folder_beside_run(out, findings.FILES, overwrite)
        with shell.warnings_as_notes(), working("Reading and judging the study"):
            result = load(run)
            has_choice = given["top"] is not None or any(given[name] for name in _CHOICE)
            genes = _chosen(result, given)[0] if has_choice else None
            found = confirmation(result, fit.studies_of(context), genes)
        shell.show_notes(found.notices, [found.study])
        shell.show_warnings(found.warnings)
        shell.say("\n".join(words.of_confirmation(found)))
        if out:
            with shell.write_failure(out):
                found.save(out, overwrite=overwrite)
        _finish(result, out)


def _show_losses(run: Path) -> None:
    from crossde.runs.fit import load

    with shell.warnings_as_notes(), working("Leaving out each study"):
        result = load(run)
        lost = result.without_each()
    called, replicable = result.genes[["called", "replicable"]].sum()
    shell.say(f"Of {called:,} called and {replicable:,} replicable genes, about so many are lost without each study:")
    shell.show_table(lost, {"study": "", "called_lost": ",", "replicable_lost": ","})
    shell.say("To judge a new study, name its file after the run.")
    shell.finish(result.converged, None)


def _finish(result: "Fit", out: Path | None) -> None:
    if out is None:
        shell.say("Add --out FOLDER for a table of every gene, and a page with a plot.")
    shell.finish(result.converged, out)


def _chosen(result: "Fit", given: dict[str, Any]) -> tuple[list[str], str]:
    """The genes that the flags choose, and that list in words."""
    from crossde.genes.results import gene_labels
    from crossde.next_study.matching import listed_genes
    from crossde.next_study.planning import called_genes

    if given["gene"] or given["genes"]:
        if given["replicable"] or given["top"] is not None:
            raise InputError("--gene and --genes name the genes themselves. Leave out --top and --replicable.")
        genes, kind = listed_genes(result, given["gene"] or [], given["genes"] or []), "chosen gene"
    elif given["replicable"]:
        if "replicable" not in result.genes or not result.genes["replicable"].any():
            raise InputError("This run has no replicable gene. Leave out --replicable, for the called ones.")
        genes, kind = list(result.genes.index[result.genes["replicable"]]), "replicable gene"
    else:
        genes, kind = list(called_genes(result)), "called gene"
    require_whole("--top", given["top"], optional=True)
    first, genes = "first " * ((given["top"] or len(genes)) < len(genes)), genes[: given["top"]]
    return genes, f"the {first}{counted(len(genes), kind)}" if len(genes) > 1 else gene_labels(result)[genes[0]]
