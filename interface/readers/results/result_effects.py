"""A table's effect, error and interval on the log2 scale, whatever scale they were written on."""

import math
import re
from collections.abc import Mapping

import numpy as np

from crossde.errors import InputError, counted
from crossde.output.notices import Notice
from crossde.readers.cells import bare
from crossde.readers.results.result_tools import Tool
from crossde.readers.table import Table

_LARGEST = 1e300  # Cuffdiff writes the largest double for a ratio to 0
_BASES = {r"log2|l2fc": 2.0, r"log10": 10.0, r"(ln|loge)(fold|fc|ratio)": math.e}
_PLAIN = re.compile(r"(?!.*(log|lfc)).*(foldchange|fc).*|ratio")

Values = dict[str, np.ndarray]


def on_log2_scale(values: Values, names: Mapping[str, str], tool: Tool, table: Table) -> Values:
    """The columns with effects and errors in log2.

    ``values`` and ``names`` are by role. An infinite effect becomes NaN.
    """
    key, values = bare(names["effect"]), dict(values)
    is_infinite = np.abs(values["effect"]) > _LARGEST
    effect = values["effect"] = np.where(is_infinite, np.nan, values["effect"])
    base = next((base for pattern, base in _BASES.items() if re.search(pattern, key)), None)
    if base is None and _is_plain(effect, names["effect"], table):
        values["effect"] = _log2(effect)
        is_infinite |= effect == 0
        _drop_plain_error(values, names, table)
    elif (base := base or tool.base) != 2:
        values |= {role: values[role] * math.log2(base) for role in values.keys() & {"effect", "se", "lower", "upper"}}
        kind = "a natural logarithm" if base == math.e else f"a logarithm to base {base:g}"
        table.notices.append(f"{names['effect']!r} is {kind}, and was converted to log2.")
    if is_infinite.any():
        said = (
            f"The fold change is 0 or infinite in {counted(is_infinite.sum(), 'row')}, as when one class has no reads. "
            "That counts as no effect given."
        )
        table.notices.append(Notice(said, "infinite"))
    return values | _interval(values, names, table) if "lower" in values else values


def _log2(change: np.ndarray) -> np.ndarray:
    """The log2 of a fold change, where -2 means a half."""
    return np.sign(change) * np.log2(np.where(change == 0, np.nan, np.abs(change)))


def _is_plain(effect: np.ndarray, column: str, table: Table) -> bool:
    if not _PLAIN.fullmatch(bare(column)):
        return False
    is_signed = (effect < 0).any()
    if is_signed and ((np.abs(effect) < 1) & (effect != 0)).any():
        table.notices.append(f"Took {column!r} to be on a log scale, since it has values between -1 and 1.")
        return False
    table.notices.append(f"Took log2 of {column!r}{', where -2 means a half' if is_signed else ''}.")
    return True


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
