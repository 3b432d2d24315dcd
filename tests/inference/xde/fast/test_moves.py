"""Each fast move's target, acceptance ratio or conditional, against the NumPyro model's log density."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

from crossde.inference import random
from crossde.inference.xde.arithmetic import diagonal, outer
from crossde.inference.xde.config import Updates
from crossde.inference.xde.fast import variances
from crossde.inference.xde.fast.hamiltonian import (
    CollapsedTarget,
    CovarianceBlock,
    PhasePoint,
    leapfrog,
    update_covariance,
)
from crossde.inference.xde.fast.iteration import Adaptation, draw_shift
from crossde.inference.xde.fast.study_sweep import StudyPoint, StudySweep, Sweep
from crossde.inference.xde.fast.variances import Moments, StudyCells
from crossde.inference.xde.layers import (
    CellLikelihood,
    CellTotals,
    Correlation,
    DataTerms,
    Sigma2Likelihood,
    centred_log_constant,
    condition,
    marginal_shift_evidence,
    nu_evidence,
    phi_likelihood,
)
from crossde.inference.xde.metropolis import Clock, Preconditioner
from crossde.models import StudyStatistics
from crossde.models.correlation import to_pairs
from crossde.models.distributions import power_log_density
from tests import oracle
from tests.oracle import CONFIGS, DATA, GENES, STUDIES, close_to

pytestmark = pytest.mark.usefixtures("x64")
each_model = pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
each_layer = pytest.mark.parametrize("name", ["nu", "Delta"])
each_variance = pytest.mark.parametrize("name", ["sigma2", "phi"])
SEED = np.uint64(3)


def evidence_and_relative_sd(parameters, config, name):
    log_sigma2 = parameters.sigma2.log_values
    evidence, relative_sd = nu_evidence(parameters, DATA), getattr(parameters, name).sigma_power(log_sigma2)
    if name == "nu":
        return evidence, relative_sd
    of_nu = condition(Correlation.of(parameters.nu), evidence, parameters.nu.sd(log_sigma2))
    return marginal_shift_evidence(parameters, DATA, of_nu.covariance), relative_sd * (parameters.delta | config.shared)


def collapsed_target(parameters, config, name):
    block = CovarianceBlock(config, getattr(config, name), STUDIES)
    return CollapsedTarget(
        block, getattr(parameters, name), parameters.xi, *evidence_and_relative_sd(parameters, config, name)
    )


def start_sweep(parameters, config, name):
    layer, (evidence, relative_sd) = getattr(parameters, name), evidence_and_relative_sd(parameters, config, name)
    prior_sd = layer.scale[:, None] * relative_sd
    sweep = StudySweep(config, getattr(config, name), Correlation.of(layer), evidence, parameters.sigma2.log_values)
    return sweep, Sweep(
        layer, parameters.xi, parameters.delta, prior_sd, *condition(sweep.correlation, evidence, prior_sd)[1:]
    )


@each_model
@each_layer
def test_hamiltonian_ratio_and_gradient(config, name):
    parameters = oracle.random_parameters(config)
    target = collapsed_target(parameters, config, name)
    block, evaluate = target.block, jax.jit(target.evaluate)

    def on_model_scale(position):
        layer, xi, *_ = block.decode(position, target.layer, target.xi)
        return jnp.concatenate(
            [layer.variance[None], jnp.log(layer.tau2[1:]), to_pairs(layer.correlation), xi[: block.is_mixture]]
        )

    def expected_log_density(position):
        layer, xi, *_ = block.decode(position, target.layer, target.xi)
        at = parameters._replace(**{name: layer}, xi=xi)
        if block.is_mixture:
            return oracle.summed_over_delta(at, config, 0) + oracle.log_jacobian(on_model_scale, position)
        names = ("nu",) if name == "nu" else ("Delta", "nu")
        return oracle.integrated(at, config, *names) + oracle.log_jacobian(on_model_scale, position)

    start = block.encode(target.layer, target.xi)
    np.testing.assert_allclose(
        np.hstack(jax.tree.map(np.ravel, block.decode(start, target.layer, target.xi).layer)),
        np.hstack(jax.tree.map(np.ravel, target.layer)),
    )
    steps = 1e-6 * np.eye(len(start))
    differences = [(evaluate(start + step).log_density - evaluate(start - step).log_density) / 2e-6 for step in steps]
    np.testing.assert_allclose(evaluate(start).gradient, differences, atol=1e-6)

    step, first_momentum = 0.1 * np.tri(len(start)), random.normal(SEED, start.shape)
    end, momentum = start, first_momentum
    for _ in range(3):
        momentum = momentum + 0.5 * step.T @ evaluate(end).gradient
        end = end + step @ momentum
        momentum = momentum + 0.5 * step.T @ evaluate(end).gradient
    proposed, log_ratio = leapfrog(evaluate, start, first_momentum, jnp.asarray(step))
    kinetic_change = 0.5 * (momentum @ momentum - first_momentum @ first_momentum)
    np.testing.assert_allclose(proposed, end)
    assert log_ratio == close_to(expected_log_density(end) - expected_log_density(start) - kinetic_change, 1e-8)


@pytest.mark.parametrize(
    ("precision", "inflations", "moves"),
    [
        ("single", (1e2, 1e6), False),
        ("single", (1e2, 5e3), True),
        ("single", (2e4, 1e5), True),
        ("double", (1e2, 1e6), True),
    ],
)
@pytest.mark.parametrize("direction", [1, -1])
def test_single_precision_takes_no_leap_to_or_from_a_false_peak(precision, inflations, moves, direction):
    here, there = inflations[::direction]

    def evaluate(position):
        has_left = position[0] != 0
        return PhasePoint(position, 200.0 * has_left, jnp.zeros(1), jnp.where(has_left, there, here))

    target = SimpleNamespace(evaluate=evaluate, block=SimpleNamespace(config=replace(CONFIGS[0], precision=precision)))
    position, acceptance, _ = update_covariance(SEED, target, jnp.zeros(1), Preconditioner.start(jnp.zeros(1), 1, 1))
    assert (position[0] != 0, acceptance) == (moves, moves)


@each_layer
def test_the_inflation_is_that_of_the_best_explained_study(name):
    target = collapsed_target(oracle.random_parameters(CONFIGS[0]), CONFIGS[0], name)
    found = jax.jit(target.evaluate)(target.block.encode(target.layer, target.xi)).inflation
    assert found == pytest.approx(np.diag(np.linalg.inv(target.layer.correlation)).max())


@pytest.mark.parametrize(
    ("frozen", "field"), [("c2", "variance"), ("tau2R", "tau2"), ("rAndC2", "correlation"), ("xi", None)]
)
def test_hamiltonian_block_leaves_out_what_is_frozen(frozen, field):
    config = replace(CONFIGS[0], updates=Updates(**{frozen: 0}))
    parameters, block = oracle.random_parameters(config), CovarianceBlock(config, config.Delta, STUDIES)
    layer, xi, *_ = block.decode(block.encode(parameters.Delta, parameters.xi) + 0.1, parameters.Delta, parameters.xi)
    for name in ("variance", "tau2", "correlation"):
        assert np.array_equal(getattr(layer, name), getattr(parameters.Delta, name)) == (name == field)
    assert np.array_equal(xi, parameters.xi) == (frozen == "xi")


@each_model
@each_layer
def test_study_steps(config, name):
    parameters, spec = oracle.random_parameters(config), getattr(config, name)
    sweep, state = start_sweep(parameters, config, name)

    @jax.jit
    def evaluate(study, point):
        target, _ = sweep.target(state, study)
        log_density = target.log_density(point) + power_log_density(point.power, spec.power_prior)
        return log_density, target.moved_layer(point), target.log_odds(point)

    for study in range(STUDIES):
        row = study % len(parameters.xi)
        start = StudyPoint(state.layer.power[study], jnp.zeros(()), parameters.xi[row])
        gaps = []
        for point in (start, StudyPoint(jnp.array(0.45), jnp.array(-0.3), jnp.array(0.15))):
            log_density, layer, log_odds = evaluate(study, point)
            assert layer.tau2.prod() == close_to(1)
            at = parameters._replace(**{name: layer})
            if name == "nu":
                expected = oracle.integrated(at, config, "nu")
            else:
                at = at._replace(xi=at.xi.at[row].set(point.xi))
                np.testing.assert_allclose(
                    log_odds, oracle.delta_log_odds(at, config, row, "Delta", "nu")[0], atol=1e-9
                )
                expected = oracle.summed_over_delta(at, config, row) + np.log(point.xi * (1 - point.xi))
            gaps.append(log_density - expected - np.log(layer.variance))  # the steps are in log scale and logit ξ
        assert gaps[0] == close_to(gaps[1], 1e-9)


@each_model
@each_layer
def test_a_sweep_ends_with_the_conditional_of_its_last_state(config, name):
    parameters = oracle.random_parameters(config)

    @jax.jit
    def run(parameters):
        sweep, state = start_sweep(parameters, config, name)
        tuning = getattr(Adaptation.start(parameters, DATA, config), name).sweep
        state, _, _ = sweep.run(SEED, state, tuning, Clock(jnp.array(0), jnp.array(False)))
        return state, state.conditional(sweep.evidence)

    state, conditional = run(parameters)
    assert not np.array_equal(state.layer.power, getattr(parameters, name).power)
    at = parameters._replace(**{name: state.layer}, xi=state.xi, delta=state.delta)
    if name == "Delta" and config.shared:
        odds, _ = oracle.delta_log_odds(at, config, 0, "Delta", "nu")
        np.testing.assert_allclose(conditional.log_bayes_factor + special.logit(state.xi), odds, atol=1e-9)
        at = at._replace(delta=jnp.ones_like(at.delta))
    mean, covariance = oracle.normal_conditional(at, config, *(("nu",) if name == "nu" else ("Delta", "nu")))
    sd = state.layer.sd(parameters.sigma2.log_values)
    np.testing.assert_allclose(sd * conditional.mean, mean, atol=1e-9)
    np.testing.assert_allclose(outer(sd) * conditional.covariance, covariance, atol=1e-9)


def test_joint_draw_of_delta_and_Delta():
    config, count = CONFIGS[0], 20_000
    parameters = oracle.random_parameters(config)
    sweep, state = start_sweep(parameters, config, "Delta")
    draw = jax.jit(jax.vmap(lambda seed: draw_shift(seed, parameters, state, sweep.evidence, config)))
    drawn = jax.device_get(draw(random.split(SEED, count)))
    probability = special.expit(oracle.delta_log_odds(parameters, config, 0, "Delta", "nu")[0])
    assert np.all(
        np.abs(drawn.delta[:, 0].mean(axis=0) - probability) < 4 * np.sqrt(probability * (1 - probability) / count)
    )
    for on in (False, True):
        mean, covariance = oracle.normal_conditional(
            parameters._replace(delta=jnp.full((1, GENES), on)), config, "Delta", "nu"
        )
        for gene in range(GENES):
            residual = drawn.Delta.values[drawn.delta[:, 0, gene] == on, :, gene] - mean[:, gene]
            distance = np.sum(residual @ np.linalg.inv(covariance[..., gene]) * residual, axis=1)
            assert stats.kstest(distance, stats.chi2(STUDIES).cdf).pvalue > 1e-4


def study_cells(parameters, config, name, study, data=DATA):
    if name == "phi":
        likelihood = CellLikelihood(*(array[study] for array in phi_likelihood(parameters, data)[:3]))
    else:
        likelihood = Sigma2Likelihood.of(parameters, data).in_study(study)
    layer, present = getattr(parameters, name), data.present[study]
    cells = StudyCells(getattr(config, name), likelihood, variances.without_priors(likelihood, present), present)
    return cells, layer.log_values[study], Moments(layer.mean[study], layer.variance[study])


def with_row(parameters, name, study, *row):
    layer = getattr(parameters, name)
    return parameters._replace(**{name: layer._make(a.at[study].set(x) for a, x in zip(layer, row, strict=True))})


@each_variance
def test_a_vanishing_variance_is_no_false_peak_for_the_carrying_steps(name):
    """The density of the prior's sd falls in proportion to it. Rounding must not lift it, or a chain stays there."""
    cells, log_values, moments = study_cells(oracle.random_parameters(CONFIGS[0]), CONFIGS[0], name, 0)
    cells = replace(cells, spec=cells.spec._replace(variance_prior=None))
    residuals, sds = cells.residuals(log_values, moments), np.logspace(-6, -9, 13)
    relative = [cells.carried(residuals, Moments(moments.mean, sd**2))[1] - np.log(sd) for sd in sds]
    assert np.ptp(relative) < 1e-3


