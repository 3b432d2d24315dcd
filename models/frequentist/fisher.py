"""Fisher's discriminants: the directions with the largest ratio of between to within sums of squares."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from crossde.models.frequentist.scatter import ClassMoments, Spectrum, class_moments, inverse_root

LEAST_SINGULAR_VALUE = 1e-4  # as in MASS, on features of unit within-class variance


class Discriminants(NamedTuple):
    moments: ClassMoments
    loadings: Array  # (direction, feature), best first; scores have unit within-class variance
    eigenvalues: Array  # of W⁻¹B, and 0 where there is no such direction
    rank: Array  # of W


@partial(jax.jit, static_argnames="diagonal")
def discriminants(x: Array, membership: Array, diagonal: bool) -> Discriminants:
    """Fisher's discriminant directions.

    A singular W is inverted within its span. ``diagonal`` keeps only the diagonal of W.
    """
    spectrum = None if diagonal else Spectrum.of(x, membership, least=LEAST_SINGULAR_VALUE**2)
    moments = class_moments(x, membership) if spectrum is None else spectrum.moments
    counts, samples, scale = moments.counts, moments.counts.sum(), moments.unit_scale
    # B = offsetsᵀ offsets, so the eigenproblem has only as many dimensions as there are classes.
    offsets = jnp.sqrt(counts)[:, None] * (moments.means - counts @ moments.means / samples) * scale
    if spectrum is None:
        solved, rank = offsets, moments.varies.sum()
    else:
        solved, rank = spectrum.apply(jnp.reciprocal, offsets), jnp.sum(spectrum.values > 0)
    values, vectors = jnp.linalg.eigh(solved @ offsets.T)
    values, vectors = values[:0:-1], vectors[:, :0:-1]
    kept = values > LEAST_SINGULAR_VALUE**2 * jnp.maximum(values[0], 1e-12)
    # Signs are arbitrary. Here the class farthest out on a direction is on its positive side.
    centroids = vectors / jnp.sqrt(counts)[:, None]
    farthest = jnp.argmax(jnp.abs(centroids) >= (1 - 1e-9) * jnp.abs(centroids).max(axis=0), axis=0)
    signs = jnp.sign(centroids[farthest, jnp.arange(len(values))])
    lengths = signs * inverse_root(values, kept) * jnp.sqrt(samples - len(counts))
    return Discriminants(moments, (vectors * lengths).T @ solved * scale, values * kept, rank)
