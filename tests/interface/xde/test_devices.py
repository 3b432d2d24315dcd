"""Batches, precision, the compile cache and several processes. A CPU stands in for every device."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.hmc import hmc

import crossde
from benchmarks import devices as comparison
from crossde import models
from crossde.inference import bayesian_lda, nuts, two_group
from crossde.inference.compilation import Placement
from crossde.inference.custom.density import Density
from crossde.inference.xde.driver import Driver, batched, block_function
from crossde.models.bayesian_lda import LdaStatistics
from crossde.models.frequentist import fisher_rule, shrinkage_rule
from crossde.models.frequentist.discriminant.elastic_net import Stop, follow_path
from crossde.runs import preflight
from crossde.runs.preflight import prepare
from crossde.runs.store.checkpoints import Checkpoint
from crossde.xde.compile_cache import TracedPrograms
from tests.helpers import ROOT, command, short_fit, small_studies, standard_errors_apart, with_expression, write_studies

pytestmark = pytest.mark.usefixtures("without_pictures")
LABELS = ["--label", "tissue", "--case", "tumour"]


def planned(**settings):
    return prepare(small_studies(), None, {"chains": 2, "warmup": 10} | settings, None, False, False, "cpu")


def rounded_products(program):
    """The products of float32 arrays that a GPU may compute with three digits, in TF32."""
    products = [line for line in program.splitlines() if re.search(r"stablehlo\.(dot|convolution)", line)]
    return [line for line in products if "f32>" in line and "[HIGHEST, HIGHEST]" not in line]


def lowered_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    return jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()


def assert_lowers_for_cuda(function, *arguments):
    program = lowered_for_cuda(function, *arguments)
    assert "python_cpu_callback" not in program and "python_gpu_callback" not in program
    assert "stablehlo.dot_general" in program and rounded_products(program) == []
    return program


def test_a_product_that_a_gpu_would_round_is_noticed():
    assert len(rounded_products(lowered_for_cuda(lambda x: x @ x.T, np.ones((3, 60), np.float32)))) == 1


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", ["shared", pytest.param("per-study", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("moves", "precision"), [("fast", "double"), ("fast", "single"), ("documented", "double")])
def test_a_batch_of_chains_lowers_for_cuda(model, moves, precision):
    plan = planned(model=model, moves=moves, precision=precision)
    chains, driver = jax.tree.map(lambda *x: np.stack(x), *plan.run.chains), plan.driver
    program = assert_lowers_for_cuda(
        batched(block_function(driver.config)), chains, driver.data, driver.thresholds, 1, 20
    )
    assert moves != "fast" or "stablehlo.case" in program  # a branch that vmap has not turned into both sides
    assert moves != "fast" or ("2x3x3x60xf64" in program) == (precision == "double")


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("target", "size", "data"),
    [
        (two_group.TARGET, 16, (np.linspace(-5, 5, 50), np.ones(50), two_group.EMPIRICAL)),
        (bayesian_lda.TARGET, 3, (LdaStatistics(np.full(2, 4.0), 20.0, np.ones(8), np.ones((2, 8))),)),
    ],
    ids=["mixture", "lda"],
)
def test_the_nuts_models_lower_for_cuda(target, size, data):
    shapes = jax.eval_shape(lambda data: nuts.first_state(target, jax.random.PRNGKey(0), np.ones(size), data), data)
    assert_lowers_for_cuda(lambda state, data: nuts.advance(target, state, data), shapes, data)


def with_a_product_in_float32(data):
    slopes = numpyro.sample("slopes", dist.Normal().expand([3]).to_event())
    xi = jax.nn.sigmoid(np.nan_to_num(data.se).astype(np.float32) @ slopes.astype(np.float32)).astype(float)
    models.normal_mixture(data, jax.numpy.stack([1 - xi, xi], axis=1), [np.zeros((3, 3)), np.eye(3)])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("model", [models.normal_effects, with_a_product_in_float32])
def test_a_users_model_lowers_for_cuda(model):
    density = Density(model, crossde.model_data(small_studies()), "gpu")
    begin, step = hmc(density.potential)
    position = np.zeros(density.size)
    assert_lowers_for_cuda(lambda key: step(begin(position, 10, rng_key=key)), jax.random.PRNGKey(0))
    assert rounded_products(lowered_for_cuda(density._traced_values, position)) == []


@pytest.mark.parametrize("rule", [fisher_rule, shrinkage_rule])
def test_the_classical_ldas_lower_for_cuda_in_single_precision(rule):
    x, labels = np.ones((8, 60), np.float32), np.arange(8) < 4
    with jax.enable_x64(False):
        assert_lowers_for_cuda(lambda x, labels: rule(x, labels).log_probabilities(x), x, labels)


@pytest.mark.usefixtures("x64")
def test_the_sparse_lda_lowers_for_cuda():
    assert_lowers_for_cuda(partial(follow_path, slots=8), np.ones((60, 8)), np.ones(8), 1e-6, Stop(4, 0.0))


@pytest.mark.slow
def test_a_batch_makes_the_draws_of_separate_chains():
    plan = planned()
    in_batch = replace(plan.driver, placement=Placement(plan.driver.placement.devices, "chains"))
    separate, together = (list(driver.advance(plan.run, 15))[-1][0] for driver in (plan.driver, in_batch))
    for name, draws in separate.draws.items():
        np.testing.assert_allclose(together.draws[name], draws, rtol=1e-6, atol=1e-8)


def test_chains_are_shared_among_devices():
    device = jax.devices("cpu")[0]
    assert [chains for _, chains in Placement((device,) * 3, "chains").groups(4)] == [[0, 1], [2], [3]]
    assert [chains for _, chains in Placement((device,) * 3, "chains").groups(2)] == [[0], [1]]


@pytest.mark.slow
def test_single_precision_gives_the_same_posterior(small_fit):
    single = crossde.fit(small_studies(), precision="single", seed=1, progress=False)
    assert single.converged
    assert standard_errors_apart(single.hyperparameters, small_fit.hyperparameters).max() < 4
    assert single.genes["effect"].corr(small_fit.genes["effect"]) > 0.995
    with pytest.raises(crossde.InputError, match="Single precision is for the fast moves"):
        crossde.fit(small_studies(), moves="documented", precision="single")


def test_the_device_is_recorded_and_a_missing_one_is_named(tmp_path):
    short_fit(out=tmp_path / "run", device="cpu")
    assert json.loads((tmp_path / "run" / "run.json").read_text())["device"]["platform"] == "cpu"
    if jax.default_backend() == "cpu":
        result = command(
            "fit", write_studies(tmp_path / "in", small_studies()), *LABELS, "--out", tmp_path / "o", "--device", "gpu"
        )
        assert (result.exit_code, "crossde[cuda]" in result.stderr) == (2, True)


def test_the_cpu_is_jaxs_default_device_from_the_start_to_the_report(tmp_path, monkeypatch):
    defaults = []

    def noting(function):
        return lambda *arguments: (defaults.append(jax.config.jax_default_device), function(*arguments))[1]

    monkeypatch.setattr(Driver, "start", noting(Driver.start))
    monkeypatch.setattr(preflight, "write_run", noting(preflight.write_run))
    short_fit(out=tmp_path / "run", device="cpu")
    assert defaults == jax.devices("cpu")[:1] * 2 and jax.config.jax_default_device is None


# The second of two host devices is the default, as a GPU would be. Whatever runs anywhere is compiled for there.
WITH_ANOTHER_DEFAULT = """
import jax, crossde
from jax._src import compiler
from tests.helpers import short_fit, small_studies

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_default_device", jax.devices()[1])
used, compile = set(), compiler.compile_or_get_cached

