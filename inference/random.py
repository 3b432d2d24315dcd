"""Random numbers for the kernel, from SplitMix64 (Steele, Lea and Flood 2014).

The generator is a pure hash of a seed and a counter. XLA fuses it into the arithmetic that uses it,
where each call of JAX's Threefry is a loop of its own: ten times slower, and slow to compile.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Seed = Array  # a uint64 scalar; like a JAX key, it is used once, to draw or to split


def seed_from_key(key: Array) -> Seed:
    return jax.random.bits(key, dtype=jnp.uint64)


def key_from_seed(seed: Seed) -> Array:
    """A JAX key, for the few draws that need ``jax.random``."""
    return jax.random.wrap_key_data(lax.bitcast_convert_type(seed, jnp.uint32), impl="threefry2x32")


def fold_in(seed: Seed, index: Array | int) -> Seed:
    """Output number ``index`` of the generator that starts at ``seed``."""
    z = seed + (jnp.asarray(index, jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def split(seed: Seed, count: int = 2) -> Array:
    return fold_in(seed, jnp.arange(count))


def _bits(seed: Seed, shape: tuple[int, ...]) -> Array:
    """Random bits, counted without a reshape so that a device computes only its own genes' numbers."""
    index = jnp.zeros(shape, jnp.uint64)
    for axis, size in enumerate(shape):
        index = index * size + lax.broadcasted_iota(jnp.uint64, shape, axis)
    return fold_in(seed, index)


def uniform_like(seed: Seed, genes: Array) -> Array:
    """Uniform draws on (0, 1) in the shape and precision of ``genes``, never at either end."""
    if genes.dtype == jnp.float64:
        return uniform(seed, genes.shape)
    return ((_bits(seed, genes.shape) >> 40).astype(jnp.int32) | 1).astype(jnp.float32) * 2.0**-24


def uniform(seed: Seed, shape: tuple[int, ...] = ()) -> Array:
    """Uniform on (0, 1), never at either end."""
    bits = _bits(seed, shape)
    one_to_two = lax.bitcast_convert_type((bits >> 12) | np.uint64(0x3FF0000000000000), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def normal(seed: Seed, shape: tuple[int, ...] = ()) -> Array:
    """Standard normal, with 24 random bits and so within ±5.4: the double-precision quantile is not vectorised."""
    bits = _bits(seed, shape)
    odd = (bits >> 39).astype(jnp.int32) | 1
    return math.sqrt(2) * lax.erf_inv((odd - 2**24).astype(jnp.float32) * 2.0**-24).astype(jnp.float64)
