import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crossde
from crossde.inference.xde.config import padded_size
from crossde.inference.xde.quick import optimiser
from tests.helpers import (
    SHARED,
    command,
    counts_in_pairs,
    limma_table,
    needs_shared,
    short_fit,
    small_studies,
    standard_errors_apart,
    with_expression,
    write_studies,
)

LABELS = ("--label", "tissue", "--case", "tumour")
pytestmark = pytest.mark.usefixtures("without_pictures")


@pytest.fixture(scope="module")
def simulated():
    return crossde.simulate_studies(1200, 3, 10)


@pytest.fixture(scope="module")
def quick(simulated):
    return crossde.fit(simulated[0], quick=True)


def of_kind(kind):
    if kind == "pairs":
        tables, sheet, change = counts_in_pairs(genes=400)
        return crossde.read_studies(tables, "tissue", "tumour", samples=sheet, pair="donor"), change != 0
    studies, truth = crossde.simulate_studies(400, 3, 15)
    tables = crossde.read_studies({study.name: limma_table(study) for study in studies})
    return {"values": studies, "tables": tables, "mixed": [studies[0], *tables[1:]]}[kind], truth != 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("model", ["shared", "per-study"])
@pytest.mark.parametrize("kind", ["values", "pairs", "tables", "mixed"])
def test_it_finds_the_changed_genes_of_every_kind_of_study(kind, model):
    studies, changed = of_kind(kind)
    fit = crossde.fit(studies, model, quick=True)
    called = fit.genes.index[fit.genes["called"]]
    assert fit.converged and len(called) > 0.25 * changed.sum()
    assert np.sum(~changed[called]) <= 0.05 * len(called) + 3 * np.sqrt(0.05 * len(called))


def test_it_has_the_tables_of_a_full_fit_and_claims_no_r_hat(quick, small_fit):
    assert list(quick.genes) == list(small_fit.genes) and list(quick.hyperparameters) == list(small_fit.hyperparameters)
    assert quick.genes["r_hat"].isna().all() and quick.hyperparameters["r_hat"].isna().all()
    assert set(quick.hyperparameters["status"]) == {"approximate"} and "approximation" in quick.verdict


def test_the_order_of_the_rows_and_the_number_of_cores_do_not_matter(quick, simulated, monkeypatch):
    monkeypatch.setattr("crossde.inference.cores.available_cores", lambda: 1)
    reversed_rows = [with_expression(study, study.expression.iloc[::-1]) for study in simulated[0]]
    pd.testing.assert_frame_equal(crossde.fit(reversed_rows, quick=True).genes, quick.genes)


def test_too_few_genes_send_the_user_to_the_full_fit(tmp_path):
    folder = write_studies(tmp_path / "studies", small_studies())
    result = command("fit", folder, *LABELS, "--quick", "--out", tmp_path / "run")
    assert result.exit_code == 3 and "the full fit" in " ".join(result.output.split())


def test_so_does_a_mode_that_was_not_reached(simulated, monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_STEPS", 5)
    with pytest.warns(crossde.ConvergenceWarning, match="the full fit"):
        assert not crossde.fit(simulated[0], quick=True).converged


def test_the_command_needs_no_jax_and_its_folder_opens_but_has_no_chains_to_resume(quick, simulated, tmp_path):
    arguments = ["fit", str(write_studies(tmp_path / "studies", simulated[0])), *LABELS, "--out", str(tmp_path / "run")]
    program = "import sys; from crossde.cli import app; app(sys.argv[1:], standalone_mode=False); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", program, *arguments, "--quick"], text=True)
    assert "matplotlib" in output.split()
    assert not {"jax", "arviz", "scipy.stats", "scipy.optimize"} & set(output.split())  # each is slow to import
    stored = crossde.load(tmp_path / "run")
    assert stored.settings.quick and stored.verdict.startswith("This quick fit is an approximation")
    np.testing.assert_allclose(stored.genes["z"][quick.genes.index], quick.genes["z"], atol=0.02)
    assert "approximation" in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    with pytest.raises(crossde.InputError, match=r"no chains to resume.*--start"):
        crossde.fit(simulated[0], quick=False, out=tmp_path / "run", resume=True)


def test_what_needs_chains_is_refused(quick, simulated):
    with pytest.raises(crossde.InputError, match="cannot freeze 'b'"):
        crossde.fit(simulated[0], quick=True, updates={"b": 0})
    with pytest.raises(crossde.InputError, match="quick"):
        crossde.plots.traces(quick)


@pytest.mark.filterwarnings("ignore::crossde.ConvergenceWarning")
def test_a_full_fit_starts_from_a_quick_one_or_from_its_folder(tmp_path):
    quick = crossde.fit(small_studies(), quick=True, out=tmp_path)
    first, second = (short_fit(start=start) for start in (quick, tmp_path))
    pd.testing.assert_frame_equal(first.genes, second.genes)
    assert not first.genes.equals(short_fit().genes) and first.genes["z"].corr(quick.genes["z"]) > 0.95


@given(st.integers(1, 10**6))
def test_padding_adds_little_and_ends_at_a_size_of_its_own(genes):
    assert genes <= padded_size(genes) <= 1.27 * genes + 64


@pytest.mark.slow
def test_padding_leaves_the_posterior_alone_and_a_padded_run_resumes(quick, simulated, tmp_path, monkeypatch):
    studies, options = simulated[0], {"progress": False, "draws": 1000}
    assert padded_size(len(quick.genes)) > 1.05 * len(quick.genes)
    short_fit(studies, warmup=None, out=tmp_path)
    padded = crossde.fit(studies, **options)
    pd.testing.assert_frame_equal(crossde.fit(studies, out=tmp_path, resume=True, **options).genes, padded.genes)
    assert (padded.settings.warmup, padded.settings.precision) == (150, "double")
    assert padded.genes["z"].corr(quick.genes["z"]) > 0.995

    monkeypatch.setattr("crossde.xde.chain_setup.padded_size", lambda genes: genes)
    plain = crossde.fit(studies, seed=1, **options)
    assert standard_errors_apart(padded.hyperparameters, plain.hyperparameters).max() < 4


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("model", ["shared", "per-study"])
def test_it_agrees_with_the_chains_on_real_data(model):
    studies = crossde.read_studies(SHARED / "data" / "garber", "histology", "squamous")
    quick, full = crossde.fit(studies, model, quick=True), short_fit(studies, model=model, warmup=None, draws=500)
    assert quick.genes["z"].corr(full.genes["z"]) > 0.995
    assert (quick.genes["called"] & full.genes["called"]).sum() >= 0.95 * full.genes["called"].sum() > 0
