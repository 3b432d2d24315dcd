"""The joint-distribution test of Geweke (2004).

Each of many independent chains starts at a draw from the prior, and then alternates a step of the kernel with fresh
data. If the kernel is right, parameters and data keep their joint distribution, so no statistic of them drifts.
The chains being independent, the standard errors are exact.
"""

from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import lax

from benchmarks.validation.prior_draws import PRIORS, design, draw_data, draw_parameters, mixed_design
from crossde.inference import random
from crossde.inference.compilation import tuned_jit
from crossde.inference.xde import metropolis
from crossde.inference.xde.config import HYPERPARAMETERS, KernelConfig, Tuning
from crossde.inference.xde.documented import variances as documented_variances
from crossde.inference.xde.fast import hamiltonian, redraws, study_sweep
from crossde.inference.xde.fast import variances as fast_variances
from crossde.inference.xde.kernel import first_state, transition
from crossde.inference.xde.layers import residual_squares
from crossde.inference.xde.parameters import Parameters
from crossde.models.distributions import power_log_density
from crossde.models.statistics import Statistics, phi_cells

SHAPES = {"plain classes": design(genes=5, samples=3), "mixed designs": mixed_design(genes=5, samples=3)}
LIMIT = 4.0  # in standard errors; about 1 in 180 right kernels would exceed it on one of 90 statistics
# Long steps, since a move that barely moves hides its faults.
_TUNING = Tuning(
    **dict.fromkeys(["a", "b", "rAndC2", "rhoAndGamma2", "l", "lambda_"], 0.4),
    tAndL=1.0,
    thetaAndLambda=1.0,
    tau2R=0.5,
    tau2Rho=0.5,
    sigma2=1.5,
    phi=1.0,
)


def _without_last(term: Callable) -> Callable:
    """For a function whose last result is a log ratio: that, less ``term`` of its result and arguments."""
    return lambda result, *arguments: (*result[:-1], result[-1] - term(result, *arguments))


def _power_hastings(result, _, power, __, prior):
    return result[1] - power_log_density(result[0], prior) + power_log_density(power, prior)


def _cell_hastings(result, cells, _, log_values, moments):
    prior = fast_variances.shape_and_rate(*moments)
    return (
        result[1] - cells.likelihood.log_density(result[0], *prior) + cells.likelihood.log_density(log_values, *prior)
    )


# Per move set: what is removed, from which function, and how.
FAULTS = {
    "fast": {
        "the Jacobian of the correlations": (
            hamiltonian,
            "factor_from_unconstrained",
            _without_last(lambda result, _: result[1]),
        ),
        "the Hastings term of the cells": (fast_variances.StudyCells, "propose", _without_last(_cell_hastings)),
        "the fixed mirror of l, t, λ and θ": (
            fast_variances,
            "mirror",
            lambda result, _, __, moments, ___: ((result[0] + moments.position) / 2, result[1]),
        ),
        "the Hastings term of a and b": (study_sweep, "propose_power", _without_last(_power_hastings)),
        "the Jacobian of the Wishart move": (
            redraws,
            "log_weight",
            lambda weight, layer, *_: weight + 4 * jnp.log(layer.scale).sum(),
        ),
    },
    "documented": {
        "the Hastings term of l, t, λ and θ": (
            documented_variances,
            "propose_moment",
            _without_last(lambda result, _, layer, moment, *__: jnp.log(getattr(layer, moment) / result[0])),
        ),
        "the Hastings term of the cells": (
            documented_variances,
            "propose_cells",
            _without_last(lambda result, _, layer, *__: layer.log_values - result[0]),
        ),
        "the Hastings term of a and b": (metropolis, "propose_power", _without_last(_power_hastings)),
    },
}