def test_the_constant_of_a_narrow_gamma_prior_is_its_log_density_at_the_mean():
    shapes = np.logspace(-2, 5, 29)
    np.testing.assert_allclose(
        centred_log_constant(1.0, 1 / shapes), stats.gamma(shapes, scale=1 / shapes).logpdf(1), atol=1e-9, rtol=0
    )


@each_model
@each_variance
def test_independence_proposal_for_cells(config, name):
    parameters = oracle.random_parameters(config)
    for study in range(STUDIES):
        cells, old, moments = study_cells(parameters, config, name, study)
        new, log_ratio = cells.propose(SEED, old, moments)
        mode, sd = cells.mode_and_sd(moments)
        proposal = stats.t(2, mode, variances.PROPOSAL_SCALE * sd)
        hastings = (proposal.logpdf(old) - old) - (proposal.logpdf(new) - new)
        for gene in np.flatnonzero(DATA.present[study]):
            moved = with_row(parameters, name, study, old.at[gene].set(new[gene]), *moments)
            change = oracle.log_density(moved, config) - oracle.log_density(parameters, config)
            assert log_ratio[gene] == close_to(change + hastings[gene], 1e-8)
        # Reversibility: the approximation is the same from every value of the cells and their prior.
        elsewhere, _, _ = study_cells(with_row(parameters, name, study, new, 2.0, 3.0), config, name, study)
        np.testing.assert_allclose(elsewhere.mode_and_sd(moments), (mode, sd))
    draws = jax.vmap(lambda seed: cells.propose(seed, old, moments)[0])(random.split(SEED, 2000))
    assert stats.kstest(proposal.cdf(draws)[:, DATA.present[study]].ravel(), "uniform").pvalue > 1e-4


