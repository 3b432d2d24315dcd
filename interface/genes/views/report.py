"""The report: one HTML page that needs no other file and no network."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from crossde.genes import gene_sets, model_check, subgroup_words, verdict
from crossde.genes.columns import shown_of
from crossde.genes.lists import directions
from crossde.genes.results import Drawings, Results, has_calls, has_forecast, has_many_studies, posterior_of
from crossde.genes.views import check_plot, gene_plots, sample_plots, set_plot
from crossde.genes.views.methods import may_have_ranks, preparation
from crossde.genes.views.page_data import gene_data
from crossde.genes.views.study_axis import on_axes
from crossde.inference import diagnostics
from crossde.output.notices import condensed, listed
from crossde.output.pages import embedded_image, render
from crossde.output.second_core import meanwhile
from crossde.readers.scale import Transform
from crossde.studies.alignment import result_tables
from crossde.studies.audit.auditing import pairs_by_study

MAX_PAIRWISE_STUDIES = 6
_PANELS_OF_SAMPLES, _CHECKED_STUDIES = 8, 4  # for many studies
_SLOWEST = ("pairwise", "predictive", "heat_map")  # two of these take about as long as the others and the tables


@contextmanager
def report_begun(fit: Results) -> Iterator[Callable[[], str]]:
    """Has the two slowest figures drawn on another core, if it can, and yields a function that finishes the page."""
    sizes = (fit.studies["cases"] + fit.studies["controls"]).fillna(0)
    compared = list(fit.studies["study"][sizes.nlargest(MAX_PAIRWISE_STUDIES).index.sort_values()])
    many, (of_model, model) = has_many_studies(fit), posterior_of(fit).page(fit)
    drawings = _drawings(fit, compared) | of_model
    slowest = [name for name in _SLOWEST if name in drawings][:2]

    def drawn(names: Iterable[str]) -> dict[str, dict[str, Any]]:
        return {name: embedded_image(*drawings[name]) for name in names}

    def page() -> str:
        values = {
            "can_save": True,
            "compared": compared,
            "gene_data": gene_data(fit),
            "tables": result_tables(fit.studies),
            "has_samples": verdict.has_samples(fit),
            "preparation": preparation(fit),
            "may_have_ranks": may_have_ranks(fit),
            "has_counts": fit.audit is not None and (fit.audit.studies["transform"] == str(Transform("tmm"))).any(),
            "many": many,
            "pairs": pairs_by_study(fit.audit) if many and fit.audit else None,
            "notices": condensed(fit.notices, list(fit.studies["study"])),
            "listed": lambda names: listed(list(names), len(fit.studies)),
            "model": model,
            "limits": diagnostics,
        }
        if model_check.GROUP in fit.groups:
            values["spreads_of_t"] = model_check.spreads_of_t(fit.groups[model_check.GROUP])
        figures = drawn(name for name in drawings if name not in slowest) | drawn_aside()
        return _render("report.html", fit, figures=figures, **values)

    with meanwhile(partial(drawn, slowest)) as drawn_aside:
        yield page


def _drawings(fit: Results, compared: list[str]) -> Drawings:
    drawings: Drawings = {"heat_map": (on_axes(gene_plots.heat_map, fit), gene_plots.heat_map_size(fit))}
    if not has_many_studies(fit):
        drawings["pairwise"] = (partial(gene_plots.pairwise_effects, fit, compared),)
    if fit.audit is not None and fit.audit.samples is not None and len(fit.audit.samples):
        doubts = (fit.audit.samples["doubt"] != "").groupby(fit.audit.samples["study"], sort=False).sum()
        doubted = list(doubts.nlargest(_PANELS_OF_SAMPLES).index) if has_many_studies(fit) else None
        drawings["samples"] = (partial(sample_plots.principal_components, fit, studies=doubted),)
    if model_check.GROUP in fit.groups:
        misfit = model_check.misfit_of_studies(fit.groups[model_check.GROUP])["t"]
        worst = list(misfit.nlargest(_CHECKED_STUDIES).index) if has_many_studies(fit) else None
        drawings["predictive"] = (partial(check_plot.predictive_check, fit, studies=worst),)
    if fit.gene_sets is not None:
        drawings["gene_sets"] = (on_axes(set_plot.gene_sets, fit), set_plot.size(fit))
    return drawings


def notebook_summary(fit: Results) -> str:
    return _render("summary.html", fit)


def _render(name: str, fit: Results, **values: Any) -> str:
    case, control = verdict.class_names(fit.studies)
    direction = directions(fit.genes)
    return render(
        name,
        fit=fit,
        posterior=posterior_of(fit),
        shown=shown_of(fit.genes),
        words=verdict,
        set_words=gene_sets,
        by_words=subgroup_words,
        has_calls=has_calls(fit),
        has_forecast=has_forecast(fit),
        case=case,
        control=control,
        called=direction[direction != 0],
        replicable=direction[fit.genes["replicable"]] if has_forecast(fit) else None,
        dependence=verdict.study_dependence(fit),
        contrary=verdict.contrary_studies(fit),
        **values,
    )
