"""The plots of a plan and of a confirmation."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullFormatter, StrMethodFormatter

from crossde.genes.between_studies import Genes
from crossde.genes.results import Results
from crossde.next_study.findings import Findings, curve_of
from crossde.next_study.planning import PAIR_CORRELATION, Design, Planner, called_genes
from crossde.output.plotting import FAINT, GREY, INK, PURPLE, UNSIGNED, single_axes

_GREEN = UNSIGNED[0]
_TICKS = (2, 3, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000)


def plan(
    fit: Results,
    genes: Genes = None,
    *,
    paired: bool = False,
    pair_correlation: float = PAIR_CORRELATION,
    ax: Axes | None = None,
) -> Axes:
    """How many genes of a list a further study will confirm, against its size.

    Parameters
    ----------
    fit : Fit
        A fit, or a loaded run.
    genes : str, list of str or mask, optional
        The list. Unset: the called genes.
    paired, pair_correlation : bool, float
        As for ``Fit.plan``.
    ax : matplotlib Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib Axes
    """
    planner = Planner(fit, called_genes(fit) if genes is None else genes, Design(2, 2, paired, pair_correlation))
    return against_size(curve_of(planner), planner.design, single_axes(ax))


def against_size(curve: pd.DataFrame, design: Design, ax: Axes, planned: pd.Series | None = None) -> Axes:
    sizes, genes = curve["cases"], int(curve["genes"].iloc[0])
    if genes > 1:
        ax.fill_between(sizes, curve["lower"], curve["upper"], color=_GREEN, alpha=0.2, lw=0, label="80% of studies")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5]))
    ax.plot(sizes, curve["expected"], color=_GREEN, lw=2, label="Expected")
    ax.plot(sizes, curve["usual"], color=GREY, ls="--", lw=1.2, label="Usual power calculation")
    if planned is not None:
        ax.plot(planned["cases"], planned["expected"], "o", color=INK, label="Planned size")
    ratio = design.controls / design.cases
    of_cases = "Samples in each class" if ratio == 1 else f"Cases, with {ratio:.2g} controls for each"
    ax.set(xscale="log", xlim=(sizes.min(), sizes.max()), ylim=(0, 1.02 * genes))
    ax.set_xlabel("Pairs" if design.paired else of_cases)
    ax.set_ylabel(f"Genes confirmed, of {genes:,}" if genes > 1 else "Chance to be confirmed")
    ax.set_xticks([tick for tick in _TICKS if sizes.min() <= tick <= sizes.max()])
    ax.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize="small")
    return ax


def then_and_now(found: Findings, name: str, ax: Axes) -> Axes:
    """The log fold changes of one list's genes, in the fit and in the new study."""
    genes = found.genes[found.genes[name]]
    kinds = {
        "Neither": (~genes["confirmed"] & ~genes["contradicted"], FAINT),
        "Confirmed": (genes["confirmed"], _GREEN),
        "Contradicted": (genes["contradicted"], PURPLE),
    }
    size = float(np.clip(60 / np.sqrt(len(genes)), 2, 6))
    for label, (chosen, colour) in kinds.items():
        points = genes.loc[chosen, ["log_fold_change", "estimate"]].to_numpy().T
        ax.plot(*points, "o", color=colour, ms=size, mew=0, label=f"{label} ({chosen.sum():,})")
    ax.axhline(0, color=GREY, lw=0.6)
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8, ls="--")
    ax.set(xlabel="Log fold change in the fit", ylabel="Log fold change in the new study")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", markerscale=6 / size, loc="upper left", handletextpad=0.2)
    return ax
