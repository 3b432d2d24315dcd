import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import special, stats

from crossde import ConvergenceWarning, InputError, models
from crossde import discriminant as da
from crossde.inference import sparse_lda
from crossde.inference.sparse_lda import Grid
from crossde.models.sparse_contrasts import Contrasts, SharedFactors, Standardised, log_factors
from tests.helpers import needs_shared
from tests.interface.discriminant.helpers import classes, public_split


def statistics_without_factors(sizes=(4, 6, 9), features=30):
    X, y = classes(sizes, features, shift=1.5)
    x, codes = X.to_numpy(), np.unique(y, return_inverse=True)[1]
    means = np.array([x[codes == code].mean(axis=0) for code in range(len(sizes))])
    sd = np.sqrt(np.sum((x - means[codes]) ** 2, axis=0) / (len(x) - len(sizes)))
    none = SharedFactors(np.zeros((features, 0)), np.zeros((len(sizes), 0)), np.ones(features))
    return Contrasts.of(means / sd, np.array(sizes, float), none).statistics, x, codes


def test_the_bayes_factors_are_those_of_the_samples_joint_distribution():
    statistics, x, codes = statistics_without_factors()
    contrasts = np.linalg.svd(np.ones((1, len(x))))[2][1:]

    def log_marginal(sd):
        covariance = contrasts @ (np.eye(len(x)) + sd**2 * (codes[:, None] == codes)) @ contrasts.T
        squares = np.sum(contrasts @ x * np.linalg.solve(covariance, contrasts @ x), axis=0)
        return -0.5 * (np.linalg.slogdet(covariance)[1] + len(contrasts) * np.log(squares))

    background, slab = log_factors(statistics, np.array(0.4), 0.3)
    assert_allclose(background, log_marginal(0.3) - log_marginal(0))
    assert_allclose(slab, log_marginal(0.5) - log_marginal(0.3))


def test_the_grid_holds_the_posterior_of_the_numpyro_model(x64):
    X, y = classes((8, 9, 13), 60, shift=1.5)
    training = Standardised.of(X.to_numpy(), np.unique(y, return_inverse=True)[1])
    grid = Grid.of(training.contrasts.statistics)
    assert training.own_sd.min() < 0.9  # a factor was taken out

    def height(point):
        sites = {"omega": jax.numpy.exp(point[0]), "excess": jax.numpy.exp(point[1]), "logit_share": point[2]}
        return log_density(models.sparse_lda, (X, y), {}, sites)[0] + point[0] + point[1]

    points = np.stack(np.meshgrid(*grid.axes, indexing="ij"), axis=-1).reshape(-1, 3)
    volumes = np.einsum("i,j,k", *map(np.diff, grid.edges)).ravel()
    assert "triangular_solve" not in str(jax.make_jaxpr(height)(points[0]))  # batches of them can deadlock
    wanted = special.softmax(jax.jit(jax.vmap(height))(points) + np.log(volumes))
    assert_allclose(grid.probability.ravel(), wanted, atol=1e-9)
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


def brier(probability, codes):
    return np.sum((probability - np.eye(2)[codes]) ** 2, axis=1).mean()


@pytest.mark.parametrize(("factors", "reach", "along", "own"), [(3, 1, 2.5, 0), (20, 0.05, 1.5, 1.5)])
def test_it_uses_a_signal_that_runs_along_a_factor(factors, reach, along, own):
    """Each factor has a ``reach`` of the genes. Twenty are more than the model takes out."""
    ours, best, codes = [], [], np.arange(480) % 2
    for seed in range(5):
        generator = np.random.default_rng(seed)
        loadings = generator.normal(size=(factors, 1500)) * (generator.random((factors, 1500)) < reach)
        difference = along * loadings[0] + own * (np.arange(1500) < 3)
        x = generator.normal(size=(480, 1500)) + generator.normal(size=(480, factors)) @ loadings
        x += np.outer(codes - 0.5, difference)
        weights = (
            difference - np.linalg.solve(loadings @ loadings.T + np.eye(factors), loadings @ difference) @ loadings
        )
        best.append(brier(special.expit(np.outer(x[80:] @ weights, [-1, 1])), codes[80:]))
        ours.append(brier(da.BayesianLDA(prior="sparse").fit(x[:80], codes[:80]).predict_proba(x[80:]), codes[80:]))
    assert np.mean(ours) < (np.mean(best) + 0.5) / 2  # nearer to the true rule than to guessing


