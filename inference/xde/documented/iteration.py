"""One iteration of the documented moves, in the vignette's order, with moves 1, 2, 9 and 10: ν, Δ, δ and ξ."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import inner
from crossde.inference.xde.config import PARAMETERS, KernelConfig, move_name
from crossde.inference.xde.documented import variances
from crossde.inference.xde.layers import Conditional, Correlation, condition, nu_evidence, shift_evidence
from crossde.inference.xde.metropolis import decide, repeat
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics


def nu_conditional(parameters: Parameters, data: Statistics) -> Conditional:
    sd = parameters.nu.sd(parameters.sigma2.log_values)
    return condition(Correlation.of(parameters.nu), nu_evidence(parameters, data), sd)


def Delta_conditional(parameters: Parameters, data: Statistics) -> Conditional:
    prior_sd = parameters.delta * parameters.Delta.sd(parameters.sigma2.log_values)
    return condition(Correlation.of(parameters.Delta), shift_evidence(parameters, data), prior_sd)


def update_nu(seed: Seed, parameters: Parameters, data: Statistics, _: KernelConfig) -> tuple[Parameters, Array]:
    values = parameters.nu.sd(parameters.sigma2.log_values) * nu_conditional(parameters, data).draw(seed)
    return parameters._replace(nu=parameters.nu._replace(values=values)), jnp.ones(())


def update_Delta(seed: Seed, parameters: Parameters, data: Statistics, _: KernelConfig) -> tuple[Parameters, Array]:
    values = parameters.Delta.sd(parameters.sigma2.log_values) * Delta_conditional(parameters, data).draw(seed)
    return parameters._replace(Delta=parameters.Delta._replace(values=values)), jnp.ones(())


def delta_log_density(parameters: Parameters, data: Statistics, config: KernelConfig) -> Array:
    """Each gene's log density of δ.

    Redrawing Δ from its conditional makes the ratio that of δ with Δ integrated out.
    """
    log_prior = inner(parameters.delta, logit(parameters.xi))
    if config.free("Delta"):
        return log_prior + Delta_conditional(parameters, data).log_bayes_factor
    precision, information = shift_evidence(parameters, data)
    return log_prior + inner(parameters.shift, information - 0.5 * inner(precision, parameters.shift))


def delta_probability(parameters: Parameters, data: Statistics) -> Array:
    """P(δ = 1) given everything else, Δ included: R's ``probDelta``."""
    precision, information = shift_evidence(parameters, data)
    Delta = parameters.Delta.values
    gain = Delta * (information - 0.5 * inner(precision, Delta))
    return jax.nn.sigmoid(logit(parameters.xi)[:, None] + (gain.sum(axis=0) if len(parameters.xi) == 1 else gain))


def update_delta(
    seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig
) -> tuple[Parameters, Array]:
    """Propose to flip δ_g, or each δ_gp in turn. A gene with an accepted flip gets a new Δ."""
    flip_seed, draw_seed = random.split(seed)

    def flip(seed: Seed, state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], Array]:
        flipped = state[0].at[row].set(~state[0][row])
        log_density = delta_log_density(parameters._replace(delta=flipped), data, config)
        state, probability = decide(seed, log_density - state[1], (flipped, log_density), state)
        return state, probability.mean()

    start = (parameters.delta, delta_log_density(parameters, data, config))
    (delta, _), acceptance = repeat(flip, flip_seed, start, len(parameters.delta))
    moved = parameters._replace(delta=delta)
    if config.free("Delta"):
        fresh, _ = update_Delta(draw_seed, moved, data, config)
        values = jnp.where(jnp.any(delta != parameters.delta, axis=0), fresh.Delta.values, moved.Delta.values)
        moved = moved._replace(Delta=moved.Delta._replace(values=values))
    return moved, acceptance


def xi_conditional(parameters: Parameters, config: KernelConfig) -> tuple[Array, Array]:
    """The two shapes of ξ's Beta conditional."""
    ones = parameters.delta.sum(axis=1)
    return config.priors.alpha_xi + ones, config.priors.beta_xi + parameters.delta.shape[1] - ones


def update_xi(seed: Seed, parameters: Parameters, _: Statistics, config: KernelConfig) -> tuple[Parameters, Array]:
    on, off = jax.random.loggamma(random.key_from_seed(seed), jnp.stack(xi_conditional(parameters, config)))
    # Small prior shapes can round ξ to 0 or 1, where its logit is infinite.
    return parameters._replace(xi=jax.nn.sigmoid(on - off).clip(1e-300, 1 - 2.0**-53)), jnp.ones(())


# These make one update per call. The others share work between their updates, and repeat themselves.
_SINGLE_UPDATES = {
    "nu": update_nu,
    "Delta": update_Delta,
    "delta": update_delta,
    "xi": update_xi,
    "sigma2": variances.update_sigma2,
    "phi": variances.update_phi,
}


def run_moves(
    seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig, names: Sequence[str] = PARAMETERS
) -> tuple[Parameters, dict[str, Array]]:
    """Update the named parameters unless frozen. Returns the acceptance of each move, by R's name for it."""
    acceptance = {}
    for index, name in enumerate(names):
        if config.free(name):
            parameters, acceptance[move_name(name)] = _run_move(
                random.fold_in(seed, index), parameters, data, config, name
            )
    return parameters, acceptance


def _run_move(
    seed: Seed, parameters: Parameters, data: Statistics, config: KernelConfig, name: str
) -> tuple[Parameters, Array]:
    for spec in (config.nu, config.Delta):
        moves = {
            spec.power: variances.update_power,
            spec.variance: variances.update_variance,
            spec.correlation: variances.update_correlation,
            spec.tau2: variances.update_tau2,
        }
        if name in moves:
            layer, acceptance = moves[name](seed, parameters, spec, config)
            return parameters.with_layer(spec.name, layer), acceptance
    for gamma in (config.sigma2, config.phi):
        if name in (gamma.mean, gamma.variance):
            moment = "mean" if name == gamma.mean else "variance"
            cells, acceptance = variances.update_moment(
                seed, getattr(parameters, gamma.name), moment, gamma.cells(data), gamma, config
            )
            return parameters.with_layer(gamma.name, cells), acceptance
    move = _SINGLE_UPDATES[name]
    return repeat(lambda seed, state, _: move(seed, state, data, config), seed, parameters, config.count(name))
