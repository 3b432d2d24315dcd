"""Moves on one study's power, scale and ξ at a time, with the gene-level vectors integrated out.

With the other studies fixed, a gene's marginal likelihood is a closed-form function of this study's
prior sd alone (derived below), so a step costs O(genes) however many studies there are. In the
per-study model the study's δ is summed out during these steps, and drawn after them.

A gene's ν or Δ is s ∘ z, with prior sds s and a standardised z ~ N(0, K⁻¹). The data add hᵀx − ½ xᵀAx to the log
density of x = s ∘ z (see ``DataTerms``), so the posterior of z has precision Q = K + ssᵀ ∘ A and information s ∘ h.

Single out study p, write t for its prior sd, and o for the other studies. Q_oo does not depend on t, and
Q_op = k + ta, with k = K_op and a = s_o ∘ A_op. The regression of z_o on z_p thus has the slope

    −Q_oo⁻¹ Q_op = u + tw,        u = −Q_oo⁻¹ k,    w = −Q_oo⁻¹ a.

Integrating z_o out leaves z_p normal, with the Schur complement of Q_oo as its precision:

    precision(t)   = Q_pp + Q_opᵀ(u + tw)            = (K_pp + kᵀu) + 2t aᵀu + t² (A_pp + aᵀw)
    information(t) = t h_p + (s_o ∘ h_o)ᵀ(u + tw)    = (s_o ∘ h_o)ᵀu + t (h_p + (s_o ∘ h_o)ᵀw)

Integrating z_p out too gives the log marginal likelihood, up to terms without t:

    ½ (information(t)² / precision(t) − log precision(t)).
"""

from collections.abc import Callable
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
from crossde.inference.xde.fast.hamiltonian import logit_xi_log_prior
from crossde.inference.xde.layers import Conditional, Correlation, DataTerms, scale_log_prior
from crossde.inference.xde.metropolis import Clock, Preconditioner, decide, propose_power, repeat
from crossde.inference.xde.parameters import NormalLayer


class Cavity(NamedTuple):
    """The normal posterior of z_p with the other studies integrated out, for any prior sd t. Arrays are (gene,).

    The borrowed terms are all that is left at t = 0: what the prior and the other studies say of z_p.
    """

    borrowed_precision: Array  # K_pp + kᵀu
    cross_precision: Array  # aᵀu, the coefficient of 2t
    own_precision: Array  # A_pp + aᵀw, the coefficient of t²
    borrowed_information: Array  # (s_o ∘ h_o)ᵀu
    own_information: Array  # h_p + (s_o ∘ h_o)ᵀw, the coefficient of t

    def precision(self, prior_sd: Array | float) -> Array:
        return self.borrowed_precision + prior_sd * (2 * self.cross_precision + prior_sd * self.own_precision)

    def log_evidence(self, prior_sd: Array | float) -> Array:
        precision = self.precision(prior_sd)
        return 0.5 * ((self.borrowed_information + self.own_information * prior_sd) ** 2 / precision - log(precision))

    def log_evidence_of_nu(self, prior_sd: Array) -> Array:
        """Each gene's log marginal likelihood, less that of a perfect fit, as in ``condition_nu``.

        For ν, A is diagonal and the cross term 0. Over one denominator the large terms in t² then cancel exactly.
        """
        borrowed, own = self.borrowed_information, self.own_information
        precision = self.precision(prior_sd)
        perfect = own**2 / jnp.where(self.own_precision > 0, self.own_precision, 1)
        numerator = borrowed * (borrowed + 2 * own * prior_sd) - perfect * self.borrowed_precision
        return 0.5 * (numerator / precision - log(precision))


class Removed(NamedTuple):
    """A study taken out of the genes' conditional, and what it takes to put it back. Arrays are (study, gene)."""

    cavity: Cavity
    column: Array  # its outer product is the study's share of the covariance; the rest is Q_oo⁻¹
    prior_slope: Array  # u, and 1 for the study itself
    data_slope: Array  # w, and 0 for the study itself

    def restore(self, covariance: Array, prior_sd: Array) -> Array:
        """The covariance of z, once the study has this prior sd."""
        slope = (self.prior_slope + prior_sd * self.data_slope) * inverse_sqrt(self.cavity.precision(prior_sd))
        return covariance - outer(self.column) + outer(lax.optimization_barrier(slope))


