"""The plots of the fdr report. Each returns matplotlib axes, drawn on ``ax`` or ``figure`` if one is given."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from crossde.errors import InputError
from crossde.fdr.adjusting import adjust
from crossde.fdr.bayes import BayesFdr, curve_over_tests
from crossde.fdr.efron import DISCOVERY_FDR, LocalFdr
from crossde.fdr.inputs import Tests
from crossde.fdr.methods import Findings
from crossde.output.plotting import BLUE, GREY, ORANGE, axes_grid, literal, single_axes


class VoxelGrid(NamedTuple):
    """Per test, its cell. As in the lecture's brain maps, the first coordinate runs up and the second across."""

    row: np.ndarray
    column: np.ndarray
    slice: np.ndarray
    height: int
    width: int
    slices: list[str]


def voxel_grid(coordinates: pd.DataFrame) -> VoxelGrid:
    row, column = (_cells(coordinates.iloc[:, axis].to_numpy()) for axis in (0, 1))
    index, titles = np.zeros(len(row), int), ["All tests"]
    if coordinates.shape[1] == 3:
        levels, index = np.unique(coordinates.iloc[:, 2], return_inverse=True)
        titles = [f"{coordinates.columns[2]} = {level:g}" for level in levels]
    return VoxelGrid(row, column, index, int(row.max()) + 1, int(column.max()) + 1, titles)


def _cells(values: np.ndarray) -> np.ndarray:
    """Each coordinate's cell, in steps of the smallest spacing, so that gaps stay gaps.

    It is the rank if the values lie on no modest grid.
    """
    levels, ranks = np.unique(values, return_inverse=True)
    step = np.diff(levels).min(initial=np.inf)
    return np.rint((values - levels[0]) / step).astype(int) if np.ptp(levels) / step < 2000 else ranks


__all__ = [
    "bayes_curve",
    "fdr_curves",
    "methods",
    "mixture",
    "non_null_density",
    "p_histogram",
    "power_curve",
    "slices",
    "step_up",
]


def p_histogram(p: ArrayLike, pi0: float = 1.0, ax: Axes | None = None) -> Axes:
    """A histogram of the p-values, against the flat level of the nulls.

    Parameters
    ----------
    p : array-like
        The p-values. A NaN is no test.
    pi0 : float
        The share of nulls, such as ``null_share(p)``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    values, ax = Tests.of(p, "p").values, single_axes(ax)
    ax.stairs(*np.histogram(values, 40, (0, 1)), fill=True, color="#c4c8ce")
    ax.axhline(pi0 * len(values) / 40, color=BLUE, linestyle="--", label=f"nulls, if their share is {pi0:.2f}")
    ax.set(xlabel="p-value", ylabel="tests", xlim=(0, 1), title="Histogram of the p-values")
    ax.legend()
    return ax


def step_up(p: ArrayLike, alpha: float = 0.05, n_tests: int | None = None, ax: Axes | None = None) -> Axes:
    """The smallest p-values in order. BH calls all up to the last one under its line.

    Parameters
    ----------
    p : array-like
        The p-values. A NaN is no test.
    alpha : float
        The false discovery rate.
    n_tests : int, optional
        The true number of tests, if only some are given.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ordered, ax = np.sort(Tests.of(p, "p").values), single_axes(ax)
    called = int(np.sum(adjust(ordered, n_tests=n_tests) < alpha))
    last = min(len(ordered), max(2 * called, 30))
    rank = np.unique(np.linspace(1, last, 2000).round().astype(int))
    for chosen, colour, label in (
        (rank <= called, ORANGE, f"called ({called:,})"),
        (rank > called, GREY, "not called"),
    ):
        ax.plot(rank[chosen], ordered[rank[chosen] - 1], ".", color=colour, label=label)
    ax.plot([0, last], [0, alpha * last / (n_tests or len(ordered))], color=BLUE, label=f"{alpha:g} × rank / tests")
    ax.set(xlabel="rank", ylabel="p-value", title="The Benjamini–Hochberg step-up")
    ax.legend()
    return ax


def mixture(result: LocalFdr, ax: Axes | None = None) -> Axes:
    """The histogram of z with its fitted density, the null's part, and the estimated non-nulls.

    Parameters
    ----------
    result : LocalFdr
        From ``local_fdr``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    bins, ax = result.bins, single_axes(ax)
    width = bins["z"][1] - bins["z"][0]
    ax.bar(bins["z"], bins["count"], width, color="#d9dce1", label="all tests")
    ax.bar(bins["z"], (1 - bins["fdr"]) * bins["count"], width, color=ORANGE, label="non-nulls")
    ax.plot(bins["z"], bins["f"], color="black", linewidth=1, label="f")
    ax.plot(bins["z"], bins["null"], "--", color=BLUE, label="p0 f0")
    if thresholds := [z for z in result.thresholds() if z is not None]:
        ax.plot(
            thresholds,
            [0] * len(thresholds),
            "^",
            color="black",
            mfc="gold",
            clip_on=False,
            label=f"fdr = {DISCOVERY_FDR}",
        )
    ax.set(xlabel="z", ylabel="tests", title=f"The z-values and their {result.null} null")
    ax.legend(fontsize="small")
    return ax


def fdr_curves(result: LocalFdr, ax: Axes | None = None) -> Axes:
    """The local fdr with ± 2 standard errors, and the Fdr of each tail.

    Parameters
    ----------
    result : LocalFdr
        From ``local_fdr``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    bins, ax = result.bins, single_axes(ax)
    band = np.exp(2 * bins["log_fdr_error"].clip(upper=20))
    ax.fill_between(bins["z"], bins["fdr"] / band, (bins["fdr"] * band).clip(upper=1), color="#e3e5e9", label="± 2 se")
    ax.plot(bins["z"], bins["fdr"], color="black", label="local fdr")
    ax.plot(bins["z"], bins["fdr_left"], "--", color=BLUE, label="left tail Fdr")
    ax.plot(bins["z"], bins["fdr_right"], "--", color=ORANGE, label="right tail Fdr")
    ax.axhline(DISCOVERY_FDR, color=GREY, linewidth=0.7)
    ax.set(xlabel="z", ylim=(0, 1.03), title="Local and tail-area rates")
    ax.legend(fontsize="small")
    return ax