def noting(backend, computation, devices, *others, **keywords):
    used.update(device.id for device in devices.flat)
    return compile(backend, computation, devices, *others, **keywords)

compiler.compile_or_get_cached = noting
first = short_fit(device="cpu", out="first", start="prior")
short_fit(device="cpu", start="first")
crossde.fit(small_studies(), model=crossde.models.normal_effects, quick=True, device="cpu", out="own")
print(sorted(used))
jax.numpy.ones(3) + 1
print(sorted(used))
"""


@pytest.mark.slow
def test_a_fit_on_the_cpu_computes_nothing_on_the_default_device(tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
    program = [sys.executable, "-c", WITH_ANOTHER_DEFAULT]
    assert subprocess.check_output(program, cwd=tmp_path, env=environment, text=True).splitlines() == ["[0]", "[0, 1]"]


@pytest.mark.slow
def test_the_command_opens_no_gpu_when_it_is_given_the_cpu(tmp_path):
    """JAX is told to open CUDA, so that here it fails if it tries."""
    data = write_studies(tmp_path / "in", small_studies())
    fit = [sys.executable, "-m", "crossde", "fit", data, *LABELS, "--out", tmp_path / "run", "--device", "cpu"]
    environment = os.environ | {"JAX_PLATFORMS": "cuda"}
    done = subprocess.run([*fit, "--min-studies", "9"], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and "9" in done.stderr and "JAX" not in done.stderr


def test_the_comparison_of_devices_notices_another_posterior(small_fit):
    def moved(errors):
        table = small_fit.hyperparameters
        table = table.assign(mean=table["mean"] + errors * np.sqrt(2) * table["mcse"] * (table.index == "xi"))
        return SimpleNamespace(hyperparameters=table, genes=small_fit.genes)

    assert [comparison.agreement(small_fit, moved(errors))[0] for errors in (2, 5, np.nan)] == [True, False, False]


@pytest.mark.slow
def test_the_comparison_of_devices_runs_on_the_cpu_against_itself(capsys):
    assert comparison.main(["--device", "cpu", "--genes", "300"]) == 0
    printed = capsys.readouterr().out
    assert printed.count(": converged at") == 2 and "The posteriors agree." in printed
    assert float(re.search(r"The ratio is ([\d.]+)\.", printed)[1]) > 0


def test_a_damaged_program_is_traced_again(tmp_path):
    store = TracedPrograms(tmp_path)
    store.put("one", b"program")
    assert (store.get("one"), store.get("another")) == (b"program", None)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1])
    assert store.get("one") is None


@pytest.mark.slow
def test_two_processes_share_the_genes_and_resume_after_one_is_lost(tmp_path):
    studies = small_studies()
    dropped = studies[0].expression.index[0]  # an odd number of genes, which two cannot share evenly
    studies = [with_expression(study, study.expression.drop(dropped, errors="ignore")) for study in studies]
    data, run, started = write_studies(tmp_path / "in", studies), tmp_path / "run", []

    def launch(*flags):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        length = ["--warmup", 60, "--draws", 40]
        fit = [sys.executable, "-m", "crossde", "fit", data, *LABELS, "--out", run, *length, *flags]
        environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        for number in range(2):
            joining = ["--coordinator", address, "--processes", 2, "--process-id", number]
            started.append(
                subprocess.Popen(list(map(str, fit + joining)), env=environment, stdout=subprocess.PIPE, text=True)
            )
        return started[-2:]

    def saved_iteration():
        path = run / "unfinished" / "checkpoint.npz"
        return Checkpoint.read(path).arrays["chain.state.iteration"][0] if path.exists() else 0

    try:
        leader, lost = launch()
        while saved_iteration() == 0:
            assert leader.poll() is None
            time.sleep(0.1)
        lost.kill()
        assert leader.wait(timeout=600) not in (0, 3)
        assert 0 < saved_iteration() < 100 and not (run / "run.json").exists()
        resumed = launch("--resume")
        printed = [process.communicate(timeout=1200)[0] for process in resumed]
        assert {process.returncode for process in resumed} <= {0, 3}
    finally:
        for process in started:
            process.kill()
    assert "Top genes" in printed[0] and "Top genes" not in printed[1]
    assert json.loads((run / "run.json").read_text())["device"]["processes"] == 2
    # With one seed, only the order of the sums differs, so the two must agree draw by draw.
    shared, alone = crossde.load(run), short_fit(studies, warmup=60, draws=40)
    assert len(shared.genes) % 2 == 1
    for name, draws in alone.to_arviz()["posterior"].items():
        np.testing.assert_allclose(shared.to_arviz()["posterior"][name], draws, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(shared.genes["effect"][alone.genes.index], alone.genes["effect"], atol=1e-6)
