"""Proposal scales that are learnt in warm-up and fixed afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from crossde.inference import random
from crossde.inference.random import Seed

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
