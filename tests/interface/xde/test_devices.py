"""Batches, precision, the compile cache and several processes. A CPU stands in for every device."""

import json
import os
import socket
import subprocess
import sys
import time
from dataclasses import replace

import jax
import numpy as np
import pytest

import crossde
from crossde.inference import bayesian_lda, nuts, two_group
from crossde.inference.compilation import Placement
from crossde.inference.xde.driver import batched, block_function
from crossde.models.bayesian_lda import LdaStatistics
from crossde.runs.preflight import prepare
from crossde.runs.store.checkpoints import Checkpoint
from crossde.xde.compile_cache import TracedPrograms
from tests.helpers import command, short_fit, small_studies, standard_errors_apart, with_expression, write_studies

pytestmark = pytest.mark.usefixtures("without_pictures")
LABELS = ["--label", "tissue", "--case", "tumour"]


def planned(**settings):
    return prepare(small_studies(), None, {"chains": 2, "warmup": 10} | settings, None, False, False, "cpu")


def assert_lowers_for_cuda(function, *arguments):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(structure, leaves))))
    program = jax.export.export(flat, platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in program
    assert "python_cpu_callback" not in program and "python_gpu_callback" not in program
    return program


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
