"""Numbers that stand for a missing value, and rows of counts that stand for no gene."""

import re

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare

_CODE = re.compile(r"-?(9{2,}8?|8{2,}|7{2,}|666)(\.9+)?|-9|-10{2,}")
_SUMMARY = re.compile(
    r"[xn]?(nofeature|ambiguous|toolowaqual|notaligned|alignmentnotunique|unmapped|multimapping|unassigned.*)"
)
_JUDGED_VALUES = 10**6


def with_codes_missing(
    expression: pd.DataFrame, named: tuple[float, ...] | None, may_be_zero: bool, notices: list[str]
) -> pd.DataFrame:
    """The values with NaN for their codes for missing.

    Unless the user ``named`` them, a code is a value such as -999 or 0 that lies far outside all the others.
    """
    values = expression.to_numpy()
    for code in _apparent_codes(values, may_be_zero) if named is None else named:
        if found := np.count_nonzero(values == code):
            reason = "" if named else ", since no other is near it; --missing none keeps them"
            notices.append(Notice(f"Took {counted(found, 'value')} of {code:g} as missing{reason}.", "missing", code))
            expression = expression.mask(values == code)
    return expression


def _apparent_codes(values: np.ndarray, may_be_zero: bool) -> list[float]:
    if not values.size:
        return []
    rows, codes = values[:: max(1, values.size // _JUDGED_VALUES)], []
    ends = np.array([np.fmin.reduce(values, None), np.fmax.reduce(values, None)])
    distinct = np.unique(np.concatenate([rows[np.isfinite(rows)], ends[np.isfinite(ends)]]))
    for side in (1, -1):
        while len(distinct) > 10 and _is_code(distinct[::side][0], distinct[::side][1:], may_be_zero):
            codes.append(float(distinct[::side][0]))
            distinct = distinct[::side][1:][::side]
    return codes


def _is_code(value: float, others: np.ndarray, may_be_zero: bool) -> bool:
    """Whether a value is a code for missing. ``others`` are the distinct values, in order from the nearest."""
    nearest, (low, median, high) = others[0], np.quantile(others, [0.01, 0.5, 0.99])
    are_whole = not (others % 1).any()
    if value == 0:
        if not may_be_zero or nearest < 10:
            return False
        # Mass spectrometry has no small intensities, whereas a gene with 0 reads has neighbours with 1.
        return bool(
            nearest > 0.75 * (high - low) if high < 50 else nearest >= 100 and median > 1e4 if are_whole else True
        )
    if value == -1:
        return bool(are_whole and nearest >= 0 and high > 30)
    if not _CODE.fullmatch(f"{value:.12g}"):
        return False
    return bool(
        abs(value - nearest) > high - low
        or (value < 0 <= nearest)
        or (len(others) > 11 and _is_code(nearest, others[1:], False))
    )


def codes_among_few(values: np.ndarray) -> list[float]:
    """The codes for missing in a column of a sample sheet.

    There 99 may be an age and -1 a day, and there are few values to judge by.
    """
    distinct = np.unique(values[np.isfinite(values)])
    is_suspect = np.array([value == -1 or bool(_CODE.fullmatch(f"{value:.12g}")) for value in distinct], bool)
    others = distinct[~is_suspect]
    if len(others) < 2:
        return []
    low, high = others[0], others[-1]

    def is_code(value: float) -> bool:
        if value == -1:  # next to 0 it is a code only among many whole numbers
            return bool(len(others) > 4 if low > 1 else low >= 0 and len(others) > 10 and not (others % 1).any())
        is_far = max(low - value, value - high) > (high - low) * (5 if abs(value) < 100 else 1)
        return bool(value < 0 <= low or (is_far and abs(value) > 2 * high))

    return [float(value) for value in distinct[is_suspect] if is_code(value)]


def without_summary_rows(counts: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """The counts without the rows in which HTSeq, STAR and featureCounts put the reads that they could not assign."""
    found = np.array(
        [len(name) > 7 and not name[-1].isdigit() and bool(_SUMMARY.fullmatch(bare(name))) for name in counts.index],
        bool,
    )
    if not found.any():
        return counts
    notices.append(f"Left out the counter's summary: {some(counts.index[found], 10)}.")
    return counts[~found]
