import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import crossde
from crossde import InputError, models
from crossde.inference.compilation import tuned_jit
from crossde.inference.custom.chains import NutsChains
from crossde.inference.custom.density import Density
from crossde.inference.custom.mode import find_mode
from crossde.inference.diagnostics import import_arviz
from crossde.models import normal_mixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SHAPE = 0.2 * np.eye(3) + 0.8


def two_kinds(data):
    xi, size = numpyro.sample("xi", dist.Beta(1, 1)), numpyro.sample("size", dist.LogNormal(-1, 1))
    numpyro.deterministic("shares", jnp.stack([1.0, xi]))
    normal_mixture(data, [1 - xi, xi], [0 * SHAPE, size**2 * SHAPE])


def unrelated(data):
    normal_mixture(data, [1.0], [np.eye(3)])


@pytest.fixture(scope="module")
def studies():
    return crossde.simulate_studies()[0]


@pytest.fixture(scope="module")
def run(studies, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own") / "run"
    return crossde.fit(studies, model=two_kinds, out=folder, progress=False), folder


def test_the_chains_agree_with_quadrature(studies, run):
    data, fit = crossde.model_data(studies), run[0]
    xi, size = np.meshgrid(np.linspace(0.005, 0.995, 200), np.linspace(0.05, 2, 200))
    null, log_posterior = np.nansum(stats.norm.logpdf(data.effect, 0, data.se), axis=1), np.zeros_like(xi)
    seen = ~np.isnan(data.se)
    for row, sd in enumerate(size[:, 0]):
        covariance = (
            sd**2 * SHAPE * seen[:, None] * seen[..., None] + np.eye(3) * np.nan_to_num(data.se, nan=1)[:, None] ** 2
        )
        effect = np.nan_to_num(data.effect)
        squares = (effect * np.linalg.solve(covariance, effect[..., None])[..., 0]).sum(axis=1)
        other = -(squares + np.linalg.slogdet(covariance)[1] + seen.sum(axis=1) * np.log(2 * np.pi)) / 2
        log_posterior[row] = np.log1p(xi[row, :, None] * np.expm1(other - null)).sum(axis=1)
    chances = np.exp(log_posterior - log_posterior.max()) * stats.lognorm.pdf(size, 1, scale=np.exp(-1))
    assert fit.converged
    for name, grid in (("xi", xi), ("size", size)):
        row = fit.hyperparameters.loc[name]
        assert abs(row["mean"] - np.average(grid, weights=chances)) < 4 * row["mcse"]
    assert fit.hyperparameters.loc["shares[0]", "status"] == "frozen"


def test_a_run_opens_without_its_function_or_jax(run):
    fit, folder = run
    code = f"import crossde, sys; print(crossde.load({str(folder)!r})); assert 'jax' not in sys.modules"
    said = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert said.startswith("Fit of the model two_kinds") and "Converged: 4 chains" in said
    loaded, top = crossde.load(folder), fit.genes.index[:5]
    pd.testing.assert_frame_equal(loaded.genes, fit.genes, rtol=1e-5)
    assert loaded.effect_draws(top, 20).equals(fit.effect_draws(top, 20))
    page = (folder / "report.html").read_text()
    assert "def two_kinds(data):" in page and "NUTS" in page and "Scharpf" not in page


def test_the_draws_of_effects_are_the_models_own(run):
    fit = run[0]
    genes = fit.genes.iloc[[0, 40, 100]]
    draws = fit.effect_draws(genes.index, 1000)["effect"]
    assert np.isfinite(draws).all()
    for study in fit.studies["study"]:
        gap = draws.sel(study=study).mean("draw").values - genes[f"diff_{study}"]
        assert not (gap.abs() > 4.5 * genes[f"diff_sd_{study}"] / np.sqrt(1000)).any()


def test_loo_prefers_the_model_that_is_nearer_the_truth(studies, run):
    arviz, exact = import_arviz(), crossde.fit(studies, model=unrelated, progress=False)
    assert exact.converged and "exact" in exact.verdict
    assert "misfits" in exact.verdict
    data = crossde.model_data(studies)
    expected = np.nansum(stats.norm.logpdf(data.effect, 0, np.hypot(1, data.se)), axis=1)
    np.testing.assert_allclose(exact.to_arviz(log_likelihood=True, draws=1).log_likelihood["effect"][0, 0], expected)
    groups = run[0].to_arviz(log_likelihood=True, posterior_predictive=True)
    assert groups.posterior_predictive["t"].shape[:2] == groups.log_prior["xi"].shape == (4, 50)
    assert (exact.to_arviz(log_likelihood=True, draws=1).posterior["covariances"] == np.eye(3)).all()
    loo = arviz.loo(groups)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) > expected.sum() + 50


@pytest.mark.usefixtures("without_pictures")
def test_resuming_keeps_the_posterior_and_needs_no_function(studies, run, tmp_path):
    run[0].save(tmp_path)
    resumed = crossde.fit(studies, out=tmp_path, resume=True, min_fold_change=1.5, progress=False)
    assert resumed.groups["posterior"].equals(run[0].groups["posterior"])
    np.testing.assert_allclose(resumed.genes["z"], run[0].genes["z"])
    assert resumed.genes["called"].sum() < run[0].genes["called"].sum()
    with pytest.raises(InputError, match="'permutations' needs the model two_kinds"):
        crossde.fit(studies, out=tmp_path, resume=True, permutations=2)
    with pytest.raises(InputError, match="fitted with two_kinds, whose code is not"):
        crossde.fit(studies, unrelated, out=tmp_path, resume=True)


