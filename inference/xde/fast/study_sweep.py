"""Moves on one study's power, scale and ξ at a time, with the gene-level vectors integrated out.

With the other studies fixed, a gene's marginal likelihood is a closed-form function of this study's
loading alone, so a step costs O(genes) however many studies there are. In the per-study model the
study's δ is summed out during these steps, and drawn after them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import inner, inverse_sqrt, like, log, outer, over_genes, softplus
from crossde.inference.xde.config import KernelConfig, NormalSpec
from crossde.inference.xde.fast.adaptation import Clock, Preconditioner
from crossde.inference.xde.fast.hamiltonian import logit_xi_log_prior
from crossde.inference.xde.metropolis import decide, propose_power, repeat
from crossde.inference.xde.normal_layers import Conditional, Correlation, Evidence, scale_log_prior
from crossde.inference.xde.parameters import NormalLayer

CYCLES = {"nu": 7, "Delta": 4}  # ν is visited less often
TARGET_ACCEPTANCE = 0.35


class Cavity(NamedTuple):
    """One study's standardised value with the others integrated out, as a function of its loading t.

    It is normal, with precision c₀ + 2c₁t + c₂t² and information d₀ + d₁t. Arrays are (gene,).
    """

    c0: Array
    c1: Array
    c2: Array
    d0: Array
    d1: Array

    def precision(self, loading: Array | float) -> Array:
        return self.c0 + loading * (2 * self.c1 + loading * self.c2)

    def log_evidence(self, loading: Array | float) -> Array:
        precision = self.precision(loading)
        return 0.5 * ((self.d0 + self.d1 * loading) ** 2 / precision - log(precision))

    def log_evidence_of_nu(self, loading: Array) -> Array:
        """Less that of a perfect fit, as in ``condition_nu``. For ν, c₁ is 0."""
        precision, perfect = self.precision(loading), self.d1**2 / jnp.where(self.c2 > 0, self.c2, 1)
        return 0.5 * ((self.d0 * (self.d0 + 2 * self.d1 * loading) - perfect * self.c0) / precision - log(precision))


class Removed(NamedTuple):
    """A study taken out of the genes' conditional, and what it takes to put it back."""

    cavity: Cavity
    column: Array  # (study, gene): its outer product is the study's share of the covariance
    prior_slope: Array  # (study, gene): the regression of all studies on this one is prior + t × data slope
    data_slope: Array

    def restore(self, covariance: Array, loading: Array) -> Array:
        slope = (self.prior_slope + loading * self.data_slope) * inverse_sqrt(self.cavity.precision(loading))
        return covariance - outer(self.column) + outer(lax.optimization_barrier(slope))


def remove_study(
    study: Array, covariance: Array, correlation: Correlation, evidence: Evidence, loading: Array
) -> Removed:
    correlation = correlation.like(loading)
    others = (jnp.arange(len(loading)) != study)[:, None]
    column = covariance[study] * inverse_sqrt(covariance[study, study])
    prior_link = others * correlation.inverse[study][:, None]
    data_link = others * loading * evidence.precision[study]
    column, data_link = lax.optimization_barrier((column, data_link))
    shared = lax.optimization_barrier(inner(column, data_link))
    data_slope = lax.optimization_barrier(others * (column * shared - inner(covariance, data_link)))
    # From the slope at the present loading. Through the prior's link it would lose its digits as r nears 1.
    prior_slope = others * covariance[study] / covariance[study, study] - loading[study] * data_slope
    prior_slope = lax.optimization_barrier(prior_slope)
    information = loading * evidence.information
    cavity = Cavity(
        c0=correlation.inverse[study, study] + inner(prior_link, prior_slope),
        c1=inner(data_link, prior_slope),
        c2=evidence.precision[study, study] + inner(data_link, data_slope),
        d0=inner(information, prior_slope),
        d1=evidence.information[study] + inner(information, data_slope),
    )
    return Removed(cavity, column, prior_slope + ~others, data_slope)


class StudyPoint(NamedTuple):
    power: Array
    log_stretch: Array  # how far the study's scale has moved in this sweep
    xi: Array


