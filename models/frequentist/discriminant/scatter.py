"""What every discriminant analysis starts from: class means, the scatter about them, and Fisher's directions.

The data are visited once, in blocks of features that fit the cache. No second array of their size is made.

For JAX, arrays are padded with zeros to a few sizes, so that the folds of a cross-validation share one program.
A padded row belongs to no class, and a padded column has no spread. Neither changes any result.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.arrays import Array, columns, compiled, eigh, namespace, scan

_ROUNDING = 1e-12
_BLOCK, _LEAST_BLOCK = 512, 32


class ClassMoments(NamedTuple):
    counts: Array  # (class,)
    means: Array  # (class, feature)
    within: Array  # (feature,), the diagonal of the lecture's W; 0 where it is mere rounding
    between: Array  # (feature,), the diagonal of B; likewise
    fourth_powers: Array  # (feature,), summed like ``within``

    @property
    def varies(self) -> Array:
        """Which features have spread inside the classes. The others cannot be scaled, and get weight 0."""
        return self.within > 0

    @property
    def unit_scale(self) -> Array:
        """The (feature,) factors that give each feature's residuals unit length."""
        return inverse_root(self.within, self.varies)


def _split_by_class(x: Array, membership: Array) -> tuple[ClassMoments, Array]:
    """The moments, and each sample less its class mean. ``membership`` is (sample, class)."""
    xp, counts = namespace(x), membership.sum(axis=0)
    means = membership.T @ x / counts[:, None]
    residuals = x - membership @ means
    squares, ones = residuals**2, xp.ones(len(x))
    within, between = ones @ squares, counts @ (means - counts @ means / counts.sum()) ** 2
    noise = max(_ROUNDING, 16 * float(xp.finfo(x.dtype).eps)) ** 2 * (counts @ means**2)
    moments = ClassMoments(counts, means, within * (within > noise), between * (between > noise), ones @ squares**2)
    return moments, residuals


def _in_blocks(
    x: Array, membership: Array, term: Callable[[ClassMoments, Array, Array], Array], total: Array
) -> tuple[ClassMoments, Array]:
    """The moments, and ``total`` plus each block's ``term(moments, residuals, first feature)``."""
    xp = namespace(x)
    width = _BLOCK if xp is np else math.gcd(x.shape[1], _BLOCK)  # NumPy's last block may be narrower
    width = width if width >= _LEAST_BLOCK else x.shape[1]  # for JAX, an array that was not padded is one block

    def visit(total: Array, first: Array) -> tuple[Array, ClassMoments]:
        moments, residuals = _split_by_class(columns(x, first, width), membership)
        return total + term(moments, residuals, first), moments

    if xp is np:
        parts = []
        for first in range(0, x.shape[1], width):
            total, moments = visit(total, first)
            parts.append(moments[1:])
        return ClassMoments(moments.counts, *map(np.hstack, zip(*parts, strict=True))), total
    total, blocks = scan(visit, total, xp.arange(0, x.shape[1], width))
    joined = (xp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1) for part in blocks[1:])
    return ClassMoments(blocks[0][0], *joined), total


@compiled()
def class_moments(x: Array, membership: Array) -> ClassMoments:
    return _in_blocks(x, membership, lambda *_: 0.0, 0.0)[0]


def inverse_root(variance: Array, varies: Array) -> Array:
    xp = namespace(variance)
    return xp.where(varies, xp.where(varies, variance, 1) ** -0.5, 0)


