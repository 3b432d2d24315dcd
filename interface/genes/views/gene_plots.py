"""Plots of the genes' effects, and of how the studies agree."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from crossde.errors import InputError, require_whole
from crossde.genes import verdict
from crossde.genes.lists import directions
from crossde.genes.results import (
    Results,
    chosen_studies,
    gene_labels,
    has_calls,
    has_forecast,
    has_many_studies,
    observed_differences,
)
from crossde.genes.views.gene_groups import grouped
from crossde.genes.views.study_axis import length_for, mark_absent, name_columns, tick_label
from crossde.genes.views.study_kinds import head_columns, kinds
from crossde.output.notices import MOST_SHOWN_STUDIES
from crossde.output.plotting import (
    SIGNED,
    axes_grid,
    literal,
    shared_legend,
    single_axes,
)

# Classes this many sds apart do not overlap. Larger values mostly tell of an sd that few samples made too small.
_MOST_SDS = 10


def volcano(fit: Results, ax: Axes | None = None, labelled: int = 6) -> Axes:
    """Each gene's pooled log fold change against its p-value, with the called genes in colour.

    The replicable genes have strong colours, and those that are only called have pale ones.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.
    labelled : int
        Name up to this many of the surest called genes. A name that would cover another is left out.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not has_calls(fit):
        raise InputError(verdict.lacking_columns(fit))
    ax = single_axes(ax, 6.4, 4.8)
    x, y, direction = fit.genes["log_fold_change"], evidence(fit.genes["p_value"]), directions(fit.genes)
    case, control = verdict.class_names(fit.studies)
    groups, index = grouped(fit)
    for number, group in enumerate(groups):
        chosen = index == number
        ax.plot(x[chosen], y[chosen], ".", color=group.colour, markersize=4, alpha=0.75, label=literal(group.legend))
    named: list[str] = []
    for gene in y[direction != 0].nlargest(labelled).index:
        if all(abs(y[gene] - y[other]) > 0.04 * y.max() or x[gene] * x[other] < 0 for other in named):
            named.append(gene)
            ax.annotate(
                literal(_shortened(gene_labels(fit)[gene])),
                (x[gene], y[gene]),
                xytext=(4 * direction[gene], 0),
                textcoords="offset points",
                ha="left" if direction[gene] > 0 else "right",
                va="center",
                size="x-small",
            )
    reach = 1.15 * x.abs().max() or 1
    ax.set(xlim=(-reach, reach), xlabel=literal(f"log fold change, {case} − {control}"), ylabel="−log10 p-value")
    ax.legend(
        handles=[*ax.lines[1::2][::-1], ax.lines[0], *ax.lines[2::2][::-1]],  # down on the left, and up on the right
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=2,
        fontsize="small",
        markerscale=2.5,
        handletextpad=0.1,
    )
    return ax


def evidence(p_values: pd.Series) -> pd.Series:
    """The height in a volcano plot."""
    return -np.log10(p_values.clip(lower=1e-300))


