"""RNA-seq counts made fit for a linear model: the filterByExpr rule, log-CPM, and voom's precision weights.

Arrays are (gene, sample), with NaN for missing.
"""

import numpy as np

from crossde.models.frequentist.genes.linear_model import Design, chunks, regress, weighted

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


_GRID_POINTS = 101
_ROBUST_PASSES = 3


def lowess(x: np.ndarray, y: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """An even grid over the range of x, and the smooth there. Each local line sees the share ``span`` of the points."""
    order = np.argsort(x, kind="stable")
    x, y = x[order], y[order]
    grid, size = np.linspace(x[0], x[-1], _GRID_POINTS), max(int(span * len(x)), 2)
    # A window moves right for as long as its next point is nearer than its first.
    starts = np.searchsorted((x[: len(x) - size] + x[size:]) / 2, grid)
    robustness, smooth = np.ones(len(x)), np.full(len(grid), y.mean())
    for _ in range(_ROBUST_PASSES + 1):
        for index, (point, start) in enumerate(zip(grid, starts, strict=True)):
            near = slice(start, start + size)
            offset = x[near] - point
            distance = np.abs(offset) / max(-offset[0], offset[-1], 1e-300)
            closeness = 1 - distance * distance * distance
            weight = closeness * closeness * closeness * robustness[near]
            if (total := weight.sum()) > 0:
                centre, mean = weight @ offset / total, weight @ y[near] / total
                spread = weight @ (offset - centre) ** 2
                slope = (weight * (offset - centre)) @ y[near] / spread if spread > 1e-12 * total else 0.0
                smooth[index] = mean - slope * centre
        residual = np.abs(y - np.interp(x, grid, smooth))
        robustness = (1 - (residual / max(6 * np.median(residual), 1e-100)).clip(max=1) ** 2) ** 2
    return grid, smooth
