"""The report: one HTML page that needs no other file and no network."""

from typing import Any

import numpy as np

from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.convergence import MAX_GENE_R_HAT
from crossde.output.notices import condensed, listed
from crossde.output.pages import embedded_image, render
from crossde.readers.scale import Transform
from crossde.studies.alignment import result_tables
from crossde.studies.audit import pairs_by_study
from crossde.xde.results import diagnostic_plots, gene_plots, gene_sets, sample_plots, set_plot, verdict
from crossde.xde.results.data import Results, has_calls, has_forecast, has_many_studies
from crossde.xde.results.page_data import gene_data
from crossde.xde.settings import Settings

MAX_PAIRWISE_STUDIES = 6
_PANELLED_STUDIES = 4  # of many


def report_page(fit: Results) -> str:
    largest = (
        (fit.studies["cases"] + fit.studies["controls"]).fillna(0).nlargest(MAX_PAIRWISE_STUDIES).index.sort_values()
    )
    compared = list(fit.studies["study"][largest])
    many, tails = has_many_studies(fit), _tail_check(fit)
    checked = [row["study"] for row in sorted(tails, key=_misfit, reverse=True)[:_PANELLED_STUDIES]] if many else None
    figures = {
        "heat_map": embedded_image(
            lambda figure: gene_plots.heat_map(fit, ax=figure.add_subplot()), gene_plots.heat_map_size(fit)
        ),
        "correlations": embedded_image(
            lambda figure: gene_plots.correlations(fit, figure.add_subplot()), gene_plots.correlations_size(fit)
        ),
        "predictive": embedded_image(lambda figure: diagnostic_plots.predictive_check(fit, figure, checked)),
    }
    if not many:
        figures["pairwise"] = embedded_image(lambda figure: gene_plots.pairwise_effects(fit, compared, figure))
    if not fit.settings.quick:
        figures |= {
            "traces": embedded_image(lambda figure: diagnostic_plots.traces(fit, figure)),
            "ranks": embedded_image(lambda figure: diagnostic_plots.ranks(fit, figure)),
            "convergence": embedded_image(lambda figure: diagnostic_plots.convergence(fit, figure.add_subplot())),
            "acceptance": embedded_image(lambda figure: diagnostic_plots.acceptance(fit, figure.add_subplot())),
        }
    if fit.audit is not None and fit.audit.samples is not None and len(fit.audit.samples):
        doubts = (fit.audit.samples["doubt"] != "").groupby(fit.audit.samples["study"], sort=False).sum()
        doubted = list(doubts.nlargest(2 * _PANELLED_STUDIES).index) if many else None
        figures["samples"] = embedded_image(lambda figure: sample_plots.principal_components(fit, figure, doubted))
    if fit.gene_sets is not None:
        figures["gene_sets"] = embedded_image(
            lambda figure: set_plot.gene_sets(fit, ax=figure.add_subplot()), set_plot.size(fit)
        )
    return _render(
        "report.html",
        fit,
        figures=figures,
        can_save=True,
        compared=compared,
        gene_data=gene_data(fit),
        tables=result_tables(fit.studies),
        has_counts=fit.audit is not None and (fit.audit.studies["transform"] == str(Transform("tmm"))).any(),
        tails=tails,
        many=many,
        pairs=pairs_by_study(fit.audit) if many and fit.audit else None,
        notices=condensed(fit.notices, list(fit.studies["study"])),
        listed=lambda names: listed(list(names), len(fit.studies)),
        changed_settings=_changed_model_settings(fit.settings),
        limits={"MAX_R_HAT": MAX_R_HAT, "MIN_ESS": MIN_ESS, "MAX_GENE_R_HAT": MAX_GENE_R_HAT},
        provenance=fit.provenance,
    )


def notebook_summary(fit: Results) -> str:
    return _render("summary.html", fit)


def _render(template: str, fit: Results, **values: Any) -> str:
    case, control = verdict.class_names(fit.studies)
    direction = verdict.directions(fit.genes)
    return render(
        template,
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
