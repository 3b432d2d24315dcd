"""The kernel as pure functions: a chain's first state, and the step from one state to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.documented.iteration import run_moves
from crossde.inference.xde.fast.adaptation import Clock
from crossde.inference.xde.fast.iteration import Adaptation, iterate
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics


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
        parameters, adaptation, acceptance = iterate(seed, state.parameters, adaptation, data, config, clock)
    return state._replace(parameters=parameters, adaptation=adaptation, iteration=state.iteration + 1), acceptance