def test_shuffles_count_what_the_models_own_s_value_lists(studies):
    def credulous(data):
        normal_mixture(data, [1.0], [np.ones((3, 3))])

    fit = crossde.fit(studies, model=credulous, permutations=2, progress=False)
    assert min(fit.permuted_calls) > 20
    assert "the model's own s-values are too optimistic" in repr(fit)


def test_the_quick_fit_agrees_with_the_chains_and_short_chains_do_not_pass(studies, run):
    quick = crossde.fit(studies, model=two_kinds, quick=True, progress=False)
    assert quick.converged and quick.draws == 0
    assert np.corrcoef(quick.genes["z"], run[0].genes["z"][quick.genes.index])[0, 1] > 0.999
    with pytest.warns(crossde.ConvergenceWarning, match="NOT CONVERGED after 4 chains of 20 draws"):
        assert not crossde.fit(studies, model=two_kinds, draws=20, progress=False).converged


def _sampled(name, distribution, then=unrelated):
    def model(data):
        value = numpyro.sample(name, distribution)
        then(data) if then is unrelated else then(data, value)

    return model


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda data: numpyro.sample("x", dist.Normal()), "observes nothing"),
        (lambda data: numpyro.sample("x", dist.Normal(), obs=0.0), "says nothing of the genes' effects"),
        (lambda data: normal_mixture(data, [1.0], [np.eye(2)]), r"must be \(kind, 3, 3\)"),
        (_sampled("w", dist.Beta(1, 1), lambda data, w: normal_mixture(data, [w, w], [SHAPE] * 2)), "sum to 1"),
        (_sampled("x", dist.LogNormal(), lambda data, x: normal_mixture(data, [1.0], [-x * SHAPE])), "no covariance"),
        (lambda data: unrelated(data.replace(se=2 * data.se)), "whole and unchanged"),
        (_sampled("x", dist.Normal(), lambda data, x: unrelated(data.replace(effect=data.effect - x))), "unchanged"),
        (_sampled("delta", dist.Bernoulli(0.5)), "'delta' is discrete"),
        (_sampled("draw", dist.Normal()), "site 'draw' cannot be stored"),
        (numpyro.handlers.scope(two_kinds, "part"), "site 'part/xi' cannot be stored"),
        (_sampled("each", dist.Normal().expand([5000])), "5,000 parameters, most of them in 'each'"),
        (partial(models.covariate_effects, covariate=pd.Series({"absent": 1.0})), "no number for"),
        (models.xde_collapsed, "sampler of its own"),
        ("custom", "stands for a function"),
    ],
)
def test_a_model_that_cannot_be_fitted_is_refused(studies, model, message, tmp_path):
    with pytest.raises(InputError, match=message):
        crossde.fit(studies, model=model, out=tmp_path / "run", progress=False)
    assert not list(tmp_path.rglob("*.*"))


def test_xde_cannot_start_from_such_a_run(studies, run):
    for start in run:
        with pytest.raises(InputError, match="that fit is of your own model"):
            crossde.fit(studies, start=start, progress=False)


def test_settings_of_xde_are_refused(studies):
    with pytest.raises(InputError, match="'hyperparameters' are XDE's"):
        crossde.fit(studies, model=two_kinds, hyperparameters={"alpha_xi": 2})


def test_model_data_has_each_studys_own_test(studies, run):
    data, own = crossde.model_data(studies), run[0].by_study.pivot(index="gene", columns="study")
    p, estimate = (own[name].loc[data.genes, data.studies] for name in ("p_value", "estimate"))
    np.testing.assert_allclose(2 * stats.norm.sf(np.abs(data.effect / data.se)), p, rtol=1e-8)
    np.testing.assert_array_equal(np.sign(data.effect), np.sign(estimate))
    np.testing.assert_allclose(
        data.se.T**-2, np.where(data.statistics.measured, data.statistics.contrast_weight, np.nan)
    )


@pytest.mark.usefixtures("x64")
def test_a_model_lowers_for_a_gpu_in_double_precision(studies):
    density = Density(models.student_t_effects, crossde.model_data(studies), "gpu")
    traced = tuned_jit(jax.value_and_grad(density.potential), "gpu").trace(np.zeros(density.size))
    program = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "f64" in program and "xf32" not in program


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normal_effects", "student_t_effects", "covariate_effects", "mash_effects"])
def test_each_shipped_model_finds_the_true_genes(name):
    studies, truth = crossde.simulate_studies()
    fit = crossde.fit(studies, model=getattr(models, name), quick=True, progress=False)
    listed = fit.genes[fit.genes["s_value"] < 0.05]
    wrong = int((listed["effect"] * truth[listed.index] <= 0).sum())
    assert fit.converged and len(listed) > 0.5 * np.count_nonzero(truth)
    assert stats.binomtest(wrong, len(listed), 0.05, "greater").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_whole_route_is_calibrated(studies):
    """Simulation-based calibration: a hyperparameter's rank among its posterior draws is uniform."""
    data, generator, ranks = crossde.model_data(studies), np.random.default_rng(0), []
    data = data.replace(effect=data.effect[:60], se=data.se[:60], genes=data.genes[:60])
    prior = numpyro.infer.Predictive(two_kinds, num_samples=30)(jax.random.PRNGKey(0), data)
    for number, effect in enumerate(np.asarray(prior["effect"])):
        density = Density(two_kinds, data.replace(effect=effect), "cpu")
        chains = NutsChains(density, find_mode(density, generator), 1, 100, generator)
        draws = density.draws(chains.extended(500, lambda: None)[0])[0]
        ranks.append([np.mean(draws[name] < prior[name][number]) for name in ("xi", "size")])
    assert all(stats.kstest(each, "uniform").pvalue > 0.005 for each in np.transpose(ranks))