@dataclass(frozen=True)
class StudyTarget:
    """The density of one study's power, log scale and logit ξ, less the prior of the power."""

    config: KernelConfig
    spec: NormalSpec
    study: Array
    layer: NormalLayer
    log_sigma: Array  # (gene,)
    cavity: Cavity
    offset: Array  # (gene,): added to the cavity's log evidence, it gives the Bayes factor for δ = 1

    def loading(self, point: StudyPoint) -> Array:
        scale = self.layer.scale[self.study] * jnp.exp(point.log_stretch)
        return like(self.log_sigma, scale) * jnp.exp(like(self.log_sigma, point.power) * self.log_sigma)

    def log_odds(self, point: StudyPoint) -> Array:
        return self.offset + self.cavity.log_evidence(self.loading(point)) + like(self.offset, logit(point.xi))

    def gene_log_likelihood(self, point: StudyPoint) -> Array:
        """Less log(1 − ξ), which is the same for all genes."""
        if self.spec.name == "nu":
            return self.cavity.log_evidence_of_nu(self.loading(point))
        return softplus(self.log_odds(point))

    def moved_layer(self, point: StudyPoint) -> NormalLayer:
        """A stretch of one study is shared out so that the product of τ² stays 1."""
        studies = len(self.layer.tau2)
        here = jnp.arange(studies) == self.study
        return self.layer._replace(
            power=jnp.where(here, point.power, self.layer.power),
            variance=self.layer.variance * jnp.exp(2 * point.log_stretch / studies),
            tau2=self.layer.tau2 * jnp.exp(2 * point.log_stretch * (here - 1 / studies)),
        )

    def log_density(self, point: StudyPoint) -> Array:
        layer = self.moved_layer(point)
        log_prior = scale_log_prior(layer, self.spec) + jnp.log(layer.variance)
        if self.spec.name == "Delta":
            log_prior += logit_xi_log_prior(point.xi, self.config) + len(self.offset) * jnp.log1p(-point.xi)
        return over_genes(self.gene_log_likelihood(point)) + log_prior


class SweepTuning(NamedTuple):
    """For one study; stacked over studies in the kernel's state."""

    walk: Preconditioner  # of log scale and logit ξ
    information: Array  # Σ_g score² × (1, log σ, log² σ), for the score of the log scale

    @classmethod
    def start(cls, scale: Array, xi: Array, genes: int) -> "SweepTuning":
        walk = Preconditioner.start(jnp.stack([jnp.log(scale), logit(xi)]), 2 * genes**-0.5, 1.0)
        return cls(walk, jnp.array([0.1, 0.0, 0.1]) * genes)

    def power_proposal(self, can_stretch: bool) -> tuple[Array, Array]:
        """The fall in log scale that best offsets a unit rise in the power, and the power's sd along that line."""
        total, first, second = self.information
        shear = first / (total + 1) * can_stretch
        return shear, lax.rsqrt(second - shear * first + 21)

    def learn(self, clock: Clock, target: StudyTarget, point: StudyPoint, acceptance: Array) -> "SweepTuning":
        _, score = jax.jvp(
            lambda stretch: target.gene_log_likelihood(point._replace(log_stretch=stretch)),
            (point.log_stretch,),
            (jnp.ones(()),),
        )
        moments = jnp.stack([jnp.ones_like(score), target.log_sigma, target.log_sigma**2]) @ score**2
        tuning = self._replace(information=clock.average(self.information, moments))
        # The walk holds the power fixed, so it learns the scale net of the power's effect.
        shear, _ = tuning.power_proposal(can_stretch=True)
        log_scale = jnp.log(target.layer.scale[target.study]) + point.log_stretch + shear * point.power
        position = jnp.stack([log_scale, logit(point.xi)])
        return tuning._replace(walk=self.walk.learn(clock, position, acceptance - TARGET_ACCEPTANCE))


