"""Checks that every method shares. A NaN keeps its place in the result, and is no test."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from crossde.errors import InputError, counted, notify
from crossde.models.frequentist.quantiles import sorted_quantile
from crossde.models.frequentist.summary_statistics import has_ties_of_adjusting

LEAST_TESTS = 100  # for any estimate of a null, of a density or of the share of nulls
FAR_SDS = 10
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
        with np.errstate(invalid="ignore"):
            low, median, high = (sorted_quantile(ordered, level) for level in (0.25, 0.5, 0.75))
        spread = (high - low) / (2 * special.ndtri(0.75))
        if not 0 < spread < np.inf:
            raise InputError(
                "The middle half of the z-values are all equal or not finite, so they have no density. "
                "Mark untested rows as missing, or use adjusted p-values, such as BH."
            )
        first, last = ordered.searchsorted([median - FAR_SDS * spread, median + FAR_SDS * spread])
        if far := int(first + len(ordered) - last):
            notify(
                f"{counted(far, 'value')} beyond {FAR_SDS} robust sds from the median took no part in the binning. "
                "Their rows stay, and get their fdr from the null alone."
            )
        return cls(ordered[first:last], median, spread)

    def counts(self, edges: np.ndarray) -> np.ndarray:
        """The number of z-values in each bin, closed on the right.

        One that rounding put just past an edge counts as on it.
        """
        inner = self.ordered.searchsorted(edges[1:-1] + 1e-7 * (edges[1] - edges[0]), side="right")
        return np.diff(inner, prepend=0, append=len(self.ordered)).astype(float)


def overshoots(expected_beyond: float, tests: int) -> bool:
    """Whether a null expects many values beyond the most extreme one observed, and so describes no real nulls."""
    return expected_beyond > 20 + 0.02 * tests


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
