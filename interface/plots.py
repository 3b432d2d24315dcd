"""The plots of the report. Each returns matplotlib axes, drawn on ``ax`` or ``figure`` if one is given."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from crossde.errors import InputError, nearest
from crossde.inference.diagnostics import MAX_R_HAT, MIN_ESS
from crossde.inference.xde.block import ACCEPTANCE_PREFIX
from crossde.output.plotting import BLUE, GREY, ORANGE, axes_grid, literal, single_axes
from crossde.xde.results import verdict
from crossde.xde.results.fit import Fit
from crossde.xde.results.observed import observed_differences

__all__ = [
    "acceptance",
    "convergence",
    "correlations",
    "forest",
    "pairwise_effects",
    "predictive_check",
    "ranks",
    "traces",
]

_SURE = 0.95
_Z95 = 1.96


def forest(fit: Fit, gene: str, ax: Axes | None = None) -> Axes:
    """One gene's difference in each study: the model's estimate beside the raw one, with 95% intervals."""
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


def correlations(fit: Fit, ax: Axes | None = None) -> Axes:
    """The posterior mean of r, the correlation of the true effects between each pair of studies."""
    matrix, names = verdict.correlation_matrix(fit), [literal(name) for name in fit.studies["study"]]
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


def pairwise_effects(fit: Fit, studies: Sequence[str] | None = None, figure: Figure | None = None) -> np.ndarray:
    """Raw standardised differences for each pair of ``studies``, with surely concordant and discordant genes marked."""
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
    _shared_legend(axes, markerscale=3)
    return axes


def traces(fit: Fit, figure: Figure | None = None) -> np.ndarray:
    """Each chain's path, for the slowest component of each kept hyperparameter and for the potential."""
    series = _slowest_components(fit)
    axes = axes_grid(figure, len(series), 4, 2.7, 1.7)
    step = max(1, fit.draws // 1000)
    for ax, (label, draws) in zip(axes, series.items(), strict=True):
        ax.plot(np.arange(fit.draws)[::step], draws.T[::step], linewidth=0.4, alpha=0.75)
        ax.set_title(literal(label), fontsize="small")
    axes[0].figure.supxlabel("draw", fontsize="medium")
    return axes


def ranks(fit: Fit, figure: Figure | None = None) -> np.ndarray:
    """Each chain's histogram of ranks among all draws. Chains that agree give flat rows."""
    series = _slowest_components(fit)
    axes = axes_grid(figure, len(series), 4, 2.7, 1.7)
    for ax, (label, draws) in zip(axes, series.items(), strict=True):
        # Ties on a spike are broken at random, or they would pile up in one bar.
        order = np.random.default_rng(0).permutation(draws.size)
        rank = np.empty(draws.size)
        rank[order] = (rankdata(draws.ravel()[order], "ordinal") - 0.5) / draws.size
        histograms = [np.histogram(chain, 20, (0, 1), density=True)[0] for chain in rank.reshape(draws.shape)]
        height = 0.9 / max(np.max(histograms), 1.5)
        for chain, histogram in enumerate(histograms, start=1):
            ax.stairs(chain + height * histogram, np.linspace(0, 1, 21), baseline=chain, fill=True)
            ax.axhline(chain + height, color="black", linewidth=0.5, linestyle="--")
        ax.set(xticks=[], yticks=[])
        ax.set_title(literal(label), fontsize="small")
    axes[0].figure.supxlabel("rank among all draws, one row per chain", fontsize="medium")
    return axes


def convergence(fit: Fit, ax: Axes | None = None) -> Axes:
    """R-hat against the lower of bulk and tail ESS, for every hyperparameter that has them."""
    ax = single_axes(ax)
    table = fit.hyperparameters
    for status, colour, marker in (("converged", BLUE, "o"), ("on spike", GREY, "s"), ("lagging", ORANGE, "x")):
        if len(rows := table[table["status"] == status]):
            ax.plot(
                rows[["ess_bulk", "ess_tail"]].min(axis=1),
                rows["r_hat"],
                marker,
                color=colour,
                markersize=4,
                label=status,
            )
    ax.axhline(MAX_R_HAT, color="black", linewidth=0.7, linestyle="--", label="limits")
    ax.axvline(MIN_ESS, color="black", linewidth=0.7, linestyle="--")
    ax.set(xlabel="effective sample size (ESS)", ylabel="R-hat", title="Convergence of the hyperparameters")
    ax.set_xlim(left=0)
    ax.legend()
    return ax


def acceptance(fit: Fit, ax: Axes | None = None) -> Axes:
    """The mean acceptance rate of each move."""
    stats = fit._groups["sample_stats"]
    rates = {
        str(name).removeprefix(ACCEPTANCE_PREFIX): float(x.mean())
        for name, x in stats.items()
        if str(name).startswith(ACCEPTANCE_PREFIX)
    }
    ax = single_axes(ax)
    ax.bar_label(ax.barh(list(rates), list(rates.values()), color=BLUE), fmt="%.2f", padding=3, fontsize="small")
    ax.invert_yaxis()
    ax.set(xlim=(0, 1.12), title="Acceptance rate of each move")
    return ax


def predictive_check(fit: Fit, figure: Figure | None = None) -> np.ndarray:
    """Per study, quantiles over genes of t and of the log variance: observed, against new genes from the model."""
    check = fit._groups["predictive_check"]
    panels = list(itertools.product(check["study"].values, (("t", "t"), ("log_variance", "log variance"))))
    axes = axes_grid(figure, len(panels), 4, 2.7, 2.3)
    for ax, (study, (statistic, title)) in zip(axes, panels, strict=True):
        one = check.sel(study=study, statistic=statistic)
        low, middle, high = np.quantile(one["replicated"], [0.025, 0.5, 0.975], axis=0)
        ax.fill_between(middle, low, high, color=BLUE, alpha=0.35, label="model, 95% band")
        ax.plot(middle, one["observed"], "o", color="black", markersize=2.5, label="observed")
        ax.set_title(literal(f"{study}: {title}"), fontsize="small")
    axes[0].figure.supxlabel("quantile that the model predicts", fontsize="medium")
    axes[0].figure.supylabel("observed quantile", fontsize="medium")
    _shared_legend(axes)
    return axes


def _slowest_components(fit: Fit) -> dict[str, np.ndarray]:
    series = {}
    for name, variable in fit._groups["posterior"].items():
        rows = verdict.rows_of(fit, str(name))
        ess = rows["ess_bulk"].fillna(np.inf).where(rows["status"] != "on spike", np.inf)
        slowest = int(np.argmin(ess))
        series[rows["parameter"].iloc[slowest]] = np.atleast_3d(variable.values)[..., slowest]
    potential: xr.DataArray = fit._groups["sample_stats"]["potential"]
    return series | {"potential": potential.values}


def _shared_legend(axes: np.ndarray, markerscale: float = 1) -> None:
    handles, labels = axes[0].get_legend_handles_labels()
    axes[0].figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=3,
        frameon=False,
        markerscale=markerscale,
        columnspacing=0.8,
        handletextpad=0.3,
    )
