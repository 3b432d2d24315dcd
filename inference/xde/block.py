"""The program that is compiled: a block of iterations, for one chain or a batch, on one device or across several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from crossde.inference.xde.conditional_summaries import ConditionalTotals, stride
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.documented.effects import delta_probability
from crossde.inference.xde.gene_summary import Thresholds
from crossde.inference.xde.names import ACCEPTANCE_PREFIX, HYPERPARAMETERS
from crossde.inference.xde.parameters import Parameters
from crossde.inference.xde.potential import potential_terms
from crossde.inference.xde.summaries import GeneTotals
from crossde.inference.xde.transition import ChainState, transition
from crossde.models.statistics import Statistics

BLOCK = 25  # iterations per call


class Chain(NamedTuple):
    state: ChainState
    totals: GeneTotals
    conditional: ConditionalTotals

    def map_parameters(self, change: Callable[[Array], Array]) -> "Chain":
        return self._replace(state=self.state._replace(parameters=self.state.parameters.map_genes(change)))


def block_function(
    config: KernelConfig, gene_chains: tuple[str, ...] = (), mesh: Mesh | None = None
) -> Callable[..., Any]:
    """``BLOCK`` iterations of one chain, or fewer if it reaches ``until``, so that one program serves any length.

    With a ``mesh``, each device holds a share of the genes, and XLA turns the sums over genes into exchanges.
    """

    def shared_out(array: Array) -> Array:
        if mesh is None:
            return array
        return lax.with_sharding_constraint(
            array, NamedSharding(mesh, PartitionSpec(*[None] * (array.ndim - 1), "gene"))
        )

    def working(array: Array) -> Array:
        is_rounded = config.precision == "single" and array.dtype == jnp.float64
        return shared_out(array.astype(jnp.float32) if is_rounded else array)

    def placed(chain: Chain) -> Chain:
        totals, conditional = jax.tree.map(shared_out, (chain.totals, chain.conditional))
        return chain.map_parameters(working)._replace(totals=totals, conditional=conditional)

    def block(chain: Chain, data: Statistics, thresholds: Thresholds, thin: Array, until: Array) -> Any:
        data = jax.tree.map(working, data)

        def with_state(totals: ConditionalTotals, parameters: Parameters) -> ConditionalTotals:
            of_state = ConditionalTotals.of_state(parameters, data, thresholds.min_effect, config)
            return jax.tree.map(jnp.add, totals, of_state)

        @partial(jax.jit, inline=True)  # so that it is traced once, for its shapes and for the loop
        def step(chain: Chain) -> tuple[Chain, tuple[Array, dict[str, Array]]]:
            state, acceptance = transition(chain.state, data, config)
            kept = (state.iteration > state.warmup) & ((state.iteration - state.warmup) % thin == 0)
            draws_before = (state.iteration - state.warmup) // thin - 1
            draw = GeneTotals.of_draw(state.parameters, data, thresholds)
            chain = Chain(
                state,
                jax.tree.map(lambda total, value: total + jnp.where(kept, value, 0), chain.totals, draw),
                lax.cond(
                    kept & (draws_before % stride(config) == 0),
                    with_state,
                    lambda totals, _: totals,
                    chain.conditional,
                    state.parameters,
                ),
            )
            sites = state.parameters.to_sites()
            if "probDelta" in gene_chains:
                sites["probDelta"] = delta_probability(state.parameters, data).T.reshape(sites["delta"].shape)
            record = {name: sites[name] for name in HYPERPARAMETERS + gene_chains}
            record |= {ACCEPTANCE_PREFIX + move: rate for move, rate in acceptance.items()}
            record["potential_terms"] = potential_terms(state.parameters, data, config)
            return placed(chain), (kept, record)

        def recorded_step(index: Array, carry: tuple[Chain, Any]) -> tuple[Chain, Any]:
            chain, record = step(carry[0])
            return chain, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], record)

        chain = placed(chain)
        records = jax.tree.map(lambda row: jnp.zeros((BLOCK, *row.shape), row.dtype), step.eval_shape(chain)[1])
        length = jnp.minimum(until - chain.state.iteration, BLOCK)
        chain, records = lax.fori_loop(0, length, recorded_step, (chain, records))
        return chain.map_parameters(lambda x: x.astype(float) if x.dtype == jnp.float32 else x), records

    return block


def batched(block: Callable[..., Any]) -> Callable[..., Any]:
    """The block for chains stacked on a first axis. They share one clock, or both sides of every branch would run."""

    def run(chains: Chain, *constants: Any) -> Any:
        clock = {"iteration": chains.state.iteration[0], "warmup": chains.state.warmup[0]}
        return jax.vmap(lambda chain: block(chain._replace(state=chain.state._replace(**clock)), *constants))(chains)

    return run
