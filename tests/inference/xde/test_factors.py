"""The quick fit's factors against dense matrices, and its search against a known mode."""

import numpy as np
import pytest

from crossde.inference.xde.quick import optimiser
from crossde.inference.xde.quick.correlation import FactorForm, FreeForm
from crossde.inference.xde.quick.optimiser import find_mode_by_secants

STUDIES, GENES = 6, 4
FORM = FactorForm(STUDIES, 2)


@pytest.fixture
def sites():
    """Partials, and each cell's precision and information. One study lacks a gene."""
    generator = np.random.default_rng(0)
    precision = generator.gamma(2, 1, (STUDIES, GENES))
    precision[0, 0] = 0
    return generator.normal(size=FORM.size), precision, precision * generator.normal(size=precision.shape)


def differences(function, at):
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))])


def test_the_posterior_is_that_of_the_same_correlation_without_factors(sites):
    partials, *cells = sites
    free = FreeForm(STUDIES)
    ours, dense = FORM.at(partials).given(*cells), free.at(free.partials_of(FORM.matrix(partials))).given(*cells)
    for name in ("mean", "variance", "log_det"):
        np.testing.assert_allclose(getattr(ours, name), getattr(dense, name))
    np.testing.assert_allclose(ours.between(cells[1]), dense.between(cells[1]))
    draws = ours.standard_draws(np.random.default_rng(0), 20_000)[1]
    sd = np.sqrt(dense.variance[:, 1])
    np.testing.assert_allclose(np.cov(draws), dense.covariance[..., 1] / np.outer(sd, sd), atol=4 * np.sqrt(2 / 20_000))


def test_the_scores_are_the_gradients_of_the_likelihood(sites):
    partials, precision, information = sites

    def log_likelihood(partials):
        posterior = FORM.at(partials).given(precision, information)
        return (np.sum(posterior.mean * information, axis=0) - posterior.log_det) / 2

    posterior = FORM.at(partials).given(precision, information)
    slope = information - precision * posterior.mean
    bend = slope**2 - precision * (1 - precision * posterior.variance)
    np.testing.assert_allclose(posterior.scores(slope, bend), differences(log_likelihood, partials), atol=1e-7)


def test_the_information_is_fishers(sites):
    partials, precision, log_sigma2 = sites[0], sites[1] + 0.1, sites[2]
    at, counts, expected = np.concatenate([np.zeros(2 * STUDIES), partials]), np.arange(1.0, GENES + 1), 0
    for gene in range(GENES):

        def covariance(vector, gene=gene):
            log_scale, power, partials = np.split(vector, [STUDIES, 2 * STUDIES])
            sd = np.exp(log_scale + power * log_sigma2[:, gene] / 2)
            return np.outer(sd, sd) * FORM.matrix(partials) + np.diag(1 / precision[:, gene])

        changes = np.linalg.inv(covariance(at)) @ differences(covariance, at)
        expected += counts[gene] / 2 * np.einsum("aij,bji->ab", changes, changes)
    np.testing.assert_allclose(FORM.at(partials).information(precision, log_sigma2, counts), expected, atol=1e-6)


@pytest.mark.parametrize(("groups", "factors"), [(1, 1), (3, 3), (8, 5)])
def test_each_group_of_studies_gets_a_factor_up_to_the_limit(groups, factors):
    generator = np.random.default_rng(0)
    values = generator.normal(size=(groups, 2000))[np.arange(24) % groups] + generator.normal(size=(24, 2000))
    assert FactorForm.enough_for(np.corrcoef(values), 2000, most=5) == FactorForm(24, factors)


def searched(misjudged):
    """The mode of 20 means, with more coordinates than genes, an information that is off by that factor, and bounds."""
    values = np.random.default_rng(0).normal(np.linspace(-4, 4, 20)[:, None], 0.1, (20, 15))
    mode = find_mode_by_secants(
        lambda vector: (100 * (values - vector[:, None]), misjudged * 1500 * np.eye(20)),
        lambda vector: np.zeros(vector.shape[:-1]),
        np.zeros(20),
        (np.full(20, -3.0), np.full(20, 3.0)),
        np.ones(20),
    )
    return mode, 1500 * np.sum((mode.vector - values.mean(axis=1).clip(-3, 3)) ** 2)


@pytest.mark.parametrize("misjudged", [0.05, 1, 5])
def test_the_search_ends_near_the_mode_although_the_expected_information_is_wrong(misjudged):
    mode, squared_sds = searched(misjudged)
    assert mode.is_reached and squared_sds < 2


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_STEPS", 4)
    assert not searched(1)[0].is_reached