@each_variance
def test_cell_proposal_has_heavier_tails_than_its_target_at_two_samples_a_class(name):
    values = np.random.default_rng(0).standard_t(3, (STUDIES, GENES, 4))
    data = StudyStatistics.from_arrays(values, [np.arange(4) < 2] * STUDIES)
    cells, _, moments = study_cells(oracle.random_parameters(CONFIGS[0]), CONFIGS[0], name, 2, data)
    mode, sd = cells.mode_and_sd(moments)
    residual = np.linspace(-60, 60, 6001)[:, None]
    log_target = np.asarray(cells.likelihood.log_density(mode + sd * residual, *variances.shape_and_rate(*moments)))
    target = special.softmax(log_target, axis=0) / 0.02
    # An independence sampler converges at the rate 1 − 1/max(target/proposal).
    assert np.max(target / stats.t.pdf(residual, 2, scale=variances.PROPOSAL_SCALE)) < 4


@each_model
@each_variance
def test_carrying_steps(config, name):
    parameters, study = oracle.random_parameters(config), 0
    cells, old, moments = study_cells(parameters, config, name, study)
    present, step = np.flatnonzero(DATA.present[study]), jnp.array([0.2, -0.15])

    def carry(point):
        start = Moments(*point[:2])
        residuals = cells.residuals(old.at[present].set(jnp.log(point[2:])), start)
        return jnp.concatenate(
            [jnp.stack(start.walked(step)), jnp.exp(cells.carried(residuals, start.walked(step))[0][present])]
        )

    residuals = cells.residuals(old, moments)
    (same, before), (new, after) = (cells.carried(residuals, moments), cells.carried(residuals, moments.walked(step)))
    np.testing.assert_allclose(same, old, atol=1e-12)
    moved = with_row(parameters, name, study, new, *moments.walked(step))
    jacobian = oracle.log_jacobian(carry, jnp.concatenate([jnp.stack(moments), jnp.exp(old[present])]))
    assert after - before == close_to(
        oracle.log_density(moved, config) - oracle.log_density(parameters, config) + jacobian
    )


