from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro.infer import Predictive, log_likelihood
from scipy import special, stats

from crossde.inference.custom.genes import Mixtures, summarise
from crossde.inference.xde.gene_summary import Thresholds
from crossde.models import normal_mixture
from crossde.models.normal_layer import Blocks
from crossde.models.normal_mixture import NormalMixture

pytestmark = pytest.mark.usefixtures("x64")
ROOT = np.array([[1.0, 0, 0], [0.6, 0.5, 0], [-0.3, 0.2, 0.8]])
COVARIANCES = np.array([np.zeros((3, 3)), ROOT @ ROOT.T, np.full((3, 3), 0.5), np.diag([0, 2.0, 0])])
WEIGHTS = np.array([0.4, 0.3, 0.2, 0.1])


def example(genes=40, own_errors=False, seed=0):
    generator = np.random.default_rng(seed)
    se = generator.uniform(0.2, 0.8, (genes if own_errors else 1, 3)) * np.ones((genes, 1))
    se[::3, 0] = se[::4, 2] = np.nan
    return SimpleNamespace(effect=generator.normal(size=se.shape) * se * 2, se=se)


def brute_force(data, weights, covariances):
    """Each gene's log likelihood, and the chance, mean and covariance of each kind."""
    for effect, se, prior in zip(data.effect, data.se, np.broadcast_to(weights, (len(data.se), 4)), strict=True):
        seen = ~np.isnan(se)
        marginal = [one[np.ix_(seen, seen)] + np.diag(se[seen] ** 2) for one in covariances]
        logs = np.array([stats.multivariate_normal(cov=one).logpdf(effect[seen]) for one in marginal])
        gains = [one[:, seen] @ np.linalg.inv(of_seen) for one, of_seen in zip(covariances, marginal, strict=True)]
        total = special.logsumexp(logs, b=prior)
        posterior = [one - gain @ one[seen] for one, gain in zip(covariances, gains, strict=True)]
        yield total, prior * np.exp(logs - total), np.array(gains) @ effect[seen], np.array(posterior)


@pytest.mark.parametrize("own_errors", [False, True])
def test_the_likelihood_and_its_gradient_are_those_of_brute_force(own_errors):
    data = example(own_errors=own_errors)
    weights = np.random.default_rng(1).dirichlet(np.ones(4), 40) if own_errors else WEIGHTS

    def model(data):
        size = numpyro.sample("size", dist.LogNormal())
        normal_mixture(data, weights, COVARIANCES * jnp.outer(size ** jnp.arange(3), size ** jnp.arange(3)))

    def expected(size):
        return np.array(
            [one[0] for one in brute_force(data, weights, COVARIANCES * np.outer(*[size ** np.arange(3)] * 2))]
        )

    found = jax.jit(lambda size: log_likelihood(model, {"size": size[None]}, data)["effect"][0])
    np.testing.assert_allclose(found(jnp.array(1.3)), expected(1.3), rtol=1e-10)
    slope = jax.jit(jax.grad(lambda size: found(size).sum()))(1.3)
    assert slope == pytest.approx((expected(1.3 + 1e-6) - expected(1.3 - 1e-6)).sum() / 2e-6, rel=1e-6)


def test_a_kind_of_weight_zero_does_not_swallow_an_extreme_gene():
    found = NormalMixture(np.array([1.0, 0]), COVARIANCES[:2], np.ones((1, 3))).log_prob(np.full((1, 3), 50.0))
    assert found[0] == pytest.approx(3 * stats.norm.logpdf(50))


@given(st.lists(st.integers(0, 4), min_size=1, max_size=300))
def test_every_gene_has_one_place_in_a_block_of_equal_errors(patterns):
    se = np.array([[1, 1], [1, np.nan], [np.nan, 1], [2, 1], [1, 2]])[patterns]
    blocks = Blocks.of(se)
    assert np.array_equal(blocks.genes.ravel()[blocks.places], np.arange(len(se)))
    assert (np.array(patterns)[blocks.genes] == np.array(patterns)[blocks.genes[0]]).all()