def heat_map(fit: Results, top: int = 30, ax: Axes | None = None) -> Axes:
    """The top genes' raw differences in each study, in sds, which shows whether the studies agree without the model.

    After a fit with ``by``, the studies stand in its groups, or in the order of the number.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    top : int
        How many genes: the replicable ones first, then the other called ones, each group by |z|. Those of the later
        groups are marked.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_whole("top", top)
    groups, index = grouped(fit)
    standing = index.map({number: abs(group.direction) + group.replicable for number, group in enumerate(groups)})
    marks = (" (not called)", " (called only)" if has_forecast(fit) else "", "")
    chosen = standing.sort_values(ascending=False, kind="stable").index[:top]
    genes = fit.genes["effect"][chosen].sort_values(ascending=False).index
    studies = list(kinds(fit).index)
    values = observed_differences(fit)["standardised"].sel(gene=genes.to_numpy(), study=studies).values.T
    ax = single_axes(ax, *heat_map_size(fit, top))
    scale, ticks = _robust_scale(values)
    image = ax.imshow(values, cmap=SIGNED, norm=scale, aspect="auto", interpolation="nearest")
    mark_absent(ax, values)
    names = [_shortened(name) + marks[standing[gene]] for gene, name in gene_labels(fit)[genes].items()]
    ax.set_yticks(range(len(genes)), map(literal, names), fontsize="small")
    name_columns(ax, studies)
    head_columns(ax, fit)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    label = literal(f"{' − '.join(verdict.class_names(fit.studies))}, in sds (×: not measured)")
    ax.figure.colorbar(
        image, ax=ax, shrink=0.7, aspect=30, extend="both", label=label, ticks=ticks, format=FuncFormatter(tick_label)
    )
    if has_forecast(fit):
        (ax.set_title if fit.by_group is None else ax.set_ylabel)("Replicable unless marked", fontsize="medium")
    return ax


def _robust_scale(values: np.ndarray) -> tuple[FuncNorm, list[float]]:
    """A colour scale that is linear up to about one sd and logarithmic beyond, and its ticks.

    So one study's huge values do not bleach the others.
    """
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = min(np.quantile(sizes, 0.95), _MOST_SDS) if sizes.size else 1
    steps = [step for step in (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10) if step <= reach][-4:]
    steps = [step for step in steps if np.arcsinh(step) > np.arcsinh(reach) / 6]
    return FuncNorm((np.arcsinh, np.sinh), -reach, reach), sorted([0, *steps, *(-step for step in steps)])


def heat_map_size(fit: Results, top: int = 30) -> tuple[float, float]:
    height = max(1.4 + 0.16 * min(top, len(fit.genes)), 4)
    return 3 + length_for(len(fit.studies), 0.4), height + (fit.by_group is not None)


def _shortened(gene: str) -> str:
    return gene if len(gene) <= 20 else f"{gene[:19]}…"


def pairwise_effects(fit: Results, studies: Sequence[str] | None = None, figure: Figure | None = None) -> np.ndarray:
    """Raw standardised differences for each pair of ``studies``, with the called genes in colour.

    The few values that lie far beyond the rest of their study are drawn at the edge.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    studies : list of str, optional
        Two or more names. Unset: all, if there are at most 12.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    if studies is None and has_many_studies(fit):
        raise InputError(f"More than {MOST_SHOWN_STUDIES} studies have too many pairs to draw. Name a few in studies.")
    names = chosen_studies(fit.studies["study"], studies, least=2)
    raw = observed_differences(fit)["standardised"].sel(gene=fit.genes.index.to_numpy())
    groups, index = grouped(fit)
    pairs = list(itertools.combinations(names, 2))
    side = 2.7 if len(pairs) > 1 else 4.5
    axes = axes_grid(figure, len(pairs), 4 if len(pairs) > 6 else 3, side, side)
    for ax, (first, second) in zip(axes, pairs, strict=True):
        x, y = _within_frame(raw.sel(study=first).values), _within_frame(raw.sel(study=second).values)
        for number, group in enumerate(groups):
            chosen = (index == number).to_numpy()
            ax.plot(x[chosen], y[chosen], ".", color=group.colour, ms=3, label=literal(group.legend), rasterized=True)
        ax.axhline(0, color="black", linewidth=0.5)
        ax.axvline(0, color="black", linewidth=0.5)
        ax.set(xlabel=literal(first), ylabel=literal(second))
    shared_legend(axes, markerscale=3, columns=3 if len(pairs) > 1 else 1)
    return axes


def _within_frame(values: np.ndarray) -> np.ndarray:
    """Keeps extreme values within the plot's frame.

    A gene whose sd is nearly 0 would else squeeze all others into a line.
    """
    sizes = np.abs(values[np.isfinite(values)])
    reach = max(2 * np.quantile(sizes, 0.98), _MOST_SDS) if sizes.size else _MOST_SDS
    return values.clip(-reach, reach)