def tuning_about(position, sd):
    return Preconditioner.start(position, sd, 1.0)


@each_variance
def test_the_reflection_is_its_own_inverse_and_has_the_ratio_of_the_model(name):
    config, study = CONFIGS[0], 0
    parameters = oracle.random_parameters(config)
    cells, old, moments = study_cells(parameters, config, name, study)
    # The start is near the peak, as a chain's is. From afar, the mirror image would have a negative sd.
    carried = jax.jit(lambda position: cells.carried(cells.residuals(old, moments), Moments.at(position)))
    top = optimize.minimize(lambda position: -carried(position)[1], moments.position, method="Nelder-Mead").x
    top[1] = abs(top[1])
    present, tuning = np.flatnonzero(DATA.present[study]), tuning_about(top, 0.2 * top[1])
    old, moments = carried(near := top + 0.3 * top[1])[0], Moments.at(near)
    parameters = with_row(parameters, name, study, old, *moments)

    @jax.jit
    def reflect(point):
        start = Moments(*point[:2])
        residuals = cells.residuals(old.at[present].set(jnp.log(point[2:])), start)
        peak, before = variances.mirror(cells, residuals, start, tuning)
        end = start.walked(2 * (peak - start.position))
        new, after = cells.carried(residuals, end)
        return jnp.concatenate([jnp.stack(end), jnp.exp(new[present])]), new, after - before

    start = jnp.concatenate([jnp.stack(moments), jnp.exp(old[present])])
    end, new, log_ratio = reflect(start)
    assert np.isfinite(end).all() and not np.allclose(end[:2], start[:2], rtol=0.01)
    np.testing.assert_allclose(reflect(end)[0], start, rtol=1e-8)
    moved = with_row(parameters, name, study, new, *end[:2])
    change = oracle.log_density(moved, config) - oracle.log_density(parameters, config)
    assert log_ratio == close_to(change + oracle.log_jacobian(lambda point: reflect(point)[0], start))