def power_curve(result: LocalFdr, ax: Axes | None = None) -> Axes:
    """The share of the non-nulls that each fdr threshold would find.

    Parameters
    ----------
    result : LocalFdr
        From ``local_fdr``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    ax, found = single_axes(ax), result.fdr_cdf[DISCOVERY_FDR]
    ax.plot(result.fdr_cdf.index, result.fdr_cdf, color="black")
    ax.plot(
        [DISCOVERY_FDR, DISCOVERY_FDR, 0], [0, found, found], "--", color=BLUE, label=f"{found:.0%} at {DISCOVERY_FDR}"
    )
    ax.set(xlabel="fdr threshold", ylabel="share of non-nulls found", xlim=(0, 1), ylim=(0, 1.03))
    ax.set_title(f"Power: Efdr = {result.efdr:.3f}")
    ax.legend()
    return ax


def non_null_density(result: LocalFdr, ax: Axes | None = None) -> Axes:
    """Where the non-nulls lie, under the fdr curve. Power is good if they lie where it is low.

    Parameters
    ----------
    result : LocalFdr
        From ``local_fdr``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    bins, ax = result.bins, single_axes(ax)
    ax.fill_between(
        bins["z"], bins["non_null"] / (bins["non_null"].max() or 1), color=ORANGE, alpha=0.6, label="non-nulls, scaled"
    )
    ax.plot(bins["z"], bins["fdr"], color="black", label="local fdr")
    ax.set(xlabel="z", ylim=(0, 1.03), title=f"Efdr: left {result.efdr_left:.2f}, right {result.efdr_right:.2f}")
    ax.legend(fontsize="small")
    return ax


def bayes_curve(result: BayesFdr, ax: Axes | None = None) -> Axes:
    """The posterior mean of the fdr, with its 95% credible interval.

    Parameters
    ----------
    result : BayesFdr
        From ``bayes_fdr``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    curve, ax = curve_over_tests(result), single_axes(ax)
    ax.fill_between(curve["z"], curve["fdr_lower"], curve["fdr_upper"], color=BLUE, alpha=0.25, label="95% interval")
    ax.plot(curve["z"], curve["fdr"], color=BLUE, label="posterior mean")
    ax.axhline(DISCOVERY_FDR, color=GREY, linewidth=0.7)
    ax.set(xlabel="z", ylim=(0, 1.03), title="The Bayesian local fdr")
    ax.legend()
    return ax


def methods(analysis: Findings, ax: Axes | None = None) -> Axes:
    """The discoveries of each method, side by side.

    Parameters
    ----------
    analysis : Analysis
        From ``analyse``.
    ax : Axes, optional
        Where to draw. Default: a new figure.

    Returns
    -------
    Axes
        The plot.
    """
    table, ax = analysis.methods.drop("p"), single_axes(ax)
    for bound, colour in (("FWER", GREY), ("FDR", BLUE), ("local fdr", ORANGE)):
        if len(rows := table[table["bounds"] == bound]):
            bars = ax.barh(
                rows["method"], rows["discoveries"], color=colour, label=f"{bound} < {rows['threshold'].iloc[0]:g}"
            )
            ax.bar_label(bars, fmt="{:,.0f}", padding=3, fontsize="small")
    ax.invert_yaxis()
    ax.set(xlim=(0, 1.2 * max(table["discoveries"].max(), 1)), title="Discoveries")
    ax.legend(fontsize="small", loc="upper right")
    return ax


def slices(analysis: Findings, method: str = "bh", figure: Figure | None = None) -> np.ndarray:
    """A panel per slice of the last coordinate: z in pale colours, and the method's discoveries in strong ones.

    Parameters
    ----------
    analysis : Analysis
        From ``analyse``, with ``coordinates``.
    method : str
        A row of ``analysis.methods``.
    figure : Figure, optional
        Where to draw. Default: a new one.

    Returns
    -------
    ndarray of Axes
        One for each slice.
    """
    if analysis.coordinates is None:
        raise InputError("This analysis has no coordinates. Give analyse(..., coordinates=['x', 'y', 'z']).")
    grid, z, called = voxel_grid(analysis.coordinates), analysis.results["z"].to_numpy(), analysis.discoveries(method)
    axes = axes_grid(figure, len(grid.slices), 5, 2.0, 2.0)
    for index, (ax, title) in enumerate(zip(axes, grid.slices, strict=True)):
        for chosen, values, opacity in ((~np.isnan(z), z.clip(-4, 4), 0.45), (called, 3.6 * np.sign(z), 1.0)):
            here, image = chosen & (grid.slice == index), np.full((grid.height, grid.width), np.nan)
            image[grid.row[here], grid.column[here]] = values[here]
            ax.imshow(image, cmap="RdBu_r", vmin=-4, vmax=4, alpha=opacity, origin="lower", interpolation="nearest")
        ax.set_title(literal(f"{title} ({np.sum(called & (grid.slice == index)):,})"), fontsize="small")
        ax.set_axis_off()
    return axes
