"""Correlations between many columns at once, where values are missing."""

import numpy as np


def correlations(x: np.ndarray, y: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the columns of x with those of y, and the number of rows that each pair shares.

    NaN for fewer than ``least`` rows.
    """
    in_x, in_y = np.isfinite(x), np.isfinite(y)
    x, y = np.where(in_x, x, 0), np.where(in_y, y, 0)
    has_x, has_y = in_x.astype(float), in_y.astype(float)
    count, sum_x, sum_y = has_x.T @ has_y, x.T @ has_y, has_x.T @ y
    squares_x, squares_y = count * ((x**2).T @ has_y), count * (has_x.T @ y**2)
    spread_x, spread_y = squares_x - sum_x**2, squares_y - sum_y**2
    usable = (count >= least) & (spread_x > 1e-12 * squares_x) & (spread_y > 1e-12 * squares_y)
    found = (count * (x.T @ y) - sum_x * sum_y) / np.sqrt(np.where(usable, spread_x * spread_y, np.nan))
    return found.clip(-1, 1), count
