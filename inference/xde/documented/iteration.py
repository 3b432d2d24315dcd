"""One iteration of the documented moves, in the vignette's order."""

from collections.abc import Sequence

from jax import Array

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.config import KernelConfig, move_name
from crossde.inference.xde.documented import covariances, effects, variances
from crossde.inference.xde.metropolis import repeat
from crossde.inference.xde.names import PARAMETERS
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics

# These make one update per call. The others share work between their updates, and repeat themselves.
_SINGLE_UPDATES = {
    "nu": effects.update_nu,
    "Delta": effects.update_Delta,
    "delta": effects.update_delta,
    "xi": effects.update_xi,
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
            spec.power: covariances.update_power,
            spec.variance: covariances.update_variance,
            spec.correlation: covariances.update_correlation,
            spec.tau2: covariances.update_tau2,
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
