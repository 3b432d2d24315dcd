"""Predictive draws of the data, and their log likelihood, through NumPyro's own tools."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, init_to_sample, log_likelihood
from scipy import stats

from crossde.models import Priors, StudyStatistics, xde, xde_collapsed
from crossde.models.correlation import to_matrix
from tests import oracle
from tests.oracle import CONFIGS, DATA, GENES, STUDIES

pytestmark = pytest.mark.usefixtures("x64")
each_form = pytest.mark.parametrize("form", [xde, xde_collapsed])
DRAWS = 4000
COUNT = DATA.count


def sites_of(config):
    z = jax.device_get(oracle.random_parameters(config).to_sites())
    return z | {"a_unclipped": z["a"], "b_unclipped": z["b"]}


def repeated(sites, times):
    return {name: np.broadcast_to(value, (times, *np.shape(value))) for name, value in sites.items()}


def means_and_squares(predicted):
    """(draw, class, study, gene) each, after checking the cells that have nothing to draw."""
    assert predicted["expression"].shape[1:] == (GENES, 2, 2, STUDIES)
    mean, squares = np.transpose(np.asarray(predicted["expression"]), (2, 0, 3, 4, 1))
    assert np.all((mean != 0) == (COUNT > 0)) and np.all(np.sign(squares) == (COUNT > 1))
    return mean, squares


def class_variance(z):
    return np.stack([z["sigma2"] * z["phi"], z["sigma2"] / z["phi"]], axis=-3).swapaxes(-1, -2)


def assert_mean_is(values, expected):
    assert np.all(np.abs(values.mean(axis=0) - expected) <= 4.5 * stats.sem(values, axis=0))


def assert_normal_sampling(mean, squares, class_mean, variance):
    """The moments of a normal sample's mean and sum of squares, cell by cell."""
    score, degrees = (mean - class_mean) * np.sqrt(COUNT / variance), (COUNT - 1).clip(0)
    excess = squares / variance - degrees
    for values, expected in ((score, 0), (score**2, COUNT > 0), (excess, 0), (excess**2, 2 * degrees)):
        assert_mean_is(values, expected)
    assert_mean_is(score**2 * excess, 0)  # they are independent


def test_posterior_draws_scatter_about_each_genes_parameters_with_the_default_priors():
    z = sites_of(CONFIGS[0])
    mean, squares = means_and_squares(Predictive(xde, repeated(z, DRAWS))(jax.random.key(0), DATA))
    shift = z["delta"] * z["Delta"].T
    assert_normal_sampling(mean, squares, z["nu"].T + np.stack([-shift, shift]), class_variance(z))


@pytest.mark.slow
def test_prior_draws_scatter_about_the_parameters_drawn_with_them():
    z = jax.device_get(
        Predictive(xde, num_samples=DRAWS)(jax.random.key(0), DATA, "per-study", Priors().with_stand_ins())
    )
    shift = z["delta"] * z["Delta"]
    class_mean = np.stack([z["nu"] - shift, z["nu"] + shift], axis=1).swapaxes(-1, -2)
    assert_normal_sampling(*means_and_squares(z), class_mean, class_variance(z))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_collapsed_draws_have_the_marginal_moments(config):
    z = sites_of(config)
    mean, squares = means_and_squares(
        Predictive(xde_collapsed, repeated(z, DRAWS))(jax.random.key(0), DATA, config.model)
    )
    assert_mean_is(mean, 0)
    assert_mean_is(squares, class_variance(z) * (COUNT - 1).clip(0))

    def covariance(variance, pairs, tau2, power):
        sd = np.sqrt(z[variance] * z[tau2] * z["sigma2"] ** z[power]).T
        return np.asarray(to_matrix(z[pairs]))[..., None] * sd[:, None] * sd

    both_on = z["xi"] if config.shared else (np.outer(z["xi"], z["xi"]) + np.diag(z["xi"] * (1 - z["xi"])))[..., None]
    of_nu, of_shift = covariance("gamma2", "rho", "tau2Rho", "a"), both_on * covariance("c2", "r", "tau2R", "b")
    noise = np.eye(STUDIES)[..., None] * (class_variance(z) / COUNT.clip(1))[:, None]
    for one, other, expected in ((0, 0, of_shift + noise[0]), (1, 1, of_shift + noise[1]), (0, 1, -of_shift)):
        seen = COUNT[one][:, None] * COUNT[other] > 0
        assert_mean_is(mean[:, one, :, None] * mean[:, other, None], seen * (of_nu + expected))


@each_form
def test_flat_priors_say_what_to_pass(form):
    with pytest.raises(NotImplementedError, match=r"gamma2 is flat.*priors=Priors\(\)\.with_stand_ins\(\)"):
        jax.eval_shape(lambda key: Predictive(form, num_samples=2)(key, DATA), jax.random.key(0))
    with pytest.raises(NotImplementedError, match=r"τ² is flat.*priors=Priors\(\)\.with_stand_ins\(\)"):
        partly = Priors(gamma2_prior=(4, 6))
        jax.eval_shape(lambda key: Predictive(form, num_samples=2)(key, DATA, priors=partly), jax.random.key(0))


@each_form
def test_outside_prediction_the_data_are_observed_and_flat_priors_can_be_initialised(form):
    def site():
        model = handlers.substitute(handlers.seed(form, 0), substitute_fn=init_to_sample)
        found = handlers.trace(model).get_trace(DATA)["expression"]
        assert found["is_observed"]
        return found["value"]

    observed = StudyStatistics(COUNT, *np.moveaxis(np.asarray(jax.jit(site)()), 0, -1))
    np.testing.assert_array_equal(observed, DATA)


@each_form
def test_the_log_likelihood_is_per_gene(form):
    samples = repeated(sites_of(CONFIGS[0]), 2)
    of_data = jax.jit(lambda data: log_likelihood(form, samples, data))
    before, after = of_data(DATA), of_data(DATA._replace(mean=DATA.mean * np.where(np.arange(GENES) == 4, 2, 1)))
    assert list(before) == ["expression"] and before["expression"].shape == (2, GENES)
    assert np.all(np.asarray(before["expression"] != after["expression"]) == (np.arange(GENES) == 4))
