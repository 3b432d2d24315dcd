import os
import subprocess
import sys
from dataclasses import fields

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, Predictive
from scipy import stats

import crossde
from crossde.inference import Updates, XDEKernel, random
from crossde.inference.diagnostics import import_arviz
from crossde.inference.xde.config import HYPERPARAMETERS, PARAMETERS, KernelConfig
from crossde.inference.xde.parameters import empirical_start, traced_empirical_start
from crossde.models import StudyStatistics
from crossde.studies.alignment import align
from tests.helpers import ROOT, small_studies
from tests.oracle import DATA

# A kernel that adapts and yet compiles quickly, for the tests of how NumPyro drives it.
ONLY_PHI = Updates(**{field.name: int(field.name in ("phi", "lambda_", "thetaAndLambda")) for field in fields(Updates)})
# NumPyro compiles its loop for each length, so warm-up and sampling are equally long throughout.
WARMUP = DRAWS = 8


def same(first, second):
    return jax.tree.all(jax.tree.map(np.array_equal, first, second))


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("model", "moves", "chains"), [("shared", "fast", 1), ("per-study", "documented", 2)])
def test_numpyro_and_arviz_drive_the_kernel_on_two_studies(model, moves, chains):
    data = align(small_studies()[:2], crossde.Settings()).statistics
    mcmc = MCMC(
        XDEKernel(model, moves),
        num_warmup=30,
        num_samples=30,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.warmup(jax.random.key(0), data, extra_fields=("potential_energy",))
    mcmc.run(jax.random.key(1), data, extra_fields=("potential_energy",))
    if moves == "fast":
        before, after = (state.chain.adaptation for state in (mcmc.post_warmup_state, mcmc.last_state))
        for name in ("nu", "Delta"):
            assert same(*(getattr(tuning, name)._replace(acceptance=None) for tuning in (before, after)))
    result = import_arviz().from_numpyro(mcmc, log_likelihood=True)
    posterior = result["posterior"]
    assert set(posterior.data_vars) == set(PARAMETERS)
    assert posterior["nu"].shape == (chains, 30, data.n_genes, 2)
    assert all(np.isfinite(posterior[name]).all() for name in PARAMETERS)
    assert len(np.unique(posterior["c2"])) > 20
    assert np.isfinite(mcmc.get_extra_fields()["potential_energy"]).all()
    assert result["log_likelihood"]["expression"].dims == ("chain", "draw", "gene")
    assert np.isfinite(result["log_likelihood"]["expression"]).all()
    with pytest.raises(TypeError, match="use_crossde_comparable"):
        import_arviz().loo(result)
    assert np.isfinite(crossde.comparable(result, small_studies()[:2], draws=3)["log_likelihood"]["effect"]).all()

    replicates = Predictive(mcmc.sampler.model, mcmc.get_samples())(jax.random.key(2), data)["expression"]
    assert replicates.shape == (chains * 30, *result["observed_data"]["expression"].shape)
    assert np.isfinite(replicates).all()


def check_going_on_from_a_warm_up(chains, method):
    def sampler():
        lengths = {"num_warmup": WARMUP, "num_samples": DRAWS, "num_chains": chains}
        return MCMC(XDEKernel(updates=ONLY_PHI), **lengths, chain_method=method, progress_bar=False)

    def draws_of(mcmc, key):
        mcmc.run(key, DATA)
        return np.asarray(mcmc.get_samples(group_by_chain=True)["phi"])

    mcmc = sampler()
    assert mcmc.chain_method == method
    mcmc.warmup(jax.random.key(0), DATA)
    warm = mcmc.post_warmup_state
    assert len(np.unique(warm.chain.adaptation.phi.log_step)) == chains * DATA.n_studies  # each has adapted

    first, other, again = (draws_of(mcmc, jax.random.key(seed)) for seed in (1, 2, 1))
    assert np.array_equal(first, again)
    assert not any(np.array_equal(one[0], two[0]) for one, two in zip(first, other, strict=True))
    assert same(mcmc.last_state.chain.adaptation, warm.chain.adaptation)

    mcmc.post_warmup_state = mcmc.last_state
    assert not np.array_equal(draws_of(mcmc, mcmc.post_warmup_state.rng_key), first)
    assert np.all(np.asarray(mcmc.last_state.chain.iteration) == WARMUP + 2 * DRAWS)
    assert same(mcmc.last_state.chain.adaptation, warm.chain.adaptation)

    if chains == 1:  # another sampler takes the state over, and a key of the older kind serves as well
        heir = sampler()
        heir.post_warmup_state = warm
        assert np.array_equal(draws_of(heir, jax.random.PRNGKey(1)), first)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("chains", "method"), [(1, "sequential"), (2, "sequential"), pytest.param(2, "vectorized", marks=pytest.mark.slow)]
)
def test_a_run_goes_on_from_a_warm_up_with_its_own_key_and_no_more_adaptation(chains, method):
    check_going_on_from_a_warm_up(chains, method)


@pytest.mark.slow
def test_parallel_chains_go_on_from_a_warm_up():
    """In another process, since the number of devices is fixed when JAX starts."""
    script = f"from {__name__} import check_going_on_from_a_warm_up as check; check(2, 'parallel')"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment, check=True)


def test_kernel_refuses_single_precision_and_wrong_arguments():
    with pytest.raises(ValueError, match="enable_x64"):
        XDEKernel().init(jax.random.key(0), 10)
    with jax.enable_x64(True), pytest.raises(ValueError, match="StudyStatistics"):
        XDEKernel().init(jax.random.key(0), 10, None, (np.zeros(3),))


@pytest.mark.usefixtures("x64")
def test_every_traced_key_gives_its_own_start_except_in_what_is_frozen_or_given():
    kernel, keys = XDEKernel(updates=ONLY_PHI), jax.random.split(jax.random.key(0), 200)
    starts = jax.jit(jax.vmap(lambda key: kernel.init(key, WARMUP, {"c2": 0.25}, (DATA,)).z))(keys)
    assert len(np.unique(starts["theta"])) == starts["theta"].size
    assert np.ptp(starts["r"], axis=0).max() == 0
    assert np.all(starts["c2"] == 0.25)


@pytest.mark.usefixtures("x64")
def test_traced_starts_are_as_dispersed_as_those_of_a_fit():
    config, count = KernelConfig("per-study"), 300
    traced = jax.jit(jax.vmap(lambda seed: traced_empirical_start(seed, DATA, config)))
    found = jax.device_get(traced(random.split(np.uint64(0), count)))
    expected = [empirical_start(np.random.default_rng(seed), DATA, config) for seed in range(count)]
    for name in (*HYPERPARAMETERS, "nu", "Delta"):
        first, second = found[name].reshape(count, -1)[:, -1], [start[name].ravel()[-1] for start in expected]
        assert len(np.unique(first)) == count
        assert stats.ks_2samp(first, second).pvalue > 1e-4, name


def test_starts_are_dispersed_and_valid_even_for_identical_studies():
    values = np.random.default_rng(0).normal(size=(30, 6))
    data = StudyStatistics.from_arrays([values] * 3, [np.arange(6) < 3] * 3)
    starts = [empirical_start(np.random.default_rng(seed), data, KernelConfig()) for seed in range(20)]
    assert all(0 < start["r"].min() <= start["r"].max() < 0.96 for start in starts)
    assert np.ptp([start["xi"] for start in starts]) > 0.5
    assert np.ptp(np.log([start["c2"] for start in starts])) > 0.5
