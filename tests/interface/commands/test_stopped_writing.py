"""Every command that writes is killed, starved and interrupted at each step. It leaves all old or all new results."""

import errno
import itertools
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde.discriminant import classify, load_classifier
from crossde.output.replacing import settle
from tests.helpers import ROOT, command, with_expression

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("without_pictures", "without_other_reports"),
]
STORED = ROOT / "tests" / "stored"
STUDIES = [STORED / "studies", "--label", "tissue", "--case", "tumour"]
USERS_FILES = ("notes.txt", "chains/notes.txt", "logs/chain1/notes.txt", "unfinished/notes.txt")
CHANGES = ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.link", "os.truncate", "shutil.rmtree")
WATCHERS = []


def audited(event, arguments):
    if WATCHERS and event in CHANGES and (event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        folder, action = watcher = WATCHERS.pop()  # so that the action is not watched itself
        try:
            if any(isinstance(path, str | Path) and Path(path).is_relative_to(folder) for path in arguments[:2]):
                action()
        finally:
            WATCHERS.append(watcher)


sys.addaudithook(audited)


@contextmanager
def before_each_change(folder, action):
    WATCHERS.append((folder, action))
    try:
        yield
    finally:
        WATCHERS.clear()


@pytest.fixture(scope="module")
def without_other_reports():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("crossde.fdr.report.report_page", lambda found: repr(found))
        patch.setattr("crossde.discriminant.report.page_of_studies", lambda found: repr(found))
        patch.setattr("crossde.next_study.pages.embedded_image", lambda *_: {"svg": "", "width": 1})
        yield


def run_of(name):
    return lambda out: shutil.copytree(STORED / name, out, dirs_exist_ok=True)


def line(*arguments, to=""):
    def run(out):
        status = command(*arguments, "--out", out / to).exit_code
        return status in (0, 3)

    return run


def saved(make, **options):
    made = []

    def run(out):
        made[:] = made or [make()]
        made[0].save(out, **options)
        return True

    return run


def both(*steps):
    return lambda out: [step(out) for step in steps]


def with_old_log(out):
    (out / "logs" / "chain9").mkdir(parents=True)
    (out / "logs" / "chain9" / "xi.log").write_text("0.5\n")


def signature(size):
    return classify(STORED / "studies", "tissue", select=size)


def confirmation(seed):
    study = crossde.read_studies(STORED / "studies", "tissue", "tumour")[0]
    noise = np.random.default_rng(seed).normal(size=study.expression.shape)
    return crossde.confirm(STORED / "quick-run-v3", with_expression(study, study.expression + noise))


FDR = ["fdr", STORED / "run-v3" / "genes.csv", "--column", "p_value", "--statistic", "p", "--overwrite"]
PREDICT = ["predict", STORED / "signature-v3", "--overwrite"]
PLAN = ["plan", STORED / "quick-run-v3", "--overwrite"]
SHORT = ["--warmup", 2, "--draws", 4, "--config", STORED / "run-v3" / "settings.toml", "--start", "empirical"]
# What the folder holds, and what replaces that.
WRITERS = {
    "fdr": (line(*FDR, "--alpha", 0.2), line(*FDR)),
    "classify": (saved(lambda: signature(5)), line("classify", *STUDIES, "--select", 9, "--overwrite")),
    "Classification.save": (saved(lambda: signature(5)), saved(lambda: signature(9), overwrite=True)),
    "Classifier.save": (run_of("classifier-v2-shrinkage"), saved(lambda: load_classifier(STORED / "signature-v3"))),
    "predict": (
        line(*PREDICT, STORED / "studies" / "study1.csv", to="p.csv"),
        line(*PREDICT, STORED / "studies" / "study2.csv", to="p.csv"),
    ),
    "plan": (line(*PLAN, "--cases", 5), line(*PLAN, "--cases", 9)),
    "Confirmation.save": (saved(lambda: confirmation(0)), saved(lambda: confirmation(1), overwrite=True)),
    "Fit.save": (
        both(run_of("quick-run-v3"), with_old_log),
        saved(lambda: crossde.load(STORED / "run-v2"), overwrite=True),
    ),
    "quick fit": (lambda out: None, line("fit", *STUDIES, "--quick")),
    "quick --resume": (run_of("quick-run-v3"), line("fit", *STUDIES, "--resume", "--alpha", 0.2)),
    "quick --overwrite": (both(run_of("run-v3"), with_old_log), line("fit", *STUDIES, "--quick", "--overwrite")),
    "full --resume": (run_of("run-v3"), line("fit", *STUDIES, "--resume", "--draws", 12)),
    "full --overwrite": (run_of("quick-run-v3"), line("fit", *STUDIES, *SHORT, "--overwrite")),
}
# Each failed step costs these a whole run. They write by the code of the save methods, which fail at every step.
COSTLY = ("classify", "quick fit", "quick --resume", "quick --overwrite", "full --resume", "full --overwrite")


def slow_but(names, *quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def results(folder):
    """The content of each visible file, without what a run in progress adds or what differs from run to run."""
    paths = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    found = {
        name: path.read_bytes()
        for name, path in paths.items()
        if name in USERS_FILES or not name.startswith((".", "unfinished/"))
    }
    if "run.json" in found:
        record = found["run.json"] = json.loads(found["run.json"]) | {"seconds": 0}
        for reading in record.get("inputs") or ():
            reading["command"] = reading["command"][:-1]  # it ends with the folder's name
        found |= {name: np.load(paths[name])[: record["draws"]].tobytes() for name in found if name.endswith(".npy")}
    return found


def before_and_after(name, tmp_path):
    fill, write = WRITERS[name]
    fill(old := tmp_path / "old")
    for file in USERS_FILES:
        (old / file).parent.mkdir(parents=True, exist_ok=True)
        (old / file).write_text("mine")
    new, killed = shutil.copytree(old, tmp_path / "new"), []

    def as_if_killed():
        killed.append(shutil.copytree(new, tmp_path / f"killed{len(killed)}"))

    with before_each_change(new, as_if_killed):
        assert write(new)
    assert results(old) != results(new) and all(results(new)[file] == b"mine" for file in USERS_FILES)
    assert not [*new.rglob(".*"), *new.glob("logs/chain9"), *new.glob("unfinished/[!n]*")]
    return old, new, killed


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "full --resume")) for name in WRITERS]
)
def test_a_kill_at_any_step_leaves_the_old_results_and_from_some_step_on_the_new(name, tmp_path):
    *folders, killed = before_and_after(name, tmp_path)
    generations, seen = list(map(results, folders)), []
    for folder in killed:
        at_a_glance = {file: content for file, content in results(folder).items() if not file.endswith(".npy")}
        assert any(at_a_glance.items() <= generation.items() for generation in generations)
        settle(folder)
        seen.append(generations.index(results(folder)))
    assert seen == sorted(seen) and set(seen) == {0, 1}


