import re

import pandas as pd
import pytest
from typer.testing import CliRunner

import crossde
from crossde.cli import app
from tests.helpers import small_studies, write_studies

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
    assert len(result.output.splitlines()) == 1
    assert not (tmp_path / "run").exists()


def test_demo_counts_its_right_calls(tmp_path):
    result = CliRunner().invoke(app, ["demo", "--out", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == 0
    right, calls = map(int, re.search(r"(\d+) of the (\d+) calls were right", result.stdout).groups())
    assert calls == (crossde.load(tmp_path).genes["s_value"] < 0.05).sum() > 50
    assert calls - right <= 0.05 * calls + 3 * (0.05 * 0.95 * calls) ** 0.5
