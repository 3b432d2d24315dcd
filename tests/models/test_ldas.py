"""Both LDAs as NumPyro functions, against the same models with nothing integrated out."""

import doctest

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
from crossde.inference.bayesian_lda import basis_of
from crossde.models import bayesian_lda, sparse_lda, two_group
from crossde.models.bayesian_lda import summarised_lda
from crossde.models.frequentist.discriminant.scatter import pad_training
from tests.interface.discriminant.helpers import classes
from tests.interface.discriminant.test_bayesian import matrix_t
from tests.models.helpers import assert_means_agree, assert_works_in_arviz, fitted, pointwise, predicted

pytestmark = pytest.mark.usefixtures("x64")
DENSE, SPARSE = {"dof": 9.0, "scale": 0.8, "tau": 0.6}, {"logit_share": -0.5, "excess": 0.95, "omega": 0.4}


def small_case(features, sizes=(3, 4, 5), seed=0):
    X, y = classes(sizes, features, informative=2, seed=seed)
    x, codes = X.to_numpy(), np.unique(y, return_inverse=True)[1]
    return x, codes, basis_of(*pad_training(x, codes), features)[1]


@pytest.mark.parametrize("features", [3, 30])
def test_the_dense_model_is_the_one_that_the_classifier_fits(features):
    x, codes, basis = small_case(features)
    ours = jax.jit(lambda point: log_density(bayesian_lda, (x, codes), {}, point)[0])
    shipped = jax.jit(lambda point: log_density(summarised_lda, (basis.statistics,), {}, point)[0])
    for point in (DENSE, {"dof": 200.0, "scale": 2.0, "tau": 0.05}):
        assert_allclose(ours(point), shipped(point), rtol=1e-9)


@pytest.mark.parametrize("features", [3, 30])
def test_a_samples_log_likelihood_is_its_density_given_the_others(features):
    x, codes, basis = small_case(features, sizes=(1, 5, 6))
    z, found = (x - basis.centre) * basis.scale, pointwise(bayesian_lda, DENSE, x, codes)
    others = [matrix_t(np.delete(z, row, 0), np.delete(codes, row), **DENSE) for row in range(len(z))]
    # The constants that matrix_t leaves out: π's, that of its orthonormal contrasts, and the units'.
    constant = -features / 2 * np.log(np.pi * len(z) / (len(z) - 1)) + np.log(basis.scale).sum()
    assert list(found) == ["x"]
    assert_allclose(found["x"][0], matrix_t(z, codes, **DENSE) - np.array(others) + constant)


def rows_with(sigmas, rows, generator):
    return generator.standard_normal((len(sigmas), rows, sigmas.shape[-1])) @ np.linalg.cholesky(sigmas).mT


def assert_same_joint_law(first, second):
    """By mixtures of all the values, which see their correlations."""
    first, second = (np.reshape(draws, (len(draws), -1)) for draws in (first, second))
    mixtures = np.random.default_rng(0).normal(size=(first.shape[1], 10))
    for weights in (np.eye(first.shape[1]), mixtures):
        assert_means_agree(first @ weights, second @ weights)


def test_the_dense_draws_are_those_with_the_covariance_drawn_in_full():
    (x, codes, basis), generator, draws = small_case(3), np.random.default_rng(0), 10_000
    z, design, (dof, scale, tau) = (x - basis.centre) * basis.scale, np.eye(3)[codes], DENSE.values()

    sigmas = stats.invwishart(2 + dof, dof * scale * np.eye(3)).rvs(draws, generator)
    new = rows_with(sigmas, len(z), generator) + tau * design @ rows_with(sigmas, 3, generator)
    ours = (predicted(bayesian_lda, DENSE, draws, x, codes)["x"] - basis.centre) * basis.scale
    assert_same_joint_law(ours, new - new.mean(axis=1, keepdims=True))

    covariance = np.linalg.inv(design.T @ design + (np.eye(3) - 1 / 3) / tau**2)
    estimates = covariance @ design.T @ z
    scatter = dof * scale * np.eye(3) + z.T @ (z - design @ estimates)
    sigmas = stats.invwishart(1 + dof + len(z), scatter).rvs(draws, generator)
    means = estimates + np.linalg.cholesky(covariance) @ rows_with(sigmas, 3, generator)
    drawn = predicted(bayesian_lda, DENSE, draws, x, codes, latent=True)
    ours = (np.hstack([drawn["class_means"], drawn["x"]]) - basis.centre) * basis.scale
    assert_same_joint_law(ours, np.hstack([means, design @ means + rows_with(sigmas, len(z), generator)]))


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_of_two_classes_the_sparse_model_observes_students_t(seed):
    x, codes, _ = small_case(4, (5, 7), seed)
    t, spread = stats.ttest_ind(x[codes == 1], x[codes == 0]).statistic, 5 * 7 / 6
    scales, share = np.sqrt(1 + spread * np.array([0.4**2, 0.4**2 + 1.2**2])), special.expit(-0.5)
    site = log_density(sparse_lda, (x, codes), {}, SPARSE)[1]["t"]
    assert_allclose(site["value"][:, 0], t)
    assert_allclose(
        site["fn"].log_prob(site["value"]), np.log(stats.t.pdf(t[:, None], 10, 0, scales) @ [1 - share, share])
    )


