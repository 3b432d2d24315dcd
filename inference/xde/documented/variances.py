"""Moves 3 to 8 and 11 to 17: σ² and φ with their gamma priors, and the covariances of ν and Δ.

Each ``propose_`` function returns the proposed layer and its log acceptance ratio.

The conditional of c² or γ²: an inverse gamma with an upper limit.
With few genes switched on its shape is 0 or less, and only the limit makes it proper. The density of the
logarithm is concave for every shape, so one rejection sampler and one quadrature serve them all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde import metropolis
from crossde.inference.xde.arithmetic import log, outer
from crossde.inference.xde.config import GammaSpec, KernelConfig, NormalSpec
from crossde.inference.xde.layers import (
    CellLikelihood,
    CellTotals,
    Correlation,
    Sigma2Likelihood,
    correlation_log_prior,
    mean_where_used,
    moments_log_prior,
    other_studies_pull,
    phi_likelihood,
    scale_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
    shape_and_rate,
    where_used,
)
from crossde.inference.xde.metropolis import decide, repeat
from crossde.inference.xde.parameters import GammaLayer, NormalLayer, Parameters
from crossde.models.correlation import barnard_draw, to_matrix, to_pairs
from crossde.models.priors import wishart_degrees
from crossde.models.statistics import Statistics, phi_cells


def random_multiplier(seed: Seed, epsilon: float, shape: tuple[int, ...] = ()) -> Array:
    """u ~ Uniform(1/(1 + ε), 1 + ε). Proposing u times the old value has the Hastings ratio 1/u."""
    low = 1 / (1 + epsilon)
    return low + (1 + epsilon - low) * random.uniform(seed, shape)


def propose_cells(seed: Seed, layer: GammaLayer, likelihood: CellLikelihood, epsilon: float) -> tuple[Array, Array]:
    """New log values for one study or for all, and the log acceptance ratio of each cell."""
    log_u = log(random_multiplier(seed, epsilon, layer.log_values.shape))
    shape, rate = shape_and_rate(layer.mean[..., None], layer.variance[..., None])
    proposed = layer.log_values + log_u
    change = likelihood.log_density(proposed, shape, rate) - likelihood.log_density(layer.log_values, shape, rate)
    return proposed, change - 2 * log_u  # one log u because these are densities of the logarithm


def _update_cells(
    seed: Seed, layer: GammaLayer, likelihood: CellLikelihood, present: Array, epsilon: float
) -> tuple[Array, Array]:
    propose_seed, accept_seed = random.split(seed)
    proposed, log_ratio = propose_cells(propose_seed, layer, likelihood, epsilon)
    log_values, probability = decide(accept_seed, jnp.where(present, log_ratio, -jnp.inf), proposed, layer.log_values)
    return log_values, probability.sum() / present.sum()


def update_sigma2(
    seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig
) -> tuple[Parameters, Array]:
    layer, present = parameters.sigma2, data.present

    def step(seed: Seed, state: tuple[Array, Sigma2Likelihood], study: Array) -> tuple[tuple, Array]:
        log_values, joint = state
        old = GammaLayer(log_values[study], layer.mean[study], layer.variance[study])
        row, acceptance = _update_cells(seed, old, joint.in_study(study), present[study], config.epsilon("sigma2"))
        return (log_values.at[study].set(row), joint.moved(study, row)), acceptance

    start = (layer.log_values, Sigma2Likelihood.of(parameters, data))
    (log_values, _), acceptance = repeat(step, seed, start, data.n_studies)
    return parameters._replace(sigma2=layer._replace(log_values=log_values)), acceptance


def update_phi(seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig) -> tuple[Parameters, Array]:
    likelihood = phi_likelihood(parameters, data)
    log_values, acceptance = _update_cells(seed, parameters.phi, likelihood, phi_cells(data), config.epsilon("phi"))
    return parameters._replace(phi=parameters.phi._replace(log_values=log_values)), acceptance


def propose_moment(
    seed: Seed, layer: GammaLayer, moment: str, totals: CellTotals, spec: GammaSpec, config: KernelConfig
) -> tuple[Array, Array]:
    """A new ``"mean"`` or ``"variance"`` for every study, and the log acceptance ratio of each."""
    u = random_multiplier(seed, config.epsilon(getattr(spec, moment)), layer.mean.shape)
    proposed = layer._replace(**{moment: getattr(layer, moment) * u})

    def log_density(layer: GammaLayer) -> Array:
        return totals.log_likelihood(layer.mean, layer.variance) + moments_log_prior(layer.mean, layer.variance, spec)

    return getattr(proposed, moment), log_density(proposed) - log_density(layer) - jnp.log(u)


def update_moment(
    seed: Seed, layer: GammaLayer, moment: str, present: Array, spec: GammaSpec, config: KernelConfig
) -> tuple[GammaLayer, Array]:
    totals = CellTotals.of(layer, present)

    def step(seed: Seed, value: Array, _: Array) -> tuple[Array, Array]:
        propose_seed, accept_seed = random.split(seed)
        current = layer._replace(**{moment: value})
        proposed, log_ratio = propose_moment(propose_seed, current, moment, totals, spec, config)
        return decide(accept_seed, log_ratio, proposed, value)

    value, acceptance = repeat(step, seed, getattr(layer, moment), config.count(getattr(spec, moment)))
    return where_used(present, layer._replace(**{moment: value}), layer), mean_where_used(present, acceptance)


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


def propose_power(
    seed: Seed,
    layer: NormalLayer,
    study: Array,
    standardised: Array,
    log_sigma2: Array,
    spec: NormalSpec,
    config: KernelConfig,
) -> tuple[Array, Array, Array]:
    """Moves 3 and 4, for one study: its power, its row of ``standardised``, and the log acceptance ratio."""
    power, log_ratio = metropolis.propose_power(seed, layer.power[study], config.epsilon(spec.power), spec.power_prior)
    correlation = Correlation.of(layer)
    log_shrink = -0.5 * (power - layer.power[study]) * log_sigma2[study]
    old, new = standardised[study], standardised[study] * jnp.exp(log_shrink)
    slope = 0.5 * correlation.inverse[study, study] * (new + old) + other_studies_pull(correlation, standardised, study)
    return power, new, log_ratio + jnp.sum(log_shrink - (new - old) * slope)


def update_power(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    layer, log_sigma2 = getattr(parameters, spec.name), parameters.sigma2.log_values
    studies = len(layer.power)

    def step(seed: Seed, state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        (powers, standardised), study = state, index % studies
        propose_seed, accept_seed = random.split(seed)
        current = layer._replace(power=powers)
        power, row, log_ratio = propose_power(propose_seed, current, study, standardised, log_sigma2, spec, config)
        (power, row), acceptance = decide(accept_seed, log_ratio, (power, row), (powers[study], standardised[study]))
        return (powers.at[study].set(power), standardised.at[study].set(row)), acceptance

    start = (layer.power, layer.values / layer.sd(log_sigma2))
    (powers, _), acceptance = repeat(step, seed, start, studies * config.count(spec.power))
    return layer._replace(power=powers), acceptance


def variance_conditional(
    layer: NormalLayer, scatter: Array, genes: Array | int, spec: NormalSpec
) -> LimitedInverseGamma:
    shape, scale = spec.variance_prior
    squares = jnp.sum(Correlation.of(layer).inverse * scatter / outer(jnp.sqrt(layer.tau2)))
    return LimitedInverseGamma(jnp.asarray(shape + len(scatter) * genes / 2), scale + squares / 2, spec.variance_max)


def update_variance(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Moves 5 and 6. The Δ of genes with no δ = 1 are integrated out of c², and drawn from their prior after it."""
    layer, log_sigma2 = getattr(parameters, spec.name), parameters.sigma2.log_values
    redraws = spec.has_indicator and config.free(spec.name)
    kept = parameters.delta.any(axis=0) | (not redraws)
    variance_seed, values_seed = random.split(seed)
    conditional = variance_conditional(layer, scatter_matrix(layer, log_sigma2, kept), kept.sum(), spec)
    # Repeats of this Gibbs step would each overwrite the one before.
    layer = layer._replace(variance=conditional.draw(variance_seed))
    if redraws:
        standardised = jnp.linalg.cholesky(layer.correlation) @ random.normal(values_seed, layer.values.shape)
        layer = layer._replace(values=jnp.where(kept, layer.values, standardised * layer.sd(log_sigma2)))
    return layer, jnp.ones(())


