"""The dot plot of gene sets by study."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from crossde.errors import InputError, require_whole
from crossde.genes import verdict
from crossde.genes.results import Results
from crossde.genes.views.study_axis import length_for, mark_absent, name_columns
from crossde.genes.views.study_kinds import head_columns, kinds
from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.output.plotting import FAINT, INK, SIGNED, literal, single_axes

_LARGEST_Z = 5
_COLUMN, _LARGEST_DOT = 0.32, 0.18  # inches


def gene_sets(fit: Results, top: int = 20, ax: Axes | None = None) -> Axes:
    """The surest gene sets, with a dot for each study's own score and one for all studies together.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` with ``gene_sets``, or from ``crossde.load``.
    top : int
        How many sets. Of called sets that overlap heavily, only the surest is shown. Sets that are not called are
        shown, and marked, only if none is.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    require_whole("top", top)
    sets, studies = _shown(fit, top), list(kinds(fit).index)
    z = sets[[*(f"z_{study}" for study in studies), "z"]].to_numpy(float)
    ax, (rows, columns) = single_axes(ax, *size(fit, top)), np.nonzero(~np.isnan(z))
    values = z[rows, columns]
    dots = ax.scatter(
        columns + 0.4 * (columns == len(studies)),
        rows,
        s=(12 + 30 * np.abs(values).clip(max=_LARGEST_Z))
        * min(length_for(len(studies), _COLUMN) / len(studies) / _LARGEST_DOT, 1) ** 2,
        c=values,
        cmap=SIGNED,
        vmin=-_LARGEST_Z,
        vmax=_LARGEST_Z,
        edgecolors=np.where(np.abs(values) > NOMINAL_Z, INK, FAINT).tolist(),
        linewidths=0.7,
    )
    mark_absent(ax, z)
    marks = np.where(sets["called"], "", " (not called)")
    names = [name if len(name) <= 60 else f"{name[:59]}…" for name in sets.index]
    ax.set_yticks(range(len(sets)), [literal(name + mark) for name, mark in zip(names, marks, strict=True)])
    name_columns(ax, [*studies, "all"], [*range(len(studies)), len(studies) + 0.4])
    head_columns(ax, fit)
    ax.axvline(len(studies) - 0.3, color=FAINT, linewidth=0.8)
    ax.set(xlim=(-0.6, len(studies) + 1), ylim=(len(sets) - 0.4, -0.6))
    ax.tick_params(length=0)
    ax.tick_params("y", labelsize="small")
    ax.spines[:].set_visible(False)
    label = literal(f"z, {' − '.join(verdict.class_names(fit.studies))} (dark rim: p < 0.05)")
    ax.figure.colorbar(dots, ax=ax, shrink=0.8, aspect=30, extend="both", label=label)
    return ax


def size(fit: Results, top: int = 20) -> tuple[float, float]:
    sets = _shown(fit, top)
    longest = min(max(map(len, sets.index)), 60) + 13 * (not sets["called"].any())
    height = max(1.4 + 0.23 * len(sets), 3.8) + (fit.by_group is not None)
    return 2.2 + 0.085 * longest + length_for(len(fit.studies), _COLUMN), height


def _shown(fit: Results, top: int) -> pd.DataFrame:
    if fit.gene_sets is None:
        raise InputError("This fit has no gene sets. Add gene_sets= to crossde.fit, or --gene-sets to the command.")
    heads = fit.gene_sets[fit.gene_sets["heading"] == fit.gene_sets["gene_set"]]
    return (heads if len(heads) else fit.gene_sets).head(top).sort_values("z", ascending=False)