def test_the_sparse_draws_are_those_of_the_prior_weighted_by_the_likelihood():
    (x, codes, _), generator, tries = small_case(3), np.random.default_rng(0), 400_000
    drawn = predicted(sparse_lda, SPARSE, 2000, x, codes, latent=True)
    included = generator.random(tries) < special.expit(-0.5)
    effect = 1.2 * included[:, None] * generator.standard_normal((tries, 3))
    shifts = (effect + 0.4 * generator.standard_normal((tries, 3)))[:, codes]
    for gene, values in enumerate(x.T):
        sd = values.std() * np.exp(generator.uniform(-1.5, 1.2, tries))
        # The flat level leaves the variance about the mean.
        log_weights = (1 - len(x)) * np.log(sd) - len(x) / 2 * np.var(values / sd[:, None] - shifts, axis=1)
        kept = np.log(generator.random(tries)) < log_weights - log_weights.max()
        assert kept.sum() > 1000
        assert_means_agree(drawn["included"][:, gene], included[kept])
        assert_means_agree(drawn["sd"][:, gene], sd[kept])
        assert_means_agree(drawn["effect"][..., gene], (effect - effect.mean(axis=1, keepdims=True))[kept])


@pytest.mark.slow
def test_a_repeat_of_simulated_genes_is_related_to_them_as_a_second_experiment_is():
    generator, codes, genes = np.random.default_rng(0), np.repeat([0, 1], [7, 2]), 20_000  # too few for a factor
    sizes = np.hypot(0.4, 1.2 * (generator.random(genes) < special.expit(-0.5)))
    x = (sizes * generator.standard_normal((2, genes)))[codes] + generator.standard_normal((2, 9, genes))
    first, second = stats.ttest_ind(x[:, 7:], x[:, :7], axis=1).statistic
    repeat, fresh = (predicted(sparse_lda, SPARSE, 1, x[0], codes, latent=is_on) for is_on in (1, 0))
    assert_means_agree(np.tanh(first * repeat["t"].ravel() / 4), np.tanh(first * second / 4))
    assert_means_agree(np.tanh(first * fresh["t"].ravel() / 4), np.tanh(first * generator.permutation(second) / 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "model", "site", "units"),
    [("dense", bayesian_lda, "x", {"sample": 30}), ("sparse", sparse_lda, "t", {"gene": 60})],
)
def test_nuts_agrees_with_the_classifier_and_arviz_takes_it(prior, model, site, units):
    X, y = classes(features=60)
    table = da.BayesianLDA(prior=prior).fit(X, y).hyperparameters_
    if prior == "sparse":
        table["mcse"] = table["sd"] / np.sqrt(4000)  # its draws are independent
    assert_works_in_arviz(fitted(model, X, y), site, units, table)


@pytest.mark.slow
@pytest.mark.parametrize("model", [two_group, bayesian_lda, sparse_lda])
def test_the_example_in_the_help_runs(model):
    (example,) = doctest.DocTestFinder().find(model, globs={})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("model", [bayesian_lda, sparse_lda])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, y: (X.T, y), "Transpose"),
        (lambda X, y: (X.assign(kind=y), y), "numbers alone"),
        (lambda X, y: (X.assign(new=np.nan), y), "missing or infinite values: 1, of which the first is at index 4"),
        (lambda X, y: (X.assign(new=y == "a"), y), "do not vary within"),
        (lambda X, y: (X, y.where(y != "a")), "no label"),
        (lambda X, y: (X, y.index), "more samples"),
        (lambda X, y: (X, y[::-1]), "different orders"),
    ],
)
def test_what_cannot_be_used_is_refused(model, spoil, message):
    with pytest.raises(InputError, match=message):
        model(*spoil(*classes(features=4)))
