"""Plots of the samples."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from crossde.errors import InputError
from crossde.genes import verdict
from crossde.genes.results import Results, chosen_studies
from crossde.output.plotting import BLUE, ORANGE, axes_grid, literal, shared_legend
from crossde.studies.audit.auditing import Audit


def principal_components(
    fit: Results | Audit, figure: Figure | None = None, studies: Sequence[str] | None = None
) -> np.ndarray:
    """Each study's samples on their first two principal components, by class. Those that the audit doubts are named.

    Parameters
    ----------
    fit : Fit or Audit
        From ``crossde.fit``, ``crossde.load`` or ``crossde.check``.
    figure : matplotlib.figure.Figure, optional
        Where to draw. Unset: a new figure.
    studies : list of str, optional
        Their names. Unset: all that have samples.

    Returns
    -------
    array of matplotlib.axes.Axes
        One per study that has samples.
    """
    audit = fit if isinstance(fit, Audit) else fit.audit
    if audit is None or audit.samples is None or audit.samples.empty:
        raise InputError("There are no samples to draw: the studies are tables, or the run is from an earlier version.")
    names, (case, control) = (
        chosen_studies(audit.samples["study"].unique(), studies),
        verdict.class_names(audit.studies),
    )
    axes = axes_grid(figure, len(names), 4 if len(names) in (4, 7, 8) else 3, 2.9, 2.7)
    for ax, name in zip(axes, names, strict=True):
        samples = audit.samples[audit.samples["study"] == name]
        for is_case, label, colour, marker in ((False, control, BLUE, "o"), (True, case, ORANGE, "^")):
            own = samples[samples["is_case"] == is_case]
            ax.plot(own["pc1"], own["pc2"], marker, color=colour, markersize=4, alpha=0.8, label=literal(label))
        for row in samples[samples["doubt"] != ""].head(10).itertuples():
            ax.plot(row.pc1, row.pc2, "o", color="black", markerfacecolor="none", markersize=9)
            side = "right" if 2 * row.pc1 > samples["pc1"].min() + samples["pc1"].max() else "left"
            ax.annotate(
                literal(row.sample[:20]), (row.pc1, row.pc2), (0, 6), textcoords="offset points", ha=side, size=7
            )
        first, second = samples[["pc1_share", "pc2_share"]].iloc[0]
        ax.set(xlabel=f"PC1 ({first:.0%})", ylabel=f"PC2 ({second:.0%})", xticks=[], yticks=[])
        ax.set_title(literal(str(name)), fontsize="medium")
        ax.margins(0.1)
    shared_legend(axes, markerscale=1.5)
    return axes