def _move_study(
    seed: Seed, target: StudyTarget, start: StudyPoint, tuning: SweepTuning, clock: Clock
) -> tuple[StudyPoint, Array]:
    """Alternate steps of the power and of (scale, ξ). Returns the acceptance of each kind."""
    config, spec = target.config, target.spec
    can_stretch, moves_xi = config.free(spec.variance, spec.tau2), spec.name == "Delta" and config.free("xi")
    shear, power_sd = tuning.power_proposal(can_stretch)

    def step_power(seed: Seed, point: StudyPoint) -> tuple[StudyPoint, Array]:
        size_seed, power_seed = random.split(seed)
        jitter, width = random.uniform(size_seed, (2,))
        # The start may be hundreds of sds away, so the first steps reach over every scale up to 1.
        epsilon = (4.5 * power_sd * (0.4 + 0.6 * jitter)) ** jnp.where(clock.exploring, width, 1.0)
        power, log_ratio = propose_power(power_seed, point.power, epsilon, spec.power_prior)
        return StudyPoint(power, point.log_stretch - shear * (power - point.power), point.xi), log_ratio

    def step_scale(seed: Seed, point: StudyPoint) -> tuple[StudyPoint, Array]:
        stretch, xi_step = tuning.walk.random_step(seed)
        xi = jax.nn.sigmoid(logit(point.xi) + xi_step) if moves_xi else point.xi
        return StudyPoint(point.power, point.log_stretch + stretch * can_stretch, xi), jnp.zeros(())

    steps = {0: step_power} if config.free(spec.power) else {}
    if can_stretch or moves_xi:
        steps[1] = step_scale

    def cycle(seed: Seed, state: tuple[StudyPoint, Array], _: Array) -> tuple[tuple[StudyPoint, Array], Array]:
        acceptance = [jnp.ones(()), jnp.ones(())]
        for kind, step in steps.items():
            propose_seed, accept_seed = random.split(random.fold_in(seed, kind))
            point, log_ratio = step(propose_seed, state[0])
            log_density = target.log_density(point)
            log_ratio += log_density - state[1]
            state, acceptance[kind] = decide(accept_seed, log_ratio, (point, log_density), state)
        return state, jnp.stack(acceptance)

    (point, _), acceptance = repeat(cycle, seed, (start, target.log_density(start)), CYCLES[spec.name])
    return point, acceptance


class Sweep(NamedTuple):
    layer: NormalLayer
    xi: Array
    delta: Array
    loading: Array  # (study, gene): the prior sd, times δ in the per-study model
    covariance: Array
    log_bayes_factor: Array

    def conditional(self, evidence: Evidence) -> Conditional:
        mean = inner(self.covariance, lax.optimization_barrier(self.loading * evidence.information))
        return Conditional(mean, self.covariance, self.log_bayes_factor)


@dataclass(frozen=True)
class StudySweep:
    config: KernelConfig
    spec: NormalSpec
    correlation: Correlation
    evidence: Evidence
    log_sigma2: Array

    @property
    def draws_delta(self) -> bool:
        return self.spec.name == "Delta" and not self.config.shared

    def target(self, state: Sweep, study: Array) -> tuple[StudyTarget, Removed]:
        removed = remove_study(study, state.covariance, self.correlation, self.evidence, state.loading)
        cavity = lax.optimization_barrier(removed.cavity)
        if self.draws_delta:
            offset = -cavity.log_evidence(0.0)
        else:
            offset = state.log_bayes_factor - cavity.log_evidence(state.loading[study])
        log_sigma = 0.5 * self.log_sigma2[study]
        target = StudyTarget(self.config, self.spec, study, state.layer, log_sigma, cavity, offset)
        return target, removed._replace(cavity=cavity)

    def run(self, seed: Seed, state: Sweep, tuning: SweepTuning, clock: Clock) -> tuple[Sweep, SweepTuning, Array]:
        def visit(state: Sweep, item: tuple) -> tuple[Sweep, Any]:
            study, tuning = item
            move_seed, delta_seed = random.split(random.fold_in(seed, study))
            xi_index = study % len(state.xi)
            target, removed = self.target(state, study)
            start = StudyPoint(state.layer.power[study], jnp.zeros(()), state.xi[xi_index])
            point, acceptance = _move_study(move_seed, target, start, tuning, clock)
            tuning = lax.cond(clock.adapting, lambda: tuning.learn(clock, target, point, acceptance[1]), lambda: tuning)

            loading = target.loading(point)
            if self.draws_delta:
                on = random.uniform_like(delta_seed, loading) < jax.nn.sigmoid(target.log_odds(point))
                state, loading = state._replace(delta=state.delta.at[study].set(on)), loading * on
            elif self.spec.name == "Delta":
                state = state._replace(log_bayes_factor=target.offset + target.cavity.log_evidence(loading))
            loading = lax.optimization_barrier(loading)
            state = state._replace(
                layer=target.moved_layer(point),
                xi=state.xi.at[xi_index].set(point.xi),
                loading=state.loading.at[study].set(loading),
                covariance=removed.restore(state.covariance, loading),
            )
            return state, (tuning, acceptance)

        items: Any = (jnp.arange(len(state.loading)), tuning)
        state, (tuning, acceptance) = lax.scan(visit, state, items)
        return state, tuning, acceptance.mean(axis=0)
