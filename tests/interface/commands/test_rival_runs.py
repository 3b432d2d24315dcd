"""Two runs with one ``--out``, of which both find it free when they start."""

from importlib import import_module

import pandas as pd
import pytest

from crossde import discriminant as da
from tests.helpers import command
from tests.interface.discriminant.helpers import classes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# A function that each command calls before it locks its output, and one that it calls under the lock.
BEFORE_LOCK = {
    "fdr": "crossde.fdr.analysis.read_statistics",
    "classify": "crossde.discriminant.classification.read_training",
    "predict": "crossde.discriminant.classifier.read_new",
}
UNDER_LOCK = {
    "fdr": "crossde.fdr.report.report_page",
    "classify": "crossde.discriminant.report.report_page",
    "predict": "crossde.discriminant.evaluation.files.write_csv",
}


@pytest.fixture(scope="module")
def arguments(tmp_path_factory):
    folder, (X, y) = tmp_path_factory.mktemp("input"), classes()
    pd.DataFrame({"p": [0.001, 0.2, 0.9]}).to_csv(folder / "tests.csv")
    X.assign(kind=y).to_csv(folder / "samples.csv")
    da.classify(folder / "samples.csv", "kind", select=8, folds=2).classifier.save(folder)
    return {
        "fdr": [folder / "tests.csv", "--column", "p", "--statistic", "p"],
        "classify": [folder / "samples.csv", "--label", "kind", "--select", 8, "--folds", 2],
        "predict": [folder, folder / "samples.csv"],
    }


@pytest.fixture(autouse=True)
def without_reports(monkeypatch):
    """Drawing them would take most of the time."""
    for name in ("fdr", "classify"):
        monkeypatch.setattr(UNDER_LOCK[name], lambda *_: "report")


def interrupt(monkeypatch, target, action):
    """Runs ``action`` just before the first call of the function ``target``."""
    module, _, name = target.rpartition(".")
    original = getattr(import_module(module), name)

    def interrupted(*arguments, **keywords):
        monkeypatch.setattr(target, original)
        action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(target, interrupted)


def files_in(folder):
    """A file that was replaced has another inode, even if its content is the same."""
    return {path.name: path.stat().st_ino for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", BEFORE_LOCK)
def test_results_that_appear_during_a_run_are_kept(name, arguments, tmp_path, monkeypatch):
    line, written = [name, *arguments[name], "--out", tmp_path / "out"], {}

    def rival():
        assert command(*line).exit_code == 0
        written.update(files_in(tmp_path))

    interrupt(monkeypatch, BEFORE_LOCK[name], rival)
    late = command(*line)
    assert late.exit_code == 2
    assert "--overwrite" in late.stderr
    assert files_in(tmp_path) == written != {}


@pytest.mark.parametrize("name", UNDER_LOCK)
def test_a_run_that_is_writing_keeps_others_out_and_leaves_no_lock(name, arguments, tmp_path, monkeypatch):
    line, rivals = [name, *arguments[name], "--out", tmp_path / "out"], []
    interrupt(monkeypatch, UNDER_LOCK[name], lambda: rivals.extend([command(*line), command(*line, "--overwrite")]))
    assert command(*line).exit_code == 0
    assert [rival.exit_code for rival in rivals] == [2, 2]
    assert all("Another crossde run" in rival.stderr for rival in rivals)
    assert not any(file.startswith(".") for file in files_in(tmp_path))
    assert command(*line, "--overwrite").exit_code == 0
