import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import crossde
from crossde import InputError, Settings, Study
from crossde.output.tables import read_csv, write_csv
from crossde.studies.alignment import align
from tests.helpers import SHARED, needs_shared, small_studies, with_expression, write_studies

EXPRESSION = "gene,s1,s2,s3,s4\nA,1,2,3,4\nB,5,NA,7,8\n"
SHEET = "sample,tissue\ns1,tumour\ns2,tumour\ns3,normal\ns4,normal\n"


def read(folder, expression=EXPRESSION, sheet=SHEET, case="tumour", **options):
    (folder / "x.csv").write_bytes(expression if isinstance(expression, bytes) else expression.encode())
    (folder / "x.samples.csv").write_text(sheet)
    (study,) = crossde.read_studies(folder, "tissue", case, **options)
    return study


def test_labels_are_joined_by_id_whatever_their_order_and_spelling(tmp_path):
    study = read(tmp_path, sheet="Tissue,id\nnormal,s4\nTUMOUR ,s2\ntumour,other\nNormal,s3\ntumour,s1\n")
    assert study.is_case.to_dict() == {"s1": True, "s2": True, "s3": False, "s4": False}
    np.testing.assert_array_equal(study.expression, [[1, 2, 3, 4], [5, np.nan, 7, 8]])


@pytest.mark.parametrize(
    "variant",
    [
        EXPRESSION.replace(",", "\t"),
        "\ufeff" + EXPRESSION.replace("\n", "\r\n"),
        gzip.compress(EXPRESSION.encode(), mtime=0),
        EXPRESSION.replace("NA", "") + "\n",
    ],
)
def test_ordinary_variants_read_alike(tmp_path, variant):
    pd.testing.assert_frame_equal(read(tmp_path, variant).expression, read(tmp_path).expression)


def test_ids_stay_text_and_repeats_are_merged_with_a_notice(tmp_path):
    study = read(tmp_path, "gene,s1,s2,s3,s4\nNA,1,1,1,1\n0123,2,2,2,2\n0123,3,3,3,3\n,4,4,4,4\n0123,0,0,0,0\n")
    assert study.expression["s1"].to_dict() == {"NA": 1, "0123": 3}
    assert "1 row without a gene id" in study.notices[0]
    assert "'0123'" in study.notices[1]


def test_blank_and_third_labels_are_left_out_by_name(tmp_path):
    expression = "gene,s1,s2,s3,s4,s5,s6\nA,1,2,3,4,5,6\n"
    study = read(tmp_path, expression, SHEET + "s5,\ns6,benign\n", control="normal")
    assert list(study.expression) == ["s1", "s2", "s3", "s4"]
    assert "'s5'" in study.notices[0]
    assert "'s6'" in study.notices[1]
    with pytest.raises(InputError, match=r"'benign', 'normal'.*--control"):
        read(tmp_path, expression, SHEET + "s5,\ns6,benign\n")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"expression": EXPRESSION.replace("7", "high")}, r"x.csv, line 3, column 's3': 'high' is not a number"),
        ({"expression": EXPRESSION.replace("7", "-inf")}, r"x.csv.*gene 'B' is -inf in sample 's3'"),
        ({"expression": EXPRESSION + "C,1,2\n"}, r"x.csv, line 4: 3 cells, but the header has 5"),
        ({"expression": EXPRESSION.replace("s2", "s1")}, r"x.csv.*'s1' head more than one column"),
        ({"expression": EXPRESSION + '"C,1,2,3,4\n'}, r"x.csv, line 4.*quotation"),
        ({"expression": ""}, r"x.csv is empty"),
        ({"expression": "gene,s1,s2\n"}, r"x.csv holds no values"),
        ({"expression": b"gene,s1\n\x81,1\n"}, r"x.csv, line 2: this is not UTF-8.*--encoding"),
        ({"expression": gzip.compress(EXPRESSION.encode(), mtime=0)[:-9]}, r"x.csv is a damaged gzip"),
        ({"expression": "gene,t1,t2\nA,1,2\nB,3,4\n"}, r"No sample of .*x.csv.*'t1'.*'s1'"),
        ({"sheet": SHEET.replace("s4,normal\n", "")}, r"x.samples.csv lacks the samples 's4'"),
        ({"sheet": SHEET + "s1,normal\n"}, r"x.samples.csv gives the samples 's1' more than one label"),
        ({"sheet": SHEET.replace("tissue", "stage")}, r"x.samples.csv has no column named 'tissue'.*'stage'"),
        ({"sheet": SHEET.replace("s3,normal", "s3,tumour")}, r"x.csv.*'normal' has 1 of the 2 samples"),
        ({"sheet": SHEET.replace("normal", "tumour")}, r"no control class"),
        ({"case": "tumor"}, r"no sample is 'tumor'.*'normal', 'tumour'.*--case"),
    ],
)
def test_bad_files_are_refused_with_file_and_cause(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **changes)


