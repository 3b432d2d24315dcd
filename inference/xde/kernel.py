"""The kernel behind NumPyro's ``MCMCKernel`` interface."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from crossde.inference import random
from crossde.inference.xde.config import KernelConfig, Tuning, Updates
from crossde.inference.xde.parameters import PARAMETERS, Parameters
from crossde.inference.xde.potential import potential_terms
from crossde.inference.xde.starts import empirical_start
from crossde.inference.xde.transition import ChainState, first_state, transition
from crossde.models.priors import Priors
from crossde.models.statistics import StudyStatistics
from crossde.models.xde import xde

_START_POOL = 32


class KernelState(NamedTuple):
    z: dict[str, Array]  # the sites of the full model
    potential_energy: Array
    acceptance: dict[str, Array]
    chain: ChainState


class XDEKernel(MCMCKernel):
    """The hand-written kernel, for ``MCMC(XDEKernel(), ...).run(key, statistics)`` with 64-bit JAX.

    NumPyro keeps every site of every draw. For thousands of genes, ``crossde.fit`` needs far less memory.
    """

    def __init__(
        self,
        model: str = "shared",
        moves: str = "fast",
        priors: Priors | None = None,
        tuning: Tuning | None = None,
        updates: Updates | None = None,
    ) -> None:
        self._config = KernelConfig(model, moves, priors or Priors(), tuning or Tuning(), updates or Updates())

    @property
    def model(self) -> Callable[..., None]:
        return partial(xde, model=self._config.model, priors=self._config.priors)

    @property
    def sample_field(self) -> str:
        return "z"

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> KernelState:
        """``init_params`` gives any of the model's sites; the others start from dispersed empirical values."""
        if not jax.config.read("jax_enable_x64"):
            raise ValueError("XDEKernel needs 64-bit JAX: run it inside `with jax.enable_x64(True):`.")
        given = dict(init_params or {})
        if unknown := sorted(set(given) - set(PARAMETERS)):
            raise ValueError(f"init_params has {unknown}, but the sites are {PARAMETERS}.")
        data, config = _statistics(model_args, model_kwargs), self._config
        # Starts are computed in NumPy, but under pmap the key is traced. So the key picks from a pool.
        pool = [empirical_start(np.random.default_rng(index), data, config) for index in range(_START_POOL)]
        starts = jax.tree.map(lambda *values: np.stack(values), *pool)

        def start(key: Array, given: dict[str, Array], starts: dict[str, Array]) -> KernelState:
            start_seed, chain_seed = random.split(random.seed_from_key(key))
            sites = {name: values[(start_seed % _START_POOL).astype(int)] for name, values in starts.items()}
            parameters = Parameters.from_sites(sites | given, data.present)
            chain = first_state(chain_seed, parameters, num_warmup, data, config)
            _, acceptance = jax.eval_shape(lambda chain: transition(chain, _as_jax(data), config), chain)
            return self._state(chain, jax.tree.map(lambda _: jnp.zeros(()), acceptance), data)

        batched = jax.random.key_data(rng_key).ndim == 2
        return jax.jit(jax.vmap(start, in_axes=(0, 0, None)) if batched else start)(rng_key, given, starts)

    def sample(self, state: KernelState, model_args: tuple = (), model_kwargs: dict | None = None) -> KernelState:
        data = _as_jax(_statistics(model_args, model_kwargs))

        def step(chain: ChainState) -> KernelState:
            return self._state(*transition(chain, data, self._config), data)

        return jax.vmap(step)(state.chain) if jnp.ndim(state.chain.iteration) else step(state.chain)

    def _state(self, chain: ChainState, acceptance: dict[str, Array], data: StudyStatistics) -> KernelState:
        potential = potential_terms(chain.parameters, data, self._config).sum()
        return KernelState(chain.parameters.to_sites(), potential, acceptance, chain)


def _statistics(model_args: tuple, model_kwargs: dict | None) -> StudyStatistics:
    arguments = [*model_args, *(model_kwargs or {}).values()]
    if len(arguments) != 1 or not isinstance(arguments[0], StudyStatistics):
        raise ValueError("Run XDEKernel with one argument, a StudyStatistics: mcmc.run(key, statistics).")
    return arguments[0]


def _as_jax(data: StudyStatistics) -> StudyStatistics:
    return jax.tree.map(jnp.asarray, data)
