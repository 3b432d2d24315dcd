import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import crossde
from crossde.inference.diagnostics import diagnose
from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.models import Priors, StudyStatistics, xde, xde_collapsed
from crossde.studies.alignment import align
from tests import oracle
from tests.helpers import small_studies
from tests.oracle import CONFIGS, DATA, GENES, STUDIES

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_gene_level_sites_follow_the_vignettes_equations(config):
    z = jax.device_get(oracle.random_parameters(config).to_sites())
    trace = handlers.trace(handlers.substitute(xde, z)).get_trace(DATA, config.model, config.priors)

    def site_log_density(name):
        return np.asarray(trace[name]["fn"].log_prob(trace[name]["value"]))

    expected = np.zeros(GENES)
    for study, (values, is_case) in enumerate(zip(*oracle.raw_values(), strict=True)):
        sign = 2 * is_case - 1
        shift = (z["delta"].reshape(GENES, -1) * z["Delta"])[:, [study]]
        sd = np.sqrt(z["sigma2"][:, [study]] * z["phi"][:, [study]] ** -sign)
        expected += np.nansum(stats.norm.logpdf(values, z["nu"][:, [study]] + sign * shift, sd), axis=1)
    np.testing.assert_allclose(site_log_density("expression"), expected)

    for name, variance, pairs, tau2, power in (
        ("nu", "gamma2", "rho", "tau2Rho", "a"),
        ("Delta", "c2", "r", "tau2R", "b"),
    ):
        one_two, one_three, two_three = z[pairs]
        correlation = np.array([[1, one_two, one_three], [one_two, 1, two_three], [one_three, two_three, 1]])
        for gene, scale in enumerate(z[tau2] * z["sigma2"] ** z[power]):
            prior = stats.multivariate_normal(cov=z[variance] * correlation * np.sqrt(np.outer(scale, scale)))
            assert site_log_density(name)[gene] == pytest.approx(prior.logpdf(z[name][gene]))

    for name, mean, variance in (("sigma2", "l", "t"), ("phi", "lambda", "theta")):
        cells = stats.gamma.logpdf(z[name], z[mean] ** 2 / z[variance], scale=z[variance] / z[mean])
        assert site_log_density(name) == pytest.approx(np.where(DATA.present.T, cells, -1.0).sum())


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config.model)
def test_collapsed_model_is_the_full_one_integrated(config):
    parameters = oracle.random_parameters(config)
    off = np.zeros(parameters.delta.shape, bool)
    expected = base = oracle.integrated(parameters._replace(delta=off), config, "Delta", "nu")
    for gene in range(GENES):
        terms = []
        for pattern in itertools.product([False, True], repeat=len(off)):
            delta = off.copy()
            delta[:, gene] = pattern
            terms.append(oracle.integrated(parameters._replace(delta=delta), config, "Delta", "nu") - base)
        expected += np.logaddexp.reduce(terms)

    z = parameters.to_sites()
    sites = {name: z[name] for name in (*HYPERPARAMETERS, "sigma2", "phi") if name not in "ab"}
    sites |= {"a_unclipped": z["a"], "b_unclipped": z["b"]}
    a, b = config.priors.a, config.priors.b  # a[0] and b[0] are on spikes, whose mass the plateau spreads
    log_widths = np.log(a.p0 / (1 - a.p0 - a.p1)) + np.log(b.p1 / (1 - b.p0 - b.p1))
    found, _ = log_density(xde_collapsed, (DATA, config.model, config.priors), {}, sites)
    assert found + log_widths == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_nuts_on_the_collapsed_model_agrees_with_the_kernel(small_fit):
    statistics = align(small_studies(), crossde.Settings()).statistics
    mcmc = MCMC(NUTS(xde_collapsed, max_tree_depth=6), num_warmup=300, num_samples=700, progress_bar=False)
    mcmc.run(jax.random.key(0), statistics)
    kernel_draws = small_fit.to_arviz()["posterior"]
    for name in HYPERPARAMETERS:
        of_nuts, of_kernel = np.atleast_3d(mcmc.get_samples(True)[name]), np.atleast_3d(kernel_draws[name])
        for index in range(of_nuts.shape[2]):
            first, second = of_nuts[..., index], of_kernel[..., index]
            assert abs(first.mean() - second.mean()) < 4 * np.hypot(diagnose(first).mcse, diagnose(second).mcse), name


@pytest.mark.parametrize("studies", [2, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("model", ["shared", "per-study"])
def test_any_number_of_studies(studies, model):
    values = np.random.default_rng(0).normal(size=(studies, 4, 6))
    data = StudyStatistics.from_arrays(values, [np.arange(6) < 3] * studies)

    # One draw is not jitted, so all sites of a shape share one gamma sampler, which is slow to compile.
    arguments = (data, model, Priors().with_stand_ins())
    for form in (xde, xde_collapsed):
        draw = Predictive(form, num_samples=1)(jax.random.key(0), *arguments)
        assert draw["expression"].shape == (1, 4, 2, 2, studies) and np.isfinite(draw["expression"]).all()
        sites = {name: values[0] for name, values in draw.items() if name != "expression"}
        assert np.isfinite(log_density(form, arguments, {}, sites)[0])


def test_unknown_model_is_refused():
    with pytest.raises(ValueError, match="per-study"):
        xde(DATA, "pooled")


@given(arrays(float, (STUDIES, 8), elements=st.floats(-50, 50) | st.just(np.nan)))
def test_statistics_are_those_of_the_observed_values(values):
    is_case = np.arange(8) < 3
    data = StudyStatistics.from_arrays([values], [is_case])
    for (gene, row), case in itertools.product(enumerate(values), (0, 1)):
        seen = row[(is_case == case) & ~np.isnan(row)]
        expected = (len(seen), seen.mean(), seen.var() * len(seen)) if len(seen) else (0, 0, 0)
        assert [array[case, 0, gene] for array in data] == pytest.approx(expected, abs=1e-9)
