"""Whether a column is what the user says it is, and which of its rows would mislead the fit of a null."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from crossde.errors import InputError, counted, notify
from crossde.fdr.inputs import LEAST_TESTS, is_spike
from crossde.readers.cells import bare
from crossde.readers.result_columns import ADJUSTED_P, NAMES

_UNSIGNED_NAME = re.compile(r"lrt?|f(stat(istic)?|value)?|chi(sq(uared?)?|2)(stat(istic)?)?|deviance")
_LEAST_FOR_A_SHAPE = 20
_LEVEL_GROUPS = 20
_QUIET_SPREAD = 0.7


def _raw_p_column(columns: Iterable[object]) -> str:
    found = [name for pattern in NAMES["p"] for name in columns if re.fullmatch(pattern, bare(str(name)))]
    return f"--column {found[0]} --statistic p" if found else "the unadjusted p-values"


def is_adjusted(column: str, columns: Iterable[object]) -> bool:
    """Whether the column's name says that it holds adjusted p-values."""
    if ADJUSTED_P.fullmatch(bare(column)) or re.search("p(val(ue)?)?adj|adjp", bare(column)):
        notify(
            f"The column {column!r} is adjusted already, by its name. Adjusting it again is far too cautious, and a "
            f"local fdr of it is wrong. Use {_raw_p_column(columns)}."
        )
        return True
    return False


def notify_if_one_sided(p: np.ndarray) -> None:
    """Warns of p-values that look one-sided.

    Exact 1s are left aside, since untested rows and discrete tests give those.
    """
    inner = p[p < 1]
    high, below = np.count_nonzero(inner > 0.99), np.count_nonzero((inner > 0.8) & (inner <= 0.99))
    expected = max(0.01 * len(inner), below / 19)
    if high > 2 * expected and stats.poisson.sf(high - 1, expected) < 1e-4:
        notify(
            f"{counted(np.count_nonzero(p > 0.99), 'p-value')} are above 0.99, where {0.01 * len(p):,.0f} are "
            "expected, "
            "so they may be one-sided. Effects in the other direction are then lost. For both, use 2 × min(p, 1 − p)."
        )


def is_unsigned(values: np.ndarray, statistic: str, column: str, columns: Iterable[object]) -> bool:
    if len(values) < _LEAST_FOR_A_SHAPE or values.min() < 0 or values.max() <= 1:
        return False
    finding = f"No value is negative, so this is no {statistic} statistic"
    if _UNSIGNED_NAME.fullmatch(bare(column)):
        raise InputError(f"{finding}, but a chi-square or F. Use {_raw_p_column(columns)}.")
    notify(
        f"{finding}, unless its sign was dropped. If it is a chi-square or F, as under a likelihood ratio test, these "
        f"results are wrong: use {_raw_p_column(columns)}."
    )
    return True


def uninformative(z: np.ndarray, level: pd.Series | None) -> np.ndarray:
    """Untested rows, which share one value; and rows with so few reads that their z cannot be large."""
    found = is_spike(z)
    if level is None or np.count_nonzero(known := np.isfinite(z) & level.notna().to_numpy() & ~found) < 2 * LEAST_TESTS:
        return found
    rows = np.flatnonzero(known)[np.argsort(level.to_numpy(float)[known], kind="stable")]
    groups = np.array_split(rows, min(_LEVEL_GROUPS, len(rows) // 40))
    spreads = np.array([np.median(np.abs(z[group])) / stats.norm.ppf(0.75) for group in groups])
    is_quiet = spreads < _QUIET_SPREAD * min(np.median(spreads[-len(spreads) // 4 :]), 1)
    if not is_quiet[0]:
        return found
    # The first group that is not quiet may still hold some such rows.
    low = np.concatenate(groups[: int(np.argmin(is_quiet)) + 1])
    if len(rows) - len(low) >= LEAST_TESTS:
        found[low] = True
        notify(
            f"{counted(len(low), 'row')} with {level.name} up to {level.iloc[low].max():.3g} have low counts and z "
            "near "
            "0, so they took no part in fitting a null. Dropping low-count rows before testing would gain power."
        )
    return found
