"""A run that is stopped and resumed gives the draws of one that never was. The stops are real."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde import InputError, Settings
from crossde.runs.store.checkpoints import Checkpoint
from tests.helpers import short_fit, small_studies, with_expression, write_studies

pytestmark = pytest.mark.usefixtures("without_pictures")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
SETTINGS = Settings(warmup=1510, draws=1490, keep=("c2", "r", "theta", "Delta"), seed=3)


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.genes, expected.genes, check_exact=True)
    for group in ("posterior", "sample_stats"):
        for name, values in expected.to_arviz()[group].data_vars.items():
            np.testing.assert_array_equal(found.to_arviz()[group][name], values)


@pytest.fixture(scope="module")
def uninterrupted():
    return short_fit(settings=SETTINGS, warmup=None, draws=None)


@pytest.fixture
def launch(tmp_path):
    write_studies(tmp_path / "data", small_studies())
    (tmp_path / "config.toml").write_text(SETTINGS.to_toml(), encoding="utf-8")
    processes = []

    def launch(*flags, setup=""):
        # A test runner in the background may have left SIGINT ignored.
        program = (
            f"import signal; signal.signal(2, signal.default_int_handler); {setup}from crossde.cli import main; main()"
        )
        command = [
            sys.executable,
            "-c",
            program,
            "fit",
            "data",
            "--label",
            "tissue",
            "--case",
            "tumour",
            "--out",
            "run",
            *flags,
        ]
        processes.append(
            subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        )
        return processes[-1]

    yield launch
    for process in processes:
        process.kill()
        process.wait()


def saved_iteration(folder):
    path = folder / "unfinished" / "checkpoint.npz"
    return Checkpoint.read(path).arrays["chain.state.iteration"][0] if path.exists() else 0


def stop_after(process, folder, iteration, stop):
    while saved_iteration(folder) < iteration:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.02)
    process.send_signal(stop)
    return process.communicate()[1]


@pytest.mark.slow
@posix_only
def test_ctrl_c_in_warm_up_then_kill_9_in_sampling(uninterrupted, launch, tmp_path):
    run = tmp_path / "run"
    process = launch("--config", "config.toml")
    assert "--resume" in stop_after(process, run, 1, signal.SIGINT)
    assert process.returncode == 130
    assert 0 < saved_iteration(run) < SETTINGS.warmup
    with pytest.raises(InputError, match="unfinished"):
        crossde.load(run)

    stop_after(launch("--resume"), run, SETTINGS.warmup + 1, signal.SIGKILL)
    assert SETTINGS.warmup < saved_iteration(run) < SETTINGS.warmup + SETTINGS.draws
    with (run / "unfinished" / "chains" / "DDelta.npy").open("ab") as file:
        file.write(b"half a draw")
    assert "Resuming from iteration" in launch("--resume", "--config", "config.toml").communicate()[1]
    assert_same(crossde.load(run), uninterrupted)


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("limit", [300_000, 3_000_000], ids=["in a checkpoint", "in a gene chain"])
def test_a_write_that_fails_for_lack_of_space(uninterrupted, launch, tmp_path, limit):
    # The kernel refuses to grow a file past this limit, as it does on a full disk.
    process = launch(
        "--config", "config.toml", setup=f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit},) * 2); "
    )
    message = process.communicate()[1]
    assert process.returncode == 1
    assert "could not write" in message and "--resume" in message and "Traceback" not in message
    assert "Free some space" not in message  # the disk is not full
    assert not list((tmp_path / "run").glob(".*"))
    assert_same(short_fit(out=tmp_path / "run", resume=True, warmup=None, draws=None), uninterrupted)


def test_checkpoints_come_every_tenth_of_the_run(monkeypatch, tmp_path):
    written = []
    monkeypatch.setattr(Checkpoint, "write", lambda self, _: written.append(self.arrays["chain.state.iteration"][0]))
    short_fit(warmup=300, draws=430, out=tmp_path)
    assert (written[0], written[-1]) == (0, 730)
    assert np.diff(written).max() <= 73


@pytest.mark.slow
def test_a_saved_fit_extends_to_a_longer_one_and_then_to_convergence(small_fit, tmp_path):
    short_fit(warmup=None, draws=33).save(tmp_path)
    extended = short_fit(out=tmp_path, resume=True, warmup=None, draws=70, notes="more")
    assert_same(extended, short_fit(warmup=None, draws=70))
    assert_same(crossde.fit(small_studies(), settings=Settings(), out=tmp_path, resume=True, progress=False), small_fit)
    assert_same(crossde.fit(small_studies(), out=tmp_path, resume=True, progress=False), small_fit)


def test_a_resumed_fit_is_one_that_was_never_stopped(tmp_path):
    short_fit(draws=13, out=tmp_path)
    assert_same(short_fit(out=tmp_path, resume=True), short_fit())


def test_resume_says_what_changed_and_touches_nothing(tmp_path):
    short_fit(out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    first, second, third = small_studies()
    edited = second.expression.copy()
    edited.iloc[0, :2] += 0.001
    gene = first.expression.index[0]
    for changes, message in (
        ({"seed": 1, "model": "per-study"}, "model was 'shared' and is now 'per-study'; seed was 0 and is now 1"),
        ({"hyperparameters": {"alpha.a": 2}}, "hyperparameters.alpha_a was 1.0 and is now 2"),
        ({"draws": 10}, "already has 40 draws"),
        ({"studies": [first, with_expression(second, edited), third]}, "data of study 'study2' changed"),
        ({"studies": [first, second, crossde.Study("study3", third.expression, ~third.is_case)]}, "'study3' changed"),
        ({"studies": [first, second]}, "the studies were"),
        (
            {"studies": [with_expression(s, s.expression.drop(gene, errors="ignore")) for s in small_studies()]},
            f"1 gene removed .'{gene}'",
        ),
    ):
        with pytest.raises(InputError, match=message):
            short_fit(out=tmp_path, resume=True, **changes)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before

    (tmp_path / "checkpoint.npz").write_bytes(before[tmp_path / "checkpoint.npz"][:5000])
    with pytest.raises(InputError, match=r"checkpoint.npz is missing or damaged"):
        short_fit(out=tmp_path, resume=True)
