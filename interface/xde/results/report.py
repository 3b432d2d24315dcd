"""The report: one HTML page that needs no other file and no network."""

import math
from typing import Any

import numpy as np

from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.convergence import MAX_GENE_R_HAT
from crossde.output.pages import embedded_image, render
from crossde.readers.scale import Transform
from crossde.studies.alignment import result_tables
from crossde.xde.results import diagnostic_plots, gene_plots, sample_plots, verdict
from crossde.xde.results.data import Results, has_calls
from crossde.xde.results.observed import observed_differences
from crossde.xde.settings import Settings

MAX_PAIRWISE_STUDIES = 6
_TABLE_COLUMNS = (
    "log_fold_change",
    "log_fold_change_sd",
    "effect",
    "effect_sd",
    "z",
    "q_value",
    "studies",
    "prob_concordant",
    "prob_discordant",
)


def report_page(fit: Results) -> str:
    largest = (
        (fit.studies["cases"] + fit.studies["controls"]).fillna(0).nlargest(MAX_PAIRWISE_STUDIES).index.sort_values()
    )
    compared = list(fit.studies["study"][largest])
    side = 2.6 + 0.42 * len(fit.studies)
    figures = {
        "heat_map": embedded_image(
            lambda figure: gene_plots.heat_map(fit, ax=figure.add_subplot()), gene_plots.heat_map_size(fit)
        ),
        "correlations": embedded_image(lambda figure: gene_plots.correlations(fit, figure.add_subplot()), (side, side)),
        "pairwise": embedded_image(lambda figure: gene_plots.pairwise_effects(fit, compared, figure)),
        "predictive": embedded_image(lambda figure: diagnostic_plots.predictive_check(fit, figure)),
    }
    if not fit.settings.quick:
        figures |= {
            "traces": embedded_image(lambda figure: diagnostic_plots.traces(fit, figure)),
            "ranks": embedded_image(lambda figure: diagnostic_plots.ranks(fit, figure)),
            "convergence": embedded_image(lambda figure: diagnostic_plots.convergence(fit, figure.add_subplot())),
            "acceptance": embedded_image(lambda figure: diagnostic_plots.acceptance(fit, figure.add_subplot())),
        }
    if fit.audit is not None and fit.audit.samples is not None and len(fit.audit.samples):
        figures["samples"] = embedded_image(lambda figure: sample_plots.principal_components(fit, figure))
    return _render(
        "report.html",
        fit,
        figures=figures,
        compared=compared,
        gene_data=_gene_data(fit),
        tables=result_tables(fit.studies),
        has_counts=fit.audit is not None and (fit.audit.studies["transform"] == str(Transform("tmm"))).any(),
        tails=_tail_check(fit),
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
        has_calls=has_calls(fit),
        case=case,
        control=control,
        up=(direction > 0).sum(),
        down=(direction < 0).sum(),
        contrary=verdict.contrary_studies(fit),
        **values,
    )


def _gene_data(fit: Results) -> dict[str, Any]:
    """What the page's script needs, column by column."""
    genes, names = fit.genes, list(fit.studies["study"])
    shown = [name for name in _TABLE_COLUMNS if name in genes] + ([] if has_calls(fit) else ["s_value"])
    raw = observed_differences(fit).sel(gene=genes.index.to_numpy())
    return {
        "gene": list(genes["gene"]),
        "annotations": [[name, list(genes[name])] for name in fit.annotation_columns],
        "direction": verdict.directions(genes).tolist(),
        "columns": {name: _rounded(genes[name], 4) for name in shown},
        "evidence": _rounded(gene_plots.evidence(genes)) if has_calls(fit) else None,
        "zeroVariance": {row: flags for row, flags in enumerate(genes["no_spread"]) if flags},
        "studies": [
            {
                "name": name,
                "estimate": _rounded(genes[f"diff_{name}"]),
                "margin": _rounded(1.96 * genes[f"diff_sd_{name}"]),
                "raw": _rounded(raw["difference"][index]),
                "rawMargin": _rounded(raw["margin"][index]),
            }
            for index, name in enumerate(names)
        ],
        "leftOut": list(fit.left_out["gene"]),
        "classes": verdict.class_names(fit.studies),
    }


def _rounded(values: Any, digits: int = 3) -> list[float | None]:
    style = f".{digits}g"
    return [float(format(x, style)) if math.isfinite(x) else None for x in np.asarray(values, float).tolist()]


def _tail_check(fit: Results) -> list[dict[str, Any]]:
    """Per study, the width of the central 98% of t: observed, and the model's range."""
    check = fit.groups["predictive_check"].sel(statistic="t")
    width = check.sel(quantile=0.99, drop=True) - check.sel(quantile=0.01, drop=True)
    lows, highs = np.quantile(width["replicated"], [0.025, 0.975], axis=0)
    return [
        {"study": study, "observed": observed, "low": low, "high": high}
        for study, observed, low, high in zip(fit.studies["study"], width["observed"].values, lows, highs, strict=True)
    ]


def _changed_model_settings(settings: Settings) -> list[str]:
    values, defaults = settings.to_dict(), Settings().to_dict()["hyperparameters"]
    changed = [f"{name} = {value}" for name, value in values["hyperparameters"].items() if defaults.get(name) != value]
    return changed + [f"updates.{name} = 0 (frozen)" for name, count in values["updates"].items() if count == 0]
