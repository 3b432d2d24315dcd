"""Plots of the genes' effects, and of how the studies agree."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from crossde.errors import InputError, nearest
from crossde.output.plotting import BLUE, GREY, ORANGE, axes_grid, literal, shared_legend, single_axes
from crossde.xde.results import verdict
from crossde.xde.results.data import Results, correlation_matrix, gene_labels, has_calls
from crossde.xde.results.observed import observed_differences

_FAINT = "#c4c8ce"
_SURE = 0.95
_Z95 = 1.96


def forest(fit: Results, gene: str, ax: Axes | None = None) -> Axes:
    """One gene's difference in each study: the model's estimate beside the raw one, with 95% intervals.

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
    names, row, raw = fit.studies["study"], fit.genes.loc[gene], observed_differences(fit).sel(gene=gene)
    ax = single_axes(ax, 6, 1.6 + 0.45 * len(names))
    estimate, sd = (np.array([row[f"{kind}_{name}"] for name in names], float) for kind in ("diff", "diff_sd"))
    place = np.arange(len(names))
    ax.errorbar(estimate, place - 0.13, xerr=_Z95 * sd, fmt="o", color=BLUE, label="model")
    ax.errorbar(raw["difference"], place + 0.13, xerr=raw["margin"], fmt="s", mfc="white", color=GREY, label="raw")
    ax.axvline(0, color="black", linewidth=0.6)
    labels = [name + (" (not measured)" if np.isnan(x) else "") for name, x in zip(names, estimate, strict=True)]
    ax.set_yticks(place, map(literal, labels))
    ax.set(
        ylim=(len(names) - 0.5, -0.5),
        title=literal(gene),
        xlabel=literal(" − ".join(verdict.class_names(fit.studies))),
    )
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def volcano(fit: Results, ax: Axes | None = None, labelled: int = 6) -> Axes:
    """Each gene's pooled log fold change against its p-value, with the called genes in colour.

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
    ax = single_axes(ax, 6, 4.4)
    x, y, direction = fit.genes["log_fold_change"], evidence(fit.genes), verdict.directions(fit.genes)
    case, control = verdict.class_names(fit.studies)
    kinds = ((0, "not called", _FAINT), (-1, f"lower in {case}", BLUE), (1, f"higher in {case}", ORANGE))
    for sign, label, colour in kinds:
        chosen = direction == sign
        label = literal(f"{label} ({chosen.sum():,})")
        ax.plot(x[chosen], y[chosen], ".", color=colour, markersize=4, alpha=0.7, label=label, rasterized=True)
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
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, fontsize="small", markerscale=2)
    return ax


def evidence(genes: pd.DataFrame) -> pd.Series:
    """The height in a volcano plot."""
    return -np.log10(genes["p_value"].clip(lower=1e-300))


def heat_map(fit: Results, top: int = 30, ax: Axes | None = None) -> Axes:
    """The top genes' raw differences in each study, in sds, which shows whether the studies agree without the model.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    top : int
        How many genes: the called ones first, each group by |z|. Those that are not called are marked.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(top, bool) or not isinstance(top, int | np.integer) or top < 1:
        raise InputError(f"top must be a whole number, 1 or more, not {top!r}.")
    is_called = verdict.directions(fit.genes) != 0
    chosen = is_called.sort_values(ascending=False, kind="stable").index[:top]
    genes = fit.genes["effect"][chosen].sort_values(ascending=False).index
    values = observed_differences(fit)["standardised"].sel(gene=genes.to_numpy()).values.T
    ax = single_axes(ax, *heat_map_size(fit, top))
    reach = np.nanquantile(np.abs(values), 0.95) if np.isfinite(values).any() else 1
    colours = LinearSegmentedColormap.from_list("signed", [BLUE, "white", ORANGE])
    image = ax.imshow(values, cmap=colours, vmin=-reach, vmax=reach, aspect="auto", interpolation="nearest")
    for row, column in np.argwhere(np.isnan(values)):
        ax.text(column, row, "×", ha="center", va="center", color=GREY, fontsize="small")
    names = [
        _shortened(name) + ("" if is_called[gene] else " (not called)")
        for gene, name in gene_labels(fit)[genes].items()
    ]
    ax.set_yticks(range(len(genes)), map(literal, names), fontsize="small")
    ax.set_xticks(range(values.shape[1]), map(literal, fit.studies["study"]), rotation=40, ha="right", fontsize="small")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    label = literal(f"{' − '.join(verdict.class_names(fit.studies))}, in sds (×: not measured)")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, aspect=30, extend="both", label=label)
    return ax


def heat_map_size(fit: Results, top: int = 30) -> tuple[float, float]:
    return 3 + 0.4 * len(fit.studies), max(1.4 + 0.16 * min(top, len(fit.genes)), 4)


def _shortened(gene: str) -> str:
    return gene if len(gene) <= 20 else f"{gene[:19]}…"


def correlations(fit: Results, ax: Axes | None = None) -> Axes:
    """The posterior mean of r, the correlation of the true effects between each pair of studies.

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
    matrix, names = correlation_matrix(fit), [literal(name) for name in fit.studies["study"]]
    side = 2.6 + 0.42 * len(names)
    ax = single_axes(ax, side, side)
    ax.imshow(np.where(np.eye(len(names)), np.nan, matrix), cmap="RdBu", vmin=-1, vmax=1)
    for first, second in itertools.permutations(range(len(names)), 2):
        value = matrix[first, second]
        ax.text(second, first, f"{value:.2f}", ha="center", va="center", color="white" if abs(value) > 0.6 else "black")
    ax.set_xticks(range(len(names)), names, rotation=40, ha="right")
    ax.set_yticks(range(len(names)), names)
    ax.spines[:].set_visible(False)
    ax.set_title("Correlation r of the effects")
    return ax


def pairwise_effects(fit: Results, studies: Sequence[str] | None = None, figure: Figure | None = None) -> np.ndarray:
    """Raw standardised differences for each pair of ``studies``, with surely concordant and discordant genes marked.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    studies : list of str, optional
        Two or more names. Unset: all.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    known = list(fit.studies["study"])
    names = known if studies is None else list(studies)
    if len(names) < 2 or not set(names) <= set(known):
        raise InputError(f"studies must name two or more of {known}.")
    raw = observed_differences(fit)["standardised"].sel(gene=fit.genes.index.to_numpy())
    concordant, discordant = (fit.genes[f"prob_{kind}"].to_numpy() >= _SURE for kind in ("concordant", "discordant"))
    kinds = (
        ("other", ~concordant & ~discordant, _FAINT, "."),
        (f"concordant ({concordant.sum():,})", concordant, BLUE, "."),
        (f"discordant ({discordant.sum():,})", discordant, ORANGE, "x"),
    )
    pairs = list(itertools.combinations(names, 2))
    side = 2.7 if len(pairs) > 1 else 4.5
    axes = axes_grid(figure, len(pairs), 4 if len(pairs) > 6 else 3, side, side)
    for ax, (first, second) in zip(axes, pairs, strict=True):
        x, y = raw.sel(study=first).values, raw.sel(study=second).values
        for label, chosen, colour, marker in kinds:
            ax.plot(x[chosen], y[chosen], marker, color=colour, markersize=3, label=label, rasterized=True)
        ax.axhline(0, color="black", linewidth=0.5)
        ax.axvline(0, color="black", linewidth=0.5)
        ax.set(xlabel=literal(first), ylabel=literal(second))
    shared_legend(axes, markerscale=3)
    return axes
