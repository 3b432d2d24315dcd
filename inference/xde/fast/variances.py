"""Moves on σ² and φ, and on their gamma priors.

Each cell's conditional is close to a generalised inverse Gaussian, whose mode and curvature have closed
forms. A cell is handled as its residual from that mode, in units of that sd. Fresh residuals make an
independence proposal; fixed residuals carry the cells along with (l, t) or (λ, θ), which nearly
integrates them out. Those hyperparameters are then reflected about their conditional mode, which undoes much of
what dependence on the cells is left (overrelaxation).

One more step of σ² takes Δ along, so that Δ/σᵇ stays as it is.
When r is near 1, the other studies fix a large effect's Δ/σᵇ closely. Given Δ, its σ² can then hardly move; and
these few genes decide τ², ξ and b. Given Δ/σᵇ it is as free as any other.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import inverse_sqrt, like, log, over_genes
from crossde.inference.xde.config import GammaSpec, KernelConfig
from crossde.inference.xde.layers import (
    CellLikelihood,
    CellTotals,
    ScaledPrior,
    Sigma2Likelihood,
    centred_log_constant,
    moments_log_prior,
    phi_likelihood,
    shape_and_rate,
)
from crossde.inference.xde.metropolis import Clock, Preconditioner, decide, repeat
from crossde.inference.xde.parameters import GammaLayer, Parameters
from crossde.models.statistics import Statistics, effective_nu, observations, phi_cells

CARRYING_STEPS = {"sigma2": 2, "phi": 5}  # of the walk; one is enough beside a reflection, once warm-up is over
FEW_GENES = 1000  # below this, a move costs little beside the fixed cost of an iteration
TOTALS_STEPS = 10
TARGET_ACCEPTANCE = 0.35
PROPOSAL_SCALE = 0.8  # of Student's t with 2 degrees of freedom, whose tails outweigh any cell's


def without_priors(likelihood: CellLikelihood, present: Array) -> CellLikelihood:
    """Fold the priors of ν and Δ into the other terms, matching two derivatives at a rough estimate of σ².

    That estimate may depend on neither σ² nor (l, t), or the proposals built on it would not be reversible.
    """
    if not likelihood.priors:
        return likelihood
    order, inverse_rate = likelihood.order, likelihood.inverse_rate
    typical = inverse_rate.sum() / -order.sum()
    rough = (inverse_rate + 0.5 * typical) / (0.5 - order)
    for prior in likelihood.priors:
        standardised, half_power = prior.standardised(log(rough)), 0.5 * prior.power
        square, cross = prior.precision * standardised**2, prior.pull * standardised
        curvature = present * jnp.maximum(half_power**2 * (2 * square + cross), 0.0)
        order = order + present * half_power * (square + cross - 1) - curvature
        inverse_rate = inverse_rate + curvature * rough
    return CellLikelihood(order, likelihood.rate, inverse_rate)


class Moments(NamedTuple):
    """(l, t) or (λ, θ) of one study."""

    mean: Array
    variance: Array

    @property
    def position(self) -> Array:
        """The coordinates of the walk: the log mean, and the sd.

        With few samples the variance reaches down to 0, and its square root then has the better shape.
        """
        return jnp.stack([jnp.log(self.mean), jnp.sqrt(self.variance)])

    @classmethod
    def at(cls, position: Array) -> "Moments":
        return cls(jnp.exp(position[0]), position[1] ** 2)

    def walked(self, step: Array) -> "Moments":
        """A step in ``position``, which is NaN if it crosses 0."""
        sd = jnp.sqrt(self.variance) + step[1]
        return Moments(self.mean * jnp.exp(step[0]), jnp.where(sd > 0, sd**2, jnp.nan))

    def unless_frozen(self, old: "Moments", config: KernelConfig, spec: GammaSpec) -> "Moments":
        return Moments(
            self.mean if config.free(spec.mean) else old.mean,
            self.variance if config.free(spec.variance) else old.variance,
        )

    def log_prior(self, spec: GammaSpec) -> Array:
        """The log prior of the logarithms of the mean and the variance."""
        return moments_log_prior(self.mean, self.variance, spec) + jnp.log(self.mean * self.variance)


@dataclass(frozen=True)
class StudyCells:
    """The σ² or φ of one study."""

    spec: GammaSpec
    likelihood: CellLikelihood
    approximation: CellLikelihood
    present: Array

    def mode_and_sd(self, moments: Moments) -> tuple[Array, Array]:
        shape, rate = (like(self.approximation.order, value) for value in shape_and_rate(*moments))
        order, rate = self.approximation.order + shape, self.approximation.rate + rate
        inverse_rate = self.approximation.inverse_rate
        curvature = jnp.sqrt(order**2 + 4 * rate * inverse_rate)
        # Two forms of one root, each free of cancellation on its side.
        top = jnp.where(order > 0, order + curvature, 2 * inverse_rate)
        bottom = jnp.where(order > 0, 2 * rate, curvature - order)
        return log(top / bottom), inverse_sqrt(curvature)

    def propose(self, seed: Seed, log_values: Array, moments: Moments) -> tuple[Array, Array]:
        """New log values for all cells, and the log acceptance ratio of each."""
        mode, sd = lax.optimization_barrier(self.mode_and_sd(moments))
        u = random.uniform_like(seed, log_values)
        # The barrier stops XLA from fusing this into its slow rsqrt.
        residual = lax.optimization_barrier(PROPOSAL_SCALE * (2 * u - 1) * inverse_sqrt(2 * u * (1 - u)))
        proposed = jnp.where(self.present, mode + sd * residual, 0.0)
        tails = (2 * PROPOSAL_SCALE**2 + residual**2) / (2 * PROPOSAL_SCALE**2 + ((log_values - mode) / sd) ** 2)
        after, before = (self.likelihood.centred_log_density(x, *moments) for x in (proposed, log_values))
        return proposed, after - before + 1.5 * log(tails)

    def residuals(self, log_values: Array, moments: Moments) -> Array:
        mode, sd = lax.optimization_barrier(self.mode_and_sd(moments))
        return (log_values - mode) / sd

    def carried(self, residuals: Array, moments: Moments) -> tuple[Array, Array]:
        """The log values that these residuals stand for, and the joint density of residuals and ``position``."""
        mode, sd = self.mode_and_sd(moments)
        log_values = jnp.where(self.present, mode + sd * residuals, 0.0)
        cells = jnp.where(self.present, self.likelihood.centred_log_density(log_values, *moments) + log(sd), 0.0)
        log_prior = moments.log_prior(self.spec) - 0.5 * jnp.log(moments.variance)
        return log_values, over_genes(cells) + self.present.sum() * centred_log_constant(*moments) + log_prior


class GammaAcceptance(NamedTuple):
    """Mean acceptance probabilities in one study, or stacked over studies."""

    cells: Array
    moments: Array  # of the steps that carry the cells along


# Six points that fix a quadratic in two dimensions, and what turns its values there into g₀, g₁, H₀₀, H₀₁ and H₁₁.
_STENCIL = np.array([[0, 0], *([np.cos(angle), np.sin(angle)] for angle in np.arange(5) * 2 * np.pi / 5)])
_TO_DERIVATIVES = np.linalg.inv([[1, x, y, x * x / 2, x * y, y * y / 2] for x, y in _STENCIL])[1:]


def mirror(cells: StudyCells, residuals: Array, moments: Moments, tuning: Preconditioner) -> tuple[Array, Array]:
    """The peak in ``position`` of a quadratic fitted to the carried density; and that density at ``moments``.

    The fit is made where warm-up found the posterior. The peak must not depend on ``moments``, so that a second
    reflection about it leads back.
    """
    axes = tuning.factor * jnp.minimum(1, 0.5 * tuning.mean[1] * inverse_sqrt(tuning.covariance[1, 1]))  # sds stay > 0
    points = jnp.vstack([moments.position, tuning.mean + _STENCIL @ axes.T])
    heights = jax.vmap(lambda point: cells.carried(residuals, Moments.at(point))[1])(points)
    g0, g1, h00, h01, h11 = _TO_DERIVATIVES @ heights[1:]
    newton = jnp.stack([h01 * g1 - h11 * g0, h01 * g0 - h00 * g1]) / (h00 * h11 - h01**2)
    return tuning.mean + axes @ newton, heights[0]


def carry_cells(
    seed: Seed,
    cells: StudyCells,
    residuals: Array,
    moments: Moments,
    tuning: Preconditioner,
    config: KernelConfig,
    clock: Clock,
) -> tuple[Moments, Array]:
    """A reflection, where it repays its cost, and then a random walk; with the walk's mean acceptance probability."""
    spec, walks = cells.spec, CARRYING_STEPS[cells.spec.name]
    reflects = config.free(spec.mean, spec.variance) and (spec.name == "phi" or len(residuals) < FEW_GENES)
    if reflects:
        peak, log_density = mirror(cells, residuals, moments, tuning)
        reflection, steps = 2 * (peak - moments.position), jnp.where(clock.adapting, walks, 1)
    else:
        reflection, steps = jnp.zeros(2), jnp.asarray(walks)
        log_density = cells.carried(residuals, moments)[1]

    # Step 0 is the reflection. One loop holds all steps, so that the density is compiled once.
    def carry(index: Array, state: tuple[Moments, Array, Array]) -> tuple[Moments, Array, Array]:
        step_seed, accept_seed = random.split(random.fold_in(seed, index))
        step = jnp.where(index == 0, reflection, tuning.random_step(step_seed))
        moved = state[0].walked(step).unless_frozen(state[0], config, spec)
        _, log_density = cells.carried(residuals, moved)
        decided, probability = decide(accept_seed, log_density - state[1], (moved, log_density), state[:2])
        return *decided, state[2] + (index > 0) * probability / steps

    moments, _, acceptance = lax.fori_loop(
        0 if reflects else 1, steps + 1, carry, (moments, log_density, jnp.zeros(()))
    )
    return moments, acceptance


