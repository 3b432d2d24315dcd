"""The fit in NumPy against the NumPyro model, which shares only the grid with it."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from numpyro.infer.util import log_density
from scipy import optimize, special

import crossde
from crossde.inference.between_studies import learning
from crossde.inference.between_studies.forecast import Observed, forecast
from crossde.models.effect_grid import Bins
from crossde.models.frequentist.mixture_weights import mixture_modes

WEIGHT, CHANCE = np.array([1.0, 6.0, 4.0]), 0.1


def z_scores(genes=300, seed=0):
    """Three studies of different sizes; the last is unrelated for half of the genes. They lie on the bins' centres."""
    generator = np.random.default_rng(seed)
    true = generator.standard_t(4, genes) * (generator.random(genes) < 0.6) + generator.normal(0, 0.3, (3, genes))
    true[2, ::2] = generator.permutation(true[2, ::2])
    z = true * np.sqrt(WEIGHT[:, None]) + generator.standard_normal(true.shape)
    z[0, :20] = np.nan
    bins = Bins.of(z)
    return np.append(bins.centres, np.nan)[bins.places]


def observed(z):
    se = WEIGHT[:, None] ** -0.5 + 0 * z
    return Observed(z, z * se, se, se**-2)


def of_nodes(learnt, z):
    bins = Bins.of(z)
    return learning.likelihood(learning.log_tables([learnt.ratios(p, bins.centres) for p in range(3)]), bins.places)


@pytest.fixture(scope="module")
def fitted():
    z = z_scores()
    return z, learning.learn(z, WEIGHT, CHANCE)


@pytest.mark.usefixtures("x64")
def test_each_gene_has_the_same_likelihood_and_posterior_mean(fitted):
    z, learnt = fitted
    sites = {"weights": learnt.weights[0], **learnt.studies._asdict()}
    trace = handlers.trace(handlers.substitute(crossde.models.between_studies, sites)).get_trace(z, WEIGHT, CHANCE)
    likelihood, log_scale = of_nodes(learnt, z)
    alone = np.nansum([np.log(learnt.own_parts(p, z[p]).sum(axis=1)) for p in range(3)], axis=0)
    expected = np.log(likelihood @ learnt.grid.kinds @ learnt.weights[0]) + log_scale + alone
    np.testing.assert_allclose(trace["z"]["fn"].log_factor, expected, atol=1e-4)
    posterior = learnt._replace(weights=learnt.weights[:1]).node_posterior(likelihood)
    np.testing.assert_allclose(trace["mean_effect"]["value"], posterior @ learnt.grid.mean, atol=1e-4)


def test_the_model_still_runs_on_z_scores_alone(fitted):
    trace = handlers.trace(handlers.seed(crossde.models.between_studies, 0)).get_trace(fitted[0])
    assert trace["stray"]["value"].shape == (3,) and trace["weights"]["value"].sum() == pytest.approx(1, abs=1e-5)
    assert np.isfinite(trace["mean_effect"]["value"]).all() and trace["mean_effect"]["value"].shape == (300,)


@pytest.mark.usefixtures("x64")
def test_an_optimiser_of_the_numpyro_model_ends_at_the_same_mode(fitted):
    z, learnt = fitted

    @jax.jit
    @jax.value_and_grad
    def depth(x):
        """The shares' mode is that of their logarithms, which is near their mean."""
        stray, weights = jax.nn.sigmoid(x[6:9]), jax.nn.softmax(x[9:])
        sites = {"loading": x[:3], "own_variance": x[3:6], "stray": stray, "weights": weights}
        jacobian = jax.numpy.log(stray * (1 - stray)).sum() + jax.numpy.log(weights).sum()
        return -log_density(crossde.models.between_studies, (z, WEIGHT, CHANCE), {}, sites)[0] - jacobian

    kinds = learnt.weights.shape[1]
    start, bounds = np.append(np.ones(6), np.zeros(3 + kinds)), [(1e-6, None)] * 6 + [(None, None)] * (3 + kinds)
    best = optimize.minimize(depth, start, jac=True, bounds=bounds, options={"maxiter": 500})
    of_kinds = of_nodes(learnt, z)[0] @ learnt.grid.kinds
    (weights,) = mixture_modes(of_kinds, np.ones((1, 300)), learnt.grid.prior_counts[None])
    loading, own_variance, stray = learnt.studies
    ours = np.concatenate([loading, own_variance.clip(1e-6), special.logit(stray), np.log(weights)])
    assert learnt.is_reached and depth(start)[0] > best.fun + 20 and depth(ours)[0] < best.fun + 0.05
    np.testing.assert_allclose(ours[:6], best.x[:6], atol=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_the_averaged_answer_is_that_of_nuts(fitted):
    """It is an approximation, so it must lie well within the spread that the hyperparameters leave open."""
    z, learnt = fitted
    start = {"weights": learnt.weights.mean(axis=0), "loading": np.ones(3), "own_variance": np.ones(3)}
    kernel = NUTS(crossde.models.between_studies, init_strategy=init_to_value(values=start), max_tree_depth=6)
    mcmc = MCMC(kernel, num_warmup=200, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0), z, WEIGHT, CHANCE)
    model = Predictive(crossde.models.between_studies, mcmc.get_samples())
    means = np.asarray(model(jax.random.key(1), z, WEIGHT, CHANCE)["mean_effect"])
    ours = learnt.node_posterior(of_nodes(learnt, z)[0]) @ learnt.grid.mean
    distance = np.abs(ours - means.mean(axis=0)) / means.std(axis=0)
    assert distance.max() < 2
    if (typical := np.median(distance)) >= 0.5:
        pytest.xfail(f"A known miss (docs/model.md): half of the genes lie beyond {typical:.2f} sds, not 0.5")


@settings(max_examples=10)
@given(st.integers(0, 2**32))
def test_reversing_genes_reverses_their_answer_and_changes_nothing_else(seed):
    z, sign = z_scores(60, seed), np.random.default_rng(seed).choice([-1, 1], 60)
    before, after = (forecast(learning.learn(x, WEIGHT, CHANCE), observed(x)) for x in (z, z * sign))
    np.testing.assert_allclose(np.where(sign > 0, after.up, after.down), before.up, atol=1e-4)
    np.testing.assert_allclose(np.where(sign > 0, after.mean_lower, -after.mean_upper), before.mean_lower, atol=0.01)
    for name in ("mean", "pooled"):
        np.testing.assert_allclose(sign * getattr(after, name), getattr(before, name), atol=1e-4)
    np.testing.assert_allclose(sign * (after.next_up - 0.5), before.next_up - 0.5, atol=1e-4)
    np.testing.assert_allclose(after.tau, before.tau, atol=1e-4)


@given(st.floats(0.5, 3), st.integers(0, 2))
def test_a_further_study_that_agrees_never_lowers_a_genes_chances(fitted, effect, study):
    z = np.tile(effect * np.sqrt(WEIGHT[:, None]), 2)
    z[study, 0] = np.nan
    found = forecast(fitted[1], observed(z))
    assert found.up[1] >= found.up[0] and found.next_up[1] >= found.next_up[0]


def test_the_representative_genes_stand_for_all_and_include_the_strongest():
    z = z_scores(20_000)
    chosen, counts = learning.representatives(z)
    assert len(chosen) <= learning.MOST_GENES and counts.sum() == pytest.approx(20_000, rel=0.01)
    strength = np.nansum(z * z, axis=0)
    assert set(np.argsort(-strength)[:50]) <= set(chosen)
    assert counts @ strength[chosen] == pytest.approx(strength.sum(), rel=0.01)
