import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from crossde.inference import random
from crossde.inference.xde.arithmetic import outer
from crossde.inference.xde.fast import hamiltonian, redraws
from crossde.inference.xde.layers import scatter_matrix
from crossde.models.correlation import to_pairs
from tests import oracle

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("config", oracle.CONFIGS, ids=lambda config: config.model)
def test_the_weight_is_the_model_over_the_proposal(config):
    parameters, upper = oracle.random_parameters(config), np.triu_indices(oracle.STUDIES)
    other = oracle.random_parameters(config, seed=1).nu._replace(values=parameters.nu.values, power=parameters.nu.power)
    scatter = scatter_matrix(parameters.nu, parameters.sigma2.log_values)
    proposal = redraws.InverseWishart.near_conditional(scatter, oracle.GENES, config.nu)

    def on_model_scale(entries):
        matrix = jnp.zeros_like(scatter).at[upper].set(entries)
        log_variances = jnp.log(jnp.diag(matrix))
        pairs = to_pairs(matrix / outer(jnp.exp(log_variances / 2)))
        return jnp.concatenate([jnp.exp(log_variances.mean())[None], (log_variances - log_variances.mean())[1:], pairs])

    gaps = []
    for layer in (parameters.nu, other):
        covariance = layer.correlation * outer(layer.scale)
        expected = oracle.log_density(parameters._replace(nu=layer), config) + oracle.log_jacobian(
            on_model_scale, covariance[upper]
        )
        expected -= stats.invwishart(proposal.degrees, np.asarray(proposal.scale)).logpdf(np.asarray(covariance))
        gaps.append(redraws.log_weight(layer, scatter, oracle.GENES, proposal, config.nu) - expected)
    assert gaps[0] == oracle.close_to(gaps[1], 1e-8)


def test_the_draws_are_inverse_wishart():
    proposal, direction = redraws.InverseWishart(5.5, jnp.eye(3) + 0.5), np.array([1.0, -2.0, 0.5])
    draws = np.asarray(jax.vmap(proposal.draw)(random.split(np.uint64(0), 5000)))
    ratio = direction @ proposal.scale @ direction / (draws @ direction @ direction)
    assert stats.kstest(ratio[np.isfinite(ratio)], stats.chi2(5.5 - 2).cdf).pvalue > 1e-4
    assert np.isnan(ratio).mean() < 0.001


def learnt_curvature(truth, floor):
    generator, estimate = np.random.default_rng(0), jnp.diag(jnp.linspace(0.7, 2.5, 8))
    learn = jax.jit(lambda path, estimate: hamiltonian.with_curvature_of(path, estimate, np.full(8, floor)))
    for positions in generator.normal(size=(200, 4, 8)):
        estimate = learn(hamiltonian.PhasePoint(positions, jnp.zeros(4), -positions @ truth, jnp.ones(4)), estimate)
    return estimate


def test_trajectories_teach_the_true_curvature():
    np.testing.assert_allclose(learnt_curvature(np.eye(8) + 0.1, 0.5), np.eye(8) + 0.1, atol=1e-3)


def test_a_flat_direction_stops_at_the_floor():
    least = [np.linalg.eigvalsh(learnt_curvature(np.diag([1e-3] + [1.0] * 7), floor))[0] for floor in (0.0, 0.5)]
    assert least[0] < 0.05
    assert least[1] >= 0.5 - 1e-9
