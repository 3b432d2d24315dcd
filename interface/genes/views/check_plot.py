"""The plot of the predictive check, for any model."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from crossde.genes.model_check import GROUP, has_checks_across_studies
from crossde.genes.results import Results, chosen_studies
from crossde.output.plotting import FAINT, GREY, axes_grid, literal, shared_legend

_BAND = [0.025, 0.5, 0.975]
_MOST_PAIRS_DRAWN_SINGLY = 100


def predictive_check(fit: Results, figure: Figure | None = None, studies: Sequence[str] | None = None) -> np.ndarray:
    """The real genes against new genes from the model.

    Each study has panels of the quantiles over genes of t and, for XDE, of the log variance. The last two panels are
    of all studies: each pair's correlation of t, and the genes by the share of their studies in which they go up.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.
    studies : list of str, optional
        The names of those that get panels of their own. Unset: all.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    check = fit.groups[GROUP]
    panels = list(itertools.product(chosen_studies(fit.studies["study"], studies), check["statistic"].values))
    across = (_correlations, _signs) if has_checks_across_studies(check) else ()
    axes = axes_grid(figure, len(panels) + len(across), 4, 2.7, 2.3)
    for ax, (study, statistic) in zip(axes, panels, strict=False):
        one = check.sel(study=study, statistic=statistic)
        low, middle, high = np.quantile(one["replicated"], _BAND, axis=0)
        ax.fill_between(middle, low, high, color=GREY, alpha=0.35, label="model, 95% band")
        ax.plot(middle, one["observed"], "o", color="black", markersize=2.5, label="observed")
        ax.set_title(literal(f"{study}: {statistic.replace('_', ' ')}"), fontsize="small")
    for ax, draw in zip(axes[len(panels) :], across, strict=True):
        draw(ax, check)
    axes[0].figure.supxlabel("what the model predicts", fontsize="medium")
    axes[0].figure.supylabel("observed", fontsize="medium")
    shared_legend(axes)
    return axes


def _correlations(ax: Axes, check: xr.Dataset) -> None:
    low, middle, high = np.quantile(check["replicated_correlation"], _BAND, axis=0)
    crowded = len(middle) > _MOST_PAIRS_DRAWN_SINGLY
    ax.vlines(middle, low, high, color=FAINT, linewidth=1 if crowded else 4, rasterized=crowded)
    size = 0.8 if crowded else 2.5
    ax.plot(middle, check["observed_correlation"], "o", color="black", markersize=size, mew=0, rasterized=crowded)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.5)
    ax.set_title("each pair: correlation of t", fontsize="small")


def _signs(ax: Axes, check: xr.Dataset) -> None:
    low, high = np.quantile(check["replicated_signs"], _BAND[::2], axis=0)
    ax.fill_between(check["share_up"], low, high, color=GREY, alpha=0.35)
    ax.plot(check["share_up"], check["observed_signs"], "o", color="black", markersize=2.5)
    ax.set_xticks([0, 0.5, 1], ["up in none", "half", "all"])
    ax.set_ylim(bottom=0)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set_title("genes by their signs", fontsize="small")
