"""The fit in NumPy against the NumPyro model, which shares only the grid with it."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import optimize, special

import crossde
from crossde.inference.between_studies import mode as search
from crossde.inference.between_studies.densities import likelihood, log_tables
from crossde.inference.between_studies.forecast import Estimates, forecast
from crossde.models.effect_grid import Bins


def z_scores(genes=300, seed=0):
    """Three studies of different sizes; the last is unrelated for half of the genes. They lie on the bins' centres."""
    generator = np.random.default_rng(seed)
    true = generator.standard_t(4, genes) * (generator.random(genes) < 0.6) + generator.normal(0, 0.3, (3, genes))
    true[2, ::2] = generator.permutation(true[2, ::2])
    z = true * [[1.0], [2.5], [2.0]] + generator.standard_normal(true.shape)
    z[0, :20] = np.nan
    bins = Bins.of(z)
    return np.append(bins.centres, np.nan)[bins.places]


@pytest.fixture(scope="module")
def fitted():
    z = z_scores()
    return z, search.find_mode(z, gain_per_study=1e-4)


@pytest.mark.usefixtures("x64")
def test_each_gene_has_the_same_likelihood_and_posterior_mean(fitted):
    z, mode = fitted
    given = handlers.substitute(crossde.models.between_studies, {"weights": mode.weights, "stray": mode.stray})
    trace = handlers.trace(given).get_trace(z)
    of_nodes, log_scale = likelihood(log_tables(mode.densities, mode.stray), mode.bins.places)
    joint, own = of_nodes * mode.node_prior, mode.grid.own
    sd = np.sqrt(1 + own.variance)
    of_own = np.exp(-0.5 * ((z[..., None] - own.mean) / sd) ** 2) / sd / np.sqrt(2 * np.pi) * own.weights[:, None]
    expected = np.log(joint.sum(axis=1)) + log_scale + np.nansum(np.log(of_own.sum(axis=2)), axis=0)
    np.testing.assert_allclose(trace["z"]["fn"].log_factor, expected, atol=1e-4)
    np.testing.assert_allclose(trace["mean_effect"]["value"], joint @ mode.grid.mean / joint.sum(axis=1), atol=1e-4)


@pytest.mark.usefixtures("x64")
def test_an_optimiser_of_the_numpyro_model_ends_at_the_same_mode(fitted):
    z, mode = fitted

    @jax.jit
    @jax.value_and_grad
    def depth(x):
        sites = {"weights": jax.nn.softmax(x[3:]), "stray": jax.nn.sigmoid(x[:3])}
        return -log_density(crossde.models.between_studies, (z,), {}, sites)[0]

    start, ours = np.zeros(3 + len(mode.weights)), np.append(special.logit(mode.stray), np.log(mode.weights))
    best = optimize.minimize(depth, start, jac=True, method="L-BFGS-B", options={"maxiter": 300})
    assert mode.is_reached and depth(start)[0] > best.fun + 20
    assert depth(ours)[0] < best.fun + 0.05
    np.testing.assert_allclose(mode.stray, special.expit(best.x[:3]), atol=0.02)
    assert mode.stray[2] > 2 * mode.stray[1]


def test_the_fold_change_and_its_sd_follow_from_the_slope_and_curvature_of_the_density(fitted):
    """Tweedie's formulae give the moments of a true z-score from derivatives alone, and so check them independently."""
    z, mode = fitted
    grid, own, gene, direction = mode.grid, mode.grid.own, 25, np.array([0.2, 0.5, 0.3])

    def log_density_at(step):
        x, scale = (z[:, gene] + step * direction)[:, None], grid.scale[:, None]

        def normal(mean, variance):
            return np.exp(-0.5 * (x - mean) ** 2 / variance) / np.sqrt(variance)

        alone = np.sum(own.weights * normal(own.mean, 1 + own.variance), axis=1, keepdims=True)
        following = grid.presence * normal(scale * grid.mean, 1 + scale**2 * grid.variance)
        following += (1 - grid.presence) * normal(0, 1)
        stray = np.where(grid.is_unshared, 1, mode.stray[:, None])
        return np.log(np.prod((1 - stray) * following + stray * alone, axis=0) @ mode.node_prior)

    low, middle, high = map(log_density_at, (-1e-3, 0, 1e-3))
    found = forecast(
        mode, Estimates(z, np.ones(z.shape), z, np.full(z.shape, np.inf)), direction[:, None] * np.ones(z.shape)
    )
    assert found.log_fold_change[gene] == pytest.approx(direction @ z[:, gene] + (high - low) / 2e-3, abs=1e-4)
    variance = direction @ direction + (high - 2 * middle + low) / 1e-6
    assert found.log_fold_change_sd[gene] == pytest.approx(variance**0.5, abs=1e-4)


def test_the_representative_genes_stand_for_all_and_include_the_strongest():
    z = z_scores(20_000)
    chosen, counts = search._representatives(z)
    assert len(chosen) <= search.MOST_GENES and counts.sum() == pytest.approx(20_000, rel=0.01)
    strength = np.nansum(z * z, axis=0)
    assert set(np.argsort(-strength)[:50]) <= set(chosen)
    assert counts @ strength[chosen] == pytest.approx(strength.sum(), rel=0.01)
