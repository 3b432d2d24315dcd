"""From coordinates to the cells of a stack of images."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class VoxelGrid(NamedTuple):
    """Per test, its cell. As in the lecture's brain maps, the first coordinate runs up and the second across."""

    row: np.ndarray
    column: np.ndarray
    slice: np.ndarray
    height: int
    width: int
    slices: list[str]


def voxel_grid(coordinates: pd.DataFrame) -> VoxelGrid:
    row, column = (_cells(coordinates.iloc[:, axis].to_numpy()) for axis in (0, 1))
    index, titles = np.zeros(len(row), int), ["All tests"]
    if coordinates.shape[1] == 3:
        levels, index = np.unique(coordinates.iloc[:, 2], return_inverse=True)
        titles = [f"{coordinates.columns[2]} = {level:g}" for level in levels]
    return VoxelGrid(row, column, index, int(row.max()) + 1, int(column.max()) + 1, titles)


def _cells(values: np.ndarray) -> np.ndarray:
    """Each coordinate's cell, in steps of the smallest spacing, so that gaps stay gaps.

    It is the rank if the values lie on no modest grid.
    """
    levels, ranks = np.unique(values, return_inverse=True)
    step = np.diff(levels).min(initial=np.inf)
    return np.rint((values - levels[0]) / step).astype(int) if np.ptp(levels) / step < 2000 else ranks
