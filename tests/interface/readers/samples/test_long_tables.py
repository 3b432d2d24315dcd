import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde import InputError
from tests.interface.readers.helpers import said
from tests.interface.readers.samples.helpers import assert_holds, invented, read

WIDE, SHEET = invented(30)


def melted(sample="sample", gene="gene", value="value", wide=WIDE):
    return wide.rename_axis(gene).reset_index().melt(gene, var_name=sample, value_name=value)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.sampled_from(["SampleID", "R.FileName", "Run", ".sample", "variable", "Var2", "name", "tube"]),
    st.sampled_from(["Assay", "PG.Genes", ".feature", "Var1", "target_id", "marker"]),
    st.sampled_from(["NPX", "value", "level"]),
    st.permutations(range(3)),
    st.integers(0, 100),
    st.booleans(),
)
def test_names_and_order_do_not_matter(sample, gene, value, order, seed, has_own_labels):
    long = melted(sample, gene, value).iloc[:, order].sample(frac=1, random_state=seed).reset_index(drop=True)
    if has_own_labels:
        long["group"] = long[sample].map(SHEET.set_index("sample")["group"])
    study = read(long, None if has_own_labels else SHEET)
    assert_holds(study, WIDE)
    assert sorted(study.is_case.index[study.is_case]) == ["n04", "n05", "n06", "n07"]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "feather", "xlsx"])
@pytest.mark.parametrize("has_own_labels", [False, True])
def test_a_long_table_in_a_folder_is_a_study(tmp_path, suffix, has_own_labels):
    sheet = SHEET.assign(sex=["f", "m"] * 4, site=["a", "b"] * 4, age=range(40, 48), kit=["x", "y"] * 4)
    long = melted().merge(sheet if has_own_labels else sheet.drop(columns="group"))
    if not has_own_labels:
        sheet.to_csv(tmp_path / "samples.csv", index=False)
    write = getattr(long, f"to_{suffix.replace('xlsx', 'excel')}")
    write(tmp_path / f"north.{suffix}", **({} if suffix == "feather" else {"index": False}))
    study = read(tmp_path, covariates="age")
    assert_holds(study, WIDE)
    assert list(study.covariates["age"]) == list(range(40, 48))


def test_four_long_tables_are_not_four_samples(tmp_path):
    for name in "abcd":
        melted().to_csv(tmp_path / f"{name}.csv", index=False)
    SHEET.to_csv(tmp_path / "samples.csv", index=False)
    assert [study.expression.shape for study in crossde.read_studies(tmp_path, "group", "sick")] == [(30, 8)] * 4


def test_a_table_sorted_by_sample_may_begin_with_one_sample():
    wide, sheet = invented(1100, 4)
    assert_holds(read(melted(wide=wide), sheet), wide)


def test_several_quantities_are_told_apart_by_name_or_by_the_user():
    long = melted(value="first").assign(second=lambda rows: rows["first"] + 1)
    with pytest.raises(InputError, match=r"long table.*'first', 'second'.*--long \"sample,gene,first\""):
        read(long, SHEET)
    assert_holds(read(long, SHEET, long="sample,gene,second"), WIDE + 1)
    assert_holds(read(long, SHEET, long=["sample", "gene", "first"]), WIDE)
    study = read(long.rename(columns={"first": "LOD", "second": "NPX"}), SHEET)
    assert_holds(study, WIDE + 1)
    assert "not in 'LOD'" in said(study)
    with pytest.raises(InputError, match="No sample of"):
        read(long, SHEET, long="none")
    with pytest.raises(InputError, match="SAMPLE,GENE,VALUE"):
        read(long, SHEET, long="first")


def test_repeated_rows_must_agree():
    long = pd.concat([melted().assign(peptide="AAK"), melted().assign(peptide="CCR")], ignore_index=True)
    assert_holds(read(long, SHEET), WIDE)
    long.loc[long["peptide"] == "CCR", "value"] += 1
    with pytest.raises(InputError, match=r"'n00' has several values of 'value' for 'G0X'.*differ in 'peptide'"):
        read(long, SHEET)


def test_an_assay_on_two_panels_and_olinks_controls():
    long = melted("SampleID", "OlinkID", "NPX")
    long["Assay"] = long["OlinkID"].replace("G1X", "G0X")
    long["AssayType"] = np.where(long["OlinkID"] == "G2X", "ext_ctrl", "assay")
    assert_holds(read(long, SHEET), WIDE.drop("G2X"))


def test_a_donors_two_classes_are_two_samples():
    long = melted().merge(SHEET.assign(donor=[*"abcd"] * 2)).drop(columns="sample")
    study = read(long, pair="donor")
    assert study.expression.shape == (30, 8) and study.expression.loc["G3X", "b_sick"] == WIDE.loc["G3X", "n05"]


def test_absent_rows_are_missing_and_cycles_are_refused():
    study = read(melted().drop([3, 40]).reset_index(drop=True), SHEET)
    assert study.expression.isna().sum().sum() == 2 and "2 values without a row" in said(study)
    with pytest.raises(InputError, match="PCR cycles"):
        read(melted("Sample Name", "Target Name", "CT"), SHEET)


def test_samples_in_rows_of_a_crossed_design_are_not_long():
    rows = WIDE.T.reset_index(drop=True).assign(patient=[*"abcd"] * 2, group=SHEET["group"])
    assert read(rows, pair="patient").expression.shape == (30, 8)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_classifier_trains_on_and_predicts_long_tables():
    wide, sheet = invented(30, 12)
    classifier = crossde.discriminant.classify(melted(wide=wide).merge(sheet), "group", folds=3).classifier
    pd.testing.assert_frame_equal(classifier.predict(melted("tube", "what", wide=wide)), classifier.predict(wide))


@pytest.mark.filterwarnings("ignore:Feather V1")
@pytest.mark.parametrize("version", [1, 2])
def test_feather_is_read_as_parquet_is(tmp_path, version):
    path = tmp_path / "north.feather"
    WIDE.rename_axis("gene").reset_index().to_feather(path, version=version)
    SHEET.to_feather(tmp_path / "north.samples.feather")
    assert_holds(read(tmp_path), WIDE)
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(InputError, match="damaged Feather"):
        read(tmp_path)


def test_rows_of_headings_are_named(tmp_path):
    lines = WIDE.rename_axis("gene").to_csv().splitlines()
    (tmp_path / "x.csv").write_text("\n".join([lines[0], "kit," + ",".join("abababab"), *lines[1:]]))
    with pytest.raises(InputError, match="2 rows of headings, which begin with 'gene', 'kit'"):
        read(tmp_path / "x.csv", SHEET)
