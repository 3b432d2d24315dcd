"""Leapfrog steps on the covariance of ν or Δ, with the gene-level vectors integrated out.

In the shared model δ is summed out too, and ξ joins the block. Gradients come from Fisher's identity:
they are those of the complete-data density at the expected scatter matrix, so JAX differentiates
only study × study arithmetic.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logit

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import like, outer, over_genes, products_over_genes, softplus
from crossde.inference.xde.config import KernelConfig, NormalSpec
from crossde.inference.xde.layers import (
    Conditional,
    Correlation,
    DataTerms,
    condition,
    condition_nu,
    correlation_log_prior,
    scale_log_prior,
)
from crossde.inference.xde.metropolis import EXPLORING_ITERATIONS, Clock, Preconditioner, decide
from crossde.inference.xde.parameters import NormalLayer
from crossde.models.correlation import (
    factor_from_unconstrained,
    inverse_and_log_det,
    to_matrix,
    to_pairs,
    unconstrained_from_matrix,
)
from crossde.models.distributions import zero_sum_basis

TARGET_ACCEPTANCE = 0.8
# Longer steps swing across a normal posterior to the mirror image of the start, so the spread would mix slowly.
LARGEST_STEP = 0.55
# In single precision, rounding moves the log density of 10,000 genes by about 1 at this inflation, and by 200 at 10⁶.
INFLATION_IN_SINGLE = 1e4


class Decoded(NamedTuple):
    """A point of the block, on the model's scale."""

    layer: NormalLayer
    xi: Array
    correlation: Correlation
    log_prior: Array  # with the Jacobian of the coordinates


@dataclass(frozen=True)
class CovarianceBlock:
    """Unconstrained coordinates for those of variance, τ², correlation and ξ that are not frozen."""

    config: KernelConfig
    spec: NormalSpec
    n_studies: int

    @property
    def is_mixture(self) -> bool:
        return self.spec.has_shared_indicator

    @property
    def sizes(self) -> dict[str, int]:
        spec, studies = self.spec, self.n_studies
        sizes = {spec.variance: 1, spec.tau2: studies - 1, spec.correlation: math.comb(studies, 2)}
        if self.is_mixture:
            sizes["xi"] = 1
        return {name: size for name, size in sizes.items() if self.config.free(name)}

    @property
    def prior_precision(self) -> np.ndarray:
        """Each coordinate's rough prior precision, which bounds the steps where the data say nothing."""
        values = [self.n_studies if name == self.spec.correlation else 0.5 for name in self.sizes]
        return np.repeat(values, list(self.sizes.values()))

    def encode(self, layer: NormalLayer, xi: Array) -> Array:
        spec = self.spec
        parts = {
            spec.variance: jnp.log(layer.variance / (1 - layer.variance / spec.variance_max))[None],
            spec.tau2: zero_sum_basis(self.n_studies) @ jnp.log(layer.tau2),
            spec.correlation: unconstrained_from_matrix(layer.correlation),
            "xi": logit(xi),
        }
        return jnp.concatenate([jnp.zeros(0), *(parts[name] for name in self.sizes)])

    def decode(self, position: Array, layer: NormalLayer, xi: Array) -> Decoded:
        """The point at ``position``, on the model's scale. ``layer`` and ``xi`` supply whatever is frozen."""
        spec, log_prior = self.spec, jnp.zeros(())
        parts = dict(zip(self.sizes, jnp.split(position, np.cumsum(list(self.sizes.values()))), strict=False))
        if spec.variance in parts:
            x = parts[spec.variance][0]
            headroom = 1 / (1 + jnp.exp(x) / spec.variance_max)
            layer = layer._replace(variance=jnp.exp(x) * headroom)
            log_prior += x + 2 * jnp.log(headroom)
        if spec.tau2 in parts:
            layer = layer._replace(tau2=jnp.exp(parts[spec.tau2] @ zero_sum_basis(self.n_studies)))
        if spec.correlation in parts:
            factor, log_jacobian = factor_from_unconstrained(parts[spec.correlation])
            layer = layer._replace(correlation=to_matrix(to_pairs(factor @ factor.T)))
            correlation = Correlation(*inverse_and_log_det(factor))
            log_prior += log_jacobian + correlation_log_prior(correlation, spec)
        else:
            correlation = Correlation.of(layer)
        if "xi" in parts:
            xi = jax.nn.sigmoid(parts["xi"])
            log_prior += logit_xi_log_prior(xi[0], self.config)
        return Decoded(layer, xi, correlation, log_prior + scale_log_prior(layer, spec))


def logit_xi_log_prior(xi: Array, config: KernelConfig) -> Array:
    return config.priors.alpha_xi * jnp.log(xi) + config.priors.beta_xi * jnp.log1p(-xi)


