"""RNA-seq counts made fit for a linear model: the filterByExpr rule, log-CPM, and voom's precision weights.

Arrays are (gene, sample), with NaN for missing.
"""

import numpy as np

from crossde.models.frequentist.linear_model import Design, chunks, regress, weighted
from crossde.models.frequentist.lowess import lowess

LEAST_READS, _LEAST_TOTAL = 10, 15
_LARGE_CLASS, _SHARE_OF_LARGE_CLASS = 10, 0.7
_SPAN = 0.5
_LEAST_GENES_FOR_A_TREND = 10


def samples_needed(smallest_class: int) -> int:
    return int(
        np.ceil(min(smallest_class, _LARGE_CLASS + (smallest_class - _LARGE_CLASS) * _SHARE_OF_LARGE_CLASS) - 1e-9)
    )


def filter_by_expr(counts: np.ndarray, smallest_class: int) -> np.ndarray:
    """Which genes have enough reads, by the rule of edgeR's filterByExpr (Chen, Lun and Smyth 2016)."""
    totals = np.nansum(counts, axis=0)
    enough = counts >= LEAST_READS * totals / np.median(totals) * (1 - 1e-14)
    return (enough.sum(axis=1) >= samples_needed(smallest_class)) & (np.nansum(counts, axis=1) >= _LEAST_TOTAL)


def log_cpm(counts: np.ndarray, library_sizes: np.ndarray) -> np.ndarray:
    values = counts + 0.5
    values /= library_sizes + 1
    values *= 1e6
    return np.log2(values, out=values)


def voom_weights(values: np.ndarray, library_sizes: np.ndarray, design: Design, with_class: bool = True) -> np.ndarray:
    """voom's weight of each log-CPM value: one over its variance by the mean-variance trend (Law et al. 2014)."""
    to_count = np.log2(library_sizes + 1) - np.log2(1e6)
    weights, mean, root_sd = np.empty(values.shape), np.empty(len(values)), np.empty(len(values))
    for rows in chunks(values):
        y, w = weighted(values[rows], None)
        fit = regress(y, w, design, with_class)
        weights[rows] = y - fit.residuals + to_count  # the fitted log counts, until the trend is known
        mean[rows] = y.sum(axis=1) / w.sum(axis=1).clip(1) + to_count.mean()
        root_sd[rows] = (np.sum(fit.residuals**2, axis=1) / np.where(fit.degrees > 0, fit.degrees, np.nan)) ** 0.25
    usable = root_sd > 1e-5
    if usable.sum() < _LEAST_GENES_FOR_A_TREND:
        return np.ones(values.shape)
    grid, trend = lowess(mean[usable], root_sd[usable], _SPAN)
    trend = trend.clip(root_sd[usable].min() / 10)  # a local line can fall below 0 at the ends
    for rows in chunks(values):
        weights[rows] = 1 / np.square(np.square(np.interp(weights[rows], grid, trend)))
    return weights
