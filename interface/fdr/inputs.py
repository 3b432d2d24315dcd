"""Whether the tests are what the user says, and which would mislead the fit of a null. Every method shares these.

A NaN keeps its place in the result, and is no test.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from crossde.errors import InputError, counted, notify
from crossde.models.frequentist.fdr.local_fdr import FAR_SDS, bin_counts, binned_range
from crossde.models.frequentist.fdr.multiplicity import LEAST_TESTS
from crossde.models.frequentist.genes.summary_statistics import has_ties_of_adjusting
from crossde.readers.cells import bare
from crossde.readers.results.result_columns import ADJUSTED_P, NAMES

NARROWER, FAR_NARROWER = 0.85, 0.65  # sds of an empirical null. Efron's HIV data have a true one of 0.75
_MOST_JUDGED = 100_000  # of the largest p-values, where adjusting leaves most ties
_RANGES = {"p": (0, 1), "correlation": (-1, 1)}


def as_numbers(values: ArrayLike, kind: str) -> np.ndarray:
    """The values as a checked array. ``kind`` is "p", "z", "t" or "correlation"."""
    try:
        if hasattr(values, "to_numpy"):
            array = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            array = np.ma.filled(np.ma.asarray(values, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {kind}-values must be numbers, with NaN for missing ({error}).") from None
    low, high = _RANGES.get(kind, (-np.inf, np.inf))
    if kind in _RANGES and array.size and (np.fmin.reduce(array, None) < low or np.fmax.reduce(array, None) > high):
        row = int(np.argmax((array < low) | (array > high)))
        raise InputError(
            f"A {kind} value must lie between {low} and {high}, but row {row + 1} (index {row}) is "
            f"{array.flat[row]:g}. Check that this is the right column, and that it is not a logarithm."
        )
    return array


class Tests(NamedTuple):
    values: np.ndarray  # flat, without NaN; not to be written to, since it may be the user's own array
    shape: tuple[int, ...]
    present: np.ndarray | None  # None if nothing is missing

    @classmethod
    def of(cls, values: ArrayLike, kind: str) -> "Tests":
        array = as_numbers(values, kind)
        present = ~np.isnan(array.ravel())
        if not present.any():
            raise InputError(f"There are no {kind}-values: the input is {'all missing' if array.size else 'empty'}.")
        tests = (
            cls(array.ravel(), array.shape, None)
            if present.all()
            else cls(array.ravel()[present], array.shape, present)
        )
        if kind in ("z", "t") and len(tests.values) >= 10 and tests.values.min() >= 0 and tests.values.max() <= 1:
            notify(
                f"Every {kind}-value lies between 0 and 1, so they look like p-values. If so, pass them as p-values."
            )
        return tests

    def in_place(self, results: np.ndarray) -> np.ndarray:
        if self.present is None:
            return results.reshape(self.shape)
        placed = np.full(len(self.present), np.nan)
        placed[self.present] = results
        return placed.reshape(self.shape)

    def require_enough(self, method: str) -> None:
        if len(self.values) < LEAST_TESTS:
            raise InputError(
                f"{method} is estimated from the tests themselves, and needs at least {LEAST_TESTS}; "
                f"there are {len(self.values)}. Use adjusted p-values, such as BH."
            )


def is_filtered(tests: int, largest_p: float) -> bool:
    """Whether the large p-values were filtered out.

    Even if only a tenth were nulls, one of them would almost surely be above the largest p-value.
    """
    return bool(largest_p ** (0.1 * tests) < 0.005)


def looks_filtered(tests: int, largest_p: float) -> bool:
    """Whether the large p-values were filtered out, with a notice if so."""
    if filtered := is_filtered(tests, largest_p):
        notify(
            f"The list looks filtered: its largest p-value is {largest_p:.3g}. The share of nulls is taken as 1. "
            "Results are too optimistic unless you give all the tests, or their true number (n_tests, --tests)."
        )
    return filtered


def notify_if_coarse(ordered: np.ndarray) -> None:
    distinct = 1 + int(np.count_nonzero(ordered[1:] != ordered[:-1]))
    if distinct <= min(len(ordered) / 5, 1000) and len(ordered) >= 50:
        notify(
            f"The p-values are coarse: {len(ordered):,} tests have only {counted(distinct, 'distinct value')}, as from "
            "few permutations. Few discoveries are possible, and estimates of the share of nulls are rough."
        )
    if len(ordered) > 1.1 * distinct and has_ties_of_adjusting(ordered[-_MOST_JUDGED:]):
        notify(
            "The p-values look adjusted already, since they have the runs of equal values that adjusting leaves; "
            f"{ordered.searchsorted(0.05):,} are below 0.05 as they are. If so, adjusting them again is far too "
            "cautious: use the unadjusted ones."
        )


class Centre(NamedTuple):
    """The z-values that are binned, in order, and their robust location and spread."""

    ordered: np.ndarray
    median: float
    spread: float

    @classmethod
    def of(cls, z: np.ndarray) -> "Centre":
        ordered = np.sort(z)
        median, spread, first, last = binned_range(ordered, len(ordered))
        if not 0 < spread < np.inf:
            raise InputError(
                "The middle half of the z-values are all equal or not finite, so they have no density. "
                "Mark untested rows as missing, or use adjusted p-values, such as BH."
            )
        if far := int(first + len(ordered) - last):
            notify(
                f"{counted(far, 'value')} beyond {FAR_SDS} robust sds from the median took no part in the binning. "
                "Their rows stay, and get their fdr from the null alone."
            )
        return cls(ordered[first:last], float(median), float(spread))

    def counts(self, edges: np.ndarray) -> np.ndarray:
        return bin_counts(self.ordered, 0, len(self.ordered), edges)


def no_null_majority(method: str) -> InputError:
    return InputError(
        f"{method} failed: the centre of these values is no null majority, for it does not look like one bell curve "
        "that holds most of them. Use the theoretical null (null='theoretical', --null theoretical) or BH."
    )


def is_spike(z: np.ndarray) -> np.ndarray:
    """Which rows have one central value that far too many share, as untested rows do with z = 0 or p = 1."""
    judged = z[:: max(1, len(z) // 20_000)]
    values, counts = np.unique(judged[np.abs(judged) < 1], return_counts=True)
    order = np.argsort(counts)
    if len(values) < 2 or counts[order[-1]] < max(0.02 * len(judged), 4 * counts[order[-2]], 10):
        return np.zeros(len(z), bool)
    found = z == values[order[-1]]
    notify(
        f"{counted(found.sum(), 'row')} share the value z = {values[order[-1]] + 0:.3g}, as untested rows do, and "
        "took no part in fitting a null. If they are no tests, mark them as missing."
    )
    return found


def notify_if_narrow(sigma: float) -> None:
    if sigma < FAR_NARROWER:
        notify(
            f"The empirical null has an sd of {sigma:.2f}, far narrower than N(0, 1), and calls too much. That is the "
            "mark of many untested or low-count rows. Drop those, or use the theoretical null."
        )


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
