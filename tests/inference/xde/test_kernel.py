import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import crossde
from crossde.inference import XDEKernel
from crossde.inference.diagnostics import import_arviz
from crossde.inference.xde.block import block_function
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.driver import Driver
from crossde.inference.xde.parameters import PARAMETERS
from crossde.inference.xde.starts import empirical_start
from crossde.inference.xde.summaries import Thresholds
from crossde.models import StudyStatistics
from crossde.studies.alignment import align
from tests.helpers import small_studies


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("model", "moves", "chains"), [("shared", "fast", 1), ("per-study", "documented", 2)])
def test_numpyro_and_arviz_drive_the_kernel_on_two_studies(model, moves, chains):
    data = align(small_studies()[:2], crossde.Settings()).statistics
    mcmc = MCMC(
        XDEKernel(model, moves),
        num_warmup=20,
        num_samples=30,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), data, extra_fields=("potential_energy",))
    posterior = import_arviz().from_numpyro(mcmc)["posterior"]
    assert set(posterior.data_vars) == set(PARAMETERS)
    assert posterior["nu"].shape == (chains, 30, data.n_genes, 2)
    assert all(np.isfinite(posterior[name]).all() for name in PARAMETERS)
    assert len(np.unique(posterior["c2"])) > 20
    assert np.isfinite(mcmc.get_extra_fields()["potential_energy"]).all()


def test_kernel_refuses_single_precision_and_wrong_arguments():
    with pytest.raises(ValueError, match="enable_x64"):
        XDEKernel().init(jax.random.key(0), 10)
    with jax.enable_x64(True), pytest.raises(ValueError, match="StudyStatistics"):
        XDEKernel().init(jax.random.key(0), 10, None, (np.zeros(3),))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ["shared", "per-study"])
@pytest.mark.parametrize("moves", ["fast", "documented"])
def test_sampling_lowers_for_cuda_and_stays_on_the_device(model, moves):
    config, data = KernelConfig(model, moves), align(small_studies(), crossde.Settings()).statistics
    start = empirical_start(np.random.default_rng(0), data, config)
    run = Driver(config, data, Thresholds(), warmup=10).start([np.uint64(0)], [start])
    leaves, structure = jax.tree.flatten((run.chains[0], data, Thresholds(), 1, 20))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(block_function(config)(*jax.tree.unflatten(structure, leaves))))
    program = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in program
    assert "python_cpu_callback" not in program and "python_gpu_callback" not in program


def test_starts_are_dispersed_and_valid_even_for_identical_studies():
    values = np.random.default_rng(0).normal(size=(30, 6))
    data = StudyStatistics.from_arrays([values] * 3, [np.arange(6) < 3] * 3)
    starts = [empirical_start(np.random.default_rng(seed), data, KernelConfig()) for seed in range(20)]
    assert all(0 < start["r"].min() <= start["r"].max() < 0.96 for start in starts)
    assert np.ptp([start["xi"] for start in starts]) > 0.5
    assert np.ptp(np.log([start["c2"] for start in starts])) > 0.5