def _update_study(
    seed: Seed, cells: StudyCells, row: GammaLayer, tuning: Preconditioner, config: KernelConfig, clock: Clock
) -> tuple[GammaLayer, GammaAcceptance]:
    propose_seed, accept_seed, carry_seed = random.split(seed, 3)
    moments = Moments(row.mean, row.variance)
    proposed, log_ratio = cells.propose(propose_seed, row.log_values, moments)
    log_values, probability = decide(accept_seed, log_ratio, proposed, row.log_values)
    cell_acceptance = over_genes(probability * cells.present) / cells.present.sum()
    residuals = lax.optimization_barrier(cells.residuals(log_values, moments))
    moments, acceptance = carry_cells(carry_seed, cells, residuals, moments, tuning, config, clock)
    log_values = lax.optimization_barrier(cells.carried(residuals, moments)[0])
    return GammaLayer(log_values, *moments), GammaAcceptance(cell_acceptance, acceptance)


def update_sigma2(
    seed: Seed, parameters: Parameters, data: Statistics, tuning: Preconditioner, config: KernelConfig, clock: Clock
) -> tuple[GammaLayer, GammaAcceptance]:
    def visit(joint: Sigma2Likelihood, item: tuple) -> tuple[Sigma2Likelihood, tuple[GammaLayer, GammaAcceptance]]:
        study, row, present, tuning = item
        likelihood = joint.in_study(study)
        cells = StudyCells(config.sigma2, likelihood, without_priors(likelihood, present), present)
        row, acceptance = _update_study(random.fold_in(seed, study), cells, row, tuning, config, clock)
        return joint.moved(study, row.log_values), (row, acceptance)

    items = (jnp.arange(data.n_studies), parameters.sigma2, data.present, tuning)
    return lax.scan(visit, Sigma2Likelihood.of(parameters, data), items)[1]