def remove_study(
    study: Array, covariance: Array, correlation: Correlation, evidence: DataTerms, prior_sd: Array
) -> Removed:
    """Takes a study out of ``covariance``, which is Q⁻¹ at the present ``prior_sd``, without inverting a matrix."""
    correlation = correlation.like(prior_sd)
    others = (jnp.arange(len(prior_sd)) != study)[:, None]
    column = covariance[study] * inverse_sqrt(covariance[study, study])
    prior_link = others * correlation.inverse[study][:, None]  # k
    data_link = others * prior_sd * evidence.precision[study]  # a
    column, data_link = lax.optimization_barrier((column, data_link))
    shared = lax.optimization_barrier(inner(column, data_link))
    data_slope = lax.optimization_barrier(others * (column * shared - inner(covariance, data_link)))
    # From the slope at the present prior sd. As −Q_oo⁻¹k it would lose its digits as r nears 1.
    prior_slope = others * covariance[study] / covariance[study, study] - prior_sd[study] * data_slope
    prior_slope = lax.optimization_barrier(prior_slope)
    information = prior_sd * evidence.information
    cavity = Cavity(
        borrowed_precision=correlation.inverse[study, study] + inner(prior_link, prior_slope),
        cross_precision=inner(data_link, prior_slope),
        own_precision=evidence.precision[study, study] + inner(data_link, data_slope),
        borrowed_information=inner(information, prior_slope),
        own_information=evidence.information[study] + inner(information, data_slope),
    )
    return Removed(cavity, column, prior_slope + ~others, data_slope)


# Pairs of steps per visit to a study. ν is visited less often, so it gets more.
CYCLES = {"nu": 7, "Delta": 4}
TARGET_ACCEPTANCE = 0.35  # of the random walk in log scale and logit ξ

# Guesses that warm-up replaces: the walk's sd times √genes, and one gene's share of ``SweepTuning.information``.
FIRST_WALK_SD = 2
FIRST_INFORMATION = (0.1, 0.0, 0.1)

# A step of the power is uniform, and reaches at most this many posterior sds to either side.
POWER_REACH = 4.5
# Each step uses a random share of that reach, at least this, since the sd is only a rough estimate.
LEAST_SHARE_OF_REACH = 0.4

# Added to the information, for data that say nothing. The first keeps the shear finite. The second exceeds
# POWER_REACH², which keeps the reach below 1, the width of the power's range.
LEAST_SCALE_INFORMATION = 1
LEAST_POWER_INFORMATION = 21


class SweepAcceptance(NamedTuple):
    """The mean acceptance probability of each kind of step, and 1 for a kind that is frozen."""

    power: Array
    scale: Array  # with ξ, if the layer has one


class FreeParts(NamedTuple):
    """Which parts of a ``StudyPoint`` may move."""

    power: bool
    scale: bool
    xi: bool

    @classmethod
    def of(cls, config: KernelConfig, spec: NormalSpec) -> "FreeParts":
        scale = config.free(spec.variance, spec.tau2)
        return cls(config.free(spec.power), scale, spec.has_indicator and config.free("xi"))


class StudyPoint(NamedTuple):
    power: Array
    log_stretch: Array  # how far the study's scale has moved in this sweep
    xi: Array


class Scored(NamedTuple):
    point: StudyPoint
    log_density: Array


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

    def prior_sd(self, point: StudyPoint) -> Array:
        scale = self.layer.scale[self.study] * jnp.exp(point.log_stretch)
        return like(self.log_sigma, scale) * jnp.exp(like(self.log_sigma, point.power) * self.log_sigma)

    def log_odds(self, point: StudyPoint) -> Array:
        return self.offset + self.cavity.log_evidence(self.prior_sd(point)) + like(self.offset, logit(point.xi))

    def gene_log_likelihood(self, point: StudyPoint) -> Array:
        """Each gene's log marginal likelihood, less log(1 − ξ), which is the same for all genes."""
        if self.spec.has_indicator:
            return softplus(self.log_odds(point))
        return self.cavity.log_evidence_of_nu(self.prior_sd(point))

    def moved_layer(self, point: StudyPoint) -> NormalLayer:
        """The layer after one study's move. A stretch of one study is shared out so that the product of τ² stays 1."""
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
        if self.spec.has_indicator:
            log_prior += logit_xi_log_prior(point.xi, self.config) + len(self.offset) * jnp.log1p(-point.xi)
        return over_genes(self.gene_log_likelihood(point)) + log_prior


