"""A table's effect, error and interval on the log2 scale, whatever scale they were written on."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from crossde.errors import InputError, counted
from crossde.output.notices import Notice
from crossde.readers.cells import bare, loose
from crossde.readers.results.result_tools import Tool
from crossde.readers.table import Table

_BASES = {r"log2|l2fc": 2.0, r"log10": 10.0, r"(ln|loge|nat(ural)?log)(fold|fc|ratio)": math.e}
_PLAIN = re.compile(r"(?!.*(log|lfc)).*(foldchange|fc|ratio(?!n)).*")
_NAMED_BASES = {"2": 2.0, "e": math.e, "10": 10.0, "none": None}

Values = dict[str, np.ndarray]


def on_log2_scale(
    values: Values,
    names: Mapping[str, str],
    tool: Tool,
    table: Table,
    asked: Mapping[str | None, str],
    study: Sequence[str | None],
) -> Values:
    """The columns with effects and errors in log2. An infinite effect becomes NaN.

    ``values`` and ``names`` are by role. ``asked`` has --log-base by study, and ``study`` the names of this one.
    """
    values = dict(values)
    is_infinite = np.abs(values["effect"]) > tool.largest_effect
    effect = values["effect"] = np.where(is_infinite, np.nan, values["effect"])
    base = _base(effect, names["effect"], tool, table, asked, study)
    if base is None:
        if ((effect < 0) & (effect > -1)).any():
            raise InputError(
                f"{table.origin}: {names['effect']!r} has values between -1 and 0, so it is no plain ratio. Give "
                "--log-base 2, e or 10 for it."
            )
        where = ", where -2 means a half" if (effect < 0).any() else ""
        table.notices.append(f"Took log2 of {names['effect']!r}{where}.")
        values["effect"] = _log2(effect)
        is_infinite |= effect == 0
        _drop_plain_error(values, names, table)
    elif base != 2:
        values |= {role: values[role] * math.log2(base) for role in values.keys() & {"effect", "se", "lower", "upper"}}
        kind = "a natural logarithm" if base == math.e else f"a logarithm to base {base:g}"
        table.notices.append(f"{names['effect']!r} is {kind}, and was converted to log2.")
    if is_infinite.any():
        said = (
            f"The fold change is 0 or infinite in {counted(is_infinite.sum(), 'row')}, as when one class has no reads. "
            "That counts as no effect given."
        )
        if tool.largest_effect < 100:
            said += f" {tool.name} writes it as a number beyond ±{tool.largest_effect:g}."
        table.notices.append(Notice(said, "infinite"))
    return values | _interval(values, names, table) if "lower" in values else values


def _log2(change: np.ndarray) -> np.ndarray:
    """The log2 of a fold change, where -2 means a half."""
    return np.sign(change) * np.log2(np.where(change == 0, np.nan, np.abs(change)))


def _base(
    effect: np.ndarray,
    column: str,
    tool: Tool,
    table: Table,
    asked: Mapping[str | None, str],
    study: Sequence[str | None],
) -> float | None:
    """The base of the effect's logarithm, or None for a plain ratio. An option for all tables fills only the gaps."""
    if own := [base for name in study for key, base in asked.items() if name and key and loose(key) == loose(name)]:
        return _NAMED_BASES[own[0]]
    stated = next((base for pattern, base in _BASES.items() if re.search(pattern, bare(column))), None)
    looks_logged = (effect < 0).any() and ((np.abs(effect) < 1) & (effect != 0)).any()
    if stated is None and _PLAIN.fullmatch(bare(column)):
        if not looks_logged:
            return None
        table.notices.append(f"Took {column!r} to be on a log scale, since it has values between -1 and 1.")
    if known := stated or tool.base:
        if None in asked and _NAMED_BASES[asked[None]] != known:
            said = f"--log-base {asked[None]} leaves it alone, since its columns show its base."
            table.notices.append(
                Notice(said, "known base", detail=f"--log-base {study[0]}={asked[None]} overrules them.")
            )
        return known
    if None in asked:
        return _NAMED_BASES[asked[None]]
    said = f"Assumed that {column!r} is a log2 fold change, which the table does not say."
    fix = "--log-base STUDY=e names a natural logarithm, and STUDY=10 a log10."
    table.notices.append(Notice(f"{said} {fix}", "assumed base"))
    return 2.0


def _drop_plain_error(values: Values, names: Mapping[str, str], table: Table) -> None:
    """Beside a plain fold change, an error could be of the change or of any logarithm of it."""
    if "se" not in values or re.search("log|lfc", bare(names["se"])):
        return
    if not values.keys() & {"t", "lower", "p"}:
        raise InputError(
            f"{table.origin}: {names['effect']!r} is a plain fold change, so the scale of its error, {names['se']!r}, "
            "is in doubt. Add the p-values, or rename the error to lfcSE if it is that of the log2 fold change."
        )
    table.notices.append(f"Did not use {names['se']!r}, whose scale is in doubt beside a plain fold change.")
    del values["se"]


def _interval(values: Values, names: Mapping[str, str], table: Table) -> Values:
    """The limits as they are or their logarithms, whichever have the effect in their middle."""
    effect, written = values["effect"], np.stack([values["lower"], values["upper"]])

    def off_centre(limits: np.ndarray) -> float:
        gaps = np.abs((limits.mean(axis=0) - effect) / (limits[1] - limits[0]))
        return float(np.quantile(gaps[np.isfinite(gaps)], 0.75)) if np.isfinite(gaps).any() else np.inf

    readings = [written] if ((written > -1) & (written < 0)).any() else [written, _log2(written)]
    limits = min(readings, key=off_centre)
    if 0.5 < off_centre(limits) < np.inf:
        raise InputError(
            f"{table.origin}: the effect {names['effect']!r} often lies outside its interval, {names['lower']!r} to "
            f"{names['upper']!r}. Correct them, or name the right columns with --table-column."
        )
    if limits is not written:
        table.notices.append(f"Took log2 of the limits {names['lower']!r} and {names['upper']!r}.")
    return {"lower": limits[0], "upper": limits[1]}
