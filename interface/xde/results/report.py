"""The report: one HTML page that needs no other file and no network."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.convergence import MAX_GENE_R_HAT
from crossde.output.notices import condensed, listed
from crossde.output.pages import embedded_image, render
from crossde.output.second_core import meanwhile
from crossde.readers.scale import Transform
from crossde.studies.alignment import result_tables
from crossde.studies.audit import pairs_by_study
from crossde.xde.results import diagnostic_plots, gene_plots, gene_sets, sample_plots, set_plot, verdict
from crossde.xde.results.data import Results, has_calls, has_forecast, has_many_studies
from crossde.xde.results.page_data import gene_data
from crossde.xde.settings import Settings

MAX_PAIRWISE_STUDIES = 6
_PANELLED_STUDIES = 4  # of many


@contextmanager
def report_begun(fit: Results) -> Iterator[Callable[[], str]]:
    """Has half of the figures drawn on another core, if it can, and yields a function that finishes the page."""
    largest = (
        (fit.studies["cases"] + fit.studies["controls"]).fillna(0).nlargest(MAX_PAIRWISE_STUDIES).index.sort_values()
    )
    compared, many, tails = list(fit.studies["study"][largest]), has_many_studies(fit), _tail_check(fit)
    drawings = list(_drawings(fit, compared, tails).items())

    def drawn(first: int) -> dict[str, dict[str, Any]]:
        return {name: embedded_image(*drawing) for name, drawing in drawings[first::2]}

    def page() -> str:
        values = {
            "can_save": True,
            "compared": compared,
            "gene_data": gene_data(fit),
            "tables": result_tables(fit.studies),
            "has_counts": fit.audit is not None and (fit.audit.studies["transform"] == str(Transform("tmm"))).any(),
            "tails": tails,
            "many": many,
            "pairs": pairs_by_study(fit.audit) if many and fit.audit else None,
            "notices": condensed(fit.notices, list(fit.studies["study"])),
            "listed": lambda names: listed(list(names), len(fit.studies)),
            "changed_settings": _changed_model_settings(fit.settings),
            "limits": {"MAX_R_HAT": MAX_R_HAT, "MIN_ESS": MIN_ESS, "MAX_GENE_R_HAT": MAX_GENE_R_HAT},
            "provenance": fit.provenance,
        }
        return _render("report.html", fit, figures=drawn(1) | other_half(), **values)

    with meanwhile(partial(drawn, 0)) as other_half:
        yield page


def _drawings(fit: Results, compared: list[str], tails: list[dict[str, Any]]) -> dict[str, tuple]:
    """The arguments of ``embedded_image`` for each figure, in an order that makes the alternate ones equal work."""
    many, drawings = has_many_studies(fit), dict[str, tuple]()
    checked = [row["study"] for row in sorted(tails, key=_misfit, reverse=True)[:_PANELLED_STUDIES]] if many else None
    if not many:
        drawings["pairwise"] = (partial(gene_plots.pairwise_effects, fit, compared),)
    drawings["predictive"] = (partial(diagnostic_plots.predictive_check, fit, studies=checked),)
    drawings["heat_map"] = (_on_axes(gene_plots.heat_map, fit), gene_plots.heat_map_size(fit))
    drawings["correlations"] = (_on_axes(gene_plots.correlations, fit), gene_plots.correlations_size(fit))
    if fit.audit is not None and fit.audit.samples is not None and len(fit.audit.samples):
        doubts = (fit.audit.samples["doubt"] != "").groupby(fit.audit.samples["study"], sort=False).sum()
        doubted = list(doubts.nlargest(2 * _PANELLED_STUDIES).index) if many else None
        drawings["samples"] = (partial(sample_plots.principal_components, fit, studies=doubted),)
    if fit.gene_sets is not None:
        drawings["gene_sets"] = (_on_axes(set_plot.gene_sets, fit), set_plot.size(fit))
    if not fit.settings.quick:
        drawings |= {
            "traces": (partial(diagnostic_plots.traces, fit),),
            "ranks": (partial(diagnostic_plots.ranks, fit),),
            "convergence": (_on_axes(diagnostic_plots.convergence, fit),),
            "acceptance": (_on_axes(diagnostic_plots.acceptance, fit),),
        }
    return drawings


def _on_axes(plot: Callable[..., object], fit: Results) -> Callable[[Figure], object]:
    return lambda figure: plot(fit, ax=figure.add_subplot())


def notebook_summary(fit: Results) -> str:
    return _render("summary.html", fit)


def _render(name: str, fit: Results, **values: Any) -> str:
    case, control = verdict.class_names(fit.studies)
    direction = verdict.directions(fit.genes)
    return render(
        name,
        fit=fit,
        words=verdict,
        set_words=gene_sets,
        has_calls=has_calls(fit),
        has_forecast=has_forecast(fit),
        case=case,
        control=control,
        called=direction[direction != 0],
        replicable=direction[fit.genes["replicable"]] if has_forecast(fit) else None,
        dependence=verdict.study_dependence(fit) if has_forecast(fit) else [],
        contrary=verdict.contrary_studies(fit),
        **values,
    )


def _tail_check(fit: Results) -> list[dict[str, Any]]:
    """Per study, the width of the central 98% of t: observed, and the model's range."""
    check = fit.groups["predictive_check"].sel(statistic="t")
    width = check.sel(quantile=0.99, drop=True) - check.sel(quantile=0.01, drop=True)
    lows, highs = np.quantile(width["replicated"], [0.025, 0.975], axis=0)
    return [
        {"study": study, "observed": observed, "low": low, "high": high}
        for study, observed, low, high in zip(fit.studies["study"], width["observed"].values, lows, highs, strict=True)
    ]


def _misfit(row: dict[str, Any]) -> float:
    return float(np.nan_to_num(abs(np.log(2 * row["observed"] / (row["low"] + row["high"])))))


def _changed_model_settings(settings: Settings) -> list[str]:
    values, defaults = settings.to_dict(), Settings().to_dict()["hyperparameters"]
    changed = [f"{name} = {value}" for name, value in values["hyperparameters"].items() if defaults.get(name) != value]
    return changed + [f"updates.{name} = 0 (frozen)" for name, count in values["updates"].items() if count == 0]
