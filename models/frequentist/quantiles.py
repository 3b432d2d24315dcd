"""Quantiles of values that are sorted already."""

import numpy as np


def sorted_quantile(ordered: np.ndarray, level: float) -> float:
    position = level * (len(ordered) - 1)
    low, high = ordered[int(np.floor(position))], ordered[int(np.ceil(position))]
    return float(low if low == high else low + position % 1 * (high - low))