def test_paths_keep_their_order_and_one_sheet_serves_all(tmp_path):
    write_studies(tmp_path, small_studies())
    paths = [tmp_path / "study3.csv", tmp_path / "study1.csv"]
    assert [study.name for study in crossde.read_studies(paths, "tissue", "tumour")] == ["study3", "study1"]
    sheets = sorted(tmp_path.glob("*.samples.csv"))
    pd.concat(map(pd.read_csv, sheets)).to_csv(tmp_path / "all.csv", index=False)
    for sheet in sheets:
        sheet.unlink()
    studies = crossde.read_studies(tmp_path, "tissue", "tumour", samples=tmp_path / "all.csv")
    for found, expected in zip(studies, small_studies(), strict=True):
        pd.testing.assert_frame_equal(found.expression, expected.expression)
        assert found.is_case.equals(expected.is_case)
    with pytest.raises(InputError, match=r"study3.samples.csv.*--samples"):
        crossde.read_studies(paths, "tissue", "tumour")
    with pytest.raises(InputError, match="nowhere does not exist"):
        crossde.read_studies(tmp_path / "nowhere", "tissue", "tumour")


def test_study_joins_by_id_and_refuses_what_it_cannot_join():
    expression, labels = pd.DataFrame(np.eye(4), columns=list("wxyz")), pd.Series([1, 1, 0, 0], list("zyxw"))
    assert Study("s", expression, labels).is_case.tolist() == [False, False, True, True]
    for bad_expression, bad_labels, message in (
        (expression, labels.reset_index(drop=True), "no value for the samples"),
        (expression, labels.map({1: "yes", 0: "no"}), "True or False"),
        (expression, labels.tolist(), "Series"),
        (expression.assign(w="text"), labels, "not numeric"),
        (expression.set_axis([1, 1, 2, 3]), labels, "repeated"),
    ):
        with pytest.raises(InputError, match=message):
            Study("s", bad_expression, bad_labels)


def numbered_study(name, first, last):
    values = np.random.default_rng(first).normal(5, 1, (last - first + 1, 6))
    return Study(name, pd.DataFrame(values, [f"g{n}" for n in range(first, last + 1)]), pd.Series(np.arange(6) < 3))


def test_genes_in_enough_studies_are_fitted_and_the_rest_listed():
    aligned = align(
        [numbered_study("a", 1, 600), numbered_study("b", 201, 800), numbered_study("c", 401, 1000)], Settings()
    )
    assert set(aligned.genes) == {f"g{n}" for n in range(201, 801)}
    assert len(aligned.left_out) == 400
    assert "1 of the 2 studies" in aligned.left_out["reason"].iloc[0]


@pytest.mark.parametrize(
    ("spans", "message"),
    [
        ([("a", 1, 50)], "at least two"),
        ([("a", 1, 50), ("a", 1, 50)], "More than one study is named 'a'"),
        ([("a", 1, 50), ("b", 1, 50), ("c", 101, 150)], "'c' shares no gene id.*'g1'.*'g101'"),
        ([("a", 1, 19), ("b", 1, 19)], "only 19 genes"),
    ],
)
def test_collections_that_cannot_be_fitted_are_refused(spans, message):
    with pytest.raises(InputError, match=message):
        align([numbered_study(*span) for span in spans], Settings())


@given(st.integers(0, 10_000))
def test_the_order_of_rows_and_columns_changes_no_bit(seed):
    studies = [numbered_study("a", 1, 40), numbered_study("b", 11, 50)]
    shuffled = [
        with_expression(s, s.expression.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed))
        for s in studies
    ]
    np.testing.assert_array_equal(align(shuffled, Settings()).statistics, align(studies, Settings()).statistics)


def test_unlogged_values_get_a_notice():
    first, second = numbered_study("a", 1, 40), numbered_study("b", 1, 40)
    (notice,) = align([first, with_expression(second, 4**second.expression)], Settings()).notices
    assert notice.startswith("b: Values reach")


@given(
    st.lists(
        st.sampled_from(["=1+1", "'=x", "-1", "-1+A1", "@a", " +2", "NA", "0123", "1e5", ""])
        | st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0")),
        min_size=1,
    )
)
def test_written_text_comes_back_and_never_starts_a_formula(tmp_path_factory, ids):
    path, table = tmp_path_factory.mktemp("csv") / "table.csv", pd.DataFrame({"gene": ids, "effect": -0.1})
    write_csv(table, path)
    pd.testing.assert_frame_equal(read_csv(path, ("gene",)), table)
    as_opened = pd.read_csv(path, dtype=str, keep_default_na=False)
    is_number = pd.to_numeric(as_opened["gene"], errors="coerce").notna()
    assert not (as_opened["gene"].str.lstrip().str.startswith(tuple("=+-@")) & ~is_number).any()
    assert set(as_opened["effect"]) == {"-0.1"}


@needs_shared
def test_bladder_studies_are_read_as_their_source_describes():
    aligned = align(crossde.read_studies(SHARED / "data" / "bladder", "stage", "invasive", exact_ids=True), Settings())
    assert (len(aligned.genes), len(aligned.left_out)) == (9_655, 14_578 - 9_655)
    assert aligned.studies.iloc[0][["genes", "cases", "controls", "missing_values"]].tolist() == [6_225, 53, 27, 80_680]