class SweepTuning(NamedTuple):
    """The tuning of one study's steps. The kernel's state stacks it over studies."""

    walk: Preconditioner  # of log scale and logit ξ
    information: Array  # Σ_g score² × (1, log σ, log² σ), for the score of the log scale

    @classmethod
    def start(cls, scale: Array, xi: Array, genes: int) -> "SweepTuning":
        walk = Preconditioner.start(jnp.stack([jnp.log(scale), logit(xi)]), FIRST_WALK_SD * genes**-0.5, step=1.0)
        return cls(walk, jnp.array(FIRST_INFORMATION) * genes)

    def power_proposal(self, can_stretch: bool) -> tuple[Array, Array]:
        """The fall in log scale that best offsets a unit rise in the power, and the power's sd along that line.

        The log prior sd is log scale + power × log σ, so a gene's score for the power is log σ times that for the
        log scale. ``information`` thus holds the Fisher information of the pair. The shear is the regression of
        one score on the other, and what that leaves is the information on the power.
        """
        on_scale, cross, on_power = self.information
        shear = cross / (on_scale + LEAST_SCALE_INFORMATION) * can_stretch
        return shear, lax.rsqrt(on_power - shear * cross + LEAST_POWER_INFORMATION)

    def learn(self, clock: Clock, target: StudyTarget, point: StudyPoint, acceptance: Array) -> "SweepTuning":
        _, score = jax.jvp(
            lambda stretch: target.gene_log_likelihood(point._replace(log_stretch=stretch)),
            (point.log_stretch,),
            (jnp.ones(()),),
        )
        moments = over_genes(jnp.stack([jnp.ones_like(score), target.log_sigma, target.log_sigma**2]) * score**2)
        tuning = self._replace(information=clock.average(self.information, moments))
        # The walk holds the power fixed, so it learns the scale net of the power's effect.
        shear, _ = tuning.power_proposal(can_stretch=True)
        log_scale = jnp.log(target.layer.scale[target.study]) + point.log_stretch + shear * point.power
        position = jnp.stack([log_scale, logit(point.xi)])
        return tuning._replace(walk=self.walk.learn(clock, position, acceptance - TARGET_ACCEPTANCE))


def _move_study(
    seed: Seed, target: StudyTarget, start: StudyPoint, tuning: SweepTuning, clock: Clock
) -> tuple[StudyPoint, SweepAcceptance]:
    """Alternate steps of the power and of (scale, ξ)."""
    spec, free = target.spec, FreeParts.of(target.config, target.spec)
    shear, power_sd = tuning.power_proposal(can_stretch=free.scale)

    def step_power(seed: Seed, point: StudyPoint) -> tuple[StudyPoint, Array]:
        size_seed, power_seed = random.split(seed)
        jitter, width = random.uniform(size_seed, (2,))
        reach = POWER_REACH * power_sd * (LEAST_SHARE_OF_REACH + (1 - LEAST_SHARE_OF_REACH) * jitter)
        # The start may be hundreds of sds away, so the first steps reach over every scale up to 1.
        epsilon = reach ** jnp.where(clock.exploring, width, 1.0)
        power, log_ratio = propose_power(power_seed, point.power, epsilon, spec.power_prior)
        return StudyPoint(power, point.log_stretch - shear * (power - point.power), point.xi), log_ratio

    def step_scale(seed: Seed, point: StudyPoint) -> tuple[StudyPoint, Array]:
        stretch, xi_step = tuning.walk.random_step(seed)
        xi = jax.nn.sigmoid(logit(point.xi) + xi_step) if free.xi else point.xi
        return StudyPoint(point.power, point.log_stretch + stretch * free.scale, xi), jnp.zeros(())

    def attempt(step: Callable[..., tuple[StudyPoint, Array]], seed: Seed, state: Scored) -> tuple[Scored, Array]:
        propose_seed, accept_seed = random.split(seed)
        point, log_ratio = step(propose_seed, state.point)
        proposed = Scored(point, target.log_density(point))
        return decide(accept_seed, log_ratio + (proposed.log_density - state.log_density), proposed, state)

    def cycle(seed: Seed, state: Scored, _: Array) -> tuple[Scored, Array]:
        of_power = of_scale = jnp.ones(())
        if free.power:
            state, of_power = attempt(step_power, random.fold_in(seed, 0), state)
        if free.scale or free.xi:
            state, of_scale = attempt(step_scale, random.fold_in(seed, 1), state)
        return state, jnp.stack(SweepAcceptance(power=of_power, scale=of_scale))

    end, rates = repeat(cycle, seed, Scored(start, target.log_density(start)), CYCLES[spec.name])
    return end.point, SweepAcceptance(*rates)