def update_phi(
    seed: Seed, parameters: Parameters, data: Statistics, tuning: Preconditioner, config: KernelConfig, clock: Clock
) -> tuple[GammaLayer, GammaAcceptance]:
    def visit(item: tuple) -> tuple[GammaLayer, GammaAcceptance]:
        seed, likelihood, row, present, tuning = item
        return _update_study(seed, StudyCells(config.phi, likelihood, likelihood, present), row, tuning, config, clock)

    seeds = random.split(seed, data.n_studies)
    return lax.map(visit, (seeds, phi_likelihood(parameters, data), parameters.phi, phi_cells(data), tuning))


def totals_log_density(totals: CellTotals, moments: Moments, spec: GammaSpec) -> Array:
    """The log density of the log moments, given the cells' totals."""
    return totals.log_likelihood(*moments) + moments.log_prior(spec)


def update_moments(seed: Seed, layer: GammaLayer, present: Array, spec: GammaSpec, config: KernelConfig) -> GammaLayer:
    """Random-walk steps given the cells. They cost nothing per gene, and their scale follows from the totals."""
    totals = CellTotals.of(layer, present)
    inverse_shape = 2 * (jnp.log(totals.total / totals.cells) - totals.log_total / totals.cells)
    mean_sd, shape_sd = jnp.sqrt(jnp.maximum(inverse_shape, 0.0) / totals.cells), jnp.sqrt(2 / totals.cells)

    def step(seed: Seed, state: tuple[Moments, Array], _: Array) -> tuple[tuple[Moments, Array], Array]:
        step_seed, accept_seed = random.split(seed)
        for_mean, for_shape = 1.7 * random.normal(step_seed, (2, len(layer.mean)))
        # The mean and the shape of a gamma are orthogonal, and the variance is mean²/shape.
        mean_step = for_mean * mean_sd * config.free(spec.mean)
        mean, variance = state[0]
        moved = Moments(mean * jnp.exp(mean_step), variance * jnp.exp(2 * mean_step + for_shape * shape_sd))
        moved = moved.unless_frozen(state[0], config, spec)
        log_density = totals_log_density(totals, moved, spec)
        return decide(accept_seed, log_density - state[1], (moved, log_density), state)

    moments = Moments(layer.mean, layer.variance)
    (moments, _), _ = repeat(step, seed, (moments, totals_log_density(totals, moments, spec)), TOTALS_STEPS)
    return GammaLayer(layer.log_values, *moments)


