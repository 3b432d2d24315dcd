"""Correlation matrices, stored by pair in the order 1-2, 1-3, ..., 2-3, and their Barnard prior."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution, constraints, transforms


def to_pairs(matrix: Array) -> Array:
    rows, columns = np.triu_indices(matrix.shape[-1], 1)
    return matrix[..., rows, columns]


def to_matrix(pairs: Array | np.ndarray) -> Array:
    size = round((1 + math.sqrt(1 + 8 * pairs.shape[-1])) / 2)
    rows, columns = np.triu_indices(size, 1)
    position = np.zeros((size, size), int)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return jnp.where(np.eye(size, dtype=bool), 1.0, jnp.asarray(pairs)[..., position])


def normalise(covariance: Array) -> Array:
    sd = jnp.sqrt(jnp.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance / (sd[..., :, None] * sd[..., None, :])


def inverse_and_log_det(factor: Array) -> tuple[Array, Array]:
    """The inverse and log determinant of a matrix, from its lower Cholesky factor."""
    inverse_factor = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    return inverse_factor.T @ inverse_factor, 2 * jnp.sum(jnp.log(jnp.diag(factor)))


def barnard_log_density(inverse: Array, log_det: Array, degrees: float) -> Array:
    """Log density of the correlation matrix of an inverse Wishart draw (Barnard, McCulloch and Meng 2000)."""
    size = len(inverse)
    log_constant = sum(math.lgamma(degrees / 2) - math.lgamma((degrees - i) / 2) for i in range(size))
    log_constant -= size * (size - 1) / 4 * math.log(math.pi)
    return log_constant - (degrees + size + 1) / 2 * log_det - degrees / 2 * jnp.log(jnp.diag(inverse)).sum()


def barnard_draw(key: Array, size: int, degrees: float) -> Array:
    """One correlation matrix, through Bartlett's decomposition of the Wishart."""
    diagonal_key, lower_key = jax.random.split(key)
    diagonal = jnp.sqrt(jax.random.chisquare(diagonal_key, degrees - np.arange(size)))
    factor = jnp.diag(diagonal) + jnp.tril(jax.random.normal(lower_key, (size, size)), -1)
    return normalise(inverse_and_log_det(factor)[0])


def factor_from_unconstrained(x: Array) -> tuple[Array, Array]:
    """The Cholesky factor whose partial correlations are tanh(x), and log |d pairs / dx|."""
    size = to_matrix(x).shape[-1]
    below = np.tri(size, k=-1)
    log_sech = math.log(2) - jnp.logaddexp(x, -x)
    # Each entry takes its share of the row's length that the entries before it have left.
    log_length_left = (to_matrix(log_sech) * below) @ below.T
    factor = (to_matrix(jnp.tanh(x)) * np.tri(size)) * jnp.exp(log_length_left)
    return factor, jnp.sum((size - np.triu_indices(size, 1)[0]) * log_sech, axis=-1)


def unconstrained_from_matrix(correlation: Array) -> Array:
    factor = jnp.linalg.cholesky(correlation)
    length_after = jnp.sqrt(factor**2 @ np.tri(factor.shape[-1], k=-1))
    return jnp.arcsinh(to_pairs(factor.mT) / to_pairs(length_after.mT))


class _CorrelationPairs(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, pairs: Array) -> Array:
        return jnp.linalg.eigvalsh(to_matrix(pairs))[..., 0] > 0

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.zeros_like(prototype)


class _PairsTransform(transforms.ParameterFreeTransform):
    domain = constraints.real_vector
    codomain = _CorrelationPairs()

    def __call__(self, x: Array) -> Array:
        factor, _ = factor_from_unconstrained(x)
        return to_pairs(factor @ factor.mT)

    def _inverse(self, pairs: Array) -> Array:
        return unconstrained_from_matrix(to_matrix(pairs))

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return factor_from_unconstrained(x)[1]


transforms.biject_to.register(_CorrelationPairs, lambda _: _PairsTransform())


class BarnardCorrelation(Distribution):
    """The pairs of a ``size`` × ``size`` correlation matrix from an inverse Wishart with identity scale."""

    support = _CorrelationPairs()
    pytree_aux_fields = ("size", "degrees")

    def __init__(self, size: int, degrees: float) -> None:
        self.size, self.degrees = size, degrees
        super().__init__(event_shape=(size * (size - 1) // 2,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, math.prod(sample_shape))
        matrices = jax.vmap(lambda one: barnard_draw(one, self.size, self.degrees))(keys)
        return to_pairs(matrices).reshape(*sample_shape, *self.event_shape)

    def log_prob(self, value: Array) -> Array:
        def of_one(pairs: Array) -> Array:
            factor = jnp.linalg.cholesky(to_matrix(pairs))
            return barnard_log_density(*inverse_and_log_det(factor), self.degrees)

        return jnp.nan_to_num(jnp.vectorize(of_one, signature="(n)->()")(value), nan=-jnp.inf)
