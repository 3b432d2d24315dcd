import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from crossde.inference import random
from crossde.inference.xde.fast import redraws
from crossde.inference.xde.fast.hamiltonian import Decoded
from crossde.inference.xde.layers import Correlation, correlation_log_prior
from crossde.models.correlation import barnard_draw, to_matrix, to_pairs
from tests import oracle
from tests.helpers import short_fit, small_studies
from tests.inference.xde.fast.test_moves import collapsed_target

each_model = pytest.mark.parametrize("config", oracle.CONFIGS, ids=lambda config: config.model)


def point_at(target, pairs):
    layer = target.layer._replace(correlation=to_matrix(pairs))
    return Decoded(layer, target.xi, Correlation.of(layer), jnp.zeros(()))


@pytest.mark.usefixtures("x64")
@each_model
def test_the_redraw_reaches_the_conditional_that_importance_sampling_gives(config, monkeypatch):
    monkeypatch.setattr(redraws, "LITTLE_INFORMATION", np.inf)
    target = collapsed_target(oracle.random_parameters(config), config, "Delta")

    def log_density(pairs):
        point = point_at(target, pairs)
        return target.posterior(point)[2].sum() + correlation_log_prior(point.correlation, config.Delta)

    def step(pairs, seed):
        point = point_at(target, pairs)
        conditional, _, log_likelihood = target.posterior(point)
        point, conditional = redraws.redraw_correlation(seed, target, point, conditional, log_likelihood, True)
        stale = jnp.abs(conditional.mean - target.posterior(point)[0].mean).max()
        return to_pairs(point.layer.correlation), stale

    def chain(seed):
        return jax.lax.scan(step, jnp.zeros(3), random.split(seed, 60))

    draws, stale = map(np.asarray, jax.jit(jax.vmap(chain))(random.split(np.uint64(0), 2000)))
    assert stale.max() < 1e-8
    grid = np.random.default_rng(0).uniform(-1, 1, (50_000, 3))
    weights = special.softmax(np.nan_to_num(jax.jit(jax.vmap(log_density))(grid), nan=-np.inf))
    for power in (1, 2):
        expected = weights @ grid**power
        variance = (draws**power).var(axis=0) / len(draws) + weights**2 @ (grid**power - expected) ** 2
        assert (np.abs((draws**power).mean(axis=0) - expected) < 4 * np.sqrt(variance)).all()


@pytest.mark.usefixtures("x64")
@each_model
def test_whether_r_moves_does_not_depend_on_r(config):
    target = collapsed_target(oracle.random_parameters(config), config, "Delta")
    first, second = (redraws.information_on_correlation(target, point_at(target, np.full(3, r))) for r in (0, 0.9))
    assert (first == second).all() and (first > 0).all()


@pytest.mark.usefixtures("x64")
def test_a_fresh_row_is_a_reversible_step_on_the_prior():
    def step(key, seed):
        before = barnard_draw(key, 4, 5.0)
        return before, redraws.with_fresh_row(seed, before, jnp.linalg.inv(before), 1, 5.0)

    keys, seeds = jax.random.split(jax.random.key(0), 20_000), random.split(np.uint64(0), 20_000)
    before, after = (np.asarray(to_pairs(x)) for x in jax.jit(jax.vmap(step))(keys, seeds))
    assert (before != after).mean(axis=0).round(1).tolist() == [1, 0, 0, 1, 1, 0]

    def statistics(first, second):
        return np.column_stack(
            [first**2, first * first[:, ::-1], first**2 * second[:, ::-1] ** 2, first[:, [0, 1, 3]].prod(1)]
        )

    change = statistics(before, after) - statistics(after, before)
    assert (np.abs(change.mean(axis=0)) <= 4 * change.std(axis=0) / np.sqrt(len(change)) + 1e-12).all()


@pytest.mark.parametrize("model", ["shared", pytest.param("per-study", marks=pytest.mark.slow)])
def test_r_mixes_without_signal(model):
    table = short_fit(small_studies(changed=0), model=model, warmup=200, draws=300).hyperparameters
    assert table.loc[table.index.str.startswith("r["), "ess_bulk"].min() > 200
