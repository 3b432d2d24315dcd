"""Advance several chains together, on all cores, keeping hyperparameter draws and gene totals."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crossde.inference.compilation import available_cores, tuned_jit
from crossde.inference.config import KernelConfig
from crossde.inference.documented.effects import delta_probability
from crossde.inference.parameters import HYPERPARAMETERS, Parameters
from crossde.inference.potential import potential_terms
from crossde.inference.starts import Sites
from crossde.inference.summaries import GeneTotals, Thresholds
from crossde.inference.transition import ChainState, first_state, transition
from crossde.models.statistics import StudyStatistics

BLOCK = 25  # iterations per call of the compiled scan
ACCEPTANCE_PREFIX = "acceptance_"

Draws = dict[str, np.ndarray]  # each (chain, draw, ...)


class Chain(NamedTuple):
    state: ChainState
    totals: GeneTotals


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


@dataclass(frozen=True)
class Driver:
    config: KernelConfig
    data: StudyStatistics
    thresholds: Thresholds
    warmup: int
    thin: int = 1
    gene_chains: tuple[str, ...] = ()  # gene-level sites to hand out with each block

    def start(self, seeds: Sequence[np.uint64], starts: Sequence[Sites]) -> Run:
        totals = GeneTotals.zeros(self.data.n_studies, self.data.n_genes)
        with jax.enable_x64(True):
            begin = _first_state_function(self.config)
            states = [begin(seed, sites, self.warmup, self.data) for seed, sites in zip(seeds, starts, strict=True)]
            return Run(tuple(Chain(jax.device_get(state), totals) for state in states))

    def iterations_for(self, draws: int) -> int:
        return self.warmup + draws * self.thin

    @staticmethod
    def whole_blocks(iterations: int) -> int:
        """Rounded down so that no work is wasted, unless that would leave nothing."""
        return iterations // BLOCK * BLOCK or max(iterations, 1)

    def compile(self, run: Run) -> Callable[..., Any]:
        """JAX remembers the result, for any data of this shape."""
        with jax.enable_x64(True):
            arguments = jax.tree.map(np.asarray, (run.chains[0], self.data, self.thresholds, self.thin, 0))
            shapes, structure = jax.tree.flatten(
                jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments)
            )
            return _compiled_block(self.config, self.gene_chains, structure, tuple(shapes))

    def advance(self, run: Run, until: int) -> Iterator[tuple[Run, Draws]]:
        """Sample up to iteration ``until``. After each block, yields the run and the block's gene-level draws."""
        if run.iteration >= until:
            return
        block = self.compile(run)
        with jax.enable_x64(True):
            constants = jax.tree.map(
                lambda x: jnp.asarray(np.asarray(x)), (self.data, self.thresholds, self.thin, until)
            )

        def advance_chain(chain: Chain) -> tuple[Chain, dict[str, np.ndarray]]:
            with jax.enable_x64(True):  # the setting is per thread
                chain, (kept, record) = jax.device_get(block(chain, *constants))
            return chain, {name: values[kept] for name, values in record.items()}

        with ThreadPoolExecutor(min(len(run.chains), available_cores())) as pool:
            while run.iteration < until:
                chains, records = zip(*pool.map(advance_chain, run.chains), strict=True)
                _require_finite(chains)
                draws = jax.tree.map(lambda *values: np.stack(values), *records)
                of_genes = {name: draws.pop(name) for name in self.gene_chains}
                run = Run(chains, (*run.pieces, draws) if draws["c2"].size else run.pieces)
                yield run, of_genes


def _require_finite(chains: Sequence[Chain]) -> None:
    for index, chain in enumerate(chains):
        if not all(np.isfinite(values).all() for values in jax.tree.leaves(chain)):
            raise SamplingError(
                f"Chain {index + 1} reached a value that is not finite by iteration {chain.state.iteration}."
            )


@lru_cache(maxsize=16)
def _first_state_function(config: KernelConfig) -> Callable[..., ChainState]:
    def begin(seed: Array, sites: Sites, warmup: Array, data: StudyStatistics) -> ChainState:
        return first_state(seed, Parameters.from_sites(sites, data.present), warmup, data, config)

    return jax.jit(begin)


@lru_cache(maxsize=16)
def _compiled_block(
    config: KernelConfig, gene_chains: tuple[str, ...], structure: Any, shapes: tuple
) -> Callable[..., Any]:
    return tuned_jit(block_function(config, gene_chains)).lower(*jax.tree.unflatten(structure, shapes)).compile()


def block_function(config: KernelConfig, gene_chains: tuple[str, ...] = ()) -> Callable[..., Any]:
    """``BLOCK`` iterations of one chain. Those past ``until`` are undone, so that one program serves any length."""

    def block(chain: Chain, data: StudyStatistics, thresholds: Thresholds, thin: Array, until: Array) -> Any:
        def step(chain: Chain, _: None) -> tuple[Chain, tuple[Array, dict[str, Array]]]:
            active = chain.state.iteration < until
            state, acceptance = transition(chain.state, data, config)
            kept = active & (state.iteration > state.warmup) & ((state.iteration - state.warmup) % thin == 0)
            draw = GeneTotals.of_draw(state.parameters, data, thresholds)
            chain = Chain(
                jax.tree.map(lambda new, old: jnp.where(active, new, old), state, chain.state),
                jax.tree.map(lambda total, value: total + jnp.where(kept, value, 0), chain.totals, draw),
            )
            sites = state.parameters.to_sites()
            if "probDelta" in gene_chains:
                sites["probDelta"] = delta_probability(state.parameters, data).T.reshape(sites["delta"].shape)
            record = {name: sites[name] for name in HYPERPARAMETERS + gene_chains}
            record |= {ACCEPTANCE_PREFIX + move: rate for move, rate in acceptance.items()}
            record["potential_terms"] = potential_terms(state.parameters, data, config)
            return chain, (kept, record)

        return lax.scan(step, chain, length=BLOCK)

    return block
