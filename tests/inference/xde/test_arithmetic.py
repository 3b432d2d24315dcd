import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crossde.inference import random
from crossde.inference.compilation import tuned_jit
from crossde.inference.xde import arithmetic, metropolis

pytestmark = pytest.mark.usefixtures("x64")


@given(st.floats(1e-300, 1e300) | st.floats(0.5, 2))
def test_log_is_accurate_to_rounding(x):
    assert float(jax.jit(arithmetic.log)(x)) == pytest.approx(np.log(x), rel=1e-15, abs=0)


def test_log_is_nan_outside_its_domain():
    assert np.isnan(arithmetic.log(jnp.array([0, -1, np.inf, np.nan]))).all()


@given(st.integers(0, 1000), st.sampled_from([2, 3, 12]))
def test_invert_agrees_with_lapack(seed, size):
    root = np.random.default_rng(seed).normal(size=(5, size, size + 1))
    matrices = root @ root.swapaxes(1, 2)
    inverse, log_det = jax.jit(arithmetic.invert)(matrices.T)
    np.testing.assert_allclose(inverse.T, np.linalg.inv(matrices), rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(matrices)[1], atol=1e-9)


def test_draw_normal_is_the_mean_plus_the_cholesky_factor_times_noise():
    root = np.random.default_rng(0).normal(size=(6, 4, 5))
    covariance, mean, seed = root @ root.swapaxes(1, 2), root[:, :, 0].T, jnp.uint64(1)
    expected = mean + np.einsum("gpq,qg->pg", np.linalg.cholesky(covariance), random.normal(seed, mean.shape))
    np.testing.assert_allclose(arithmetic.draw_normal(seed, jnp.asarray(mean), jnp.asarray(covariance.T)), expected)


def test_generator_gives_the_published_splitmix64_sequence():
    assert random.split(jnp.uint64(0), 3).tolist() == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]


@pytest.mark.parametrize(("draw", "distribution"), [(random.uniform, stats.uniform), (random.normal, stats.norm)])
def test_split_streams_are_independent_with_the_right_distribution(draw, distribution):
    values = np.asarray(jax.vmap(lambda seed: draw(seed, (500,)))(random.split(jnp.uint64(0), 500)))
    assert stats.kstest(values.ravel(), distribution.cdf).pvalue > 1e-4
    for first, second in (
        (values[1:], values[:-1]),
        (values[:, 1:], values[:, :-1]),
        (values[1:, :-1], values[:-1, 1:]),
    ):
        assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < 4 / np.sqrt(first.size)


@pytest.mark.parametrize("size", [2, 255, 256])
def test_a_loop_of_decisions_compiles_however_few_they_are(size):
    def step(seed, counts, _):
        return metropolis.decide(seed, -1000 * counts, counts + 1, counts)

    counts, _ = tuned_jit(lambda counts: metropolis.repeat(step, np.uint64(0), counts, 3))(jnp.zeros(size, "float32"))
    assert (counts == 1).all()
