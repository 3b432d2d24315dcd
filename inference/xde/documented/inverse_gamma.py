"""The conditional of c² or γ²: an inverse gamma with an upper limit.

With few genes switched on its shape is 0 or less, and only the limit makes it proper. The density of the
logarithm is concave for every shape, so one rejection sampler and one quadrature serve them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed


class LimitedInverseGamma(NamedTuple):
    """Density ∝ v^(−shape−1) exp(−scale/v) for v ≤ limit."""

    shape: Array
    scale: Array
    limit: float

    @property
    def _mode(self) -> Array:
        """The mode of x = log v."""
        return jnp.log(jnp.where(self.shape * self.limit > self.scale, self.scale / self.shape, self.limit))

    def _log_height(self, offset: Array) -> Array:
        """The log density of x at ``offset`` from its mode, less that at the mode."""
        bend = jnp.where(self.scale > 0, self.scale * jnp.exp(-self._mode) * jnp.expm1(-offset), 0.0)
        return jnp.where(self._mode + offset <= jnp.log(self.limit), -self.shape * offset - bend, -jnp.inf)

    def _reach(self, drop: float) -> Array:
        """Offsets to the left and right of the mode at which the log density has just fallen by ``drop``."""
        direction = np.array([-1.0, 1.0])

        def bisect(step: Array, log_distance: Array) -> Array:
            nearer = log_distance - 16 * 0.5**step
            return jnp.where(self._log_height(direction * jnp.exp(nearer)) <= -drop, nearer, log_distance)

        return direction * jnp.exp(lax.fori_loop(0, 12, bisect, jnp.full(2, 9.0, float)))

    def draw(self, seed: Seed) -> Array:
        reach = self._reach(1.0)

        def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            side, part, position, height = random.uniform(random.fold_in(seed, carry[0]), (4,))
            # The envelope is flat out to the reach. Beyond, it follows the chord from the mode.
            in_tail = part < 1 / (1 + np.e)
            distance = jnp.where(in_tail, 1 - jnp.log(position), position)
            offset = distance * jnp.where(side * (reach[1] - reach[0]) < reach[1], reach[1], reach[0])
            # A NaN ends the loop, and surfaces in the draw.
            rejected = jnp.log(height) - in_tail * distance > self._log_height(offset)
            return carry[0] + 1, offset, rejected & jnp.isfinite(self._mode + self.scale)

        _, offset, _ = lax.while_loop(
            lambda carry: carry[2], attempt, (jnp.asarray(0), jnp.zeros(()), jnp.asarray(True))
        )
        return jnp.exp(self._mode + offset) + 0 * self.scale

    def log_normaliser(self) -> Array:
        """The logarithm of the density's integral, by Gauss–Legendre quadrature on each side of the mode."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        reach = jnp.minimum(self._reach(36.0), jnp.log(self.limit) - self._mode)[:, None]
        area = jax.nn.logsumexp(self._log_height(reach * (nodes + 1) / 2), b=jnp.abs(reach) * weights / 2)
        return area - self.shape * self._mode - self.scale * jnp.exp(-self._mode)