def test_noise_with_a_rare_class_is_no_worse_than_guessing():
    excess, rare = [], []
    for seed in range(12):
        X, y = classes((45, 255), 500, informative=0, seed=seed)
        seen, codes = np.arange(300) % 5 == 0, (y == "b").to_numpy(int)
        probability = da.BayesianLDA(prior="sparse").fit(X[seen], y[seen]).predict_proba(X[~seen])
        excess.append(brier(probability, codes[~seen]) - 2 * 0.15 * 0.85)
        rare.append(probability[:, 0].mean())
    assert np.mean(excess) < 2 * stats.sem(excess)
    assert_allclose(rare, 0.15, atol=0.05)


def test_the_calibration_agrees_with_quadrature():
    generator, codes = np.random.default_rng(0), (np.arange(40) < 10).astype(int)
    score = generator.normal(codes - 0.5)
    found = sparse_lda.Calibration.of(np.outer(score, [0, 1]), codes, np.array([0.75, 0.25]))
    slopes, shifts = np.append(0, np.exp(np.linspace(-9, 9, 400))), np.linspace(-6, 6, 201)
    prior = np.append(1, special.softmax(stats.norm.logpdf(np.log(slopes[1:]), 0, 1.5)))
    odds = slopes[:, None, None] * score + shifts[:, None] + np.log(1 / 3)
    height = special.log_expit(odds * (2 * codes - 1)).sum(axis=2) / 2 + stats.norm.logpdf(shifts, 0, 0.7 * 2**0.5)
    posterior = special.softmax(height + np.log(prior)[:, None])
    drawn_slopes, intercepts = found.draws(generator, 20_000)
    ours = special.expit(drawn_slopes[:, None] * score + np.diff(intercepts)).mean(axis=0)
    assert_allclose(found.probability[0], posterior[0].sum(), atol=0.01)
    assert_allclose(ours, np.tensordot(posterior, special.expit(odds)), atol=0.01)


@pytest.mark.parametrize("sizes", [(1, 2), (2, 2), (1, 1, 6)])
def test_classes_too_small_for_five_folds_are_fitted(sizes):
    X, y = classes(sizes, 50)
    X["once"] = np.arange(len(X)) == len(X) - 1  # constant in the fold that holds that sample out
    fitted = da.BayesianLDA(prior="sparse").fit(X, y)
    assert fitted.converged_
    assert_allclose(fitted.predict_proba(X).sum(axis=1), 1)


def test_the_grid_follows_a_huge_effect_and_says_when_it_cannot():
    X, y = classes((15, 15), informative=0)
    fitted = da.BayesianLDA(prior="sparse").fit(X.assign(g00000=X["g00000"] + 1e3 * (y == "a")), y)
    assert fitted.converged_ and fitted.hyperparameters_.loc["tau", "mean"] > 100
    with pytest.warns(ConvergenceWarning, match="tau runs off its grid"):
        assert not fitted.fit(X.assign(g00000=X["g00000"] + 1e9 * (y == "a")), y).converged_


@pytest.mark.parametrize(
    ("module", "limit", "reason"),
    [(sparse_lda, "_ROUNDS", "the posterior of"), (sparse_lda, "_STEPS", "have not settled")],
)
def test_a_fit_that_stops_early_warns_and_says_so(module, limit, reason, monkeypatch):
    X, y = classes((10, 20), 2000, informative=100)
    assert da.BayesianLDA(prior="sparse").fit(X, y).converged_
    monkeypatch.setattr(module, limit, 1)
    with pytest.warns(ConvergenceWarning, match=reason):
        assert not da.BayesianLDA(prior="sparse").fit(X, y).converged_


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