def propose_correlation(
    seed: Seed, layer: NormalLayer, scatter: Array, genes: int, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Moves 7 and 8: a step towards a random correlation matrix T, or the inverse step away from it."""
    studies, epsilon = len(scatter), config.epsilon(spec.correlation)
    choice_seed, prior_seed, variance_seed = random.split(seed, 3)
    source, level, direction = random.uniform(choice_seed, (3,))
    from_prior = barnard_draw(random.key_from_seed(prior_seed), studies, wishart_degrees(spec.correlation_nu, studies))
    T = jnp.where(source < 0.5, to_pairs(from_prior), (level * studies - 1) / (studies - 1))
    pairs, towards = to_pairs(layer.correlation), direction < 0.5
    pairs = jnp.where(towards, (1 - epsilon) * pairs + epsilon * T, (pairs - epsilon * T) / (1 - epsilon))
    log_jacobian = jnp.where(towards, 1, -1) * len(pairs) * math.log1p(-epsilon)

    def log_density(layer: NormalLayer) -> Array:
        correlation = Correlation.of(layer)
        if config.free(spec.variance):  # drawn from its conditional, so integrated out of the ratio
            log_likelihood = variance_conditional(layer, scatter, genes, spec).log_normaliser()
            log_likelihood -= 0.5 * genes * correlation.log_det
        else:
            log_likelihood = scatter_log_likelihood(layer, correlation, scatter, genes)
        return log_likelihood + correlation_log_prior(correlation, spec)

    proposed = layer._replace(correlation=to_matrix(pairs))
    log_ratio = log_density(proposed) - log_density(layer) + log_jacobian
    if config.free(spec.variance):
        proposed = proposed._replace(variance=variance_conditional(proposed, scatter, genes, spec).draw(variance_seed))
    return proposed, log_ratio


def propose_tau2(
    seed: Seed, layer: NormalLayer, scatter: Array, genes: int, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    """Move 17. The pair is drawn in either order, which makes the step symmetric in log τ²."""
    studies = len(scatter)
    pair_seed, size_seed = random.split(seed)
    up, gap = (random.uniform(pair_seed, (2,)) * jnp.array([studies, studies - 1])).astype(int)
    u = random_multiplier(size_seed, config.epsilon(spec.tau2))
    proposed = layer._replace(tau2=layer.tau2.at[up].multiply(u).at[(up + gap + 1) % studies].divide(u))
    correlation = Correlation.of(layer)

    def log_density(layer: NormalLayer) -> Array:
        return scatter_log_likelihood(layer, correlation, scatter, genes) + scale_log_prior(layer, spec)

    return proposed, log_density(proposed) - log_density(layer)


def update_correlation(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    return _update_from_scatter(propose_correlation, config.count(spec.correlation), seed, parameters, spec, config)


def update_tau2(
    seed: Seed, parameters: Parameters, spec: NormalSpec, config: KernelConfig
) -> tuple[NormalLayer, Array]:
    return _update_from_scatter(propose_tau2, config.count(spec.tau2), seed, parameters, spec, config)


def _update_from_scatter(
    propose: Callable[..., tuple[NormalLayer, Array]],
    times: int,
    seed: Seed,
    parameters: Parameters,
    spec: NormalSpec,
    config: KernelConfig,
) -> tuple[NormalLayer, Array]:
    layer = getattr(parameters, spec.name)
    scatter, genes = scatter_matrix(layer, parameters.sigma2.log_values), layer.values.shape[1]

    def step(seed: Seed, current: NormalLayer, _: Array) -> tuple[NormalLayer, Array]:
        propose_seed, accept_seed = random.split(seed)
        proposed, log_ratio = propose(propose_seed, current, scatter, genes, spec, config)
        return decide(accept_seed, log_ratio, proposed, current)

    moved, acceptance = repeat(step, seed, layer._replace(values=jnp.zeros(0)), times)
    return moved._replace(values=layer.values), acceptance
