"""Arrays padded with zeros to a few sizes, so that the folds of a cross-validation share one compiled program.

A padded row belongs to no class, and a padded column has no spread. Neither changes any result.
"""

import math

import numpy as np

_FEW_SAMPLES = 256
_ALIGNMENT = 64


def padded_size(size: int, least: int) -> int:
    """``size`` rounded up to one of eight sizes in each doubling, in steps of at least ``least``."""
    step = max(least, 2 ** (int(size).bit_length() - 4))
    return -(-size // step) * step


def pad(array: np.ndarray, *shape: int) -> np.ndarray:
    # JAX uses an array in place if it starts on a 64-byte boundary, and copies it otherwise.
    size = math.prod(shape) * array.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    padded = memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(array.dtype).reshape(shape)
    padded[tuple(slice(size) for size in array.shape)] = array
    return padded


def pad_training(x: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The padded (sample, feature) values, and a padded (sample, class) matrix of 0 and 1."""
    rows = padded_size(len(x), 32)
    # With few samples a wide margin costs nothing, and then any likely selection of features has one size.
    columns = padded_size(x.shape[1], 1024 if rows <= _FEW_SAMPLES else 32)
    classes = codes.max() + 1
    return pad(x, rows, columns), pad(np.eye(classes)[codes], rows, classes)