def test_the_summaries_and_draws_of_true_effects_are_those_of_brute_force():
    data, size = example(12), 4000
    mixtures = Mixtures(data.effect, data.se, WEIGHTS[None, None], COVARIANCES[None, None])
    genes, _ = summarise(mixtures, Thresholds(0.1), np.random.default_rng(0))
    draws = mixtures.true_effects(np.random.default_rng(0), size)
    for gene, (_, chances, means, covariances) in enumerate(brute_force(data, WEIGHTS, COVARIANCES)):
        mean = chances @ means
        covariance = np.einsum("k,kij->ij", chances, covariances + means[:, None] * means[..., None])
        covariance -= np.outer(mean, mean)
        shares = np.nan_to_num(data.se[gene] ** -2) / np.nansum(data.se[gene] ** -2)
        np.testing.assert_allclose(genes.diff[:, gene], mean, atol=1e-10)
        np.testing.assert_allclose(genes.diff_sd[:, gene] ** 2, covariance.diagonal(), atol=1e-10)
        assert genes.effect_sd[gene] ** 2 == pytest.approx(shares @ covariance @ shares)
        up = chances[1:] @ stats.norm.sf(0.1, (means @ shares)[1:], np.sqrt(shares @ covariances @ shares)[1:])
        assert 1 - genes.not_up[gene] == pytest.approx(up, abs=1e-10)
        assert genes.de[gene] == pytest.approx(1 - chances[0])

        true = draws[:, gene]
        products = (true - mean)[:, None] * (true - mean)[..., None]
        for values, expected in ((true, mean), (products, covariance)):
            assert (np.abs(values.mean(axis=0) - expected) <= 4.5 * values.std(axis=0) / np.sqrt(size)).all()
        assert stats.binomtest(int((true == 0).all(axis=1).sum()), size, chances[0]).pvalue > 1e-4


def test_predictive_draws_new_data_and_the_posterior_of_their_truth_is_calibrated():
    data = example(3000)

    def predicted(data, seed, size):
        model = lambda: normal_mixture(data, WEIGHTS, COVARIANCES)  # noqa: E731
        return Predictive(model, num_samples=size)(jax.random.PRNGKey(seed))

    prior = predicted(data, 0, 1)
    truth, new = prior["true_effect"][0], SimpleNamespace(effect=np.asarray(prior["effect"][0]), se=data.se)
    assert np.array_equal(np.isnan(new.effect), np.isnan(data.se))
    draws = np.asarray(predicted(new, 1, 19)["posterior_effect"])
    ties = np.random.default_rng(0).integers((draws == truth).sum(axis=0) + 1)
    for ranks in ((draws < truth).sum(axis=0) + ties).T:
        assert stats.chisquare(np.bincount(ranks, minlength=20)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("weights", "covariances", "message"),
    [
        (WEIGHTS[:3], COVARIANCES, r"weights has the shape \(3,\), but must be \(4,\) or \(40, 4\)"),
        (np.full((4, 40), 0.25), COVARIANCES, "weights has the shape"),
        ([1.0], np.eye(3), r"must be \(kind, 3, 3\)"),
        ([0.5, 0.5], [0, np.eye(3)], "a list of equal arrays"),
        (2 * WEIGHTS, COVARIANCES, "must sum to 1 over the kinds, but sum to 2"),
        ([1.5, -0.5], COVARIANCES[:2], "are negative"),
        ([1.0], [ROOT], r"covariances\[0\] is no covariance matrix, since it is not symmetric"),
        ([1.0], [2 - np.eye(3)], "not positive semi-definite"),
        ([1.0], [np.full((3, 3), np.nan)], "NaN"),
    ],
)
def test_what_is_no_mixture_is_refused(weights, covariances, message):
    with pytest.raises(ValueError, match=message):
        normal_mixture(example(), weights, covariances)
