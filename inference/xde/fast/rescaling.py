"""A step of σ² that takes Δ along, so that Δ/σᵇ stays as it is.

When r is near 1, the other studies fix a large effect's Δ/σᵇ closely. Given Δ, its σ² can then hardly move; and
these few genes decide τ², ξ and b. Given Δ/σᵇ it is as free as any other.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import inverse_sqrt, like
from crossde.inference.xde.gamma_layers import CellLikelihood, ScaledPrior, Sigma2Likelihood
from crossde.inference.xde.metropolis import decide
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics, effective_nu, observations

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
