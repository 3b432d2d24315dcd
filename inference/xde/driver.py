"""Advance several chains together, on all cores or devices, keeping hyperparameter draws and gene totals.

The compiled program is a block of iterations, for one chain or a batch, on one device or across several.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from crossde.inference.compilation import Placement, Program, ProgramStore
from crossde.inference.xde.config import ACCEPTANCE_PREFIX, HYPERPARAMETERS, KernelConfig, padded_sites
from crossde.inference.xde.documented.iteration import delta_probability
from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, standard_deviation
from crossde.inference.xde.kernel import ChainState, first_state, potential_terms, transition
from crossde.inference.xde.parameters import Parameters, Sites
from crossde.inference.xde.summaries import ConditionalTotals, GeneTotals, stride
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


Draws = dict[str, np.ndarray]  # each (chain, draw, ...)


class SamplingError(ArithmeticError):
    """A chain left the finite numbers."""


@dataclass(frozen=True)
class Run:
    """Everything needed to summarise the chains, or to go on exactly where they are."""

    chains: tuple[Chain, ...]
    pieces: tuple[Draws, ...] = ()  # of the hyperparameters and sample statistics

    @property
    def iteration(self) -> int:
        return int(self.chains[0].state.iteration)

    @property
    def n_draws(self) -> int:
        return sum(piece["c2"].shape[1] for piece in self.pieces)

    @cached_property
    def draws(self) -> Draws:
        return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *self.pieces) if self.pieces else {}

    def compacted(self) -> "Run":
        return replace(self, pieces=(self.draws,)) if self.pieces else self

    @property
    def gene_means(self) -> GeneTotals:
        """The posterior means within each chain, with a leading axis of chains."""
        return jax.tree.map(lambda *totals: np.stack(totals) / self.n_draws, *(c.totals for c in self.chains))

    def summary(self, genes: int) -> GeneSummary:
        """The posterior summary of the first ``genes`` genes. Any others are padding."""
        mean = GeneTotals._make(by_chain.mean(axis=0)[..., :genes] for by_chain in self.gene_means)
        totals = self.conditional_totals
        given = ConditionalTotals._make((total / totals.states)[:genes] for total in totals)
        return GeneSummary(
            effect=mean.effect,
            effect_sd=standard_deviation(mean.effect, mean.effect_squared),
            not_up=given.not_up,
            not_down=given.not_down,
            de=mean.de,
            concordant=mean.concordant,
            discordant=mean.discordant,
            diff=mean.diff,
            diff_sd=standard_deviation(mean.diff, mean.diff_squared),
            bes=mean.bes,
            de_in_study=mean.de_in_study,
        )

    @property
    def conditional_totals(self) -> ConditionalTotals:
        """The conditional totals, summed over all chains."""
        return jax.tree.map(lambda *totals: np.sum(totals, axis=0), *(chain.conditional for chain in self.chains))


@dataclass(frozen=True)
class Driver:
    config: KernelConfig
    data: Statistics
    thresholds: Thresholds
    warmup: int
    thin: int = 1
    gene_chains: tuple[str, ...] = ()  # gene-level sites to hand out with each block
    placement: Placement = field(default_factory=Placement.on)
    store: ProgramStore | None = None

    def start(self, seeds: Sequence[np.uint64], starts: Sequence[Sites]) -> Run:
        totals = GeneTotals.zeros(self.data.n_studies, self.data.n_genes), ConditionalTotals.zeros(self.data.n_genes)
        with jax.enable_x64(True):
            starts = [padded_sites(sites, self.data.n_genes) for sites in starts]
            states = [_begin(*start, self.warmup, self.data, self.config) for start in zip(seeds, starts, strict=True)]
            return Run(tuple(Chain(jax.device_get(state), *totals) for state in states))

    def iterations_for(self, draws: int) -> int:
        return self.warmup + draws * self.thin

    @staticmethod
    def whole_blocks(iterations: int) -> int:
        """The iterations rounded down to whole blocks, which saves calls, unless that would leave none."""
        return iterations // BLOCK * BLOCK or max(iterations, 1)

    def compile(self, run: Run) -> list[Program]:
        with jax.enable_x64(True):
            return [program.compile() for program in self.trace(run)]

    def trace(self, run: Run) -> list[Program]:
        """A program for each group of chains. They are remembered, for any data of this shape."""
        programs = []
        with jax.enable_x64(True):
            for place, members in self.placement.groups(len(run.chains)):
                arguments = (_together([run.chains[index] for index in members]), *self._constants(0))
                shapes, structure = jax.tree.flatten(
                    jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
                )
                kernel = (self.config, self.gene_chains, self.placement.mesh, len(members) > 1)
                programs.append(_traced_block(*kernel, place, structure, tuple(shapes), self.store))
        return programs

    def _constants(self, until: int) -> tuple[Any, ...]:
        return jax.tree.map(np.asarray, (self.data, self.thresholds, self.thin, until))

    def advance(self, run: Run, until: int) -> Iterator[tuple[Run, Draws]]:
        """Sample up to iteration ``until``. After each block, yields the run and the block's gene-level draws."""
        if run.iteration >= until:
            return
        groups = self.placement.groups(len(run.chains))
        with jax.enable_x64(True):
            constants = {place: _put(self._constants(until), place) for place in {place for place, _ in groups}}

        def advance_group(program: Program, group: tuple[Sharding, list[int]]) -> list[Any]:
            place, members = group
            with jax.enable_x64(True):  # the setting is per thread
                chains = _put(_together([run.chains[index] for index in members]), place)
                leaves, records = jax.device_get(program(chains, *constants[place]))
                return _apart((jax.tree.unflatten(jax.tree.structure(chains), leaves), records), len(members))

        programs = self.compile(run)
        with ThreadPoolExecutor(min(len(groups), self.placement.workers)) as pool:
            while run.iteration < until:
                results = [result for group in pool.map(advance_group, programs, groups) for result in group]
                chains = tuple(chain for chain, _ in results)
                _require_finite(chains)
                records = [{name: values[kept] for name, values in record.items()} for _, (kept, record) in results]
                draws = jax.tree.map(lambda *values: np.stack(values), *records)
                of_genes = {name: draws.pop(name) for name in self.gene_chains}
                run = Run(chains, (*run.pieces, draws) if draws["c2"].size else run.pieces)
                yield run, of_genes

    def finish(self, run: Run, until: int) -> Run:
        """The run at iteration ``until``, without the draws that ``advance`` yields on the way."""
        for advanced, _ in self.advance(run, until):
            run = advanced
        return run


