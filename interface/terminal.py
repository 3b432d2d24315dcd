"""What the command prints."""

import pandas as pd
from rich.console import Console
from rich.table import Table

from crossde import verdict
from crossde.fdr.analysis import Analysis
from crossde.fdr.verdict import paragraphs
from crossde.fitting import Plan
from crossde.results import Fit

TOP_GENES = 10


def say(text: str = "", style: str | None = None) -> None:
    # Ids and labels come from users' files, so nothing in them may count as markup.
    Console(markup=False, highlight=False, emoji=False).print(text, style=style, soft_wrap=True)


def show_input(plan: Plan) -> None:
    aligned, settings = plan.aligned, plan.settings
    counts = aligned.studies[["genes", "cases", "controls", "missing_values"]].map("{:,}".format)
    _show_table(
        pd.concat([aligned.studies["study"], counts], axis=1).rename(columns={"missing_values": "missing values"})
    )
    say(f"Contrast: {verdict.contrast(aligned.studies)}")
    left_out = f" The other {len(aligned.left_out):,} go to left_out.csv." if len(aligned.left_out) else ""
    say(f"Fitting the {len(aligned.genes):,} genes measured in {settings.min_studies} or more studies.{left_out}")
    for notice in plan.notices:
        say(f"Note: {notice}", "yellow")
    length = (
        f"{settings.draws:,} draws each" if settings.draws else f"until converged or {settings.max_draws:,} draws each"
    )
    say(f"Model {settings.model}, {settings.moves} moves, chains: {settings.chains}, {length}.\n")


def show_result(fit: Fit) -> None:
    say()
    say(fit.verdict, "green" if fit.converged else "bold red")
    for warning in verdict.contrary_studies(fit):
        say(f"Warning: {warning}", "yellow")
    say(verdict.calls(fit))
    say("\nTop genes:")
    formats = {
        "gene": "{}",
        "studies": "{}",
        "effect": "{:+.2f}",
        "effect_sd": "{:.2f}",
        "z": "{:+.1f}",
        "s_value": "{:.3f}",
    }
    _show_table(
        pd.DataFrame({name: fit.genes[name].head(TOP_GENES).map(form.format) for name, form in formats.items()})
    )


def show_score(fit: Fit, truth: pd.Series) -> None:
    """A call is right if it has the sign of the true effect; a call of an unchanged gene is wrong."""
    direction, truth = verdict.directions(fit.genes), truth[fit.genes.index]
    right, called = int((direction * truth > 0).sum()), int((direction != 0).sum())
    say(
        f"{right} of the {called} calls were right, and {called - right} wrong; the s-value aims at 5% wrong or fewer.",
        "bold",
    )
    say(f"In truth {(truth != 0).sum()} of the fitted genes differ, some too slightly to be found.")


def show_analysis(analysis: Analysis) -> None:
    for notice in analysis.notices:
        say(f"Note: {notice}", "yellow")
    methods = analysis.methods
    _show_table(
        methods.assign(
            threshold=methods["threshold"].map("{:g}".format), discoveries=methods["discoveries"].map("{:,}".format)
        )
    )
    for paragraph in paragraphs(analysis):
        say(paragraph)


def _show_table(cells: pd.DataFrame) -> None:
    table = Table(box=None, pad_edge=False)
    for index, name in enumerate(cells):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in cells.itertuples(index=False):
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False).print(table, "")
