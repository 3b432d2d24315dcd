"""Each documented move's acceptance ratio or Gibbs conditional, against the NumPyro model's log density."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from crossde.inference import random
from crossde.inference.xde import metropolis
from crossde.inference.xde.arithmetic import outer
from crossde.inference.xde.config import Tuning, Updates
from crossde.inference.xde.documented import iteration, variances
from crossde.inference.xde.documented.variances import LimitedInverseGamma
from crossde.inference.xde.kernel import potential_terms
from crossde.inference.xde.layers import CellTotals, GammaLayer, Sigma2Likelihood, phi_likelihood, scatter_matrix
from crossde.models.correlation import to_matrix, to_pairs
from crossde.models.distributions import SpikesAndBeta
from crossde.models.priors import PowerPrior
from tests import oracle
from tests.oracle import CONFIGS, DATA, GENES, STUDIES, close_to

pytestmark = pytest.mark.usefixtures("x64")
each_model = pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
each_layer = pytest.mark.parametrize("name", ["nu", "Delta"])
SEEDS = np.arange(8, dtype=np.uint64)


def with_layer(parameters, name, **changes):
    return parameters._replace(**{name: getattr(parameters, name)._replace(**changes)})


def change(config, new, old):
    return oracle.log_density(new, config) - oracle.log_density(old, config)


@each_model
@each_layer
def test_moves_1_and_2_draw_from_the_conditional(config, name):
    parameters = oracle.random_parameters(config)
    conditional = jax.jit(getattr(iteration, f"{name}_conditional"))(parameters, oracle.jax_data())
    sd = getattr(parameters, name).sd(parameters.sigma2.log_values)
    mean, covariance = oracle.normal_conditional(parameters, config, name)
    np.testing.assert_allclose(sd * conditional.mean, mean, atol=1e-10)
    np.testing.assert_allclose(outer(sd) * conditional.covariance, covariance, atol=1e-10)


def power_proposal_density(start, end, epsilon):
    """Equations 11 to 13 of the vignette, with the factor 1/(2ε)."""
    if start in (0, 1):
        return 1 / epsilon
    return {0: epsilon - start, 1: start + epsilon - 1}.get(end, 1) / (2 * epsilon)


@each_model
@each_layer
def test_moves_3_and_4(config, name):
    parameters, spec = oracle.random_parameters(config), getattr(config, name)
    layer, log_sigma2 = getattr(parameters, name), parameters.sigma2.log_values
    standardised = layer.values / layer.sd(log_sigma2)
    propose = jax.jit(
        lambda seed, study: variances.propose_power(seed, layer, study, standardised, log_sigma2, spec, config)
    )
    landed_on_spike = set()
    for seed in np.arange(60, dtype=np.uint64):
        study = int(seed) % STUDIES
        power, row, log_ratio = propose(seed, study)
        old, new = float(layer.power[study]), float(power)
        moved = with_layer(parameters, name, power=layer.power.at[study].set(power))
        hastings = np.log(power_proposal_density(new, old, 0.04) / power_proposal_density(old, new, 0.04))
        assert log_ratio == close_to(change(config, moved, parameters) + hastings, 1e-9)
        np.testing.assert_allclose(row, (layer.values / getattr(moved, name).sd(log_sigma2))[study])
        landed_on_spike.add(new in (0, 1))
    assert landed_on_spike == {True, False}


@pytest.mark.parametrize("prior", [PowerPrior(0.1, 0.3, 2.0, 1.0), PowerPrior(0.0, 0.2, 1.0, 1.0)])
@pytest.mark.parametrize("epsilon", [0.3, 0.9])
def test_power_steps_leave_their_prior_unchanged(prior, epsilon):
    def step(seed, power, _):
        proposed, log_ratio = metropolis.propose_power(random.fold_in(seed, 0), power, epsilon, prior)
        return metropolis.decide(random.fold_in(seed, 1), log_ratio, proposed, power)

    start = SpikesAndBeta(prior).sample(jax.random.key(0), (40_000,))
    end, _ = jax.vmap(lambda seed, power: metropolis.repeat(step, seed, power, 10))(
        random.split(jnp.uint64(0), len(start)), start
    )
    below_half = (1 - prior.p0 - prior.p1) * stats.beta.cdf(0.5, prior.alpha, prior.beta) + prior.p0
    assert np.mean(end != start) > 0.5
    for event, expected in ((end == 0, prior.p0), (end == 1, prior.p1), (end < 0.5, below_half)):
        assert abs(np.mean(event) - expected) <= 4 * np.sqrt(expected * (1 - expected) / len(start))


@each_model
@each_layer
def test_moves_5_and_6_draw_from_the_conditional(config, name):
    parameters, spec = oracle.random_parameters(config), getattr(config, name)
    layer, log_sigma2 = getattr(parameters, name), parameters.sigma2.log_values
    kept = parameters.delta.any(axis=0) | (name == "nu")
    assert kept.all() == (name == "nu")
    shape, scale, limit = variances.variance_conditional(
        layer, scatter_matrix(layer, log_sigma2, kept), kept.sum(), spec
    )

    def log_density(variance):
        # A Δ that the data do not see integrates to a constant times its prior's height at 0, divided out here.
        at = with_layer(parameters, name, variance=jnp.asarray(variance), values=kept * layer.values)
        return oracle.log_density(at, config) + (~kept).sum() * STUDIES / 2 * np.log(variance)

    assert log_density(1.2) - log_density(0.3) == close_to(-(shape + 1) * np.log(4) - scale * (1 / 1.2 - 1 / 0.3))
    assert limit == (config.priors.c2max if name == "Delta" else np.inf)

    moved, _ = jax.jit(lambda seed: variances.update_variance(seed, parameters, spec, config))(SEEDS[0])
    np.testing.assert_array_equal((moved.values == layer.values).all(axis=0), kept)


@pytest.mark.parametrize(
    ("shape", "scale", "limit"),
    [(-1, 0, 50), (0, 1e-4, 50), (-0.5, 0.3, 2), (0.5, 2, 50), (40, 30, np.inf), (9000, 900, 50), (3000, 9000, 1)],
)
def test_limited_inverse_gamma_for_every_shape(shape, scale, limit):
    distribution = LimitedInverseGamma(*map(jnp.float64, (shape, scale, limit)))
    draws = np.asarray(
        jax.jit(jax.vmap(LimitedInverseGamma.draw, (None, 0)))(distribution, random.split(jnp.uint64(1), 20_000))
    )
    assert draws.max() <= limit
    x = np.log(draws)
    grid = np.linspace(x.min() - 25 * x.std(), min(x.max() + 25 * x.std(), np.log(limit)), 400_001)
    log_height = -shape * grid - scale * np.exp(-grid)
    area = integrate.cumulative_simpson(np.exp(log_height - log_height.max()), x=grid, initial=0)
    assert stats.kstest(x, lambda at: np.interp(at, grid, area / area[-1])).pvalue > 1e-4
    assert jax.jit(LimitedInverseGamma.log_normaliser)(distribution) == close_to(
        np.log(area[-1]) + log_height.max(), 1e-6
    )


@each_model
@each_layer
@pytest.mark.parametrize("frozen_variance", [False, True])
def test_moves_7_and_8(config, name, frozen_variance):
    parameters, spec = oracle.random_parameters(config), getattr(config, name)
    layer = getattr(parameters, name)
    scatter = scatter_matrix(layer, parameters.sigma2.log_values)
    updates = Updates(**{spec.variance: int(not frozen_variance)})
    tuned = replace(config, tuning=Tuning(rAndC2=0.2, rhoAndGamma2=0.2), updates=updates)

    @jax.jit
    def propose(seed):
        def step(pairs):
            moved, log_ratio = variances.propose_correlation(
                seed, layer._replace(correlation=to_matrix(pairs)), scatter, GENES, spec, tuned
            )
            return to_pairs(moved.correlation), (moved, log_ratio)

        return jax.jacfwd(step, has_aux=True)(to_pairs(layer.correlation))

    def variance_log_density(at):
        shape, scale, limit = variances.variance_conditional(at, scatter, GENES, spec)
        distribution = stats.invgamma(shape, scale=scale)
        return 0 if frozen_variance else distribution.logpdf(at.variance) - distribution.logcdf(limit)

    log_jacobians = []
    for seed in SEEDS:
        jacobian, (moved, log_ratio) = propose(seed)
        log_jacobians.append(np.linalg.slogdet(jacobian)[1])
        assert (moved.variance == layer.variance) == frozen_variance
        hastings = variance_log_density(layer) - variance_log_density(moved) + log_jacobians[-1]
        assert log_ratio == close_to(change(config, parameters._replace(**{name: moved}), parameters) + hastings, 1e-7)
    assert min(log_jacobians) < 0 < max(log_jacobians)


@each_model
@pytest.mark.parametrize("frozen_Delta", [False, True])
def test_move_9(config, frozen_Delta):
    parameters, tuned = (
        oracle.random_parameters(config),
        replace(config, updates=Updates(Delta=int(not frozen_Delta))),
    )
    log_density = jax.jit(lambda at: iteration.delta_log_density(at, oracle.jax_data(), tuned))
    for row, gene in np.ndindex(parameters.delta.shape):
        flipped = parameters._replace(delta=parameters.delta.at[row, gene].set(~parameters.delta[row, gene]))
        if frozen_Delta:
            expected = change(config, flipped, parameters)
            probability = iteration.delta_probability(parameters, DATA)[row, gene]
            assert probability == close_to(special.expit(expected if flipped.delta[row, gene] else -expected))
        else:
            expected = oracle.integrated(flipped, config, "Delta") - oracle.integrated(parameters, config, "Delta")
        assert (log_density(flipped) - log_density(parameters))[gene] == close_to(expected, 1e-9)


@each_model
def test_move_10_draws_from_the_conditional(config):
    parameters = oracle.random_parameters(config)
    conditional = stats.beta(*iteration.xi_conditional(parameters, config))
    expected = np.sum(conditional.logpdf(parameters.xi / 2) - conditional.logpdf(parameters.xi))
    assert change(config, parameters._replace(xi=parameters.xi / 2), parameters) == close_to(expected)


@each_model
@pytest.mark.parametrize("name", ["sigma2", "phi"])
def test_moves_11_and_14(config, name):
    parameters = oracle.random_parameters(config)
    layer = getattr(parameters, name)

    @jax.jit
    def propose(seed, study):
        if name == "phi":
            return [
                array[study] for array in variances.propose_cells(seed, layer, phi_likelihood(parameters, DATA), 0.5)
            ]
        row = GammaLayer(*(array[study] for array in layer))
        return variances.propose_cells(
            seed, row, Sigma2Likelihood.of(parameters, oracle.jax_data()).in_study(study), 0.5
        )

    for study, gene in np.argwhere(DATA.present):
        proposed, log_ratio = propose(SEEDS[study], study)
        log_u = proposed[gene] - layer.log_values[study, gene]
        moved = with_layer(parameters, name, log_values=layer.log_values.at[study, gene].set(proposed[gene]))
        assert abs(log_u) <= np.log(1.5)
        assert log_ratio[gene] == close_to(change(config, moved, parameters) - log_u, 1e-9)


@each_model
@pytest.mark.parametrize("name", ["sigma2", "phi"])
@pytest.mark.parametrize("moment", ["mean", "variance"])
def test_moves_12_13_15_and_16(config, name, moment):
    parameters = oracle.random_parameters(config)
    layer, totals = getattr(parameters, name), CellTotals.of(getattr(parameters, name), DATA.present)
    proposed, log_ratio = variances.propose_moment(SEEDS[0], layer, moment, totals, getattr(config, name), config)
    for study, old in enumerate(getattr(layer, moment)):
        moved = with_layer(parameters, name, **{moment: getattr(layer, moment).at[study].set(proposed[study])})
        assert log_ratio[study] == close_to(change(config, moved, parameters) - np.log(proposed[study] / old), 1e-9)


@each_model
@each_layer
def test_move_17(config, name):
    parameters, spec = oracle.random_parameters(config), getattr(config, name)
    layer = getattr(parameters, name)
    scatter = scatter_matrix(layer, parameters.sigma2.log_values)
    propose = jax.jit(jax.vmap(lambda seed: variances.propose_tau2(seed, layer, scatter, GENES, spec, config)))
    moved, log_ratio = propose(random.split(SEEDS[0], 6000))
    for index in range(5):
        expected = change(config, with_layer(parameters, name, tau2=moved.tau2[index]), parameters)
        assert log_ratio[index] == close_to(expected, 1e-9)
    steps = np.log(moved.tau2 / layer.tau2)
    np.testing.assert_allclose(steps.sum(axis=1), 0, atol=1e-12)
    assert stats.ks_2samp(steps[:3000, 0], -steps[3000:, 0]).pvalue > 1e-4  # symmetric, so no Hastings term


@each_model
def test_potential_is_minus_the_log_density_up_to_a_constant(config):
    potential = jax.jit(lambda parameters: potential_terms(parameters, oracle.jax_data(), config).sum())
    first, second = oracle.random_parameters(config, 1), oracle.random_parameters(config, 2)
    second = with_layer(with_layer(second, "nu", power=jnp.array([0.5, 1, 0])), "Delta", power=jnp.array([0.1, 0, 0.4]))
    assert potential(first) - potential(second) == close_to(change(config, second, first))
