"""Advance several chains together, on all cores or devices, keeping hyperparameter draws and gene totals."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, Sharding

from crossde.inference.compilation import Program, ProgramStore
from crossde.inference.placement import Placement
from crossde.inference.xde.block import BLOCK, Chain, batched, block_function
from crossde.inference.xde.conditional_summaries import ConditionalTotals
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.dummy_genes import padded_sites
from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, standard_deviation
from crossde.inference.xde.parameters import Parameters
from crossde.inference.xde.starts import Sites
from crossde.inference.xde.summaries import GeneTotals
from crossde.inference.xde.transition import ChainState, first_state
from crossde.models.statistics import Statistics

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
            begin = _first_state_function(self.config)
            starts = [padded_sites(sites, self.data.n_genes) for sites in starts]
            states = [begin(seed, sites, self.warmup, self.data) for seed, sites in zip(seeds, starts, strict=True)]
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


@lru_cache(maxsize=16)
def _first_state_function(config: KernelConfig) -> Callable[..., ChainState]:
    def begin(seed: Array, sites: Sites, warmup: Array, data: Statistics) -> ChainState:
        return first_state(seed, Parameters.from_sites(sites, data), warmup, data, config)

    return jax.jit(begin)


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