class Sweep(NamedTuple):
    layer: NormalLayer
    xi: Array
    delta: Array
    prior_sd: Array  # (study, gene): times δ in the per-study model
    covariance: Array
    log_bayes_factor: Array

    def conditional(self, evidence: DataTerms) -> Conditional:
        mean = inner(self.covariance, lax.optimization_barrier(self.prior_sd * evidence.information))
        return Conditional(mean, self.covariance, self.log_bayes_factor)


@dataclass(frozen=True)
class StudySweep:
    config: KernelConfig
    spec: NormalSpec
    correlation: Correlation
    evidence: DataTerms
    log_sigma2: Array

    def target(self, state: Sweep, study: Array) -> tuple[StudyTarget, Removed]:
        removed = remove_study(study, state.covariance, self.correlation, self.evidence, state.prior_sd)
        cavity = lax.optimization_barrier(removed.cavity)
        if self.spec.has_study_indicators:
            offset = -cavity.log_evidence(0.0)
        else:
            offset = state.log_bayes_factor - cavity.log_evidence(state.prior_sd[study])
        log_sigma = 0.5 * self.log_sigma2[study]
        target = StudyTarget(self.config, self.spec, study, state.layer, log_sigma, cavity, offset)
        return target, removed._replace(cavity=cavity)

    def run(
        self, seed: Seed, state: Sweep, tuning: SweepTuning, clock: Clock
    ) -> tuple[Sweep, SweepTuning, SweepAcceptance]:
        def visit(state: Sweep, item: tuple) -> tuple[Sweep, Any]:
            study, tuning = item
            move_seed, delta_seed = random.split(random.fold_in(seed, study))
            xi_index = study % len(state.xi)
            target, removed = self.target(state, study)
            start = StudyPoint(state.layer.power[study], jnp.zeros(()), state.xi[xi_index])
            point, acceptance = _move_study(move_seed, target, start, tuning, clock)
            tuning = lax.cond(
                clock.adapting, lambda: tuning.learn(clock, target, point, acceptance.scale), lambda: tuning
            )

            prior_sd = target.prior_sd(point)
            if self.spec.has_study_indicators:
                on = random.uniform_like(delta_seed, prior_sd) < jax.nn.sigmoid(target.log_odds(point))
                state, prior_sd = state._replace(delta=state.delta.at[study].set(on)), prior_sd * on
            elif self.spec.has_shared_indicator:
                state = state._replace(log_bayes_factor=target.offset + target.cavity.log_evidence(prior_sd))
            prior_sd = lax.optimization_barrier(prior_sd)
            state = state._replace(
                layer=target.moved_layer(point),
                xi=state.xi.at[xi_index].set(point.xi),
                prior_sd=state.prior_sd.at[study].set(prior_sd),
                covariance=removed.restore(state.covariance, prior_sd),
            )
            return state, (tuning, jnp.stack(acceptance))

        items: Any = (jnp.arange(len(state.prior_sd)), tuning)
        state, (tuning, rates) = lax.scan(visit, state, items)
        return state, tuning, SweepAcceptance(*rates.mean(axis=0))
