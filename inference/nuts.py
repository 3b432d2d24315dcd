"""NUTS for models with few parameters. The data are arguments, so one compiled program serves every data set."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn, potential_energy

from crossde.inference.compilation import tuned_jit
from crossde.inference.cores import thread_pool
from crossde.inference.diagnostics import MAX_DIVERGENT_SHARE, Diagnosis, diagnose

CHAINS = 4
BLOCK = 250
CHECKS = (500, 1000, 2000, 4000, 8000)  # draws per chain


class Target(NamedTuple):
    model: Callable[..., None]
    sites: Callable[..., dict[str, Array]]  # from a flat position and the data to the unconstrained sites
    judged: tuple[str, ...]  # the scalars that must converge
    also_kept: tuple[str, ...] = ()
    warmup: int = 500

    def potential(self, position: Array, data: tuple[Any, ...]) -> Array:
        return potential_energy(self.model, data, {}, self.sites(position, *data))


class NutsRun(NamedTuple):
    draws: dict[str, np.ndarray]  # each (chain, draw, ...), "diverging" included
    diagnoses: dict[str, Diagnosis]

    @property
    def converged(self) -> bool:
        mixed = all(diagnosis.status == "converged" for diagnosis in self.diagnoses.values())
        return mixed and bool(self.draws["diverging"].mean() <= MAX_DIVERGENT_SHARE)

    @property
    def shortfall(self) -> str:
        unconverged = [
            f"{name} has R-hat {one.r_hat:.3f} and ESS {min(one.ess_bulk, one.ess_tail):,.0f}"
            for name, one in self.diagnoses.items()
            if one.status != "converged"
        ]
        return "; ".join([*unconverged, f"{self.draws['diverging'].mean():.1%} of the draws diverged"])


def _kernel(target: Target, data: tuple[Any, ...]) -> NUTS:
    potential = partial(target.potential, data=data)
    return NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=0.9, max_tree_depth=9)


def first_state(target: Target, key: Array, position: Array, data: tuple[Any, ...]) -> Any:
    return _kernel(target, data).init(key, target.warmup, position, (), {})


def advance(target: Target, state: Any, data: tuple[Any, ...]) -> tuple[Any, dict[str, Array]]:
    kernel = _kernel(target, data)
    kernel.init(state.rng_key, target.warmup, state.z, (), {})  # NumPyro builds its step function here

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def constrain(position: Array) -> dict[str, Array]:
        sites = constrain_fn(target.model, data, {}, target.sites(position, *data), return_deterministic=True)
        return {name: sites[name] for name in target.judged + target.also_kept}

    state, (positions, diverging) = lax.scan(step, state, length=BLOCK)
    return state, jax.vmap(constrain)(positions) | {"diverging": diverging}


@cache
def _jitted(target: Target) -> tuple[Any, Any]:
    return jax.jit(partial(first_state, target)), tuned_jit(partial(advance, target))


def sample(
    target: Target, data: tuple[Any, ...], starts: Sequence[np.ndarray], generator: np.random.Generator
) -> NutsRun:
    """A chain from each start, until they converge or reach the cap."""
    with jax.enable_x64(True):
        begin, step = _jitted(target)
        keys = jax.random.split(jax.random.PRNGKey(generator.integers(2**31)), len(starts))
        states = [begin(key, start, data) for key, start in zip(keys, starts, strict=True)]
        block = step.lower(states[0], data).compile()
    blocks: list[list[dict[str, np.ndarray]]] = [[] for _ in starts]

    def extend(chain: int, draws: int) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):  # the setting is per thread
            while len(blocks[chain]) * BLOCK < target.warmup + draws:
                states[chain], drawn = block(states[chain], data)
                blocks[chain].append(jax.device_get(drawn))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[target.warmup :], *blocks[chain])

    with thread_pool(len(starts)) as pool:
        for length in CHECKS:
            chains = pool.map(partial(extend, draws=length), range(len(starts)))
            draws = jax.tree.map(lambda *each: np.stack(each), *chains)
            run = NutsRun(draws, {name: diagnose(draws[name]) for name in target.judged})
            if run.converged:
                break
    return run
