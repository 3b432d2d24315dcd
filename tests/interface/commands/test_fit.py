import errno
import os
import re
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import crossde
from crossde.cli import app
from crossde.xde import chain_setup, execution
from tests.helpers import command, short_fit, small_studies, write_studies

pytestmark = pytest.mark.usefixtures("without_pictures")
LABELS = ("--label", "tissue", "--case", "tumour")
RESULTS = {"genes.csv", "hyperparameters.csv", "posterior.nc", "run.json", "report.html"}


@pytest.fixture
def fit_command(tmp_path):
    data = write_studies(tmp_path / "data", small_studies())

    def run(*flags):
        arguments = ["fit", data, "--label", "tissue", "--case", "tumour", "--out", tmp_path / "run", *flags]
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return run


def test_fit_shows_what_it_read_and_gives_the_python_result(fit_command, small_fit, tmp_path):
    result = fit_command()
    assert result.exit_code == 0
    study = small_studies()[0].expression
    assert re.search(rf"study1 +{len(study)} +{len(study)} +5 +5 +{study.isna().to_numpy().sum()}", result.stdout)
    for text in ("tumour against normal", "Converged", small_fit.genes["gene"].iloc[0]):
        assert text in result.stdout
    assert {path.name for path in (tmp_path / "run").iterdir()} >= RESULTS
    pd.testing.assert_frame_equal(crossde.load(tmp_path / "run").genes, small_fit.genes, check_exact=True)


def test_the_quick_fits_answer_is_printed_as_provisional_before_any_draw(tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("crossde.inference.xde.driver.Driver.trace", interrupted)
    studies = crossde.simulate_studies(400)[0]
    result = command("fit", write_studies(tmp_path / "data", studies), *LABELS, "--out", tmp_path / "run")
    genes = crossde.fit(studies, quick=True).genes
    counts = f"{genes['called'].sum()} are called and {genes['replicable'].sum()} are replicable"
    assert result.exit_code == 130 and genes["called"].any()
    assert re.search(f"Provisional answer.*{counts}", result.stdout) and genes.index[0] in result.stdout


def test_a_fit_of_hours_says_so_first_and_names_the_quick_one(fit_command, monkeypatch):
    def stopped(*_):
        raise crossde.InputError("stopped before the start")

    monkeypatch.setattr("crossde.xde.chain_setup._quick_fit", stopped)
    assert re.search(r"Warning: A full fit.*roughly \d+ hours.*--quick", fit_command("--draws", 10**8).stdout)
    assert "A full fit" not in fit_command().stdout


@pytest.mark.parametrize(("studies", "is_long"), [(5, False), (10, False), (50, True), (100, True)])
def test_only_many_studies_make_the_default_fit_long(studies, is_long):
    seconds = chain_setup.expected_seconds(crossde.Settings(), 10_000, studies, cores=2)
    assert (chain_setup.long_fit_warning(seconds, 10_000, studies) is not None) == is_long


def test_unconverged_run_writes_its_results_and_is_not_overwritten_unasked(fit_command, tmp_path):
    result = fit_command("--warmup", 10, "--draws", 20)
    assert result.exit_code == 3
    assert re.search(r"NOT CONVERGED.*\(R-hat.*--resume --draws", result.stdout)
    before = (tmp_path / "run" / "genes.csv").read_bytes()
    refused = fit_command("--warmup", 10, "--draws", 30)
    assert refused.exit_code == 2
    assert "--overwrite" in refused.stderr
    assert fit_command("--overwrite", "--chains", 0).exit_code == 2
    assert (tmp_path / "run" / "genes.csv").read_bytes() == before
    assert fit_command("--warmup", 10, "--draws", 30, "--overwrite").exit_code == 3
    assert crossde.load(tmp_path / "run").draws == 30


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--case", "cancer"], "no sample is 'cancer'"),
        (["--model", "both"], "model must be 'shared' or 'per-study'"),
        (["--draws", -5], "draws must be a whole number"),
        (["--min-studies", 4], "only 3 studies"),
        (["--config", "absent.toml"], "absent.toml cannot be read"),
        (["--resume"], "no run to resume"),
        (["--out", __file__], "is a file"),
    ],
)
def test_bad_input_exits_with_2_and_one_line_before_anything_is_written(fit_command, tmp_path, flags, message):
    result = fit_command(*flags)
    assert result.exit_code == 2
    assert message in result.stderr
    assert len(result.output.splitlines()) == 1 + ("--out" in flags)  # a repeated option gets a line too
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_demo_counts_its_right_calls(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == 0
    right, calls = map(int, re.search(r"(\d+) of the (\d+) calls were right", result.stdout).groups())
    assert calls == crossde.load(tmp_path).genes["called"].sum() > 50
    assert calls - right <= 0.05 * calls + 3 * (0.05 * 0.95 * calls) ** 0.5


def test_a_second_run_cannot_write_to_the_same_folder(fit_command, small_fit, tmp_path, monkeypatch):
    execute, refusals = execution.execute, []

    def after_others_have_tried(plan, *rest):
        """The first run has passed its checks, and has written nothing yet."""
        monkeypatch.undo()
        refusals.extend(fit_command("--seed", 1, *flags) for flags in ([], ["--overwrite"]))
        for write in (small_fit.save, lambda out: crossde.fit(small_studies(), out=out)):
            with pytest.raises(crossde.InputError, match="Another crossde run"):
                write(tmp_path / "run")
        return execute(plan, *rest)

    monkeypatch.setattr(execution, "execute", after_others_have_tried)
    assert fit_command("--warmup", 10, "--draws", 20).exit_code == 3
    assert [(one.exit_code, "Another crossde run" in one.stderr) for one in refusals] == [(2, True)] * 2
    assert crossde.load(tmp_path / "run").settings.seed == 0
    assert not list((tmp_path / "run").glob(".*"))


@pytest.mark.parametrize(("code", "is_full"), [(errno.ENOSPC, True), (errno.EACCES, False), (errno.EIO, False)])
def test_only_a_full_disk_is_told_to_free_space(fit_command, monkeypatch, code, is_full):
    def fail(descriptor):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fail)
    result = fit_command()
    assert (result.exit_code, os.strerror(code) in result.stderr) == (1, True)
    assert ("Free some space" in result.stderr) == is_full


def test_a_fit_finishes_when_the_home_folder_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made below a file, even by root
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPLCONFIG"))}
    environment["HOME"] = str(tmp_path / "file" / "home")
    flags = ["--label", "tissue", "--case", "tumour", "--out", tmp_path / "run", "--warmup", "30", "--draws", "40"]
    command = [sys.executable, "-m", "crossde", "fit", write_studies(tmp_path / "data", small_studies()), *flags]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert finished.returncode == 3, finished.stderr  # written, though too short to converge
    pd.testing.assert_frame_equal(crossde.load(tmp_path / "run").genes, short_fit().genes)
