"""What every discriminant analysis starts from: class means, and the scatter about them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_ROUNDING = 1e-12


class ClassMoments(NamedTuple):
    counts: Array  # (class,)
    means: Array  # (class, feature)
    within: Array  # (feature,), the diagonal of the lecture's W; 0 where it is mere rounding
    between: Array  # (feature,), the diagonal of B; likewise

    @property
    def varies(self) -> Array:
        """A feature without spread inside the classes cannot be scaled, and gets weight 0."""
        return self.within > 0


def split_by_class(x: Array, membership: Array) -> tuple[ClassMoments, Array]:
    """The moments, and each sample less its class mean. ``membership`` is (sample, class)."""
    counts = membership.sum(axis=0)
    means = membership.T @ x / counts[:, None]
    residuals = x - membership @ means
    within = jnp.sum(residuals**2, axis=0)
    between = counts @ (means - counts @ means / counts.sum()) ** 2
    noise = _ROUNDING**2 * (counts @ means**2)
    return ClassMoments(counts, means, within * (within > noise), between * (between > noise)), residuals


@jax.jit
def class_moments(x: Array, membership: Array) -> ClassMoments:
    return split_by_class(x, membership)[0]


def inverse_root(variance: Array, varies: Array) -> Array:
    return jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, variance, 1)), 0)


class Spectrum(NamedTuple):
    """The eigenvalues of ZᵀZ, from the smaller of ZᵀZ and ZZᵀ."""

    z: Array  # (sample, feature)
    values: Array  # 0 outside the rank
    vectors: Array

    @classmethod
    def of(cls, z: Array, least: float = 0.0) -> "Spectrum":
        values, vectors = jnp.linalg.eigh(z @ z.T if z.shape[1] >= z.shape[0] else z.T @ z)
        rounding = len(values) * jnp.finfo(z.dtype).eps * values[-1]
        return cls(z, jnp.where(values > jnp.maximum(least, rounding), values, 0), vectors)

    @property
    def is_wide(self) -> bool:
        return self.z.shape[1] >= self.z.shape[0]

    def apply(self, function: Callable[[Array], Array], rows: Array) -> Array:
        """``rows @ function(ZᵀZ)`` within the span of Z, and 0 outside it."""
        kept = self.values > 0
        values = jnp.where(kept, self.values, 1)
        weights = jnp.where(kept, function(values), 0)
        if not self.is_wide:
            return (rows @ self.vectors * weights) @ self.vectors.T
        return ((rows @ self.z.T @ self.vectors * (weights / values)) @ self.vectors.T) @ self.z

    def axes(self) -> Array:
        """The unit eigenvectors of ZᵀZ in rows, and zeros outside the rank."""
        kept = self.values > 0
        return (self.vectors * inverse_root(self.values, kept)).T @ self.z if self.is_wide else (self.vectors * kept).T