def _together(chains: list[Chain]) -> Chain:
    return jax.tree.map(np.asarray, chains[0]) if len(chains) == 1 else jax.tree.map(lambda *x: np.stack(x), *chains)


def _apart(result: Any, count: int) -> list[Any]:
    return [result] if count == 1 else [jax.tree.map(itemgetter(index), result) for index in range(count)]


def _put(arrays: Any, place: Sharding) -> Any:
    if place.is_fully_addressable:
        return jax.device_put(arrays, place)
    # Every process has the whole array already, so nothing needs sending.
    return jax.tree.map(lambda x: jax.make_array_from_callback(x.shape, place, x.__getitem__), arrays)


def _require_finite(chains: Sequence[Chain]) -> None:
    for index, chain in enumerate(chains):
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(chain)):
            raise SamplingError(
                f"Chain {index + 1} reached a value that is not finite by iteration {chain.state.iteration}."
            )


@partial(jax.jit, static_argnames="config")
def _begin(seed: Array, sites: Sites, warmup: int, data: Statistics, config: KernelConfig) -> ChainState:
    return first_state(seed, Parameters.from_sites(sites, data), warmup, data, config)


@lru_cache(maxsize=16)
def _traced_block(
    config: KernelConfig,
    gene_chains: tuple[str, ...],
    mesh: Mesh | None,
    is_batch: bool,
    place: Sharding,
    structure: Any,
    shapes: tuple,
    store: ProgramStore | None,
) -> Program:
    """It returns the leaves of the chain, and the records."""
    block = block_function(config, gene_chains, mesh)
    block = batched(block) if is_batch else block

    def with_flat_chain(*arguments: Any) -> tuple[list[Array], Any]:
        chain, records = block(*arguments)
        return jax.tree.leaves(chain), records

    arguments = jax.tree.unflatten(structure, shapes)
    return Program(with_flat_chain, f"block {config} {gene_chains} {is_batch}", arguments, place, store)
