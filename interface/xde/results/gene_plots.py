"""Plots of the genes' effects, and of how the studies agree."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crossde.errors import InputError, nearest
from crossde.output.plotting import BLUE, GREY, ORANGE, axes_grid, literal, shared_legend, single_axes
from crossde.xde.results import verdict
from crossde.xde.results.data import Results, correlation_matrix
from crossde.xde.results.observed import observed_differences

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
        ("other", ~concordant & ~discordant, "#c4c8ce", "."),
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
