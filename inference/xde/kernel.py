"""The kernel behind NumPyro's ``MCMCKernel`` interface."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.infer.mcmc import MCMCKernel

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.config import KernelConfig, Tuning, Updates
from crossde.inference.xde.names import PARAMETERS
from crossde.inference.xde.parameters import Parameters
from crossde.inference.xde.potential import potential_terms
from crossde.inference.xde.starts import traced_empirical_start
from crossde.inference.xde.transition import ChainState, first_state, transition
from crossde.models.priors import Priors
from crossde.models.statistics import Statistics, lacks_levels
from crossde.models.xde import xde


class KernelState(NamedTuple):
    z: dict[str, Array]  # the sites of the full model
    potential_energy: Array
    acceptance: dict[str, Array]
    chain: ChainState
    rng_key: Array  # MCMC.run replaces it with its own key when it goes on from a warm-up


class XDEKernel(MCMCKernel):
    """The hand-written kernel, for ``MCMC(XDEKernel(), ...).run(key, statistics)`` with 64-bit JAX.

    NumPyro keeps every site of every draw. For thousands of genes, ``crossde.fit`` needs far less memory.

    Parameters
    ----------
    model : {"shared", "per-study"}
        Whether a gene has one indicator δ of differential expression, or one in each study.
    moves : {"fast", "documented"}
        Moves that adapt during warm-up, or the 17 moves of the XDE vignette. The posterior is the same.
    priors : Priors, optional
        The hyperparameters; by default R's.
    tuning : Tuning, optional
        The step sizes of the documented moves; by default R's.
    updates : Updates, optional
        How often each documented move runs, and which parameters are frozen; by default R's counts.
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
        """``crossde.models.xde`` with this kernel's model and priors, for ArviZ and ``Predictive``."""
        return partial(xde, model=self._config.model, priors=self._config.priors)

    @property
    def sample_field(self) -> str:
        """The field of the state that holds the draws."""
        return "z"

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Mapping[str, Any] | None = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> KernelState:
        """The first state of a chain. NumPyro's ``MCMC`` calls this.

        Parameters
        ----------
        rng_key : jax.Array
            A random key, which decides the start and the draws; or a key per chain, for vectorized chains.
        num_warmup : int
            The number of iterations during which the fast moves adapt.
        init_params : mapping of str to array, optional
            Starting values for any of the model's sites. The others start from dispersed moment estimates.
        model_args : tuple
            The data, as one ``StudyStatistics`` or ``ContrastStatistics``.
        model_kwargs : dict, optional
            The data, if they are given by keyword instead.

        Returns
        -------
        KernelState
            The sites ``z``, their ``potential_energy``, each move's ``acceptance``, the ``chain`` with its
            adaptation, and the ``rng_key`` of the next iteration.
        """
        if not jax.config.read("jax_enable_x64"):
            raise ValueError("XDEKernel needs 64-bit JAX: run it inside `with jax.enable_x64(True):`.")
        given = dict(init_params or {})
        if unknown := sorted(set(given) - set(PARAMETERS)):
            raise ValueError(f"init_params has {unknown}, but the sites are {PARAMETERS}.")
        data = _statistics(model_args, model_kwargs)
        with suppress(jax.errors.ConcretizationTypeError):  # traced data cannot be looked at
            if lacks_levels(data) and None in (self._config.priors.gamma2_prior, self._config.priors.log_tau2_sd):
                raise ValueError(
                    "A study has no levels, so the scales of nu need proper priors. "
                    "Give XDEKernel(priors=Priors().with_stand_ins()), or use crossde.fit."
                )

        def start(key: Array, given: dict[str, Array]) -> KernelState:
            return _start(key, given, num_warmup, data, self._config)

        is_batch = jax.random.key_data(rng_key).ndim == 2
        return (jax.vmap(start) if is_batch else start)(rng_key, given)

    def sample(self, state: KernelState, model_args: tuple = (), model_kwargs: dict | None = None) -> KernelState:
        """One iteration of all moves. NumPyro's ``MCMC`` calls this.

        Parameters
        ----------
        state : KernelState
            From ``init`` or an earlier call, of one chain or of vectorized chains.
        model_args : tuple
            The data, as one ``StudyStatistics`` or ``ContrastStatistics``.
        model_kwargs : dict, optional
            The data, if they are given by keyword instead.

        Returns
        -------
        KernelState
            The next state.
        """
        data = _statistics(model_args, model_kwargs)

        def step(key: Array, chain: ChainState) -> KernelState:
            return _step(key, chain, data, self._config)

        is_batch = jnp.ndim(state.chain.iteration) == 1
        return (jax.vmap(step) if is_batch else step)(state.rng_key, state.chain)


# MCMC calls init for every run and every sequential chain. Jitted here, both functions are traced once per shape.
@partial(jax.jit, static_argnames="config")
def _start(key: Array, given: dict[str, Array], warmup: int, data: Statistics, config: KernelConfig) -> KernelState:
    key, seed = _next_seed(key)
    sites = traced_empirical_start(seed, data, config) | given
    chain = first_state(seed, Parameters.from_sites(sites, data), warmup, data, config)
    moves = _step.eval_shape(key, chain, data, config).acceptance
    return _state(key, chain, {move: jnp.zeros(()) for move in moves}, data, config)


@partial(jax.jit, static_argnames="config")
def _step(key: Array, chain: ChainState, data: Statistics, config: KernelConfig) -> KernelState:
    key, seed = _next_seed(key)
    chain, acceptance = transition(chain._replace(seed=seed), data, config)
    return _state(key, chain, acceptance, data, config)


def _next_seed(key: Array) -> tuple[Array, Seed]:
    key, used = jax.random.split(key)
    return key, random.seed_from_key(used)


def _state(
    key: Array, chain: ChainState, acceptance: dict[str, Array], data: Statistics, config: KernelConfig
) -> KernelState:
    potential = potential_terms(chain.parameters, data, config).sum()
    return KernelState(chain.parameters.to_sites(), potential, acceptance, chain, key)


def _statistics(model_args: tuple, model_kwargs: dict | None) -> Statistics:
    arguments = [*model_args, *(model_kwargs or {}).values()]
    if len(arguments) != 1 or not isinstance(arguments[0], Statistics):
        raise ValueError(
            "Run XDEKernel with one argument, a StudyStatistics or ContrastStatistics: mcmc.run(key, statistics)."
        )
    return arguments[0]
