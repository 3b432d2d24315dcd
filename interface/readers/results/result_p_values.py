"""A table's p-values as two-sided ones, with how exactly each is known."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.models.frequentist.genes.summary_statistics import SMALLEST_P, decimal_step
from crossde.output.notices import Notice
from crossde.readers.cells import bare
from crossde.readers.results.result_columns import LOG_OF_P
from crossde.readers.table import Table

_LEAST_ROWS = 10  # on each side, to call p-values one-sided
_LEAST_AT_A_FLOOR = 3


class PValues(NamedTuple):
    value: np.ndarray  # of a bound, the bound
    least: np.ndarray  # the smallest that the written value can stand for; 0 for a bound such as <0.001
    is_above: np.ndarray  # a bound such as >0.05
    warnings: list[str]

    @property
    def exact(self) -> np.ndarray:
        """The p-values, with NaN for bounds and where rounding has left fewer than two digits."""
        return np.where((self.least > 0.95 * self.value) & ~self.is_above, self.value, np.nan)


def read_p_values(p: np.ndarray, cells: pd.Series, column: str, effect: np.ndarray, table: Table) -> PValues:
    """A table's p-values, made two-sided. ``cells`` has the same column as it was written, under the genes' ids."""
    is_below, is_above = (cells.str.contains(signs).to_numpy(bool) for signs in ("[<≤]", "[>≥]"))
    if found := re.match(rf"{LOG_OF_P}.*p", bare(column)) or re.search(rf"{LOG_OF_P}p(val|$)", bare(column)):
        if not (p < 0).any():
            p, is_below, is_above = -p, is_above, is_below
        base = 2.0 if "log2" in found[0] else np.e if re.search("ln|loge", found[0]) else 10.0
        p = base**p
        table.notices.append(f"Read {column!r} as the logarithm of the p-value, to base {base:.3g}.")
    if len(wrong := np.flatnonzero((p < 0) | (p > 1))):
        raise InputError(
            f"{table.origin}: the p of gene {cells.index[wrong[0]]!r} is {p[wrong[0]]:g}, but must be between 0 and 1. "
            f"If {column!r} is a logarithm, rename it to -log10(p). Otherwise correct it, or name another column with "
            "--table-column p=NAME."
        )
    step = decimal_step(p)
    least = np.where(is_below, 0.0, (p - step / 2).clip(0))
    smallest = p[p >= SMALLEST_P].min(initial=1)
    if (is_zero := p < SMALLEST_P).any():
        bound = step / 2 or smallest
        p, least = np.where(is_zero, bound, p), np.where(is_zero, 0.0, least)
        cause = f", since {column!r} is rounded to {-np.log10(step):.0f} decimals" if step else ""
        said = f"Read {counted(is_zero.sum(), 'p-value')} of 0 as below {bound:.2g}{cause}."
        table.notices.append(Notice(said, "p of 0", cause))
    elif smallest < 0.01 and len(np.unique(effect[at_floor := p == smallest])) >= _LEAST_AT_A_FLOOR:
        least = np.where(at_floor, 0.0, least)
        said = f"Read the {at_floor.sum():,} smallest p-values, all {smallest:.2g}, as at most that."
        table.notices.append(Notice(said, "least p"))
    return _two_sided(PValues(p, least, is_above, []), effect, f"{table.origin}: the p-values in {column!r}")


def _two_sided(read: PValues, effect: np.ndarray, subject: str) -> PValues:
    p = read.value
    up, down = (p[(sign * effect > 0) & np.isfinite(p)] for sign in (1, -1))
    if min(len(up), len(down)) < _LEAST_ROWS:
        return read
    for low, high, side in ((up, down, "down"), (down, up, "up")):
        if np.mean(low <= 0.5) > 0.95 and np.mean(high > 0.5) > 0.9:
            # Near 1 the digits run out, so 1 itself is a bound and its neighbours are rounded.
            step = decimal_step(p[p > 0.5])
            tail = np.where(p > 0.5, np.maximum(1 - p, step / 2 or (1 - p[p < 1]).min(initial=0.5)), p)
            least = np.where(p > 0.5, (1 - p - max(step / 2, np.finfo(float).eps)).clip(0), read.least)
            warning = (
                f"{subject} look one-sided, since the genes that go {side} have p above 0.5. They were made two-sided, "
                "but values near 1 have lost their digits. A table of two-sided tests is better."
            )
            return PValues(2 * tail, 2 * least, read.is_above, [warning])
    if np.nanmax(p) <= 0.5 and np.nanmax(p) > 0.45 and len(np.unique(p[p > 0.25])) >= _LEAST_ROWS:
        warning = (
            f"{subject} look one-sided, since they reach 0.5 and none is above it. They were doubled. If the table was "
            "cut at 0.5 instead, export all its genes."
        )
        return PValues(2 * p, 2 * read.least, read.is_above, [warning])
    return read
