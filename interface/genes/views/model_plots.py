"""Plots of the sampler's behaviour, and of the correlations that the model found."""

import itertools
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from crossde.errors import InputError
from crossde.genes.hyperparameters import components, rows_of
from crossde.genes.results import Drawings, Results, has_many_studies, posterior_of
from crossde.genes.views.study_axis import length_for, name_columns, name_size, on_axes, tick_label
from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.config import ACCEPTANCE_PREFIX
from crossde.output.plotting import GREY, INK, PURPLE, SIGNED, UNSIGNED, axes_grid, literal, single_axes


def drawings(fit: Results) -> Drawings:
    """Those of the macros in model_check.html."""
    found: Drawings = {"correlations": (on_axes(correlations, fit), correlations_size(fit))}
    if fit.draws:
        found |= {plot.__name__: (partial(plot, fit),) for plot in (traces, ranks)}
        found |= {plot.__name__: (on_axes(plot, fit),) for plot in (convergence, acceptance)}
    return found


def traces(fit: Results, figure: Figure | None = None) -> np.ndarray:
    """Each chain's path, for the slowest component of each kept hyperparameter and for the potential.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    series = _slowest_components(fit)
    axes = axes_grid(figure, len(series), 4, 2.7, 1.7)
    step = max(1, fit.draws // 1000)
    for ax, (label, draws) in zip(axes, series.items(), strict=True):
        ax.set_prop_cycle(color=UNSIGNED)
        ax.plot(np.arange(fit.draws)[::step], draws.T[::step], linewidth=0.4, alpha=0.75)
        ax.set_title(literal(label), fontsize="small")
    axes[0].figure.supxlabel("draw", fontsize="medium")
    return axes


def ranks(fit: Results, figure: Figure | None = None) -> np.ndarray:
    """Each chain's histogram of ranks among all draws. Chains that agree give flat rows.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    series = _slowest_components(fit)
    axes = axes_grid(figure, len(series), 4, 2.7, 1.7)
    for ax, (label, draws) in zip(axes, series.items(), strict=True):
        # Ties on a spike are broken at random, or they would pile up in one bar.
        order = np.random.default_rng(0).permutation(draws.size)
        rank = np.empty(draws.size)
        rank[order] = (draws.ravel()[order].argsort(kind="stable").argsort() + 0.5) / draws.size
        histograms = [np.histogram(chain, 20, (0, 1), density=True)[0] for chain in rank.reshape(draws.shape)]
        height = 0.9 / max(np.max(histograms), 1.5)
        ax.set_prop_cycle(color=UNSIGNED)
        for chain, histogram in enumerate(histograms, start=1):
            ax.stairs(chain + height * histogram, np.linspace(0, 1, 21), baseline=chain, fill=True)
            ax.axhline(chain + height, color="black", linewidth=0.5, linestyle="--")
        ax.set(xticks=[], yticks=[])
        ax.set_title(literal(label), fontsize="small")
    axes[0].figure.supxlabel("rank among all draws, one row per chain", fontsize="medium")
    return axes


def convergence(fit: Results, ax: Axes | None = None) -> Axes:
    """R-hat against the lower of bulk and tail ESS, for every hyperparameter that has them.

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
    _require_chains(fit)
    ax = single_axes(ax)
    table = fit.hyperparameters
    for status, colour, marker in (("converged", INK, "o"), ("on spike", GREY, "s"), ("lagging", PURPLE, "x")):
        if len(rows := table[table["status"] == status]):
            ax.plot(
                rows[["ess_bulk", "ess_tail"]].min(axis=1),
                rows["r_hat"],
                marker,
                color=colour,
                markersize=4,
                label="not converged" if status == "lagging" else status,
            )
    ax.axhline(MAX_R_HAT, color="black", linewidth=0.7, linestyle="--", label="limits")
    ax.axvline(MIN_ESS, color="black", linewidth=0.7, linestyle="--")
    ax.set(xlabel="effective sample size (ESS)", ylabel="R-hat", title="Convergence of the hyperparameters")
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def acceptance(fit: Results, ax: Axes | None = None) -> Axes:
    """The mean acceptance rate of each move.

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
    _require_chains(fit)
    stats = fit.groups["sample_stats"]
    rates = {
        str(name).removeprefix(ACCEPTANCE_PREFIX): float(x.mean())
        for name, x in stats.items()
        if str(name).startswith(ACCEPTANCE_PREFIX)
    }
    ax = single_axes(ax)
    ax.bar_label(ax.barh(list(rates), list(rates.values()), color=GREY), fmt="%.2f", padding=3, fontsize="small")
    ax.invert_yaxis()
    ax.set(xlim=(0, 1.12), title="Acceptance rate of each move")
    return ax


def _require_chains(fit: Results) -> None:
    if not fit.draws:
        raise InputError("A quick fit has no chains to plot. Run the full fit.")


def _slowest_components(fit: Results) -> dict[str, np.ndarray]:
    _require_chains(fit)
    series = {}
    for name, variable in fit.groups["posterior"].items():
        rows = rows_of(fit, str(name))
        ess = rows["ess_bulk"].fillna(np.inf).where(rows["status"] != "on spike", np.inf)
        slowest = rows["parameter"].iloc[int(np.argmin(ess))]
        series[slowest] = components(variable)[slowest]
    potential: xr.DataArray = fit.groups["sample_stats"]["potential"]
    return series | {"potential": potential.values}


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
    matrix, names = posterior_of(fit).correlations(fit), list(fit.studies["study"])
    if has_many_studies(fit):
        order = _like_together(matrix)
        matrix, names = matrix[np.ix_(order, order)], [names[study] for study in order]
    ax = single_axes(ax, *correlations_size(fit))
    shown = np.where(np.eye(len(names)), np.nan, matrix)
    image = ax.imshow(shown, cmap=SIGNED, vmin=-1, vmax=1, interpolation="nearest")
    if has_many_studies(fit):
        ax.figure.colorbar(image, ax=ax, shrink=0.4, format=FuncFormatter(tick_label))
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
