import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import special, stats

from crossde import InputError
from crossde import discriminant as da
from crossde.inference.sparse_lda import Contrasts, Factors, Grid
from crossde.models import sparse_lda as model
from tests.helpers import needs_shared
from tests.interface.discriminant.helpers import classes, public_split


def statistics_without_factors(sizes=(4, 6, 9), features=30):
    X, y = classes(sizes, features, shift=1.5)
    x, codes = X.to_numpy(), np.unique(y, return_inverse=True)[1]
    means = np.array([x[codes == code].mean(axis=0) for code in range(len(sizes))])
    sd = np.sqrt(np.sum((x - means[codes]) ** 2, axis=0) / (len(x) - len(sizes)))
    none = Factors(np.zeros((features, 0)), np.zeros((len(sizes), 0)), np.ones(features), (x - means[codes]) / sd)
    return Contrasts.of(means / sd, np.array(sizes, float), none).statistics, x, codes


def test_the_bayes_factors_are_those_of_the_samples_joint_distribution():
    statistics, x, codes = statistics_without_factors()
    contrasts = np.linalg.svd(np.ones((1, len(x))))[2][1:]

    def log_marginal(sd):
        covariance = contrasts @ (np.eye(len(x)) + sd**2 * (codes[:, None] == codes)) @ contrasts.T
        squares = np.sum(contrasts @ x * np.linalg.solve(covariance, contrasts @ x), axis=0)
        return -0.5 * (np.linalg.slogdet(covariance)[1] + len(contrasts) * np.log(squares))

    background, slab = model.log_factors(statistics, np.array(0.4), 0.3)
    assert_allclose(background, log_marginal(0.3) - log_marginal(0))
    assert_allclose(slab, log_marginal(0.5) - log_marginal(0.3))


def test_the_grid_holds_the_posterior_of_the_numpyro_model(x64):
    statistics = statistics_without_factors()[0]
    grid = Grid.of(statistics)

    def height(point):
        sites = {"omega": jax.numpy.exp(point[0]), "excess": jax.numpy.exp(point[1]), "logit_share": point[2]}
        return log_density(model.sparse_lda, (statistics,), {}, sites)[0] + point[0] + point[1]

    points = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, 3)
    assert_allclose(grid.probability.ravel(), special.softmax(jax.jit(jax.vmap(height))(points)), atol=1e-9)
    assert grid.probability[1:-1, 1:-1, 1:-1].sum() > 0.999


@pytest.mark.parametrize("sizes", [(90, 90), (60, 60, 60, 60)])
def test_it_finds_the_few_genes_among_correlated_ones_and_predicts_from_them(sizes):
    X, y = classes(sizes, 3000, informative=12, shift=2)
    fitted, new = da.BayesianLDA(prior="sparse").fit(X[::3], y[::3]), X[1::3]
    assert fitted.inclusion_probability_[:12].mean() > 0.8 and fitted.inclusion_probability_[12:].mean() < 0.01
    assert fitted.score(new, y[1::3]) > 0.9
    (lower, upper), probability = fitted.predict_interval(new), fitted.predict_proba(new)
    assert np.all((lower <= probability) & (probability <= upper)) and np.mean(upper - lower) < 0.2
    assert set(fitted.to_arviz()["posterior"].data_vars) == {"share", "tau", "omega"}


def test_noise_gives_the_class_shares():
    X, y = classes((40, 80), 2000, informative=0)
    probability = da.BayesianLDA(prior="sparse").fit(X[::2], y[::2]).predict_proba(X[1::2])
    assert np.abs(probability - [1 / 3, 2 / 3]).mean() < 0.1


@settings(max_examples=10)
@given(st.integers(0, 1000), st.integers(1, 60))
def test_the_units_of_the_features_do_not_matter(seed, features):
    X, y = classes((5, 8), features, shift=1, seed=seed)
    moved = X * stats.loguniform(0.01, 100).rvs(features, random_state=seed) + 50
    first, second = (da.BayesianLDA(prior="sparse").fit(x, y) for x in (X, moved))
    assert_allclose(first.inclusion_probability_, second.inclusion_probability_, atol=1e-6)
    assert_allclose(first.predict_proba(X), second.predict_proba(moved), atol=0.03)


def test_an_unknown_prior_is_refused():
    with pytest.raises(InputError, match="sparse"):
        da.BayesianLDA(prior="horseshoe").fit(*classes())


@needs_shared
def test_it_beats_the_dense_prior_on_prostate_tumours():
    X, y, new, truth = public_split("singh")
    sparse, dense = (da.BayesianLDA(prior=prior).fit(X, y).score(new, truth) for prior in ("sparse", "dense"))
    assert sparse > dense
