"""What the plots and the page show of the setting ``by``: the studies' order, and a gene's sentences."""

import re
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from crossde.genes import subgroup_words, verdict
from crossde.genes.results import Results
from crossde.genes.views.study_axis import name_size
from crossde.output.plotting import INK, literal

_LETTERS_ACROSS = 3  # that fit above one study's column


def has_groups(fit: Results) -> bool:
    """Whether the studies fall into groups. A number only orders them."""
    return fit.by_group is not None and not subgroup_words.is_number(fit)


def kinds(fit: Results) -> pd.Series:
    """Each study's group or number as text, by study and in the order of drawing. Without ``by``, it is blank."""
    if fit.by_group is None:
        return pd.Series("", fit.studies["study"])
    values = fit.studies.set_index("study")["group"]
    if not has_groups(fit):
        return values.sort_values(kind="stable").map("{:g}".format)
    return values[sorted(values.index, key=lambda study: (_as_read(values[study]), values[study]))]


def _as_read(name: str) -> list[str | float]:
    """A key that puts "3 h" before "24 h"."""
    return [float(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", name.casefold()))]


def head_columns(ax: Axes, fit: Results) -> None:
    """Parts the studies' columns by their kind, and names each kind above them."""
    if fit.by_group is None:
        return
    sizes = kinds(fit).value_counts(sort=False)
    ends = sizes.cumsum() - 0.5
    for end in ends.iloc[:-1]:
        ax.axvline(end, color=INK, linewidth=0.8)
    above = ax.secondary_xaxis("top")
    fits = (sizes.index.str.len() <= _LETTERS_ACROSS * sizes).all()
    slant: dict[str, Any] = {} if fits else {"rotation": 50, "ha": "left", "rotation_mode": "anchor"}
    above.set_xticks(ends - sizes / 2, map(literal, sizes.index), fontsize=name_size(len(fit.studies)), **slant)
    above.set_xlabel(literal(subgroup_words.column(fit)))
    above.spines[:].set_visible(False)
    above.tick_params(length=0)


def calls_in_groups(rows: pd.DataFrame) -> pd.Series:
    """For rows of ``by_group``: 1 if called up, -1 if called down, and else 0."""
    return np.sign(rows["log_fold_change"]).where(rows["called"], 0).astype(int)


def wording(fit: Results) -> dict[str, str]:
    """The sentences on one gene, which forest.js and forest_plot.py fill in."""
    column, case = subgroup_words.column(fit), verdict.class_names(fit.studies)[0]
    claim = f"depends on {column}"
    if fit.groups[subgroup_words.GROUP].attrs["compares"] == "studies":
        claim = f"differs between these studies, one for each {column}"
    return {
        "differs": f"Its effect {claim}",
        "alike": f"The test does not show that its effect {claim}",
        "untested": f"Too few studies have this gene to test whether its effect {claim}.",
        "unfitted": "This gene is in too few studies to be fitted, so it has results only within groups.",
        "up": f"It is called higher in {case} within",
        "down": f"It is called lower in {case} within",
        "slope": f"For one unit of {column}, the slope of its log fold change is",
        "key": "◆ A group's own estimate, in colour if it is called there. A forecast for its kind needs two studies.",
    }
