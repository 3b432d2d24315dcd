"""Predictive draws of the data, and their log likelihood, through NumPyro's own tools."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive, init_to_sample, log_likelihood
from scipy import stats

from crossde.inference.xde.checks import observed_statistics, replicates
from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.inference.xde.log_prior import log_priors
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
    # Under the stand-ins, the odd σ² among so many is too small for its noise to survive rounding.
    priors = Priors(l_prior=(20.0, 20.0), t_prior=(8.0, 32.0)).with_stand_ins()
    z = jax.device_get(Predictive(xde, num_samples=DRAWS)(jax.random.key(0), DATA, "per-study", priors))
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
    assert not np.any(before["not_for_loo_use_crossde_comparable"]) and before["expression"].shape == (2, GENES)
    assert np.all(np.asarray(before["expression"] != after["expression"]) == (np.arange(GENES) == 4))


@pytest.mark.parametrize(
    "config", [CONFIGS[0], pytest.param(CONFIGS[1], marks=pytest.mark.slow)], ids=lambda c: c.model
)
def test_the_replicates_of_the_predictive_check_are_draws_from_the_model(config):
    z = {name: value for name, value in sites_of(config).items() if name in HYPERPARAMETERS}
    z |= {"c2": 4.0, "r": np.array([0.9, -0.5, -0.3])}
    predicted = Predictive(xde, repeated(z, DRAWS))(jax.random.key(0), DATA, config.model)
    theirs = [observed_statistics(StudyStatistics(COUNT, *x)) for x in zip(*means_and_squares(predicted), strict=True)]
    ours = list(replicates(np.random.default_rng(0), repeated(z, 1), [(0,)] * DRAWS, DATA))

    def features(draws):
        """Bounded, since t has few degrees of freedom. Products across studies show r, and a δ that they share."""
        t, variance = (np.array([one[name] for one in draws]) for name in ("t", "log_variance"))
        bounded = np.concatenate([np.tanh(t / 4), np.tanh(t / 4) ** 2, np.tanh(variance)], axis=1)
        return np.nansum(bounded[:, :, None] * bounded[:, None], axis=-1)

    assert np.all(np.abs(stats.ttest_ind(features(ours), features(theirs)).statistic) < 4)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_each_gene_can_have_its_own_xi(config):
    z = sites_of(config)
    xi = np.random.default_rng(0).uniform(size=(GENES, *z["xi"].shape))

    @jax.jit
    def per_gene(xi):
        collapsed, full = (
            handlers.trace(handlers.substitute(form, z | {"xi": xi})).get_trace(DATA, config.model)
            for form in (xde_collapsed, xde)
        )
        return jax.numpy.stack(
            [site["fn"].log_prob(site["value"]) for site in (collapsed["expression"], full["delta"])]
        )

    expected = [per_gene(own)[:, gene] for gene, own in enumerate(xi)]
    np.testing.assert_allclose(per_gene(xi).T, expected)


@each_form
@pytest.mark.parametrize(
    ("model", "shape"), [("shared", (STUDIES,)), ("shared", (GENES, 3)), ("per-study", (3, GENES))]
)
def test_any_other_shape_of_xi_is_refused(form, model, shape):
    with pytest.raises(ValueError, match=rf"xi has the shape .* or \({GENES},\) by gene"):
        jax.eval_shape(
            lambda: handlers.substitute(form, sites_of(CONFIGS[0]) | {"xi": np.full(shape, 0.5)})(DATA, model)
        )


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_the_log_priors_for_arviz_are_those_of_the_sites(config):
    z = sites_of(config)

    @jax.jit
    def of_sites(z):
        trace = handlers.trace(handlers.substitute(xde, z)).get_trace(DATA, config.model, config.priors)
        return {name: trace[name]["fn"].log_prob(z[name]) for name in HYPERPARAMETERS}

    found = log_priors({name: z[name][None, None] for name in HYPERPARAMETERS}, config.priors, STUDIES)
    for name, expected in of_sites(z).items():
        assert found[name].item() == pytest.approx(float(expected)), name


def test_the_stand_ins_cover_real_studies_and_give_lifelike_variances():
    priors, generator = Priors().with_stand_ins(), np.random.default_rng(0)
    l, t = (stats.gamma(shape, scale=1 / rate) for shape, rate in (priors.l_prior, priors.t_prior))
    # The least and the greatest posterior means among the bladder, glioma and psoriasis studies.
    assert np.all(np.abs(np.append(l.cdf([0.12, 1.41]), t.cdf([0.002, 0.63])) - 0.5) < 0.499)
    assert 0.25 < l.cdf(0.45) < 0.75
    mean, variance = l.rvs(20_000, generator), t.rvs(20_000, generator)
    low, high = np.sqrt(np.quantile(generator.gamma(mean**2 / variance, variance / mean), [0.025, 0.975]))
    assert low > 0.03 and high < 2
