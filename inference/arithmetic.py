"""Elementwise and small-matrix arithmetic with genes on the last axis, in forms that XLA vectorises."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from crossde.inference import random

_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm of positive, finite numbers, else NaN. JAX 0.10's own is a scalar call, 6 times slower."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)  # between √½ and √2
    s = (mantissa - 1) / (mantissa + 1)
    series = jnp.asarray(2 / 19)  # log m = 2 artanh s
    for order in range(17, 0, -2):
        series = series * (s * s) + 2 / order
    return jnp.where((x > 0) & (x < jnp.inf), exponent * math.log(2) + s * series, jnp.nan)


log.defjvps(lambda tangent, _, x: tangent / x)


def inverse_sqrt(x: Array) -> Array:
    """Written so that XLA keeps its vectorised square root; its own rsqrt is 4 times slower on a CPU."""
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
    """(study, gene) to (study, study, gene)."""
    return jnp.eye(len(vector))[:, :, None] * vector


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
    start = (negated, *scaled_row(negated, 0), jnp.zeros(matrices.shape[-1]))
    swept, _, _, log_det = lax.fori_loop(0, size, sweep, start)
    return swept, log_det


def draw_normal(seed: random.Seed, mean: Array, covariance: Array) -> Array:
    """One multivariate normal per gene, each study conditional on those before it."""
    size = len(mean)
    noise = random.normal(seed, mean.shape)

    def column(remaining: Array, study: Array | int) -> Array:
        return remaining[study] * inverse_sqrt(remaining[study, study]) * (jnp.arange(size) >= study)[:, None]

    def draw_study(study: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draw, remaining, factor = carry
        remaining = remaining - outer(factor)
        return draw + factor * noise[study], remaining, column(remaining, study + 1)

    draw, _, factor = lax.fori_loop(0, size - 1, draw_study, (mean, covariance, column(covariance, 0)))
    return draw + factor * noise[-1]
