"""The sheet of studies: how it is read, what its columns mean, and how a run keeps it."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError, Settings
from crossde.commands.shell import NOT_CONVERGED
from crossde.studies.alignment import align, with_study_sheet
from crossde.studies.groups.descriptors import descriptor, descriptor_table
from crossde.studies.groups.sheet import described
from tests.helpers import command, limma_table, short_fit, write_studies

pytestmark = [pytest.mark.usefixtures("without_pictures"), pytest.mark.filterwarnings("ignore::UserWarning")]
STUDIES = crossde.simulate_studies(genes=80, studies=4, samples=8, changed=0.4)[0]
A, B, C, D = NAMES = [study.name for study in STUDIES]
SHEET = pd.DataFrame({"study": NAMES, "tissue": ["liver", "liver", "brain", "brain"], "dose": [0.125, 1.5, 20, 40]})
SIZED = SHEET.assign(cases=[4, 5, 6, 7], controls=3)


def with_sheet(sheet):
    return described(dict(zip(NAMES, STUDIES, strict=True)), sheet)


def said(studies):
    return "\n".join(f"{name}: {text}" for name, study in studies.items() for text in study.notices)


def by(values, column="x", heading="x"):
    notices = []
    return descriptor(with_sheet(SHEET.assign(**{heading: values})), column, notices), " ".join(notices)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for study in STUDIES:
        limma_table(study).to_csv(folder / f"{study.name}.csv")
    return folder


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.csv", lambda path: SHEET.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig")),
        ("s.txt", lambda path: SHEET.rename(columns=str.upper).to_csv(path, index=False, sep="\t", encoding="utf-16")),
        ("s.csv", lambda path: path.write_text("My studies\n\n" + SHEET.to_csv(index=False) + ",,\n")),
        ("s.csv.gz", lambda path: SHEET.iloc[::-1, ::-1].rename(columns={"study": "Data set"}).to_csv(path)),
        ("s.csv", lambda path: SHEET.assign(study=[f" data/{n.upper()}.csv.gz " for n in NAMES]).to_csv(path)),
        ("s.xlsx", lambda path: SHEET.to_excel(path, index=False)),
    ],
)
def test_every_form_of_a_sheet_gives_the_same_values(tmp_path, name, write):
    write(tmp_path / name)
    studies = with_sheet(tmp_path / name)
    assert list(descriptor(studies, "tissue")) == list(SHEET["tissue"])
    assert list(descriptor(studies, "dose")) == list(SHEET["dose"])


@settings(max_examples=15)
@given(st.permutations(range(4)), st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=4, unique=True), st.booleans())
def test_each_study_gets_its_own_number_in_any_order_of_rows(order, numbers, is_indexed):
    sheet = SHEET.assign(x=numbers).iloc[list(order)]
    found = descriptor(with_sheet(sheet.set_index("study").rename_axis(None) if is_indexed else sheet), "x")
    assert found.to_dict() == dict(zip(NAMES, numbers, strict=True))


def test_a_row_goes_to_the_study_that_it_spells_most_closely():
    studies = dict(zip(["day1.5", "day15", "a-b", "none"], STUDIES, strict=True))
    sheet = pd.DataFrame({"study": ["Day15", "day1.5.csv", "a.b", "day-15"], "x": list("pqrs")})
    assert list(descriptor_table(described(studies, sheet))["x"].fillna("")) == ["q", "p", "r", ""]


def test_gaps_and_repeats_are_named_and_stop_only_the_column_of_by():
    rows = [(A, "liver", "1"), (A, "Liver", "2"), (B, "", "3"), (C, "brain", "4"), ("lost", "skin", "5")]
    studies = with_sheet(pd.DataFrame(rows, columns=["study", "tissue", "dose"]))
    for part in ("1 row without a study here: 'lost'", f"{A}: The sheet of studies has 2 rows for it, which disagree"):
        assert part in said(studies)
    assert f"{B}: The sheet of studies gives it no value of 'tissue'" in said(studies)
    assert f"{D}: The sheet of studies has no row" in said(studies)
    with pytest.raises(InputError, match=f"no 'tissue' for the studies '{B}', '{D}'. Give each a value"):
        descriptor(studies, "tissue")
    with pytest.raises(InputError, match="disagree on 'dose'"):
        descriptor(studies, "dose")
    assert list(descriptor({name: studies[name] for name in (A, C)}, "tissue")) == ["liver", "brain"]


@pytest.mark.parametrize(
    ("sheet", "column", "message"),
    [
        (None, "tissue", "needs a sheet of studies. Give --study-sheet"),
        (SHEET, "tisue", "Did you mean 'tissue'"),
        (SHEET.assign(x=["a", "A ", "a", "a"]), "x", "every study's 'x' is 'a'"),
        (SHEET.assign(x=["1", "24", "late", "48"]), "x", f"is 'late' for the studies '{C}'.*--by x:levels"),
        (SHEET, "tissue:number", "which is no number"),
        (SHEET.assign(x=["1", "2", "1e999", "3"]), "x", "is infinite"),
        (SHEET.assign(x=["1", "24", "?", "48"]), "x", f"no 'x' for the studies '{C}'"),
        (SHEET.assign(study=list("wxyz")), "tissue", "names none of the studies.*Its studies are 'w'"),
        (SHEET.assign(Tissue="x"), "tissue", "several columns named 'tissue'"),
        (SHEET.iloc[:0], "tissue", "names none of the studies"),
        (["liver"], "tissue", "a path or a pandas DataFrame"),
    ],
)
def test_a_column_that_cannot_serve_is_refused(sheet, column, message):
    with pytest.raises(InputError, match=message):
        crossde.check(STUDIES, study_sheet=sheet, by=column)


@pytest.mark.parametrize(
    ("values", "column", "expected", "notice"),
    [
        ([1, 24, 24, 48], "x", [1.0, 24.0, 24.0, 48.0], ""),
        ([1, 2, 2, 3], "X", [1.0, 2.0, 2.0, 3.0], "may be codes for groups; --by x:levels"),
        ([1, 2, 2, 3], "x:number", [1.0, 2.0, 2.0, 3.0], ""),
        (["1", "2", "2.0", "late"], "x:levels", ["1", "2", "2", "late"], ""),
        (["6 h", "1 day", "2 days", "3 days"], "x", [0.25, 1.0, 2.0, 3.0], "a number in 'days'"),
        (["6h", "6h", "24h", "24h"], "x", ["6h", "6h", "24h", "24h"], "--by x:number"),
        (["B cell", "b  cell", "B cell", "T"], "x", ["B cell"] * 3 + ["T"], "as one value, 'B cell'"),
        (["10x", "10x", "293T", "4T1"], "x", ["10x", "10x", "293T", "4T1"], ""),
    ],
)
def test_a_column_is_a_number_or_groups(values, column, expected, notice):
    found, notices = by(values, column)
    assert (found.name, list(found)) == ("x", expected)
    assert notice in notices if notice else not notices


def test_numbered_batches_are_groups():
    found, notices = by([1, 1, 20, 30], "batch", "batch")
    assert list(found) == ["1", "1", "20", "30"] and "--by batch:number" in notices


def test_the_sheet_may_use_the_old_names_or_the_new(tables):
    renamed = Settings(study_names=(B, A, "y", "z"), by="dose")
    sheet = SHEET.assign(study=[A, B, "y", D])
    late = align(with_study_sheet(STUDIES, sheet, renamed), renamed)
    early = align(crossde.read_studies(tables, study_sheet=sheet), renamed)
    for aligned in (late, early):
        assert aligned.by.to_dict() == {B: 1.5, A: 0.125, "y": 20, "z": 40}
        assert not [text for text in aligned.notices if "sheet of studies" in text]


def test_the_command_finds_studies_by_their_new_names_alone(tables, tmp_path):
    (config := tmp_path / "config.toml").write_text(Settings(study_names=tuple("wxyz")).to_toml(), encoding="utf-8")
    SHEET.assign(study=list("wxyz")).to_csv(sheet := tmp_path / "sheet.csv", index=False)
    result = command("check", tables, "--config", config, "--study-sheet", sheet, "--by", "tissue")
    assert result.exit_code == 0 and "their agreement goes with" in result.output


def test_the_sizes_are_those_of_the_option_wherever_the_sheet_is_given(tables):
    sizes = {row.study: (row.cases, row.controls) for row in SIZED.itertuples()}
    plain, expected = crossde.read_studies(tables), crossde.check(crossde.read_studies(tables, sample_sizes=sizes))
    early = crossde.read_studies(tables, study_sheet=SIZED.rename(columns={"cases": "N cases"}))
    for audit in (crossde.check(early), crossde.check(plain, study_sheet=SIZED)):
        pd.testing.assert_frame_equal(audit.studies, expected.studies)
        assert audit.notices == expected.notices
    np.testing.assert_array_equal(crossde.model_data(plain, study_sheet=SIZED).se, crossde.model_data(early).se)
    assert plain[0].cases is None
    assert crossde.check(early, study_sheet=SHEET).notices == crossde.check(plain).notices


def test_other_sizes_go_first_and_the_conflict_is_named(tables):
    first = crossde.read_studies(tables, study_sheet=SIZED, sample_sizes={A: (9, 8)})[0]
    assert first.cases == 9 and "4 cases and 3 controls, but --sample-sizes gives 9 and 8" in first.notices[-1]
    assert "5 cases and 3 controls, but its samples have 4 and 4" in said(with_sheet(SIZED))
    assert "only 4 cases" in crossde.read_studies(tables, study_sheet=SIZED.drop(columns="controls"))[0].notices[-1]
    with pytest.raises(InputError, match=r"2\.5 cases and 3 controls. Write each as a whole number"):
        crossde.read_studies(tables, study_sheet=SIZED.assign(cases=2.5))


@pytest.mark.parametrize("as_files", [False, True])
def test_a_sheet_among_the_studies_is_no_study(tmp_path, as_files):
    write_studies(tmp_path / "data", STUDIES)
    SIZED.assign(age=1, year=2).to_excel(path := tmp_path / "data" / "overview.xlsx", index=False)
    paths = sorted(path.parent.iterdir()) if as_files else path.parent
    unasked = crossde.read_studies(paths, "tissue", "tumour")
    asked = crossde.read_studies(paths, "tissue", "tumour", study_sheet=path)
    assert [one.name for one in unasked] == [one.name for one in asked] == NAMES
    assert "add --study-sheet" in " ".join(unasked[0].notices) and "Skipped" not in " ".join(asked[0].notices)
    assert unasked[0]._origin.digest == asked[0]._origin.digest


def test_the_parts_of_a_split_have_its_column_and_their_files_row():
    files, samples = {}, []
    for study in STUDIES[:2]:
        files[study.name] = study.expression.add_prefix(study.name)
        kinds = np.array(["B", "T"])[study.is_case.groupby(study.is_case).cumcount() % 2]
        samples.append(pd.DataFrame({"sample": files[study.name].columns, "ill": study.is_case.values, "cell": kinds}))
    options = {"samples": pd.concat(samples, ignore_index=True), "split": "cell"}
    parts = crossde.read_studies(files, "ill", True, **options)
    assert list(crossde.check(parts, by="cell").studies["group"]) == ["B", "T", "B", "T"]
    sheet = pd.DataFrame({"study": [A, B, f"{B}_T"], "lab": ["north", "south", "east"], "cases": [4, 4, None]})
    audit = crossde.check(parts, study_sheet=sheet, by="lab")
    assert list(audit.studies["group"]) == ["north", "north", "south", "east"]
    assert not [text for text in audit.notices if "sheet of studies" in text]


def test_the_command_takes_the_sheet_and_a_resumed_run_keeps_it(tables, tmp_path):
    SIZED.to_csv(path := tmp_path / "sheet.csv", index=False)
    run = ("fit", tables, "--quick", "--out", out := tmp_path / "run")
    assert command(*run, "--study-sheet", path).exit_code == NOT_CONVERGED  # as with any so few genes
    path.unlink()
    assert command(*run, "--resume", "--by", "tissue").exit_code == NOT_CONVERGED
    fit = crossde.load(out)
    assert list(fit.studies["group"]) == list(SHEET["tissue"]) and list(fit.studies["cases"]) == [4, 5, 6, 7]
    (record,) = json.loads((out / "run.json").read_text())["inputs"]
    assert [file["name"] for file in record["files"] if file["role"] == "study_sheet"] == ["sheet.csv"]
    studies = crossde.read_studies(tables)
    pd.testing.assert_frame_equal(fit.audit.descriptors, crossde.check(studies, study_sheet=SIZED).descriptors)

    fit.save(copy := tmp_path / "copy")
    assert list(crossde.fit(studies, out=copy, resume=True, by="dose").studies["group"]) == list(SHEET["dose"])
    with pytest.raises(InputError, match=f"sample sizes of the tables '{B}' changed"):
        crossde.fit(studies, out=copy, resume=True, study_sheet=SIZED.assign(cases=[4, 50, 6, 7]))


@pytest.mark.slow
def test_a_full_fit_takes_a_new_sheet_without_sampling_again(tables, tmp_path):
    studies = crossde.read_studies(tables)
    first = short_fit(studies, out=tmp_path / "run", study_sheet=SIZED)
    again = {"out": tmp_path / "run", "resume": True, "progress": False}
    later = crossde.fit(studies, study_sheet=SIZED.assign(sex=list("FMFM")), by="sex", **again)
    assert later.groups["posterior"].equals(first.groups["posterior"])
    assert list(crossde.fit(studies, **again).studies["group"]) == list("FMFM")
    with pytest.raises(InputError, match="sample sizes of the tables"):
        crossde.fit(studies, study_sheet=SIZED.assign(cases=30), by="tissue", **again)
