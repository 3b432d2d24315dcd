"""What a table's numbers are, judged from the numbers alone."""

from typing import NamedTuple

import numpy as np

LARGEST_LOGARITHM = 50  # for the 99th percentile; the log2 of a measurement stays below about 25
_LEAST_TOP_COUNT = 30
_JUDGED_VALUES = 2 * 10**6
_LEAST_LIBRARY = 3e6  # TPM sum to a million, and FPKM to less
_LEAST_PROTEIN_INTENSITY = 1000  # no table of counts is without low ones
_LEAST_WHOLE_SHARE = 0.05


class Kind(NamedTuple):
    transform: str
    looks_like: str


LOGARITHMS = Kind("none", "logarithms")
INTENSITIES = Kind("log2", "unlogged intensities")
RAW_COUNTS = Kind("log-cpm", "raw counts")
ESTIMATED_COUNTS = Kind("log-cpm", "estimated counts")


def judged_values(values: np.ndarray) -> np.ndarray:
    """The finite values of a (gene, sample) array, or of evenly spaced rows if it is large."""
    rows = values[:: max(1, values.size // _JUDGED_VALUES)]
    return rows[np.isfinite(rows)]


def apparent_kind(values: np.ndarray) -> Kind:
    judged = judged_values(values)
    if not judged.size:
        return LOGARITHMS
    is_positive = not (values < 0).any()
    if is_positive and judged.max() > _LEAST_TOP_COUNT:
        low, median, high, top = np.quantile(judged[judged > 0], [0.01, 0.5, 0.99, 0.999])
        if low > _LEAST_PROTEIN_INTENSITY and median > 100 * _LEAST_PROTEIN_INTENSITY:
            return INTENSITIES
        if not (np.floor(values) < values).any():
            return RAW_COUNTS
        if _are_estimated_counts(judged, values):
            return ESTIMATED_COUNTS
        # FPKM and TPM can be 0 or small for nearly all genes, but no logarithms are so skewed.
        if high > LARGEST_LOGARITHM or top > max(_LEAST_TOP_COUNT, 10 * median):
            return INTENSITIES
    # Large values on both sides of 0 are differences, which have no logarithm.
    return INTENSITIES if np.quantile(judged, 0.99) > LARGEST_LOGARITHM and (judged < 0).mean() < 0.4 else LOGARITHMS


def _are_estimated_counts(judged: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are estimated counts, such as Salmon's.

    A gene whose reads all map to it alone gets a whole count. Rounding alone makes as many values end in .5.
    """
    positive = judged[judged > 0]
    small = positive[positive < 100]  # large values of any kind are whole once rounded to a few digits
    fraction = (small if len(small) >= 50 else positive) % 1
    whole, half = np.mean(fraction == 0), np.mean(fraction == 0.5)
    if whole > max(_LEAST_WHOLE_SHARE, 3 * half) and np.quantile(positive, 0.99) > _LEAST_TOP_COUNT:
        return True
    # Counts that were scaled, as by tximport, keep their zeros and their totals.
    return bool(np.mean(judged == 0) > 0.02 and len(small) and np.median(np.nansum(values, axis=0)) > _LEAST_LIBRARY)