def start_tuning(layer: GammaLayer, genes: int) -> Preconditioner:
    def start_study(moments: Moments) -> Preconditioner:
        return Preconditioner.start(moments.position, jnp.array([1.0, moments.mean]) * genes**-0.5, 1.5)

    return jax.vmap(start_study)(Moments(layer.mean, layer.variance))


def learn(tuning: Preconditioner, clock: Clock, layer: GammaLayer, acceptance: Array) -> Preconditioner:
    def learn_study(tuning: Preconditioner, moments: Moments, acceptance: Array) -> Preconditioner:
        return tuning.learn(clock, moments.position, acceptance - TARGET_ACCEPTANCE)

    return lax.cond(
        clock.adapting,
        lambda: jax.vmap(learn_study)(tuning, Moments(layer.mean, layer.variance), acceptance),
        lambda: tuning,
    )


REACH = 3.5  # of the uniform step, in rough sds of log σ²


class RescaledCells(NamedTuple):
    """The density of x = log σ². Arrays are (study, gene), or (gene,) for one study; the last three are per study."""

    start: Array
    order: Array
    squares: Array  # the residual sum of squares is squares − cross × g + shift_squares × g², if δΔ grows g-fold
    cross: Array
    shift_squares: Array
    power: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, parameters: Parameters, data: Statistics) -> "RescaledCells":
        phi, shift, sigma2 = jnp.exp(parameters.phi.log_values), parameters.shift, parameters.sigma2
        control, case = data.count[0] / phi, data.count[1] * phi
        below, above = data.mean - effective_nu(data, parameters.nu.values)
        return cls(
            start=sigma2.log_values,
            order=-0.5 * observations(data),
            squares=data.sum_squares[0] / phi + data.sum_squares[1] * phi + control * below**2 + case * above**2,
            cross=2 * shift * (case * above - control * below),
            shift_squares=(control + case) * shift**2,
            power=like(shift, parameters.Delta.power),
            mean=sigma2.mean,
            variance=sigma2.variance,
        )

    def growth(self, x: Array) -> Array:
        return jnp.exp(0.5 * self.power * (x - self.start))

    def log_density(self, x: Array, nu_prior: ScaledPrior) -> Array:
        growth = self.growth(x)
        residual = self.squares - growth * (self.cross - growth * self.shift_squares)
        likelihood = CellLikelihood(self.order, like(x, 0.0), 0.5 * residual, (nu_prior,))
        return likelihood.centred_log_density(x, self.mean, self.variance)


def rescale(seed: Seed, parameters: Parameters, data: Statistics) -> Parameters:
    """Rescales σ² one study at a time, since the prior of ν ties a gene's σ²."""

    def visit(joint: Sigma2Likelihood, item: tuple) -> tuple[Sigma2Likelihood, tuple[Array, Array]]:
        study, cells, present = item
        step_seed, accept_seed = random.split(random.fold_in(seed, study))
        nu_prior, x = joint.in_study(study).priors[0], cells.start
        sd = inverse_sqrt(like(x, cells.mean**2 / cells.variance) - cells.order)
        proposed = lax.optimization_barrier(x + present * REACH * sd * (2 * random.uniform_like(step_seed, x) - 1))
        x, _ = decide(accept_seed, cells.log_density(proposed, nu_prior) - cells.log_density(x, nu_prior), proposed, x)
        return joint.moved(study, x), (x, cells.growth(x))

    joint = Sigma2Likelihood.of(parameters, data)
    of_nu = joint._replace(
        layers=joint.layers[:1], correlations=joint.correlations[:1], standardised=joint.standardised[:1]
    )
    items = (jnp.arange(data.n_studies), RescaledCells.of(parameters, data), data.present)
    log_sigma2, growth = lax.scan(visit, of_nu, items)[1]
    return parameters._replace(
        sigma2=parameters.sigma2._replace(log_values=log_sigma2),
        Delta=parameters.Delta._replace(values=parameters.Delta.values * growth),
    )