class Spectrum(NamedTuple):
    """The eigenvalues of ZᵀZ, from the smaller of ZᵀZ and ZZᵀ. Z is the samples less their class means, scaled."""

    x: Array  # (sample, feature)
    membership: Array
    moments: ClassMoments
    scale: Array  # (feature,)
    row_squares: Array  # (sample,), the diagonal of ZZᵀ
    values: Array  # 0 outside the rank
    vectors: Array

    @classmethod
    def of(cls, x: Array, membership: Array, scale: Array | None = None, least: Array | float = 0.0) -> "Spectrum":
        """The spectrum of (sample, feature) values. Without ``scale``, the columns of Z have unit length."""
        xp = namespace(x)

        def block_gram(moments: ClassMoments, residuals: Array, first: Array) -> Array:
            width = residuals.shape[1]
            z = residuals * (moments.unit_scale if scale is None else columns(scale, first, width))
            return z @ z.T

        if x.shape[1] >= len(x):
            moments, gram = _in_blocks(x, membership, block_gram, xp.zeros((len(x), len(x))))
            row_squares = xp.diag(gram)
        else:
            moments, residuals = _split_by_class(x, membership)
            z = residuals * (moments.unit_scale if scale is None else scale)
            gram, row_squares = z.T @ z, xp.sum(z**2, axis=1)
        values, vectors = eigh(gram)
        rounding = len(values) * xp.finfo(x.dtype).eps * values[-1]
        values = xp.where(values > xp.maximum(least, rounding), values, 0)
        return cls(x, membership, moments, moments.unit_scale if scale is None else scale, row_squares, values, vectors)

    @property
    def is_wide(self) -> bool:
        return self.x.shape[1] >= len(self.x)

    def apply(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """``rows @ function(ZᵀZ)`` within the span of Z, and 0 outside it."""
        xp, kept = namespace(self.values), self.values > 0
        values = xp.where(kept, self.values, 1)
        weights = xp.where(kept, function(values), 0)
        if not self.is_wide:
            return (rows @ self.vectors * weights) @ self.vectors.T
        projected = self._less_class_means((rows * self.scale) @ self.x.T)
        return self._times_z((projected @ self.vectors * (weights / values)) @ self.vectors.T)

    def axes(self) -> Array:
        """The unit eigenvectors of ZᵀZ in rows, and zeros outside the rank."""
        kept = self.values > 0
        if not self.is_wide:
            return (self.vectors * kept).T
        return self._times_z((self.vectors * inverse_root(self.values, kept)).T)

    def _times_z(self, rows: Array) -> Array:
        return self._less_class_means(rows) @ self.x * self.scale

    def _less_class_means(self, rows: Array) -> Array:
        return rows - (rows @ self.membership / self.moments.counts) @ self.membership.T


LEAST_SINGULAR_VALUE = 1e-4  # as in MASS, on features of unit within-class variance


class Discriminants(NamedTuple):
    moments: ClassMoments
    loadings: Array  # (direction, feature), best first; scores have unit within-class variance
    eigenvalues: Array  # of W⁻¹B, and 0 where there is no such direction
    rank: Array  # of W


@compiled("diagonal")
def discriminants(x: Array, membership: Array, diagonal: bool) -> Discriminants:
    """Fisher's discriminant directions.

    A singular W is inverted within its span. ``diagonal`` keeps only the diagonal of W.
    """
    xp = namespace(x)
    spectrum = None if diagonal else Spectrum.of(x, membership, least=LEAST_SINGULAR_VALUE**2)
    moments = class_moments(x, membership) if spectrum is None else spectrum.moments
    counts, samples, scale = moments.counts, moments.counts.sum(), moments.unit_scale
    # B = offsetsᵀ offsets, so the eigenproblem has only as many dimensions as there are classes.
    offsets = xp.sqrt(counts)[:, None] * (moments.means - counts @ moments.means / samples) * scale
    if spectrum is None:
        solved, rank = offsets, moments.varies.sum()
    else:
        solved, rank = spectrum.apply(xp.reciprocal, offsets), xp.sum(spectrum.values > 0)
    values, vectors = eigh(solved @ offsets.T)
    values, vectors = values[:0:-1], vectors[:, :0:-1]
    kept = values > LEAST_SINGULAR_VALUE**2 * xp.maximum(values[0], 1e-12)
    # Signs are arbitrary. Here the class farthest out on a direction is on its positive side.
    centroids = vectors / xp.sqrt(counts)[:, None]
    farthest = xp.argmax(xp.abs(centroids) >= (1 - 1e-9) * xp.abs(centroids).max(axis=0), axis=0)
    signs = xp.sign(centroids[farthest, xp.arange(len(values))])
    lengths = signs * inverse_root(values, kept) * xp.sqrt(samples - len(counts))
    return Discriminants(moments, (vectors * lengths).T @ solved * scale, values * kept, rank)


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
