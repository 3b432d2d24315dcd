"""The kernel: a chain's first state, its step and its potential, as pure functions and as NumPyro's ``MCMCKernel``."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy
from numpyro.infer.mcmc import MCMCKernel

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import over_genes
from crossde.inference.xde.config import PARAMETERS, POTENTIAL_TERMS, KernelConfig, Tuning, Updates
from crossde.inference.xde.documented.iteration import run_moves
from crossde.inference.xde.fast.iteration import Adaptation, Iteration
from crossde.inference.xde.layers import (
    CellTotals,
    Correlation,
    correlation_log_prior,
    moment_log_prior,
    phi_likelihood,
    scatter_log_likelihood,
    scatter_matrix,
    variance_log_prior,
)
from crossde.inference.xde.metropolis import Clock
from crossde.inference.xde.parameters import Parameters, traced_empirical_start
from crossde.models.distributions import log_tau2_log_density, power_log_density
from crossde.models.priors import Priors
from crossde.models.statistics import Statistics, lacks_levels, observations
from crossde.models.xde import xde


class ChainState(NamedTuple):
    """The state of one chain.

    Iteration i draws its random numbers from (seed, i) alone, so a chain can stop and go on anywhere.
    """

    parameters: Parameters
    adaptation: Adaptation | None  # the documented moves do not adapt
    seed: Seed
    iteration: Array
    warmup: Array


def first_state(
    seed: Seed, parameters: Parameters, warmup: Array | int, data: Statistics, config: KernelConfig
) -> ChainState:
    adaptation = Adaptation.start(parameters, data, config) if config.moves == "fast" else None
    return ChainState(parameters, adaptation, seed, jnp.zeros((), int), jnp.asarray(warmup, int))


def transition(state: ChainState, data: Statistics, config: KernelConfig) -> tuple[ChainState, dict[str, Array]]:
    """The next state, and the mean acceptance probability of each move."""
    seed, adaptation = random.fold_in(state.seed, state.iteration), state.adaptation
    if adaptation is None:
        parameters, acceptance = run_moves(seed, state.parameters, data, config)
    else:
        clock = Clock(state.iteration, state.iteration < state.warmup)
        parameters, adaptation, acceptance = Iteration(data, config, clock).run(seed, state.parameters, adaptation)
    return state._replace(parameters=parameters, adaptation=adaptation, iteration=state.iteration + 1), acceptance


def potential_terms(parameters: Parameters, data: Statistics, config: KernelConfig) -> Array:
    """Minus the log likelihood, then minus each parameter's log prior.

    The priors of ξ and of scale parameters lack constants.
    """
    log_sigma2, count, log_2pi = parameters.sigma2.log_values, observations(data), math.log(2 * math.pi)
    likelihood = phi_likelihood(parameters, data).log_density(parameters.phi.log_values, 0.0, 0.0)
    terms = {"expression": over_genes(likelihood - 0.5 * count * (log_sigma2 + log_2pi))}

    for layer, spec in ((parameters.nu, config.nu), (parameters.Delta, config.Delta)):
        correlation = Correlation.of(layer)
        of_scatter = scatter_log_likelihood(layer, correlation, scatter_matrix(layer, log_sigma2), data.n_genes)
        terms[spec.name] = of_scatter - 0.5 * (layer.power @ over_genes(log_sigma2) + count.size * log_2pi)
        terms[spec.power] = power_log_density(layer.power, spec.power_prior)
        terms[spec.variance] = variance_log_prior(layer.variance, spec)
        terms[spec.correlation] = correlation_log_prior(correlation, spec)
        terms[spec.tau2] = log_tau2_log_density(jnp.log(layer.tau2), spec.log_tau2_sd)

    for cells, gamma in ((parameters.sigma2, config.sigma2), (parameters.phi, config.phi)):
        terms[gamma.name] = CellTotals.of(cells, gamma.cells(data)).log_likelihood(cells.mean, cells.variance)
        terms[gamma.mean] = moment_log_prior(cells.mean, gamma.mean_prior)
        terms[gamma.variance] = moment_log_prior(cells.variance, gamma.variance_prior)

    xi, ones = parameters.xi, parameters.delta.sum(axis=1).astype(float)
    terms["delta"] = xlogy(ones, xi) + xlog1py(data.n_genes - ones, -xi)
    terms["xi"] = xlogy(config.priors.alpha_xi - 1, xi) + xlog1py(config.priors.beta_xi - 1, -xi)
    return -jnp.stack([terms[name].sum() for name in POTENTIAL_TERMS])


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
