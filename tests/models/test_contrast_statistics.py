"""The likelihood of linear models and tables, against its three densities written out."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import stats

from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.models import ContrastStatistics, xde, xde_collapsed
from crossde.models.statistics import general
from tests import oracle
from tests.oracle import CONFIGS, DATA, GENES, STUDIES

pytestmark = pytest.mark.usefixtures("x64")

_generator = np.random.default_rng(0)
ESTIMATE, LEVEL = _generator.normal(size=(2, STUDIES, GENES))
VARIANCE, SQUARES = _generator.gamma(3, 0.3, (2, STUDIES, GENES))
DEGREES, SAMPLES = np.full((STUDIES, GENES), 4.5), np.array([[9.0], [7.0], [0.0]])
LINEAR = ContrastStatistics.from_linear_models(ESTIMATE, VARIANCE, SQUARES, DEGREES, LEVEL * (SAMPLES > 0), SAMPLES)


def sites(config, seed):
    return jax.device_get(oracle.random_parameters(config, seed).to_sites())


def likelihood(z, data, config):
    site = handlers.trace(handlers.substitute(xde, z)).get_trace(data, config.model, config.priors)["expression"]
    return np.asarray(site["fn"].log_prob(site["value"]))


def written_out(z):
    shift, sigma2 = (z["delta"].reshape(GENES, -1) * z["Delta"]).T, z["sigma2"].T
    of_level = stats.norm.logpdf(LEVEL, z["nu"].T, np.sqrt(sigma2 / SAMPLES.clip(1))) * (SAMPLES > 0)
    of_estimate = stats.norm.logpdf(ESTIMATE, 2 * shift, np.sqrt(sigma2 * VARIANCE))
    return np.sum(of_estimate + stats.chi2.logpdf(SQUARES, DEGREES, scale=sigma2) + of_level, axis=0)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_it_is_the_three_densities_up_to_a_constant(config):
    first, second = sites(config, 0), sites(config, 1)
    found = likelihood(first, LINEAR, config) - likelihood(second, LINEAR, config)
    np.testing.assert_allclose(found, written_out(first) - written_out(second))


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_plain_classes_keep_their_likelihood_beside_other_designs(config):
    z = sites(config, 0)
    np.testing.assert_allclose(likelihood(z, general(DATA), config), likelihood(z, DATA, config))


def test_the_collapsed_model_is_a_mixture_of_normal_estimates_and_levels():
    config = CONFIGS[0]
    z = sites(config, 0)
    given = {name: z[name] for name in (*HYPERPARAMETERS, "sigma2", "phi") if name not in "ab"}
    given |= {"a_unclipped": z["a"], "b_unclipped": z["b"]}

    def covariance(gene, variance, pairs, tau2, power):
        correlation = np.eye(STUDIES)
        correlation[np.triu_indices(STUDIES, 1)] = correlation[np.tril_indices(STUDIES, -1)] = z[pairs]
        sd = np.sqrt(z[tau2] * z["sigma2"][gene] ** z[power])
        return z[variance] * correlation * np.outer(sd, sd)

    def expected(estimate, level):
        total = 0
        for gene, sigma2 in enumerate(z["sigma2"]):
            noise, effects = np.diag(sigma2 * VARIANCE[:, gene]), 4 * covariance(gene, "c2", "r", "tau2R", "b")
            off, on = (stats.multivariate_normal.pdf(estimate[:, gene], cov=noise + d * effects) for d in (0, 1))
            levels = covariance(gene, "gamma2", "rho", "tau2Rho", "a") + np.diag(sigma2 / SAMPLES[:, 0].clip(1))
            total += np.log((1 - z["xi"]) * off + z["xi"] * on)
            total += stats.multivariate_normal.logpdf(level[:2, gene], cov=levels[:2, :2])
        return total

    def found(estimate, level):
        data = ContrastStatistics.from_linear_models(estimate, VARIANCE, SQUARES, DEGREES, level, SAMPLES)
        return log_density(xde_collapsed, (data, config.model, config.priors), {}, given)[0]

    assert found(ESTIMATE, LEVEL) - found(LEVEL, ESTIMATE) == pytest.approx(
        expected(ESTIMATE, LEVEL) - expected(LEVEL, ESTIMATE)
    )