@pytest.mark.parametrize("sd", [0.05, 3.0], ids=["narrow", "reaching below 0"])
def test_the_mirror_is_the_peak_of_a_quadratic_density(sd):
    peak, precision = np.array([0.3, 0.6]), np.array([[50.0, -20.0], [-20.0, 30.0]])

    def carried(_, moments):
        return None, -0.5 * (moments.position - peak) @ precision @ (moments.position - peak)

    tuning = tuning_about(jnp.array([0.0, 0.5]), sd)
    found, _ = variances.mirror(SimpleNamespace(carried=carried), None, Moments(1.0, 2.0), tuning)
    np.testing.assert_allclose(found, peak)


@pytest.mark.parametrize("genes", [1, variances.FEW_GENES], ids=["with a reflection", "without"])
def test_carrying_keeps_a_skewed_density(genes):
    config, laws, chains = CONFIGS[0], (stats.gumbel_r(), stats.gamma(3)), 20_000

    def carried(_, moments):
        x, sd = moments.position
        return None, -x - jnp.exp(-x) + 2 * jnp.log(sd) - sd

    def move(seed, position):
        cells, tuning = SimpleNamespace(spec=config.sigma2, carried=carried), tuning_about(jnp.array([0.0, 2.0]), 1.0)
        clock = Clock(jnp.asarray(0), jnp.asarray(False))
        return variances.carry_cells(seed, cells, np.zeros(genes), Moments.at(position), tuning, config, clock)[0]

    generator = np.random.default_rng(0)
    start = np.column_stack([law.rvs(chains, random_state=generator) for law in laws])
    end = jax.jit(jax.vmap(lambda *chain: move(*chain).position))(random.split(np.uint64(0), chains), start)
    assert np.mean(~np.isclose(end, start)) > 0.5
    for values, law in zip(np.asarray(end).T, laws, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 0.001


@each_model
@each_variance
def test_steps_given_the_totals(config, name):
    parameters = oracle.random_parameters(config)
    layer, spec = getattr(parameters, name), getattr(config, name)
    totals, old = CellTotals.of(layer, DATA.present), Moments(layer.mean, layer.variance)
    new = Moments(layer.mean * 1.3, layer.variance * 0.6)
    log_ratio = variances.totals_log_density(totals, new, spec) - variances.totals_log_density(totals, old, spec)
    for study in range(STUDIES):
        moved = with_row(parameters, name, study, layer.log_values[study], new.mean[study], new.variance[study])
        change = oracle.log_density(moved, config) - oracle.log_density(parameters, config)
        assert log_ratio[study] == close_to(change + np.log(1.3 * 0.6))


def test_the_gradient_in_single_precision_holds_when_r_is_near_1():
    """An error of 1 in these coordinates is enough to shrink the leapfrog's steps."""
    generator, config, genes = np.random.default_rng(0), CONFIGS[0], 20_000
    parameters, block = oracle.random_parameters(config), CovarianceBlock(config, config.Delta, STUDIES)
    layer = parameters.Delta._replace(correlation=0.999 + 0.001 * jnp.eye(STUDIES), variance=0.01)
    precision = generator.uniform(5, 10, (STUDIES, genes))
    evidence = DataTerms(diagonal(precision), np.sqrt(precision) * generator.standard_normal(precision.shape))

    def gradient(dtype):
        rounded, sd = jax.tree.map(lambda x: jnp.asarray(x, dtype), (evidence, np.ones_like(precision)))
        target = CollapsedTarget(block, layer, parameters.xi, rounded, sd)
        return jax.jit(target.evaluate)(block.encode(layer, parameters.xi)).gradient

    np.testing.assert_allclose(gradient(jnp.float32), gradient(jnp.float64), atol=1)
