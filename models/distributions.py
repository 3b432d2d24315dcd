"""The priors of the powers a and b and of the study scales τ², and the flat prior of a positive parameter."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution, ImproperUniform, constraints, transforms

from crossde.models.priors import LOG_TAU2_BOUND, PowerPrior


def _cannot_draw(parameter: str) -> NotImplementedError:
    """The error for drawing from a flat prior. NumPyro and ArviZ catch this type, and find another initial value."""
    return NotImplementedError(
        f"The prior of {parameter} is flat, so it cannot be drawn from. For prior draws, pass "
        "`priors=Priors().with_stand_ins()`, which puts a proper prior in place of each flat one. "
        f"For posterior predictive draws, pass samples that include {parameter}."
    )


class FlatPositive(ImproperUniform):
    """The improper flat prior of the positive parameter ``name``."""

    pytree_aux_fields = ("name",)

    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        self.name = name
        super().__init__(constraints.positive, (), shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise _cannot_draw(self.name)


def power_log_density(power: Array, prior: PowerPrior) -> Array:
    """Log mass at 0 and at 1, and log density between them."""
    p0, p1, alpha, beta = prior
    inside = jnp.where((power > 0) & (power < 1), power, 0.5)  # keeps gradients finite on the spikes
    constant = math.log(1 - p0 - p1) + math.lgamma(alpha + beta) - math.lgamma(alpha) - math.lgamma(beta)
    slab = constant + (alpha - 1) * jnp.log(inside) + (beta - 1) * jnp.log1p(-inside)
    return jnp.where(power <= 0, jnp.log(p0), jnp.where(power >= 1, jnp.log(p1), slab))


class SpikesAndBeta(Distribution):
    """Point masses at 0 and 1 with a Beta between them."""

    support = constraints.unit_interval
    pytree_aux_fields = ("prior",)

    def __init__(self, prior: PowerPrior) -> None:
        self.prior = prior
        super().__init__()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        part_key, slab_key = jax.random.split(key)
        part = jax.random.uniform(part_key, sample_shape)
        slab = jax.random.beta(slab_key, self.prior.alpha, self.prior.beta, sample_shape)
        return jnp.where(part < self.prior.p0, 0.0, jnp.where(part > 1 - self.prior.p1, 1.0, slab))

    def log_prob(self, value: Array) -> Array:
        return power_log_density(value, self.prior)


class UnclippedSpikesAndBeta(Distribution):
    """A continuous u such that clip(u, 0, 1) is ``SpikesAndBeta``: each spike is spread over a plateau.

    At the default hyperparameters this is uniform on (−0.125, 1.125).
    """

    pytree_aux_fields = ("prior",)

    def __init__(self, prior: PowerPrior) -> None:
        self.prior = prior
        super().__init__()

    @property
    def _slab_mass(self) -> float:
        return 1 - self.prior.p0 - self.prior.p1

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        return constraints.interval(-self.prior.p0 / self._slab_mass, 1 + self.prior.p1 / self._slab_mass)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        power_key, plateau_key = jax.random.split(key)
        power = SpikesAndBeta(self.prior).sample(power_key, sample_shape)
        mass = self.prior.p1 * (power == 1) - self.prior.p0 * (power == 0)
        return power + jax.random.uniform(plateau_key, sample_shape) * mass / self._slab_mass

    def log_prob(self, value: Array) -> Array:
        inside = (value > 0) & (value < 1)
        return jnp.where(inside, power_log_density(value, self.prior), math.log(self._slab_mass))


def zero_sum_basis(size: int) -> np.ndarray:
    """An orthonormal basis, (size − 1, size), of the vectors that sum to 0: Helmert's contrasts."""
    rank = np.arange(1, size)[:, None]
    return (np.tri(size - 1, size) - rank * np.eye(size - 1, size, 1)) / np.sqrt(rank * (rank + 1))


def log_tau2_log_density(log_tau2: Array, sd: float | None) -> Array:
    """The log prior of log τ² on the plane Σ log τ² = 0, up to a constant.

    Flat within the bound unless ``sd`` is given.
    """
    inside = jnp.all(jnp.abs(log_tau2) <= LOG_TAU2_BOUND, axis=-1)
    return jnp.where(inside, 0.0 if sd is None else -0.5 * jnp.sum((log_tau2 / sd) ** 2, axis=-1), -jnp.inf)


class _UnitProduct(constraints.ParameterFreeConstraint):
    event_dim = 1

    def __call__(self, tau2: Array) -> Array:
        return jnp.abs(jnp.log(tau2).sum(-1)) < 1e-4

    def feasible_like(self, prototype: Array) -> Array:
        return jnp.ones_like(prototype)


class _UnitProductTransform(transforms.ParameterFreeTransform):
    domain = constraints.real_vector
    codomain = _UnitProduct()

    def __call__(self, x: Array) -> Array:
        return jnp.exp(x @ zero_sum_basis(x.shape[-1] + 1))

    def _inverse(self, tau2: Array) -> Array:
        return jnp.log(tau2) @ zero_sum_basis(tau2.shape[-1]).T

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Array:
        return jnp.zeros(x.shape[:-1])  # the density is already one of log τ²

    def forward_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] + 1)

    def inverse_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:-1], shape[-1] - 1)


transforms.biject_to.register(_UnitProduct, lambda _: _UnitProductTransform())


class StudyScales(Distribution):
    """τ² with product 1 and |log τ²| ≤ 10. ``log_prob`` is a density of log τ², up to a constant."""

    support = _UnitProduct()
    pytree_aux_fields = ("sd",)

    def __init__(self, size: int, sd: float | None = None) -> None:
        self.sd = sd
        super().__init__(event_shape=(size,))

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        sd, size = self.sd, self.event_shape[0]
        if sd is None:
            raise _cannot_draw("τ²")

        def outside(log_tau2: Array) -> Array:
            return jnp.abs(log_tau2).max(-1, keepdims=True) > LOG_TAU2_BOUND

        def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            key, draw_key = jax.random.split(carry[0])
            fresh = sd * jax.random.normal(draw_key, (*sample_shape, size - 1)) @ zero_sum_basis(size)
            return key, jnp.where(outside(carry[1]), fresh, carry[1])

        undrawn = jnp.full((*sample_shape, size), jnp.inf, float)
        return jnp.exp(jax.lax.while_loop(lambda carry: outside(carry[1]).any(), redraw, (key, undrawn))[1])

    def log_prob(self, value: Array) -> Array:
        return log_tau2_log_density(jnp.log(value), self.sd)
