import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import biject_to
from scipy import integrate, stats

from crossde.models.correlation import BarnardCorrelation, to_matrix, to_pairs
from crossde.models.distributions import SpikesAndBeta, StudyScales, UnclippedSpikesAndBeta
from crossde.models.priors import PowerPrior, Priors, wishart_degrees
from tests.oracle import log_jacobian

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 20_000


def test_pairs_are_in_the_order_of_r():
    matrix = to_matrix(jnp.array([12.0, 13, 14, 23, 24, 34]))
    assert (matrix[0, 3], matrix[3, 0], matrix[1, 2], matrix[2, 2]) == (14, 14, 23, 1)
    assert to_pairs(matrix).tolist() == [12, 13, 14, 23, 24, 34]


def test_barnard_draws_are_correlations_of_an_inverse_wishart():
    degrees = wishart_degrees(None, 3)
    assert degrees == 6
    covariance = stats.invwishart(degrees, np.eye(3)).rvs(DRAWS, random_state=0)
    expected = covariance[:, 0, 2] / np.sqrt(covariance[:, 0, 0] * covariance[:, 2, 2])
    found = BarnardCorrelation(3, degrees).sample(jax.random.key(0), (DRAWS,))
    assert all(stats.ks_2samp(pair, expected).pvalue > 1e-4 for pair in np.asarray(found).T)


def test_barnard_density_is_normalised_and_has_the_right_marginal():
    pairs = np.random.default_rng(0).uniform(-1, 1, (10 * DRAWS, 3))
    weight = 8 * np.exp(jax.jit(BarnardCorrelation(3, 6.0).log_prob)(pairs))
    # Each correlation has a density ∝ (1 − r²)^((d − P − 1)/2), so its variance is 1/(d − P + 2).
    for values, expected in ((weight, 1), (weight * pairs[:, 1] ** 2, 1 / 5)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_correlation_transform_inverts_and_has_the_right_jacobian(size):
    transform = biject_to(BarnardCorrelation(size, 2.0 * size).support)
    x = jnp.asarray(np.random.default_rng(size).normal(size=size * (size - 1) // 2))
    np.testing.assert_allclose(transform._inverse(transform(x)), x)
    assert transform.log_abs_det_jacobian(x, None) == pytest.approx(log_jacobian(transform, x))


def test_clipping_gives_the_spikes_and_beta():
    prior = PowerPrior(0.3, 0.05, 2.0, 4.0)
    unclipped = UnclippedSpikesAndBeta(prior)
    ends = [unclipped.support.lower_bound, 0, 0.5, 1, unclipped.support.upper_bound]
    density = jax.jit(lambda u: jnp.exp(unclipped.log_prob(u)))
    masses = [integrate.quad(density, *ends[index : index + 2])[0] for index in range(4)]
    below_half = stats.beta.cdf(0.5, 2, 4)
    expected = np.array([0.3, 0.65 * below_half, 0.65 * (1 - below_half), 0.05])
    np.testing.assert_allclose(masses, expected)
    for draws in (
        unclipped.sample(jax.random.key(0), (DRAWS,)),
        SpikesAndBeta(prior).sample(jax.random.key(1), (DRAWS,)),
    ):
        counts = np.bincount(np.digitize(draws, [1e-300, 0.5, 1]))
        assert stats.chisquare(counts, DRAWS * expected).pvalue > 1e-4


def test_study_scales_multiply_to_one_within_their_bound():
    log_tau2 = np.log(StudyScales(3, sd=8.0).sample(jax.random.key(0), (200,)))
    np.testing.assert_allclose(log_tau2.sum(axis=1), 0, atol=1e-9)
    assert 9 < np.abs(log_tau2).max() <= 10
    assert StudyScales(2).log_prob(jnp.exp(jnp.array([[9.0, -9.0], [11.0, -11.0]]))).tolist() == [0, -np.inf]


@pytest.mark.parametrize(
    "changes",
    [{"c2max": 0}, {"alpha_a": "1"}, {"p0_b": -0.1}, {"p0_a": 0.5, "p1_a": 0.5}, {"t_prior": (1,)}, {"nu_r": np.nan}],
)
def test_bad_hyperparameters_are_named(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        Priors(**changes)
