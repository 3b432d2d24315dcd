"""The two-group mixture as a NumPyro function, against sums over its parts and against the binned fit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

from crossde import InputError, fdr
from crossde.models import two_group
from crossde.models.two_group import EMPIRICAL, THEORETICAL, binned_two_group, log_densities, normals, split
from tests.helpers import two_groups
from tests.models.helpers import assert_means_agree, assert_works_in_arviz, fitted, pointwise, predicted, repeated

pytestmark = pytest.mark.usefixtures("x64")
KEY, Z = jax.random.key(0), np.array([-6.5, -3.0, -1.0, 0.0, 0.5, 1.0, 2.5, 4.0, 8.0])
POINT = {
    "delta": 0.3,
    "sigma": 1.1,
    "lean": 0.7,
    "side": [0.3, -0.4],
    "peak": [2.2, 4.5],
    "inner_width": [0.9, 0.3],
    "outer_width": [1.5, 2.0],
    "bumps": [[0.2, -0.1], [0.0, 0.5]],
    "narrowing": 0.7,
}


def sites_at(point):
    """With the deterministic sites, each as one draw."""
    return repeated(point, 1) | predicted(two_group, point, 1, Z)


def test_the_log_likelihood_is_the_density_from_which_the_fdr_is_computed():
    found = pointwise(two_group, POINT, Z)
    assert list(found) == ["z"]
    assert_allclose(found["z"], np.logaddexp(*log_densities(Z, sites_at(POINT))))


@pytest.mark.parametrize(("null", "prior"), [("empirical", EMPIRICAL), ("theoretical", THEORETICAL)])
def test_the_binned_model_is_this_one_if_the_bins_are_narrow(null, prior):
    midpoints = np.linspace(-20, 20, 40_001)
    counts = np.isin(midpoints.round(3), Z).astype(float)
    fixed = {"delta": 0.0, "sigma": 1.0} if null == "theoretical" else {}

    @jax.jit
    def gap(factor):
        point = {name: factor * np.array(value) for name, value in POINT.items()} | fixed
        binned = log_density(binned_two_group, (midpoints, counts, prior), {}, point)[0]
        return log_density(two_group, (Z, null), {}, point)[0] - binned

    assert np.ptp([gap(factor) for factor in (0.6, 1.0, 1.3)]) < 1e-4


def test_the_groups_effects_and_repeats_are_those_of_simulated_tests_with_the_same_z():
    sites, generator, tests = sites_at(POINT), np.random.default_rng(0), 4_000_000
    (means, sds), weights = normals(sites["narrowing"][0], sites["skew"][0]), split(sites["weights"][0])
    part = generator.choice(len(weights), tests, p=weights)
    is_null = generator.random(tests) * weights[part] < split(sites["null_weights"][0])[part]
    noise = np.where(part < 2, sds[part], POINT["narrowing"])
    effect = POINT["sigma"] * generator.normal(means[part], np.sqrt((sds[part] ** 2 - noise**2).clip(0)))
    z, again = POINT["delta"] + effect + POINT["sigma"] * noise * generator.standard_normal((2, tests))

    drawn = predicted(two_group, POINT, 4000, Z, latent=True)
    for test in (0, 1, 6, 7, 8):
        near = np.abs(z - Z[test]) < 0.02
        for name, simulated in {"is_null": is_null, "effect": effect * ~is_null, "z": again}.items():
            assert_means_agree(drawn[name][:, test], simulated[near])
    fresh = predicted(two_group, POINT, 1000, Z)["z"]
    assert stats.ks_2samp(fresh.ravel(), z[:100_000]).pvalue > 1e-3


def test_the_prior_predicts_without_regard_to_the_values():
    predict = jax.jit(Predictive(two_group, num_samples=3))
    first, second = (predict(KEY, z)["z"] for z in (Z, -Z))
    assert first.shape == (3, len(Z)) and np.array_equal(first, second)


@pytest.mark.slow
def test_nuts_agrees_with_bayes_fdr_and_arviz_takes_it():
    z = two_groups(600, share=0.15, effect=3.5)[0]
    mcmc, shipped = fitted(two_group, z), fdr.bayes_fdr(z)
    assert_works_in_arviz(mcmc, "z", {"test": 600}, shipped.parameters)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": [0.0, np.nan]}, "1 are missing"),
        ({"z": np.ones((3, 3))}, "must be a vector"),
        ({"z": np.append(Z, 90)}, "Leave them out"),
        ({"z": Z, "null": "mle"}, "'empirical' or 'theoretical'"),
        ({"z": Z, "latent": True}, "Fit without latent"),
    ],
)
def test_what_cannot_be_used_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        log_density(two_group, (), arguments, {name: np.array(value) for name, value in POINT.items()})
