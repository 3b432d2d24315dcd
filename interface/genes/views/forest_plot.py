"""The forest plot of one gene. The report's forest.js draws the same."""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from crossde.errors import InputError, nearest
from crossde.genes import subgroup_words, verdict
from crossde.genes.results import Z95, Results, gene_labels, has_calls, has_forecast, has_many_studies, own_estimates
from crossde.genes.views.gene_groups import grouped
from crossde.genes.views.study_kinds import calls_in_groups, has_groups, kinds, wording
from crossde.output.plotting import BLUE, FAINT, GREY, INK, ORANGE, literal, single_axes

_LINE = 110  # letters
_LEAST_ROWS = 3  # or a lone diamond would fill the plot


class _Row(NamedTuple):
    name: str
    shape: str  # "square" for a study, "diamond" for several, or "bar" for a forecast
    low: float
    centre: float
    high: float
    p: float = np.nan
    colour: str = INK
    model: tuple[float, float] = (np.nan, np.nan)  # its estimate for a study, and the margin
    is_bold: bool = False
    is_heading: bool = False


def forest(fit: Results, gene: str, ax: Axes | None = None) -> Axes:
    """One gene's log fold change in each study, pooled over them, on average over such studies, and in a new one.

    Each study's row has its own estimate, 95% interval and p-value, as in ``fit.by_study``. The small circle under it
    is the model's estimate for that study, which draws on all studies. After a fit with ``by``, the studies stand under
    their group's own estimate, or in the order of the number.

    Parameters
    ----------
    fit : Fit
        From ``crossde.fit`` or ``crossde.load``.
    gene : str
        Its id in ``fit.genes`` or ``fit.by_group``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. Unset: a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    of_groups = pd.DataFrame() if fit.by_group is None else fit.by_group[fit.by_group["gene"] == gene]
    if gene in fit.genes.index:
        groups, index = grouped(fit)
        group, row = groups[index[gene]], fit.genes.loc[gene]
        studies = _study_rows(fit, row)
        overall = list(_overall_rows(fit, row, group.colour if group.direction else GREY))
        notes = [group.sentence, *_dependence(fit, row, of_groups), *_group_calls(fit, of_groups), *_notes(fit, row)]
        notes.append("■ The study's own estimate, with its 95% interval. ○ The model's, which draws on all studies.")
    elif len(of_groups):
        studies, overall, notes = {}, [], [wording(fit)["unfitted"], *_group_calls(fit, of_groups)]
    else:
        raise InputError(
            f"The fit has no gene {gene!r}; see fit.left_out. Did you mean {nearest(gene, fit.genes.index)!r}?"
        )
    rows = [*(_group_rows(fit, of_groups, studies) if has_groups(fit) else studies.values()), *overall]
    notes += [wording(fit)["key"]] if has_groups(fit) else []
    notes = [line for note in notes for line in textwrap.wrap(note, _LINE)]
    height = (0.2 if has_many_studies(fit) else 0.36) * (len(rows) - len(overall))
    ax = single_axes(ax, 7.5, 2.2 + height + 0.3 * len(notes))
    _draw(ax, rows)
    contrast = " − ".join(verdict.class_names(fit.studies))
    ax.set(ylim=(max(len(rows), _LEAST_ROWS) - 0.5, -0.5), xlabel=literal(f"log fold change, {contrast}"))
    ax.set_title(literal(gene_labels(fit).get(gene, gene)), fontweight="bold")
    ax.annotate(  # from under the studies' names, so that long names do not push the words out of the figure
        literal("\n".join(notes)),
        (0, 0),
        (0, -8),
        xycoords=(lambda renderer: ax.yaxis.get_tightbbox(renderer) or ax.bbox, ax.xaxis.label),
        textcoords="offset points",
        va="top",
        size="small",
        linespacing=1.5,
    )
    return ax


def _study_rows(fit: Results, row: pd.Series) -> dict[str, _Row]:
    own, rows = pd.DataFrame({name: table[row["gene"]] for name, table in own_estimates(fit).items()}), {}
    for study, kind in kinds(fit).items():
        centre, margin, p = own.loc[study].reindex(["estimate", "margin", "p_value"])
        name = f"{study}, {subgroup_words.column(fit)} {kind}" if kind and not has_groups(fit) else study
        model = row[f"diff_{study}"], Z95 * row[f"diff_sd_{study}"]
        rows[study] = _Row(name, "square", centre - margin, centre, centre + margin, p, model=model)
    return rows


def _group_rows(fit: Results, of_groups: pd.DataFrame, studies: dict[str, _Row]) -> Iterator[_Row]:
    kind = kinds(fit)
    colours = calls_in_groups(of_groups).map({-1: BLUE, 0: GREY, 1: ORANGE})
    table = of_groups.assign(colour=colours).set_index("group").reindex(kind.unique())
    for name, own in table.iterrows():
        members, is_measured = kind.index[kind == name], not np.isnan(own["log_fold_change"])
        if is_measured or studies:
            values = own[["lower", "log_fold_change", "upper", "p_value", "colour"]]
            yield _Row(name, "diamond", *values)._replace(is_bold=True, is_heading=True)
        yield from (studies[study] for study in members if studies)
        if len(members) > 1 and is_measured and not np.isnan(own["new_study_lower"]):
            yield _forecast("a new study", own, own["colour"])


def _overall_rows(fit: Results, row: pd.Series, colour: str) -> Iterator[_Row]:
    if has_calls(fit):
        centre, margin = row["log_fold_change"], Z95 * row["log_fold_change_sd"]
        pooled = _Row("Pooled", "diamond", centre - margin, centre, centre + margin, row["p_value"], colour)
        yield pooled._replace(is_bold=True, is_heading=has_groups(fit))
    if "prob_general" in row:
        low, centre, high = row[["mean_lower", "mean_log_fold_change", "mean_upper"]]
        yield _Row("Mean", "diamond", low, centre, high, colour=colour, is_bold=True)
    if has_forecast(fit):
        yield _forecast("A new study", row, colour)._replace(is_bold=True)


def _forecast(name: str, row: pd.Series, colour: str) -> _Row:
    return _Row(name, "bar", row["new_study_lower"], np.nan, row["new_study_upper"], colour=colour)


def _draw(ax: Axes, rows: list[_Row]) -> None:
    place, (model, margin) = np.arange(len(rows)), np.transpose([row.model for row in rows])
    ax.errorbar(model, place + 0.28, xerr=margin, fmt="o", color=GREY, mfc="white", markersize=4, linewidth=0.8)
    own = np.array([(row.centre, row.high) if row.shape == "square" else (np.nan, np.nan) for row in rows])
    ax.errorbar(own[:, 0], place, xerr=own[:, 1] - own[:, 0], fmt="s", color=INK, markersize=5)
    for y, row in enumerate(rows):
        if row.is_heading and y:
            ax.axhline(y - 0.5, color=FAINT, linewidth=0.8)
        if row.shape == "diamond" and not np.isnan(row.centre):
            ax.fill([row.low, row.centre, row.high, row.centre], [y, y - 0.28, y, y + 0.28], color=row.colour, lw=0)
        elif row.shape == "bar":
            ax.plot([row.low, row.high], [y, y], color=row.colour, linewidth=4, solid_capstyle="butt")
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(place, [literal(row.name) for row in rows])
    for label, row in zip(ax.get_yticklabels(), rows, strict=True):
        label.set_fontweight("bold" if row.is_bold else "normal")
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(place, map(_numbers, rows), fontsize="small")
    beside.spines[:].set_visible(False)
    beside.tick_params(length=0)


def _numbers(row: _Row) -> str:
    interval = "" if np.isnan(row.low) else f" ({row.low:.2f}, {row.high:.2f})"
    centre, p = "" if np.isnan(row.centre) else f"{row.centre:+.2f}", "" if np.isnan(row.p) else f",  p = {row.p:.2g}"
    return (centre + interval + p).strip().replace("-", "−") or "not measured"


def _dependence(fit: Results, row: pd.Series, of_groups: pd.DataFrame) -> Iterator[str]:
    if fit.by_group is None:
        return
    words = wording(fit)
    if np.isnan(row["q_by"]):
        yield words["untested"]
    else:
        yield f"{words['differs' if row['differs_by'] else 'alike']} (q = {row['q_by']:.2g})."
    if not has_groups(fit):
        for slope, low, high in of_groups[["log_fold_change", "lower", "upper"]].dropna().to_numpy():
            yield words["slope"] + f" {slope:+.2g} ({low:.2g}, {high:.2g}).".replace("-", "−")


def _group_calls(fit: Results, of_groups: pd.DataFrame) -> Iterator[str]:
    if not has_groups(fit):
        return
    calls = calls_in_groups(of_groups.set_index("group"))
    for way, sign in (("up", 1), ("down", -1)):
        if names := [name for name in kinds(fit).unique() if calls.get(name) == sign]:
            yield f"{wording(fit)[way]} {', '.join(names)}."


def _notes(fit: Results, row: pd.Series) -> list[str]:
    def percent(share: float) -> str:
        return ">99%" if share > 0.995 else f"{share:.0%}"

    if not has_forecast(fit):
        return []
    notes = ["“Pooled” is about these studies only."]
    if "prob_general" in row:
        notes.append(f"“Mean” is over studies of this kind, which vary about it with an sd of {row['tau']:.2f} (τ).")
        notes.append(f"The chance that it {verdict.general(fit)} is {percent(row['prob_general'])}.")
    notes.append(f"The chance that a new study shows the same direction is {percent(row['prob_replicate'])}.")
    if not np.isnan(row["i2"]):
        notes.append(f"Of the variation between the studies, {percent(row['i2'])} is beyond their noise (I²).")
    if row["carried_by"]:
        notes.append(f"It rests on {row['carried_by']}: without that study, p would be above 0.05.")
    return notes
