import hashlib
import json
import pickle
import shutil
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import crossde
from crossde.runs.plan import aligned_for_fit
from crossde.runs.store.checkpoints import Checkpoint
from crossde.runs.store.stored_data import as_stored
from crossde.studies import origins
from tests.helpers import ROOT, short_fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = ROOT / "tests" / "stored"


def read(folder, **options):
    return crossde.read_studies(folder, "tissue", "tumour", **options)


def exchange(first, second):
    texts = first.read_bytes(), second.read_bytes()
    second.write_bytes(texts[0])
    first.write_bytes(texts[1])


@pytest.fixture
def files(tmp_path):
    """Studies whose samples have the same names but other labels, with a few values of 0."""
    return shutil.copytree(STORED / "same-names", tmp_path / "in")


@pytest.fixture(params=[3, 4])
def run(request, files, tmp_path):
    folder = shutil.copytree(STORED / "same-names-run-v3", tmp_path / "run")
    if request.param == 4:
        stored = Checkpoint.read(folder / "checkpoint.npz")
        replace(stored, origins=origins.digests(read(files))).write(folder / "checkpoint.npz")
    return folder


def resume(studies, run):
    return short_fit(studies, out=run, resume=True, warmup=None, draws=10)


@pytest.mark.usefixtures("without_pictures")
def test_unchanged_files_resume_from_another_place(files, run):
    assert resume(read(files.rename(files.with_name("moved"))), run).draws == 10


def test_exchanged_sheets_are_refused(files, run):
    exchange(files / "study1.samples.csv", files / "study2.samples.csv")
    with pytest.raises(crossde.InputError, match="the data of study 'study1' changed"):
        resume(read(files), run)


@pytest.mark.parametrize("code", [0, [0], "0"])
def test_a_new_code_for_missing_is_refused(files, run, code):
    with pytest.raises(crossde.InputError, match="the data of study 'study1' changed"):
        resume(read(files, missing=code), run)


def test_the_digest_of_version_3_vouches_only_together_with_a_later_rule(files, monkeypatch):
    checkpoint, check = Checkpoint.read(STORED / "same-names-run-v3/checkpoint.npz"), crossde.Study._checked_expression
    monkeypatch.setattr(crossde.Study, "_checked_expression", lambda study: 2 * check(study))

    def goes_on(since):
        for study in (studies := read(files)):
            object.__setattr__(study, "_history", study._history._replace(read_since=since))
        return as_stored(aligned_for_fit(studies, checkpoint.settings), checkpoint.settings, checkpoint) is not None

    assert goes_on(since=4) and not goes_on(since=3)
    (files / "study3.csv").write_text((files / "study3.csv").read_text() + "\n")
    assert not goes_on(since=4)


def test_the_record_names_each_file_with_its_role_and_keeps_an_option_of_0(files):
    names = files.parent / "names.csv"
    pd.DataFrame({"gene": read(files)[0].expression.index, "description": "a gene"}).to_csv(names, index=False)
    first, second, third = pickle.loads(pickle.dumps(read(files, missing=0, unit="none", annotation=names)))
    (record,) = json.loads(json.dumps(origins.inputs({"a": first, "b": second, "c": replace(third, case="other")})))
    assert record["studies"] == ["a", "b"]
    expected = {"label": "tissue", "case": "tumour", "unit": "none", "missing": 0, "annotation": str(names)}
    assert record["options"] == expected
    found = {(file["role"], file["study"]): file for file in record["files"]}
    assert len(found) == 7 and found["annotation", None]["path"] == str(names)
    for role, name in (("study", "study2.csv"), ("samples", "study2.samples.csv")):
        assert found[role, "study2"]["sha256"] == hashlib.sha256((files / name).read_bytes()).hexdigest()


def test_the_record_repeats_a_quick_run(files, tmp_path):
    """In a process of its own, the command reads the studies in a copy of itself."""
    arguments = ["fit", "in", "--label", "tissue", "--case", "tumour", "--missing", "0", "--quick", "--out", "run"]
    subprocess.run([sys.executable, "-m", "crossde", *arguments], cwd=tmp_path, capture_output=True)
    fit = crossde.load(tmp_path / "run")
    (record,) = fit.provenance["inputs"]
    assert (record["command"], record["directory"]) == (["crossde", *arguments], str(tmp_path.resolve()))
    paths = [file["path"] for file in record["files"] if file["role"] == "study"]
    again = crossde.fit(crossde.read_studies(paths, **record["options"]), settings=fit.settings, progress=False)
    pd.testing.assert_series_equal(again.genes["z"].sort_index(), fit.genes["z"].sort_index())