def _statistics(parameters: Parameters, data: Statistics) -> dict[str, jax.Array]:
    sites = parameters.to_sites()
    found = {
        name: sites[name] if name in ("xi", "a", "b", "r", "rho") else jnp.log(sites[name]) for name in HYPERPARAMETERS
    }
    found |= {f"{name} squared": value**2 for name, value in found.items()}
    found |= {f"{name} on a spike": (sites[name] % 1 == 0).mean() for name in "ab"}
    found["delta less xi"] = parameters.delta.mean(axis=1) - parameters.xi
    for name in ("nu", "Delta"):
        layer = getattr(parameters, name)
        white = jnp.linalg.solve(
            jnp.linalg.cholesky(layer.correlation), layer.values / layer.sd(parameters.sigma2.log_values)
        )
        found[f"{name} whitened"] = (white**2).mean(axis=1)
    for name, present in (("sigma2", data.present), ("phi", phi_cells(data))):
        layer = getattr(parameters, name)
        score = present * (jnp.exp(layer.log_values) - layer.mean[:, None]) / jnp.sqrt(layer.variance)[:, None]
        found |= {name: score.mean(), f"{name} squared": (score**2).mean(), f"log {name}": layer.log_values.mean()}
    control, case = residual_squares(parameters, data)
    phi, sigma2 = jnp.exp(parameters.phi.log_values), jnp.exp(parameters.sigma2.log_values)
    return found | {"residuals": jnp.sum((control / phi + case * phi) / sigma2, axis=1)}


class Geweke:
    """Compiled once. A fault is switched on by an argument, so the test of the test needs no new program."""

    def __init__(self, model: str, moves: str, chains: int, studies: str = "plain classes") -> None:
        self.shape = SHAPES[studies]
        self.config, self.faults = KernelConfig(model, moves, PRIORS, _TUNING), FAULTS[moves]
        with jax.enable_x64(True):
            keys = jax.random.split(jax.random.key(0), chains)
            self._starts = jax.jit(jax.vmap(lambda key: draw_parameters(key, self.shape, self.config)))(keys)
        self._run = tuned_jit(self._drifts)

    def _drifts(self, starts: Parameters, fault: jax.Array, steps: jax.Array) -> dict[str, jax.Array]:
        # One tuning for all, which must not depend on a chain's own state.
        template = first_state(np.uint64(0), jax.tree.map(lambda x: x[0], starts), 0, self.shape, self.config)

        def chain(seed: random.Seed, parameters: Parameters) -> dict[str, jax.Array]:
            kernel_seed, data_seed = random.split(seed)

            def step(index: jax.Array, carry: tuple) -> tuple:
                data = draw_data(random.fold_in(data_seed, index), carry[0], self.shape)
                state = template._replace(parameters=carry[0], seed=kernel_seed, iteration=index)
                return transition(state, data, self.config)[0].parameters, data

            start = (parameters, draw_data(random.fold_in(data_seed, 0), parameters, self.shape))
            return jax.tree.map(jnp.subtract, _statistics(*lax.fori_loop(0, steps, step, start)), _statistics(*start))

        with ExitStack() as stack:
            for number, (owner, name, spoil) in enumerate(self.faults.values()):
                stack.enter_context(
                    mock.patch.object(owner, name, _spoiled(getattr(owner, name), spoil, fault == number))
                )
            # In small batches, since a batch of 5,000 has hung XLA on two cores.
            drifts = lax.map(lambda x: chain(*x), (random.split(np.uint64(1), len(starts.xi)), starts), batch_size=250)
            return jax.tree.map(lambda x: x[1:], drifts)  # the first chain gave the tuning

    def z_scores(self, steps: int, fault: str | None = None) -> pd.Series:
        """The drift of each statistic, in standard errors."""
        with jax.enable_x64(True):
            drifts = jax.device_get(self._run(self._starts, list(self.faults).index(fault) if fault else -1, steps))
        columns = {
            f"{name}[{i}]": x for name, each in drifts.items() for i, x in enumerate(each.reshape(len(each), -1).T)
        }
        # A study without φ keeps the λ and θ of its start.
        unused = [f"[{study}]" for study in np.flatnonzero(~phi_cells(self.shape).any(axis=1))]
        still = [name + power + study for name in ("lambda", "theta") for power in ("", " squared") for study in unused]
        table = pd.DataFrame(columns).drop(columns=still)
        return table.mean(skipna=False) / table.sem(skipna=False)


def _spoiled(function: Callable, spoil: Callable, on: jax.Array) -> Callable:
    def changed(*arguments):
        result = function(*arguments)
        return jax.tree.map(lambda wrong, right: jnp.where(on, wrong, right), spoil(result, *arguments), result)

    return changed
