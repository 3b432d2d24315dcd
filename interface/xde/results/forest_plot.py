"""The forest plot of one gene. The report's forest.js draws the same."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from crossde.errors import InputError, nearest
from crossde.output.plotting import GREY, INK, literal, single_axes
from crossde.xde.results import verdict
from crossde.xde.results.data import Results, gene_labels, has_calls, has_forecast, has_many_studies
from crossde.xde.results.gene_groups import grouped
from crossde.xde.results.observed import Z95, own_estimates


def forest(fit: Results, gene: str, ax: Axes | None = None) -> Axes:
    """One gene's log fold change in each study, pooled over them, and as a new study should find it.

    Each study's row has its own estimate, 95% interval and p-value, as in ``fit.by_study``. The small circle under it
    is the model's estimate for that study, which draws on all studies.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    gene : str
        Its id in ``fit.genes``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if gene not in fit.genes.index:
        raise InputError(
            f"The fit has no gene {gene!r}; see fit.left_out. Did you mean {nearest(gene, fit.genes.index)!r}?"
        )
    names, row = list(fit.studies["study"]), fit.genes.loc[gene]
    own = {name: table[gene].to_numpy() for name, table in own_estimates(fit).items()}
    groups, index = grouped(fit)
    group, notes = groups[index[gene]], _notes(row) if has_forecast(fit) else []
    colour = group.colour if group.direction else GREY
    ax = single_axes(ax, 7.5, 2.4 + (0.2 if has_many_studies(fit) else 0.36) * len(names) + 0.3 * len(notes))

    place = np.arange(len(names))
    model, sd = (np.array([row[f"{kind}_{name}"] for name in names], float) for kind in ("diff", "diff_sd"))
    ax.errorbar(model, place + 0.28, xerr=Z95 * sd, fmt="o", color=GREY, mfc="white", markersize=4, linewidth=0.8)
    ax.errorbar(own["estimate"], place, xerr=own["margin"], fmt="s", color=INK, markersize=5)
    p_values = own.get("p_value", np.full(len(names), np.nan))
    numbers = [_numbers(*study) for study in zip(own["estimate"], own["margin"], p_values, strict=True)]
    if has_calls(fit):
        centre, margin, y = row["log_fold_change"], Z95 * row["log_fold_change_sd"], len(names)
        ax.fill([centre - margin, centre, centre + margin, centre], [y, y - 0.28, y, y + 0.28], color=colour, lw=0)
        names.append("Pooled")
        numbers.append(_numbers(centre, margin, row["p_value"]))
    if has_forecast(fit):
        ends = row["new_study_lower"], row["new_study_upper"]
        ax.plot(ends, [len(names)] * 2, color=colour, linewidth=4, solid_capstyle="butt")
        names.append("A new study")
        numbers.append(_interval(*ends))

    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(range(len(names)), map(literal, names))
    for label in ax.get_yticklabels()[len(place) :]:
        label.set_fontweight("bold")
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(range(len(names)), numbers, fontsize="small")
    beside.spines[:].set_visible(False)
    beside.tick_params(length=0)
    contrast = " − ".join(verdict.class_names(fit.studies))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=literal(f"log fold change, {contrast}"))
    ax.set_title(literal(gene_labels(fit)[gene]), fontweight="bold")
    key = "■ The study's own estimate, with its 95% interval. ○ The model's, which draws on all studies."
    words = literal("\n".join([group.sentence, *notes, key]))
    ax.annotate(  # from under the studies' names, so that long names do not push the words out of the figure
        words,
        (0, 0),
        (0, -8),
        xycoords=(lambda renderer: ax.yaxis.get_tightbbox(renderer) or ax.bbox, ax.xaxis.label),
        textcoords="offset points",
        va="top",
        size="small",
        linespacing=1.5,
    )
    return ax


def _interval(low: float, high: float) -> str:
    return f"({low:.2f}, {high:.2f})".replace("-", "−")


def _numbers(estimate: float, margin: float, p: float) -> str:
    if np.isnan(estimate):
        return "not measured"
    interval = "" if np.isnan(margin) else f" {_interval(estimate - margin, estimate + margin)}"
    return (f"{estimate:+.2f}{interval}" + ("" if np.isnan(p) else f",  p = {p:.2g}")).replace("-", "−")


def _notes(row: pd.Series) -> list[str]:
    def percent(share: float) -> str:
        return ">99%" if share > 0.995 else f"{share:.0%}"

    notes = [f"The chance that a new study shows the same direction is {percent(row['prob_replicate'])}."]
    if not np.isnan(row["i2"]):
        notes.append(f"Of the variation between the studies, {percent(row['i2'])} is beyond their noise (I²).")
    if row["carried_by"]:
        notes.append(f"It rests on {row['carried_by']}: without that study, p would be above 0.05.")
    return notes