def one_of_each_kind(killed):
    """A kill from the middle of each stretch that leaves the same hidden folders, and an unfinished run or none."""

    def kind(folder):
        return sorted(path.name for path in [*folder.glob(".*"), *folder.glob("unfinished/settings.toml")])

    groups = [list(folders) for _, folders in itertools.groupby(killed, kind)]
    return [group[len(group) // 2] for group in groups]


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space"), KeyboardInterrupt()], ids=["full", "Ctrl-C"])
@pytest.mark.parametrize("name", slow_but(WRITERS, "fdr", "Classification.save", "Classifier.save", "predict"))
def test_a_full_disk_or_ctrl_c_at_any_step(name, failure, tmp_path):
    old, new, steps = before_and_after(name, tmp_path)
    generations = [results(old), results(new)]
    for step in map(steps.index, one_of_each_kind(steps) if name in COSTLY else steps):
        folder, count, is_done = shutil.copytree(old, tmp_path / f"failed{step}"), itertools.count(), False

        def fail(count=count, step=step):
            if next(count) == step:
                raise failure

        with before_each_change(folder, fail), suppress(type(failure)):
            is_done = WRITERS[name][1](folder)
        if isinstance(failure, OSError):  # Ctrl-C needs nobody to finish for it
            settle(folder)
        assert results(folder) in generations[is_done:]


@pytest.mark.parametrize("name", slow_but(["quick --resume", "full --resume", "full --overwrite"], "quick --resume"))
def test_after_a_kill_the_run_loads_and_resumes_with_its_gene_sets(name, tmp_path):
    old, new, killed = before_and_after(name, tmp_path)
    old, new = crossde.load(old), crossde.load(new)
    for folder in one_of_each_kind(killed):
        loaded = crossde.load(shutil.copytree(folder, tmp_path / f"{folder.name}-read"))
        assert any(loaded.genes.equals(fit.genes) and loaded.set_members == fit.set_members for fit in (old, new))
        has_begun = (folder / "unfinished" / "settings.toml").exists() or (folder / ".crossde.whole").exists()
        expected = new if has_begun or loaded.settings == new.settings else old
        assert line("fit", *STUDIES, "--resume")(folder)
        resumed = crossde.load(folder)
        assert (resumed.settings, resumed.set_members) == (expected.settings, expected.set_members)
        if expected is new:
            pd.testing.assert_frame_equal(resumed.genes, new.genes)
            assert resumed.to_arviz()["posterior"].equals(new.to_arviz()["posterior"])


def test_an_interrupted_full_fit_keeps_its_own_gene_sets_and_load_tells_of_it(tmp_path, monkeypatch):
    run_of("quick-run-v3")(out := tmp_path / "run")
    (tmp_path / "sets.gmt").write_text("\t".join(["own", "", *(f"gene{number}" for number in range(20, 40))]) + "\n")
    with monkeypatch.context() as patch:
        patch.setattr("crossde.xde.execution.sample", lambda *_: signal.default_int_handler(signal.SIGINT, None))
        stopped = command("fit", *STUDIES, *SHORT, "--gene-sets", tmp_path / "sets.gmt", "--overwrite", "--out", out)
    assert stopped.exit_code == 130
    with pytest.warns(UserWarning, match="a later run, which is unfinished"):
        assert len(crossde.load(out).gene_sets) == 3
    assert line("fit", *STUDIES, "--resume")(out)
    assert list(crossde.load(out).set_members) == ["own"] and not (out / "unfinished").exists()


def test_predict_finishes_a_replacement_or_says_why_it_cannot(tmp_path, monkeypatch):
    *_, killed = before_and_after("Classification.save", tmp_path)
    folder = next(folder for folder in killed if not (folder / "model.npz").exists())
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda *_: False)  # permissions do not bind root
        assert len(load_classifier(killed[4]).genes) == 5
        with pytest.raises(crossde.InputError, match=r"whole, but not yet in place.*not writable"):
            load_classifier(folder)
    assert len(load_classifier(folder / "model.npz").genes) == 9


def test_a_classifier_saved_beside_the_validation_of_another_says_so(tmp_path, recwarn):
    (first := signature(5)).save(tmp_path)
    first.classifier.save(tmp_path)
    assert not [one for one in recwarn if "validation" in str(one.message)]
    with pytest.warns(UserWarning, match="validation and report .* are of the classifier that was replaced"):
        signature(9).classifier.save(tmp_path)


def test_results_that_are_replaced_while_they_are_read_are_refused(tmp_path, monkeypatch):
    other, read = crossde.load(STORED / "quick-run-v3"), crossde.runs.files.read_csv
    run_of("run-v3")(tmp_path)
    monkeypatch.setattr("crossde.runs.files.read_csv", lambda *a: other.save(tmp_path, overwrite=True) or read(*a))
    with pytest.raises(crossde.InputError, match="while they were read"):
        crossde.load(tmp_path)


def test_a_folder_in_the_place_of_a_result_is_refused_before_anything_goes(tmp_path):
    run_of("quick-run-v3")(tmp_path)
    (tmp_path / "report.html").mkdir()
    with pytest.raises(crossde.InputError, match=r"report\.html is a folder"):
        crossde.load(tmp_path).save(tmp_path, overwrite=True)
    assert results(tmp_path) == results(STORED / "quick-run-v3")


ON_REMOVAL = (
    "sys.addaudithook(lambda event, of: event == 'os.remove' and str(of[0]).endswith('gene_sets.csv') "
    "and not sent and (sent.append(1) or os.kill(os.getpid(), {})))"
)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize(
    ("setup", "status", "alpha"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))", 1, 0.05),
        (ON_REMOVAL.format("signal.SIGINT"), 130, 0.2),
        (ON_REMOVAL.format("signal.SIGKILL"), -9, 0.2),
    ],
    ids=["ulimit -f", "SIGINT", "SIGKILL"],
)
def test_a_real_process_that_is_stopped(setup, status, alpha, tmp_path):
    run_of("quick-run-v3")(tmp_path)
    program = (
        "import os, resource, signal, sys; from crossde.cli import main; sent = []; "
        f"signal.signal(signal.SIGINT, signal.default_int_handler); {setup}; main()"
    )
    arguments = ["fit", *STUDIES, "--resume", "--alpha", "0.2", "--out", tmp_path]
    stopped = subprocess.run([sys.executable, "-c", program, *arguments], capture_output=True, text=True)
    assert stopped.returncode == status and "Traceback" not in stopped.stderr
    loaded = crossde.load(tmp_path)
    assert (loaded.settings.alpha, len(loaded.gene_sets)) == (alpha, 3)
    assert not list(tmp_path.glob(".*"))
