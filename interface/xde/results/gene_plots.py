"""Plots of the genes' effects, and of how the studies agree."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from crossde.errors import InputError, require_count
from crossde.output.notices import MOST_SHOWN_STUDIES
from crossde.output.plotting import (
    BLUE,
    FAINT,
    ORANGE,
    PURPLE,
    SIGNED,
    axes_grid,
    literal,
    shared_legend,
    single_axes,
)
from crossde.xde.results import verdict
from crossde.xde.results.data import (
    Results,
    chosen_studies,
    correlation_matrix,
    gene_labels,
    has_calls,
    has_forecast,
    has_many_studies,
)
from crossde.xde.results.gene_groups import grouped
from crossde.xde.results.observed import observed_differences
from crossde.xde.results.study_axis import length_for, mark_absent, name_columns, name_size

_SURE = 0.95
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
        raise InputError(verdict.NO_CALLS)
    ax = single_axes(ax, 6.4, 4.8)
    x, y, direction = fit.genes["log_fold_change"], evidence(fit.genes["p_value"]), verdict.directions(fit.genes)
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
    require_count("top", top)
    groups, index = grouped(fit)
    standing = index.map({number: abs(group.direction) + group.replicable for number, group in enumerate(groups)})
    marks = (" (not called)", " (called only)" if has_forecast(fit) else "", "")
    chosen = standing.sort_values(ascending=False, kind="stable").index[:top]
    genes = fit.genes["effect"][chosen].sort_values(ascending=False).index
    values = observed_differences(fit)["standardised"].sel(gene=genes.to_numpy()).values.T
    ax = single_axes(ax, *heat_map_size(fit, top))
    scale, ticks = _robust_scale(values)
    image = ax.imshow(values, cmap=SIGNED, norm=scale, aspect="auto", interpolation="nearest")
    mark_absent(ax, values)
    names = [_shortened(name) + marks[standing[gene]] for gene, name in gene_labels(fit)[genes].items()]
    ax.set_yticks(range(len(genes)), map(literal, names), fontsize="small")
    name_columns(ax, list(fit.studies["study"]))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    label = literal(f"{' − '.join(verdict.class_names(fit.studies))}, in sds (×: not measured)")
    ax.figure.colorbar(
        image, ax=ax, shrink=0.7, aspect=30, extend="both", label=label, ticks=ticks, format=FuncFormatter(_tick_label)
    )
    if has_forecast(fit):
        ax.set_title("Replicable unless marked", fontsize="medium")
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


def _tick_label(value: float, _: int) -> str:
    return f"{value:g}".replace("-", "−")


def heat_map_size(fit: Results, top: int = 30) -> tuple[float, float]:
    return 3 + length_for(len(fit.studies), 0.4), max(1.4 + 0.16 * min(top, len(fit.genes)), 4)


def _shortened(gene: str) -> str:
    return gene if len(gene) <= 20 else f"{gene[:19]}…"


def correlations(fit: Results, ax: Axes | None = None) -> Axes:
    """The posterior mean of r, the correlation of the true effects between each pair of studies.

    Many studies are put in an order that keeps like ones together, and shown by colour alone.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    matrix, names = correlation_matrix(fit), list(fit.studies["study"])
    if has_many_studies(fit):
        order = _like_together(matrix)
        matrix, names = matrix[np.ix_(order, order)], [names[study] for study in order]
    ax = single_axes(ax, *correlations_size(fit))
    shown = np.where(np.eye(len(names)), np.nan, matrix)
    image = ax.imshow(shown, cmap=SIGNED, vmin=-1, vmax=1, interpolation="nearest")
    if has_many_studies(fit):
        ax.figure.colorbar(image, ax=ax, shrink=0.4, format=FuncFormatter(_tick_label))
    else:
        for first, second in itertools.permutations(range(len(names)), 2):
            ax.text(second, first, f"{matrix[first, second]:.2f}".replace("-", "−"), ha="center", va="center")
    name_columns(ax, names)
    ax.set_yticks(range(len(names)), map(literal, names), fontsize=name_size(len(names)))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.set_title("Correlation r of the effects")
    return ax


def correlations_size(fit: Results) -> tuple[float, float]:
    side = length_for(len(fit.studies), 0.42)
    return 2.6 + side, (1.4 if has_many_studies(fit) else 2.6) + side


def _like_together(correlation: np.ndarray) -> np.ndarray:
    """The studies in the order of an average-linkage tree."""
    from scipy.cluster import hierarchy

    return hierarchy.leaves_list(hierarchy.average((1 - correlation[np.triu_indices(len(correlation), 1)]).clip(0)))


def pairwise_effects(fit: Results, studies: Sequence[str] | None = None, figure: Figure | None = None) -> np.ndarray:
    """Raw standardised differences for each pair of ``studies``, with surely concordant and discordant genes marked.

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
    concordant, discordant = (fit.genes[f"prob_{kind}"].to_numpy() >= _SURE for kind in ("concordant", "discordant"))
    up, down = concordant & (fit.genes["effect"].to_numpy() > 0), concordant & (fit.genes["effect"].to_numpy() <= 0)
    kinds = (
        ("other", ~concordant & ~discordant, FAINT, "."),
        (f"concordant, down ({down.sum():,})", down, BLUE, "."),
        (f"concordant, up ({up.sum():,})", up, ORANGE, "."),
        (f"discordant ({discordant.sum():,})", discordant, PURPLE, "x"),
    )
    pairs = list(itertools.combinations(names, 2))
    side = 2.7 if len(pairs) > 1 else 4.5
    axes = axes_grid(figure, len(pairs), 4 if len(pairs) > 6 else 3, side, side)
    for ax, (first, second) in zip(axes, pairs, strict=True):
        x, y = _within_frame(raw.sel(study=first).values), _within_frame(raw.sel(study=second).values)
        for label, chosen, colour, marker in kinds:
            layer = 1 if colour == FAINT else 2 - chosen.mean()  # the rarer kinds lie on top
            ax.plot(x[chosen], y[chosen], marker, color=colour, ms=3, label=label, zorder=layer, rasterized=True)
        ax.axhline(0, color="black", linewidth=0.5)
        ax.axvline(0, color="black", linewidth=0.5)
        ax.set(xlabel=literal(first), ylabel=literal(second))
    shared_legend(axes, markerscale=3, columns=4 if len(pairs) > 1 else 2)
    return axes


def _within_frame(values: np.ndarray) -> np.ndarray:
    """Keeps extreme values within the plot's frame.

    A gene whose sd is nearly 0 would else squeeze all others into a line.
    """
    sizes = np.abs(values[np.isfinite(values)])
    reach = max(2 * np.quantile(sizes, 0.98), _MOST_SDS) if sizes.size else _MOST_SDS
    return values.clip(-reach, reach)
