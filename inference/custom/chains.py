"""NUTS in the mode's metric. Warm-up has only the step size to learn, so it is short."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from crossde.inference.compilation import tuned_jit
from crossde.inference.cores import thread_pool
from crossde.inference.custom.density import Density
from crossde.inference.custom.mode import Mode

WARMUP, MAX_DRAWS = 100, 2500
_SCATTER = 1.5  # the chains start further apart than draws would be, so that R-hat can tell


class NutsChains:
    """Chains that can be extended. Their positions are in posterior sds from the mode, so no mass is adapted."""

    def __init__(self, density: Density, mode: Mode, chains: int, warmup: int, generator: np.random.Generator) -> None:
        self.mode, self.warmup = mode, warmup
        begin, step = hmc(lambda z: density.potential(mode.position + mode.root @ z))
        begin = partial(begin, num_warmup=warmup, step_size=0.5, adapt_mass_matrix=False, max_tree_depth=8)

        @jax.jit
        def first_state(start: ParamInfo, key: Array) -> Any:
            return begin(start, rng_key=key, target_accept_prob=0.85)

        self.states = []
        for z in _SCATTER * generator.standard_normal((chains, density.size)):
            potential, gradient = density.with_gradient(mode.position + mode.root @ z)
            key = jax.random.PRNGKey(generator.integers(2**31))
            self.states.append(first_state(ParamInfo(z, potential, gradient @ mode.root), key))
        # The adaptation that ``begin`` made is part of ``step``, so that is compiled after it.
        self.step = tuned_jit(step, density.platform).lower(self.states[0]).compile()
        self.records: list[list[dict[str, np.ndarray]]] = [[] for _ in self.states]

    def extended(self, draws: int, advanced: Callable[[], None]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """So many positions after warm-up, and the sampler's statistics, each as (chain, draw, ...)."""
        is_stopped = threading.Event()

        def run(chain: int) -> None:
            with jax.enable_x64(True):  # the setting is per thread
                while len(self.records[chain]) < self.warmup + draws and not is_stopped.is_set():
                    self.states[chain] = self.step(self.states[chain])
                    self.records[chain].append(_record(self.states[chain]))
                    advanced()

        with thread_pool(len(self.states)) as pool:
            try:
                list(pool.map(run, range(len(self.states))))
            finally:
                is_stopped.set()  # or Ctrl-C would wait for the chains
        kept = [record[self.warmup :] for record in self.records]
        stats = {name: np.array([[draw[name] for draw in chain] for chain in kept]) for name in kept[0][0]}
        return self.mode.position + stats.pop("z") @ self.mode.root.T, stats


def _record(state: Any) -> dict[str, np.ndarray]:
    """By the names that ArviZ knows."""
    record = {
        "z": state.z,
        "potential": state.potential_energy,
        "energy": state.energy,
        "diverging": state.diverging,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }
    return {name: np.array(value) for name, value in record.items()}
