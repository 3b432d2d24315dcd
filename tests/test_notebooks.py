"""Each notebook runs from top to bottom, on the public data if they are here and on simulated data otherwise."""

import nbclient
import nbformat
import pytest

from tests.helpers import ROOT, SHARED

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def executed(path, folder, monkeypatch, data):
    monkeypatch.setenv("CROSSDE_OFFLINE", "1")
    monkeypatch.setenv("CROSSDE_CACHE", str(folder))
    monkeypatch.setenv("CROSSDE_DATA", str(data))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, timeout=1800, resources={"metadata": {"path": str(folder)}}).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path, monkeypatch):
    outputs = executed(path, tmp_path, monkeypatch, SHARED / "data")
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert any("SIMULATED" in output.get("text", "") for output in outputs) == (not SHARED.exists())


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_says_when_it_simulates(path, tmp_path, monkeypatch, capsys):
    for name in ("CROSSDE_OFFLINE", "CROSSDE_CACHE", "CROSSDE_DATA"):
        monkeypatch.setenv(name, str(tmp_path))
    exec(next(cell.source for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"), {})
    assert "SIMULATED" in capsys.readouterr().out
