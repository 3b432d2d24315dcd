"""Robust locally weighted regression (Cleveland 1979), on a grid."""

import numpy as np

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
