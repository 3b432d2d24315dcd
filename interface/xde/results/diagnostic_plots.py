"""Plots of the sampler's behaviour, and of the model's fit."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from crossde.errors import InputError
from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.names import ACCEPTANCE_PREFIX
from crossde.output.plotting import GREY, INK, PURPLE, UNSIGNED, axes_grid, literal, shared_legend, single_axes
from crossde.xde.results.data import Results, chosen_studies, rows_of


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


def predictive_check(fit: Results, figure: Figure | None = None, studies: Sequence[str] | None = None) -> np.ndarray:
    """Per study, quantiles over genes of t and of the log variance: observed, against new genes from the model.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.
    studies : list of str, optional
        Their names. Unset: all.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per panel.
    """
    check = fit.groups["predictive_check"]
    names = chosen_studies(fit.studies["study"], studies)
    panels = list(itertools.product(names, (("t", "t"), ("log_variance", "log variance"))))
    axes = axes_grid(figure, len(panels), 4, 2.7, 2.3)
    for ax, (study, (statistic, title)) in zip(axes, panels, strict=True):
        one = check.sel(study=study, statistic=statistic)
        low, middle, high = np.quantile(one["replicated"], [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(middle, low, high, color=GREY, alpha=0.35, label="model, 95% band")
        ax.plot(middle, one["observed"], "o", color="black", markersize=2.5, label="observed")
        ax.set_title(literal(f"{study}: {title}"), fontsize="small")
    axes[0].figure.supxlabel("quantile that the model predicts", fontsize="medium")
    axes[0].figure.supylabel("observed quantile", fontsize="medium")
    shared_legend(axes)
    return axes


def _require_chains(fit: Results) -> None:
    if fit.settings.quick:
        raise InputError("A quick fit has no chains to plot. Run the full fit.")


def _slowest_components(fit: Results) -> dict[str, np.ndarray]:
    _require_chains(fit)
    series = {}
    for name, variable in fit.groups["posterior"].items():
        rows = rows_of(fit, str(name))
        ess = rows["ess_bulk"].fillna(np.inf).where(rows["status"] != "on spike", np.inf)
        slowest = int(np.argmin(ess))
        series[rows["parameter"].iloc[slowest]] = np.atleast_3d(variable.values)[..., slowest]
    potential: xr.DataArray = fit.groups["sample_stats"]["potential"]
    return series | {"potential": potential.values}
