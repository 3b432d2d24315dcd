"""A stored table that was cut short is refused."""

import json
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from tests.helpers import ROOT, with_expression

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = ROOT / "tests" / "stored"
TABLES = ["genes.csv", "by_study.csv", "gene_sets.csv", "hyperparameters.csv", "left_out.csv"]


def studies():
    return crossde.read_studies(STORED / "studies", "tissue", "tumour")


@pytest.fixture(scope="module")
def runs(tmp_path_factory, without_pictures):
    folder = tmp_path_factory.mktemp("runs")
    sets = crossde.load(STORED / "quick-run-v3").set_members
    complete = [with_expression(study, study.expression.fillna(0)) for study in studies()]
    crossde.fit(complete, quick=True, min_studies=3, gene_sets=sets, out=folder / "4", progress=False)
    shutil.copytree(STORED / "quick-run-v3", folder / "3")
    record = json.loads((shutil.copytree(folder / "4", folder / "complete") / "run.json").read_text(encoding="utf-8"))
    (folder / "complete" / "run.json").write_text(
        json.dumps(record | {"format_version": 3, "tables": [*record["tables"]]})
    )
    return folder


def load_with(path, change):
    whole = path.read_bytes()
    try:
        path.write_bytes(change(whole))
        return crossde.load(path.parent)
    finally:
        path.write_bytes(whole)


@pytest.mark.parametrize("version", "34")
@pytest.mark.parametrize("name", TABLES)
def test_a_table_without_its_end_is_refused_and_a_sorted_one_is_not(runs, version, name):
    if (version, name) == ("3", "left_out.csv"):
        version = "complete"  # where values are missing, version 3 does not tell how many genes were left out
    for cut in (lambda text: text[:-3], lambda text: b"".join(text.splitlines(True)[:-1]), lambda _: b""):
        with pytest.raises(crossde.InputError, match=f"{name}.*--resume"):
            load_with(runs / version / name, cut)
    load_with(runs / version / name, lambda text: b"\n".join([text.splitlines()[0], *text.splitlines()[:0:-1], b""]))


@settings(max_examples=20)
@given(st.sampled_from(["complete", "4"]), st.sampled_from([*TABLES, "set_members.json"]), st.floats(0, 1))
def test_a_file_that_is_cut_anywhere_is_refused(runs, version, name, share):
    with pytest.raises(crossde.InputError, match=name):
        load_with(runs / version / name, lambda text: text[: int(share * (len(text) - 1))])


def test_resuming_writes_cut_tables_again_and_never_drops_the_gene_sets(runs, tmp_path):
    folder = shutil.copytree(runs / "3", tmp_path / "run")
    for name in TABLES:
        (folder / name).write_text("gene")
    crossde.fit(studies(), out=folder, resume=True, progress=False)
    assert crossde.load(folder).set_members == crossde.load(runs / "3").set_members
    (folder / "set_members.json").unlink()
    with pytest.raises(crossde.InputError, match=r"set_members\.json is missing.*--gene-sets"):
        crossde.fit(studies(), out=folder, resume=True, progress=False)
