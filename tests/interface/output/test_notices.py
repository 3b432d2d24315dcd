import json
import pickle
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde.genes import verdict
from crossde.output import progress
from crossde.output.notices import Notice, condensed, fields_of, of_study, restored
from tests.helpers import command, limma_table

NAMES = [f"tissue{number}" for number in range(1, 21)]


def test_what_many_studies_share_is_said_once_and_the_rest_stays():
    shared = [of_study(name, Notice(f"Left out {place} genes.", "left out")) for place, name in enumerate(NAMES)]
    some = [Notice(f"Study {name!r} runs against tissue1.", "against", study=name) for name in NAMES[10:]]
    rare = [of_study("tissue3", "Took logarithms."), of_study("tissue4", "Took logarithms."), "A note on no study."]
    assert condensed([*shared, *rare, *some], NAMES) == [
        f"{shared[0]} Likewise for every other study.",
        *rare,
        f"{some[0]} Likewise for 'tissue12', 'tissue13', 'tissue14', 'tissue15', 'tissue16' and 4 more.",
    ]
    assert condensed(shared[:12], NAMES[:12]) == shared[:12]


@settings(derandomize=True, max_examples=50)
@given(st.lists(st.tuples(st.sampled_from(["", "a", "b"]), st.sampled_from("xy")), min_size=20, max_size=20))
def test_a_notice_stands_only_for_those_of_its_kind_and_values(drawn):
    notices = [
        of_study(name, Notice(f"<{kind}{value}>", kind, value))
        for name, (kind, value) in zip(NAMES, drawn, strict=True)
    ]
    shown = condensed(notices, NAMES)
    for kind, value in set(drawn):
        assert sum(f"<{kind}{value}>" in line for line in shown) == (1 if (n := drawn.count((kind, value))) > 3 else n)


def test_a_notice_is_a_string_that_keeps_its_fields_in_another_process_and_in_json():
    notices = [of_study("a", Notice("Took logs.", "transform", 2, detail="Lost 1.", since=3)), "Plain."]
    for copies in (
        pickle.loads(pickle.dumps(notices)),
        restored(*json.loads(json.dumps([notices, fields_of(notices)]))),
    ):
        assert list(copies) == ["a: Took logs. Lost 1.", "Plain."]
        assert fields_of(copies) == fields_of(notices) and copies[0].values == ["2"] and type(copies[1]) is str


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("without_pictures")
def test_one_table_of_13_that_runs_the_other_way_is_not_said_to_be_like_the_rest(tmp_path):
    (tmp_path / "in").mkdir()
    for place, study in enumerate(crossde.simulate_studies(200, 13, 12, changed=0.5)[0]):
        table = limma_table(study).assign(contrast="normal_vs_tumour" if place == 6 else "tumour_vs_normal")
        table[["logFC", "t"]] *= -1 if place == 6 else 1
        table.to_csv(tmp_path / "in" / f"table{place:02}.csv")
    printed = command("fit", tmp_path / "in", "--quick", "--out", tmp_path / "run").stdout.splitlines()
    fit = crossde.load(tmp_path / "run")
    for lines in (printed, condensed(fit.notices, list(fit.studies["study"]))):
        usual, odd = (line for line in lines if "As written" in line)
        assert "'tumour' over 'normal'" in usual and usual.endswith("'table05' and 6 more.")
        assert "table06: As written, its fold changes are 'normal' over 'tumour'" in odd and "Likewise" not in odd
        assert any("Its weight" in line and line.endswith("Likewise for every other study.") for line in lines)
    assert [warning.study for warning in verdict.contrary_studies(fit)] == ["table06"]

    # A run of an earlier release has no fields. Nothing of it is merged, and no warning is lost.
    record = json.loads((path := tmp_path / "run" / "run.json").read_text(encoding="utf-8"))
    del record["notice_fields"], record["audit"]["fields"]
    record["audit"]["warnings"].append("Some other warning.")
    path.write_text(json.dumps(record), encoding="utf-8")
    earlier = crossde.load(tmp_path / "run")
    assert condensed(earlier.notices, list(fit.studies["study"])) == list(fit.notices)
    assert verdict.contrary_studies(earlier) == record["audit"]["warnings"]


def test_a_long_task_says_what_it_does_although_the_output_is_no_terminal(monkeypatch):
    lines, has_spoken = [], threading.Event()

    def record(line, **_):
        lines.append(line)
        if line.startswith("Second"):
            has_spoken.set()

    monkeypatch.setattr(progress, "SECONDS_IN_SILENCE", 0.001)
    monkeypatch.setattr(progress, "print", record, raising=False)
    with progress.working("Hidden", visible=False), progress.working("First") as now:
        now("Second")
        assert has_spoken.wait(60)
    assert not any("Hidden" in line for line in lines)