class PhasePoint(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array
    inflation: Array  # the correlation matrix's largest variance inflation factor, which grows as it nears singular


class CollapsedTarget(NamedTuple):
    """The density of a block's coordinates, given σ², φ, the powers and, in the per-study model, δ."""

    block: CovarianceBlock
    layer: NormalLayer
    xi: Array
    evidence: DataTerms
    relative_sd: Array  # (study, gene): the prior sd over the study's scale; σ^power, times δ in the per-study model

    def prior_sd(self, layer: NormalLayer) -> Array:
        return like(self.relative_sd, layer.scale[:, None]) * self.relative_sd

    def natural(self, position: Array) -> tuple[tuple[Array, Array, Array], Decoded]:
        """The complete-data log density, as coefficients of the scatter, of the count of δ = 1, and of 1."""
        point = self.block.decode(position, self.layer, self.xi)
        per_member = -0.5 * point.correlation.log_det - jnp.log(point.layer.scale).sum()
        constant = point.log_prior
        if self.block.is_mixture:
            per_member += logit(point.xi[0])
            constant += self.relative_sd.shape[1] * jnp.log1p(-point.xi[0])
        return (-0.5 * point.correlation.inverse / outer(point.layer.scale), per_member, constant), point

    def posterior(self, point: Decoded) -> tuple[Conditional, Array, Array]:
        """Each gene's conditional, its probability of δ = 1, and its marginal log likelihood less log(1 − ξ)."""
        prior_sd = self.prior_sd(point.layer)
        combine = condition if self.block.spec.has_indicator else condition_nu
        conditional = combine(point.correlation, self.evidence, prior_sd)
        if not self.block.is_mixture:
            return conditional, jnp.ones_like(conditional.log_bayes_factor), conditional.log_bayes_factor
        log_odds = conditional.log_bayes_factor + like(prior_sd, logit(point.xi[0]))
        return conditional, jax.nn.sigmoid(log_odds), softplus(log_odds)

    def evaluate(self, position: Array) -> PhasePoint:
        natural: Callable[..., tuple[tuple, Decoded]] = self.natural
        (_, _, constant), pull_back, point = jax.vjp(natural, position, has_aux=True)
        conditional, membership, log_likelihood = self.posterior(point)
        # Summed as departures from the prior, since the gradient magnifies any rounding as r nears 1.
        prior, members = like(membership, point.layer.correlation), over_genes(membership)
        departures = conditional.covariance - prior[:, :, None] + outer(conditional.mean)
        scatter = jnp.matmul(departures, membership, precision="highest") + members * prior.astype(float)
        (gradient,) = pull_back((scatter * outer(point.layer.scale), members, jnp.ones(())))
        inflation = jnp.diag(point.correlation.inverse).max()
        return PhasePoint(position, constant + over_genes(log_likelihood), gradient, inflation)

    def information(self, position: Array, conditional: Conditional) -> Array:
        """The Fisher information, from the spread of the genes' own gradients."""
        (of_scatter, of_count, _), point = jax.jacfwd(self.natural, has_aux=True)(position)
        moments = conditional.covariance + outer(conditional.mean)
        of_moments = like(moments, of_scatter * outer(point.layer.scale)[:, :, None])
        scores = jnp.einsum("pqd,pqg->dg", of_moments, moments, precision="highest") + like(moments, of_count[:, None])
        if self.block.is_mixture:
            scores = scores * jax.nn.sigmoid(conditional.log_bayes_factor + like(scores, logit(point.xi[0])))
        scores = scores - scores.mean(axis=1, keepdims=True)
        return products_over_genes(scores, scores) + np.diag(self.block.prior_precision)


class HamiltonianTuning(NamedTuple):
    preconditioner: Preconditioner
    information: Array  # an estimate of minus the Hessian

    @classmethod
    def start(cls, position: Array, genes: int) -> "HamiltonianTuning":
        return cls(Preconditioner.start(position, genes**-0.5, 0.5), genes * jnp.eye(len(position)))

    def learn(self, clock: Clock, position: Array, acceptance: Array, information: Array) -> "HamiltonianTuning":
        """Adapts the tuning.

        The information is good from the first iteration; the draws take over as they outnumber the dimensions.
        """
        learnt = self.preconditioner.learn(clock, position, acceptance - TARGET_ACCEPTANCE)
        log_step = jnp.minimum(learnt.log_step, math.log(LARGEST_STEP))
        settled = 0.1 * jnp.maximum(clock.iteration - 2 * EXPLORING_ITERATIONS, 0)
        weight = settled / (settled + 3 * len(position))
        covariance = weight * learnt.covariance + (1 - weight) * jnp.linalg.inv(information)
        return HamiltonianTuning(
            learnt._replace(log_step=log_step, factor=jnp.linalg.cholesky(covariance)), information
        )


def with_curvature_of(path: PhasePoint, information: Array, floor: np.ndarray) -> Array:
    """Damped BFGS updates, from how the gradient changed along a trajectory.

    The spread of the genes' gradients overstates the curvature where real data have heavy tails, and steps that
    rely on it are too short in just those directions. ``floor`` keeps a flat direction, such as τ² without
    signal, from getting steps that only hit its bounds.
    """
    rate = min(0.4, len(information) / 40)  # the curvature varies from draw to draw, most of all in small data sets

    def update(information: Array, leap: tuple[Array, Array]) -> tuple[Array, None]:
        step, fall = leap
        expected = information @ step
        change = jnp.outer(fall, fall) / (fall @ step) - jnp.outer(expected, expected) / (expected @ step)
        surprise = (fall @ step) / (expected @ step)
        whitened = solve_triangular(jnp.linalg.cholesky(information), fall, lower=True)
        growth = whitened @ whitened / (fall @ step) - 1  # the trace of information⁻¹ × change
        is_usable = (surprise > 0.2) & (surprise < 3) & (growth < 3)
        return jnp.where(is_usable, information + rate * change, information), None

    information, _ = lax.scan(update, information, (jnp.diff(path.position, axis=0), -jnp.diff(path.gradient, axis=0)))
    values, vectors = jnp.linalg.eigh(information - np.diag(floor))
    return information + (vectors * jnp.maximum(-values, 0)) @ vectors.T


def _leapfrog_steps(dimensions: int) -> int:
    """The number of leapfrog steps.

    Steps shrink with the fourth root of the dimension, and a trajectory should stay a quarter of a swing.
    """
    return max(3, round(1.35 * dimensions**0.25))


def leapfrog(
    evaluate: Callable[[Array], PhasePoint],
    position: Array,
    momentum: Array,
    step: Array,
    keep: Callable[[PhasePoint], Any] = lambda path: path.position[-1],
) -> tuple[Any, Array]:
    """The end of a trajectory, or what else to ``keep`` of it, and its log acceptance ratio.

    ``step`` is step size × preconditioning factor.
    """
    # One loop holds every evaluation, the first included, so that it is compiled once.
    kicks = np.ones(_leapfrog_steps(len(position)) + 1)
    kicks[[0, -1]] = 0.5

    def advance(carry: tuple[Array, Array], kick: Array) -> tuple[tuple[Array, Array], PhasePoint]:
        point = evaluate(carry[0])
        momentum = carry[1] + kick * step.T @ point.gradient
        return (point.position + step @ momentum, momentum), point

    (_, last_momentum), path = lax.scan(advance, (position, momentum), jnp.asarray(kicks))
    kinetic_change = 0.5 * (last_momentum @ last_momentum - momentum @ momentum)
    return keep(path), path.log_density[-1] - path.log_density[0] - kinetic_change


def leaps_into_rounding(first: Array, last: Array) -> Array:
    """Whether a trajectory with these inflations at its ends joins a sound point to one that single precision blurs.

    Rounding there makes false peaks, on which a chain would stay for good. The rule is the same from either end, so
    refusing such a move keeps the posterior, and shorter moves still lead in and out.
    """
    return jnp.maximum(first, last) > jnp.maximum(INFLATION_IN_SINGLE, 10 * jnp.minimum(first, last))


def update_covariance(
    seed: Seed, target: CollapsedTarget, position: Array, preconditioner: Preconditioner
) -> tuple[Array, Array, PhasePoint]:
    """One Hamiltonian move: the next position, the acceptance probability, and the trajectory."""
    momentum_seed, size_seed, accept_seed = random.split(seed, 3)
    step, momentum = (
        preconditioner.step_size(size_seed) * preconditioner.factor,
        random.normal(momentum_seed, position.shape),
    )
    path, log_ratio = leapfrog(target.evaluate, position, momentum, step, keep=lambda path: path)
    if target.block.config.precision == "single":
        log_ratio = jnp.where(leaps_into_rounding(path.inflation[0], path.inflation[-1]), -jnp.inf, log_ratio)
    return *decide(accept_seed, log_ratio, path.position[-1], position), path


def move_covariance(
    seed: Seed, target: CollapsedTarget, position: Array, tuning: HamiltonianTuning, clock: Clock
) -> tuple[Array, Array, HamiltonianTuning]:
    """One Hamiltonian move by ``update_covariance``, which in warm-up also adapts the tuning."""
    position, acceptance, path = update_covariance(seed, target, position, tuning.preconditioner)
    information = lax.cond(
        clock.adapting & ~clock.exploring,
        lambda: with_curvature_of(path, tuning.information, target.block.prior_precision),
        lambda: tuning.information,
    )
    return position, acceptance, tuning._replace(information=information)
