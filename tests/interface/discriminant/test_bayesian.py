"""The Bayesian LDA against the same model written out with features × features matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from crossde import ConvergenceWarning
from crossde import discriminant as da
from crossde.inference import bayesian_lda, nuts
from crossde.inference.class_probabilities import Hyperparameters, Predictor
from crossde.models.bayesian_lda import log_marginal_likelihood
from crossde.models.frequentist.discriminant.scatter import pad_training
from tests.interface.discriminant.helpers import classes

any_width = pytest.mark.parametrize("features", [1, 2, 5, 30])


def small_case(features):
    X, y = classes((4, 5, 7), features, shift=0.7)
    x, codes = X.to_numpy(), np.unique(y, return_inverse=True)[1]
    basis = bayesian_lda.basis_of(*pad_training(x[1:], codes[1:]), features)[1]
    return basis, (x[1:] - basis.centre) * basis.scale, codes[1:], x[0]


def matrix_t(z, codes, dof, scale, tau):
    """Contrasts between the rows are free of μ, and have a matrix t distribution."""
    contrasts = np.linalg.svd(np.ones((1, len(z))))[2][1:]
    rows = contrasts @ (np.eye(len(z)) + tau**2 * (codes[:, None] == codes)) @ contrasts.T
    (n, p), nu, values = (contrasts @ z).shape, z.shape[1] - 1 + dof, contrasts @ z
    scatter = dof * scale * np.eye(p) + values.T @ np.linalg.solve(rows, values)
    gammas = special.multigammaln((nu + n) / 2, p) - special.multigammaln(nu / 2, p)
    determinants = p * np.linalg.slogdet(rows)[1] + (nu + n) * np.linalg.slogdet(scatter)[1]
    return gammas + nu * p / 2 * np.log(dof * scale) - determinants / 2


@any_width
def test_the_marginal_likelihood_is_a_matrix_t(features, x64):
    basis, z, codes, _ = small_case(features)
    points = np.exp(np.random.default_rng(0).normal([3, 0, -1], 1, (5, 3)))
    ours = jax.jit(jax.vmap(log_marginal_likelihood, (None, 0, 0, 0)))(basis.statistics, *jnp.asarray(points.T))
    assert np.ptp(ours - np.array([matrix_t(z, codes, *point) for point in points])) < 1e-7


@any_width
def test_predictions_are_ratios_of_marginal_likelihoods_and_the_mean_of_their_draws(features):
    (basis, z, codes, new), point, draws = small_case(features), (6.0, 0.8, 0.4), 20_000
    predictor = Predictor(basis, Hyperparameters(*np.repeat(np.array(point)[:, None], draws, axis=1)))
    extended = np.vstack([z, (new - basis.centre) * basis.scale])
    joint = [matrix_t(extended, np.append(codes, k), *point) + np.log(1 + np.sum(codes == k)) for k in range(3)]
    assert_allclose(predictor.probabilities(new[None])[0], special.softmax(joint), atol=1e-8)
    drawn = predictor.probability_draws(new, seed=0)
    assert np.all(np.abs(drawn.mean(axis=0) - special.softmax(joint)) < 4 * drawn.std(axis=0) / np.sqrt(draws))

    # The same draws the long way: add the sample to a class, then draw Σ, the means and the shares.
    generator, slow, (dof, scale, tau) = np.random.default_rng(1), [], point
    for joined in generator.choice(3, 1500, p=special.softmax(joint)):
        design = np.eye(3)[np.append(codes, joined)]
        covariance = np.linalg.inv(design.T @ design + (np.eye(3) - 1 / 3) / tau**2)
        means = covariance @ design.T @ extended
        scatter = dof * scale * np.eye(features) + extended.T @ (extended - design @ means)
        sigma = np.atleast_2d(stats.invwishart(features - 2 + dof + len(extended), scatter).rvs(random_state=generator))
        root = np.linalg.cholesky(sigma)
        means = means + np.linalg.cholesky(covariance) @ generator.standard_normal(means.shape) @ root.T
        squares = np.sum(np.linalg.solve(root, (extended[-1] - means).T) ** 2, axis=0)
        slow.append(special.softmax(np.log(generator.dirichlet(1 + design.sum(axis=0))) - squares / 2))
    assert min(stats.ks_2samp(drawn, slow).pvalue) > 1e-4


def test_nuts_agrees_with_quadrature(x64):
    model = da.BayesianLDA().fit(*classes(features=40))
    draws = np.log(np.column_stack([model._draws[name].ravel() for name in bayesian_lda.HYPERPARAMETERS]))
    axes = [np.linspace(mean - 7 * sd, mean + 7 * sd, 29) for mean, sd in zip(draws.mean(0), draws.std(0), strict=True)]
    grid, data = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3), (model._predictor.basis.statistics,)
    weights = special.softmax(-jax.jit(jax.vmap(bayesian_lda.TARGET.potential, (0, None)))(grid, data))
    table = model.hyperparameters_
    assert model.converged_
    assert np.all(np.abs(table["mean"] - weights @ np.exp(grid)) < 4 * table["mcse"])
    assert model.to_arviz().posterior["tau"].shape[0] == 4


@pytest.mark.slow
def test_noise_gives_the_class_shares_and_more_samples_give_narrower_intervals():
    X, y = classes((40, 40), 2000, informative=0)
    assert np.abs(da.BayesianLDA().fit(X[::2], y[::2]).predict_proba(X[1::2]) - 0.5).mean() < 0.15
    X, y = classes((120, 120), 3, shift=1)
    widths = []
    for step in (12, 1):
        model = da.BayesianLDA().fit(X[::step], y[::step])
        (lower, upper), probability = model.predict_interval(X[::10]), model.predict_proba(X[::10])
        assert np.all((lower <= probability) & (probability <= upper))
        widths.append(np.mean(upper - lower))
    assert widths[1] < widths[0] / 2


def test_an_unconverged_fit_warns_and_says_so(monkeypatch):
    monkeypatch.setattr(nuts, "CHECKS", (250,))
    monkeypatch.setattr("crossde.inference.diagnostics.MIN_ESS", 10**6)
    with pytest.warns(ConvergenceWarning, match="tau has R-hat"):
        assert not da.BayesianLDA().fit(*classes()).converged_
