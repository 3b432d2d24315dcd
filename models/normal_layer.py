"""Effects that are normal across studies, seen through normal errors: y ~ N(0, C + diag(se²)), for several C.

Genes with the same errors share one inverse, so they are gathered in blocks. Most genes of arrays or tables fall into a
few; weighted counts give each gene its own. Blocks are on the last axis, where the arithmetic is fastest.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Blocks(NamedTuple):
    genes: Any  # (place in the block, block); spare places and blocks repeat a gene
    places: Any  # (gene,), in the flattened ``genes``

    @classmethod
    def of(cls, se: Any) -> "Blocks":
        count, studies = se.shape
        if isinstance(se, jax.core.Tracer):
            return cls(np.arange(count)[None], np.arange(count))
        _, group, sizes = np.unique(np.nan_to_num(np.asarray(se)), axis=0, return_inverse=True, return_counts=True)
        # An inverse costs about as much as one gene for each study.
        size = min((2**power for power in range(9)), key=lambda size: np.ceil(sizes / size).sum() * (size + studies))
        order, blocks = np.argsort(group, kind="stable"), -(-sizes // size)
        rank = np.arange(count) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        row, column = rank % size, np.repeat(np.cumsum(blocks) - blocks, sizes) + rank // size
        step = 2 ** max(int(blocks.sum()).bit_length() - 4, 0)  # so that shuffled data can use the same program
        width = -(-blocks.sum() // step) * step
        genes, places = np.tile(np.resize(order[row == 0], width), (size, 1)), np.empty(count, int)
        genes[row, column], places[order] = order, row * width + column
        return cls(genes, places)

    def gathered(self, values: Any) -> Any:
        """From (gene, ...) to (..., place, block). NumPy arrays stay so, which spares the compiler their folding."""
        is_traced = isinstance(self.genes, jax.core.Tracer)
        return (jnp.asarray(values) if is_traced else values).T[..., self.genes]

    def by_gene(self, values: Array) -> Array:
        """From (..., place, block) to (..., gene)."""
        flat = values.reshape(*values.shape[:-2], -1)
        return flat.at[..., self.places].get(unique_indices=True, mode="promise_in_bounds")


def marginal_covariance(covariances: Array, se: Array) -> Array:
    """As (kind, study, study, block), from ``se`` as (study, block). An absent study is made a standard normal."""
    present = ~jnp.isnan(se)
    errors = jnp.eye(len(se))[:, :, None] * jnp.where(present, se, 1) ** 2
    return covariances[..., None] * (present[:, None] & present) + errors


@jax.custom_vjp
def inverted(matrices: Array) -> tuple[Array, Array]:
    """The inverses of (kind, study, study, block), and their log determinants, by sweeping out each study in turn."""
    index = jnp.arange(matrices.shape[1])[:, None]

    def swept(study: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrices, log_determinant = state
        is_pivot, pivot = index == study, matrices[:, study, study]
        row = jnp.where(is_pivot, -1, matrices[:, study])
        rest = jnp.where(is_pivot[:, None] | is_pivot, 0, matrices)
        return rest - row[:, :, None] * (row / pivot[:, None])[:, None], log_determinant + jnp.log(pivot)

    matrices, log_determinant = lax.fori_loop(0, len(index), swept, (matrices, jnp.zeros_like(matrices[:, 0, 0])))
    return -matrices, log_determinant


def times(matrices: Array, vectors: Array) -> Array:
    """Of (kind, study, study, block) and ([kind], study, place, block), as (kind, study, place, block)."""
    terms = (matrices[:, :, study, None] * vectors[..., study, None, :, :] for study in range(matrices.shape[2]))
    return sum(terms, jnp.zeros(()))


def _inverted_with_residual(matrices: Array) -> tuple[tuple[Array, Array], Array]:
    inverse, log_determinant = inverted(matrices)
    return (inverse, log_determinant), inverse


def _gradient_of_inverted(inverse: Array, gradients: tuple[Array, Array]) -> tuple[Array]:
    """In closed form, since differentiating the sweeps would cost several times as much."""
    of_inverse, of_determinant = gradients
    halfway = lax.optimization_barrier(times(of_inverse, inverse))  # or it is computed again for each element
    return (of_determinant[:, None, None] * inverse - times(inverse, halfway),)


inverted.defvjp(_inverted_with_residual, _gradient_of_inverted)


def products(effects: Any) -> Any:
    """Of each gene's effects in pairs: from (study, place, block) to (block, study × study, place)."""
    return (effects[:, None] * effects).reshape(-1, *effects.shape[1:]).transpose(2, 0, 1)


@jax.jit
def log_kernel(covariances: Array, se: Array, products: Array) -> Array:
    """Each gene's log density under each kind, but for the powers of 2π, as (kind, place, block)."""
    precision, log_determinant = inverted(marginal_covariance(covariances, se))
    precision = precision.reshape(len(covariances), products.shape[1], -1)
    if products.shape[2] == 1:  # thousands of tiny matrix products are slow
        squares = (precision * products[..., 0].T).sum(axis=1, keepdims=True)
    else:
        squares = jnp.einsum("kfb,bfp->kpb", precision, products, precision="highest")
    return -(log_determinant[:, None] + squares) / 2
