"""Elementwise and small-matrix arithmetic with genes on the last axis, in forms that XLA vectorises."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from crossde.inference import random

# Per precision: the integer of that width, the bits of the mantissa and of √½, and the length of the series.
_LOG_CONSTANTS = {"float64": (jnp.int64, 52, 0x3FE6A09E667F3BCD, 19), "float32": (jnp.int32, 23, 0x3F3504F3, 9)}


def like(genes: Array, value: Array | float) -> Array:
    """A hyperparameter in the precision of the genes' arrays. Until it meets those, it is always double."""
    return jnp.asarray(value, genes.dtype)


def over_genes(values: Array) -> Array:
    """A sum over the last axis, in double precision whatever that of its terms."""
    return jnp.sum(values, axis=-1, dtype=jnp.float64)


def products_over_genes(left: Array, right: Array) -> Array:
    """Σ_g left[i, g] · right[j, g], in double precision. In single, a GPU would keep three digits of each term."""
    return left.astype(jnp.float64) @ right.astype(jnp.float64).T


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive, finite numbers, else NaN. JAX 0.10's own is a scalar call, 6 times slower."""
    integer, width, sqrt_half, last_order = _LOG_CONSTANTS[x.dtype.name]
    bits = lax.bitcast_convert_type(x, integer)
    exponent = (bits - sqrt_half) >> width
    mantissa = lax.bitcast_convert_type(bits - (exponent << width), x.dtype)  # between √½ and √2
    s = (mantissa - 1) / (mantissa + 1)
    series = like(x, 2 / last_order)  # log m = 2 artanh s
    for order in range(last_order - 2, 0, -2):
        series = series * (s * s) + 2 / order
    return jnp.where((x > 0) & (x < jnp.inf), like(x, exponent) * math.log(2) + s * series, jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def inverse_sqrt(x: Array) -> Array:
    """1/√x, written so that XLA keeps its vectorised square root; its own rsqrt is 4 times slower on a CPU."""
    return jnp.sqrt(1 / x)


def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + log(1 + jnp.exp(-jnp.abs(x)))


def inner(left: Array, right: Array) -> Array:
    """Σ_p left[p] · right[p]; with a symmetric (study, study, gene) on the left, a matrix product per gene."""
    total = left[0] * right[0]
    for study in range(1, len(left)):
        total = total + left[study] * right[study]
    return total


def outer(vector: Array) -> Array:
    return vector[:, None] * vector[None]


def diagonal(vector: Array) -> Array:
    """The diagonal (study, study, gene) matrices of a (study, gene) array."""
    return jnp.eye(len(vector), dtype=vector.dtype)[:, :, None] * vector


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverse and log determinant of each positive definite (study, study, gene) matrix, by the sweep operator.

    The loop is over studies and stays rolled, so compile time does not grow with their number.
    """
    size = len(matrices)

    def scaled_row(swept: Array, study: Array | int) -> tuple[Array, Array]:
        pivot = -swept[study, study]
        return jnp.where(jnp.arange(size)[:, None] == study, 1.0, swept[study]) * inverse_sqrt(pivot), pivot

    # The row travels in the carry. Inside the body, XLA would recompute it for every element.
    def sweep(study: Array, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        swept, row, pivot, log_det = carry
        swept = swept * outer(jnp.arange(size) != study)[:, :, None] + outer(row)
        return swept, *scaled_row(swept, (study + 1) % size), log_det + log(pivot)

    negated = lax.optimization_barrier(-matrices)  # sweeping −A gives +A⁻¹
    start = (negated, *scaled_row(negated, 0), jnp.zeros(matrices.shape[-1], matrices.dtype))
    swept, _, _, log_det = lax.fori_loop(0, size, sweep, start)
    return swept, log_det


def draw_normal(seed: random.Seed, mean: Array, covariance: Array) -> Array:
    """One multivariate normal per gene, each study conditional on those before it."""
    size = len(mean)
    noise = lax.optimization_barrier(like(mean, random.normal(seed, mean.shape)))

    def column(remaining: Array, study: Array | int) -> Array:
        return remaining[study] * inverse_sqrt(remaining[study, study]) * (jnp.arange(size) >= study)[:, None]

    def draw_study(study: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draw, remaining, factor = carry
        remaining = remaining - outer(factor)
        return draw + factor * noise[study], remaining, column(remaining, study + 1)

    draw, _, factor = lax.fori_loop(0, size - 1, draw_study, (mean, covariance, column(covariance, 0)))
    return draw + factor * noise[-1]
