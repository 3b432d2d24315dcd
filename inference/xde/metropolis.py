"""The Metropolis–Hastings decision, and the proposals that both move sets use."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.models.distributions import power_log_density
from crossde.models.priors import PowerPrior

State = TypeVar("State")


def acceptance_probability(log_ratio: Array) -> Array:
    """The Metropolis acceptance probability. A NaN ratio comes from a proposal outside the support, and gives 0."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def decide(seed: Seed, log_ratio: Array, proposed: State, current: State) -> tuple[State, Array]:
    """The next state and the acceptance probability. An array of ratios makes independent decisions."""
    probability = acceptance_probability(log_ratio)
    accepted = random.uniform_like(seed, probability) < probability
    return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current), probability


def repeat(
    move: Callable[[Seed, State, Array], tuple[State, Array]], seed: Seed, state: State, times: int
) -> tuple[State, Array]:
    """Run ``move(seed, state, index)`` for each index in turn, and average its acceptance."""

    def step(state: State, index: Array) -> tuple[State, Array]:
        return move(random.fold_in(seed, index), state, index)

    if times == 1:
        return step(state, jnp.asarray(0))
    state, acceptance = lax.scan(step, state, jnp.arange(times))
    return state, acceptance.mean(axis=0)


def propose_power(seed: Seed, power: Array, epsilon: Array | float, prior: PowerPrior) -> tuple[Array, Array]:
    """A new a_p or b_p within ε of the old, or a spike in reach; and its log prior and Hastings ratio."""
    part, position = random.uniform(seed, (2,))
    to_zero, to_one, low, high = _power_proposal(power, epsilon, prior)
    proposed = jnp.where(part < to_zero, 0.0, jnp.where(part > 1 - to_one, 1.0, low + position * (high - low)))

    def log_flow(start: Array, end: Array) -> Array:
        to_zero, to_one, low, high = _power_proposal(start, epsilon, prior)
        density = jnp.where(end == 0, to_zero, jnp.where(end == 1, to_one, (1 - to_zero - to_one) / (high - low)))
        return power_log_density(start, prior) + jnp.log(density)

    return proposed, log_flow(proposed, power) - log_flow(power, proposed)


def _power_proposal(power: Array, epsilon: Array | float, prior: PowerPrior) -> tuple[Array, ...]:
    """P(propose 0), P(propose 1), and the ends of the uniform that is proposed otherwise."""
    inside = (power > 0) & (power < 1)
    to_zero = jnp.where(inside & (prior.p0 > 0), jnp.maximum(epsilon - power, 0) / (2 * epsilon), 0.0)
    to_one = jnp.where(inside & (prior.p1 > 0), jnp.maximum(power + epsilon - 1, 0) / (2 * epsilon), 0.0)
    return to_zero, to_one, jnp.maximum(power - epsilon, 0.0), jnp.minimum(power + epsilon, 1.0)
