"""The Metropolis–Hastings decision, its proposals, and their scales, which are learnt in warm-up and then fixed."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.models.distributions import power_log_density
from crossde.models.priors import PowerPrior

State = TypeVar("State")
_LEAST_BEHIND_BARRIER = 256  # XLA compiles a loop over less than a kilobyte as one kernel, which can hold no barrier


def acceptance_probability(log_ratio: Array) -> Array:
    """The Metropolis acceptance probability. A NaN ratio comes from a proposal outside the support, and gives 0."""
    return jnp.where(jnp.isnan(log_ratio), 0.0, jnp.exp(jnp.minimum(log_ratio, 0.0)))


def decide(seed: Seed, log_ratio: Array, proposed: State, current: State) -> tuple[State, Array]:
    """The next state and the acceptance probability. An array of ratios makes independent decisions."""
    # Without the barriers, XLA computes an array of ratios again for each use of the decisions.
    once = lax.optimization_barrier if jnp.size(log_ratio) >= _LEAST_BEHIND_BARRIER else lambda x: x
    probability = once(acceptance_probability(log_ratio))
    accepted = random.uniform_like(seed, probability) < probability
    return once(jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, current)), probability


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


EXPLORING_ITERATIONS = 50


class Clock(NamedTuple):
    iteration: Array
    adapting: Array

    @property
    def exploring(self) -> Array:
        """Whether this is the first part of warm-up, in which the chain is still finding the posterior."""
        return self.adapting & (self.iteration < EXPLORING_ITERATIONS)

    def every(self, period: int) -> tuple[Array, "Clock"]:
        """Whether a move with this period runs now, and a clock that counts only its own runs."""
        if period == 1:  # as a constant, so that no branch is compiled
            return jnp.asarray(True), self
        skipped = jnp.maximum(self.iteration - EXPLORING_ITERATIONS, 0) * (period - 1) // period
        return self.exploring | (self.iteration % period == 0), self._replace(iteration=self.iteration - skipped)

    def average(self, old: Array, new: Array) -> Array:
        """A running mean in which iteration i weighs about i³, so that the start is forgotten."""
        return old + 4 / (self.iteration + 8) * (new - old)


class Preconditioner(NamedTuple):
    """A step size, and the running moments of a block's draws."""

    log_step: Array
    mean: Array  # (dimension,)
    covariance: Array  # (dimension, dimension)
    factor: Array  # the Cholesky factor that proposals use

    @classmethod
    def start(cls, position: Array, sd: Array | float, step: float) -> "Preconditioner":
        factor = sd * jnp.eye(len(position))
        return cls(jnp.log(jnp.asarray(step, float)), position, factor @ factor.T, factor)

    def step_size(self, seed: Seed) -> Array:
        """The step size, jittered since one size does not suit the whole of a skewed posterior."""
        return jnp.exp(self.log_step + 0.8 * (random.uniform(seed) - 0.5))

    def random_step(self, seed: Seed) -> Array:
        size_seed, direction_seed = random.split(seed)
        return self.step_size(size_seed) * self.factor @ random.normal(direction_seed, self.mean.shape)

    def learn(self, clock: Clock, position: Array, surplus_acceptance: Array) -> "Preconditioner":
        """Robbins–Monro on the step size, towards no surplus; running moments for the shape."""
        deviation = position - self.mean
        covariance = clock.average(self.covariance, jnp.outer(deviation, deviation))
        return Preconditioner(
            log_step=self.log_step + 3 * surplus_acceptance / (clock.iteration + 5) ** 0.6,
            mean=clock.average(self.mean, position),
            covariance=covariance,
            factor=jnp.linalg.cholesky(covariance * (1 + 1e-6 * jnp.eye(len(position)))),
        )
