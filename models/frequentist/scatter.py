"""What every discriminant analysis starts from: class means, and the scatter about them.

The data are visited once, in blocks of features that fit the cache. No second array of their size is made.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_ROUNDING = 1e-12
_BLOCK = 512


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
    counts = membership.sum(axis=0)
    means = membership.T @ x / counts[:, None]
    residuals = x - membership @ means
    squares, ones = residuals**2, jnp.ones(len(x))
    within, between = ones @ squares, counts @ (means - counts @ means / counts.sum()) ** 2
    noise = _ROUNDING**2 * (counts @ means**2)
    moments = ClassMoments(counts, means, within * (within > noise), between * (between > noise), ones @ squares**2)
    return moments, residuals


def _in_blocks(
    x: Array, membership: Array, term: Callable[[ClassMoments, Array, Array], Array], total: Array
) -> tuple[ClassMoments, Array]:
    """The moments, and ``total`` plus each block's ``term(moments, residuals, first feature)``."""
    width = math.gcd(x.shape[1], _BLOCK)

    def visit(total: Array, first: Array) -> tuple[Array, ClassMoments]:
        moments, residuals = _split_by_class(lax.dynamic_slice_in_dim(x, first, width, axis=1), membership)
        return total + term(moments, residuals, first), moments

    total, blocks = lax.scan(visit, total, jnp.arange(0, x.shape[1], width))
    joined = (jnp.moveaxis(part, 0, -2).reshape(*part.shape[1:-1], -1) for part in blocks[1:])
    return ClassMoments(blocks.counts[0], *joined), total


@jax.jit
def class_moments(x: Array, membership: Array) -> ClassMoments:
    return _in_blocks(x, membership, lambda *_: jnp.zeros(()), jnp.zeros(()))[0]


def inverse_root(variance: Array, varies: Array) -> Array:
    return jnp.where(varies, lax.rsqrt(jnp.where(varies, variance, 1)), 0)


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

        def block_gram(moments: ClassMoments, residuals: Array, first: Array) -> Array:
            width = residuals.shape[1]
            z = residuals * (moments.unit_scale if scale is None else lax.dynamic_slice_in_dim(scale, first, width))
            return z @ z.T

        if x.shape[1] >= len(x):
            moments, gram = _in_blocks(x, membership, block_gram, jnp.zeros((len(x), len(x))))
            row_squares = jnp.diag(gram)
        else:
            moments, residuals = _split_by_class(x, membership)
            z = residuals * (moments.unit_scale if scale is None else scale)
            gram, row_squares = z.T @ z, jnp.sum(z**2, axis=1)
        values, vectors = jnp.linalg.eigh(gram)
        rounding = len(values) * jnp.finfo(x.dtype).eps * values[-1]
        values = jnp.where(values > jnp.maximum(least, rounding), values, 0)
        return cls(x, membership, moments, moments.unit_scale if scale is None else scale, row_squares, values, vectors)

    @property
    def is_wide(self) -> bool:
        return self.x.shape[1] >= len(self.x)

    def apply(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """``rows @ function(ZᵀZ)`` within the span of Z, and 0 outside it."""
        kept = self.values > 0
        values = jnp.where(kept, self.values, 1)
        weights = jnp.where(kept, function(values), 0)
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
