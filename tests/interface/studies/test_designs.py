"""Counts, covariates and pairs, from the sheet to the statistics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import crossde
from benchmarks import limma_peer
from crossde import InputError, classical
from crossde.studies.alignment import align, relabelled
from tests.helpers import SHARED, command, counts_in_pairs, has_r_package, needs_shared, small_studies

TABLES, SHEET, CHANGE = counts_in_pairs()


def read(sheet=SHEET, tables=TABLES, **options):
    return crossde.read_studies(tables, "tissue", "tumour", samples=sheet, **options)


def notices(study):
    return " ".join(study.notices)


def with_cells(column, rows, value):
    sheet = SHEET.astype(object)
    sheet.loc[sheet.index[rows], column] = value
    return sheet


def test_counts_get_tmm_and_log_cpm_keeps_its_meaning():
    default, plain = read()[0], read(transform="log-cpm")[0]
    counts = TABLES["study1"]
    pd.testing.assert_frame_equal(plain.expression, np.log2((counts + 0.5) / (counts.sum() + 1) * 1e6))
    pd.testing.assert_frame_equal(default.expression, np.log2((counts + 0.5) / (default.library_sizes + 1) * 1e6))
    assert plain.library_sizes is None and "TMM" in notices(default)


def test_estimated_counts_are_counts_and_rounded_intensities_are_not():
    generator, counts = np.random.default_rng(0), TABLES["study1"] // 20
    estimated = counts + (generator.random(counts.shape) < 0.7) * generator.random(counts.shape).round(3)
    assert "estimated counts" in notices(read(tables=estimated)[0])
    assert "intensities" in notices(read(tables=(counts + generator.random(counts.shape)).round(1))[0])


def test_pairs_give_the_paired_t_test():
    studies = read(pair="donor", transform="log-cpm")
    values, is_case = studies[0].expression, studies[0].is_case
    expected = stats.ttest_rel(values.loc[:, is_case], values.loc[:, ~is_case], axis=1).statistic
    np.testing.assert_allclose(classical.single_study_statistics(studies)["study1"], expected)
    paired, unpaired = (classical.stouffer(one)["z"][CHANGE != 0].abs().mean() for one in (studies, read()))
    assert paired > unpaired + 1
    with pytest.raises(InputError, match="plain classes"):
        classical.single_study_statistics(studies, "welch")


def test_linear_models_take_one_study_and_fit_points_to_them():
    study = read(pair="donor")[0]
    table = classical.linear_models([study])
    assert list(table) == ["gene", "study", "estimate", "se", "t", "df", "p"]
    assert np.abs((table["estimate"] - CHANGE.to_numpy()) / table["se"]).mean() < 1.2
    with pytest.raises(InputError, match="linear_models"):
        crossde.fit([study])


@pytest.mark.parametrize(
    "covariates", [["age", "study2=batch", "study3=-age"], {"study1": "age", "study2": ["age", "batch"]}]
)
def test_covariates_can_differ_by_study(covariates):
    found = [None if study.covariates is None else list(study.covariates) for study in read(covariates=covariates)]
    assert found == [["age"], ["age", "batch"], None]


def test_whole_numbers_say_how_they_were_taken():
    study = read(covariates=["batch", "age"])[0]
    assert "'batch' as 3 levels; --covariate batch:number" in notices(study)
    assert "'age' as a number; --covariate age:levels" in notices(study)
    assert crossde.check(read(covariates="batch:number")).studies["design"][0] == "batch (a number)"


def test_a_covariate_that_is_missing_lacking_or_constant():
    first = read(with_cells("age", [0], "NA"), covariates="age")[0]
    assert len(first.is_case) == 11 and "'age' is missing: 'study1_00'" in notices(first)
    for value, words in (("", "this study lacks"), (50, "is constant here")):
        first, second, _ = read(with_cells("age", slice(12), value), covariates="age")
        assert first.covariates is None and second.covariates is not None and words in notices(first)


@pytest.mark.parametrize(
    ("sheet", "options", "message"),
    [
        (SHEET.assign(lab=SHEET["tissue"]), {"covariates": ["age", "lab"]}, "'lab' determines the class.*study1=-lab"),
        (SHEET.assign(donor=SHEET["tissue"]), {"pair": "donor"}, "no pair in 'donor' has both classes"),
        (SHEET, {"covariates": "agee"}, "no column 'agee'.*'age'"),
        (SHEET, {"covariates": "study9=age"}, "the studies are 'study1'"),
        (SHEET, {"pair": ["donor", "batch"]}, "several values"),
        (with_cells("age", [0], "old"), {"covariates": "age:number"}, "'old' for the samples 'study1_00'"),
        (
            SHEET.assign(**{name: np.random.default_rng(ord(name)).normal(size=36) for name in "abcde"}),
            {"covariates": list("abcde"), "pair": "donor"},
            "12 samples leave 0 residual degrees of freedom",
        ),
    ],
)
def test_a_design_that_cannot_work_is_refused(sheet, options, message):
    with pytest.raises(InputError, match=message):
        read(sheet, **options)


def test_odd_pairs_work_and_are_named():
    sheet = with_cells("donor", [0], "NA")
    sheet.loc["study1_01", "donor"] = "d1"  # three samples of one donor
    sheet.loc["study1_05", "tissue"] = "normal"  # a pair in one class
    study = read(sheet, pair="donor")[0]
    assert len(study.is_case) == 10
    assert "without a partner in 'donor': 'study1_00', 'study1_04+study1_05'" in notices(study)
    unmerged = read(sheet, pair="donor", unit="none")[0]
    assert "'study1_04', 'study1_05' share their 'donor' only with their own class" in notices(unmerged)
    assert classical.linear_models([study])["t"].notna().all()


def test_columns_that_look_like_a_design_are_suggested():
    assert "add --pair donor" in notices(read()[0]) and "--covariate" not in notices(read()[0])
    assert "--pair" not in notices(read(pair="donor")[0])
    leaning = SHEET.assign(batch=np.tile([1, 2] * 5 + [2, 1], 3))
    assert "add --covariate batch" in notices(read(leaning)[0])


def test_a_design_column_is_no_gene_where_samples_lie_in_rows():
    table = TABLES["study1"].T.join(SHEET[["tissue", "age"]])
    study = crossde.read_studies(table, "tissue", "tumour", covariates="age")[0]
    assert list(study.expression.index) == list(CHANGE.index) and list(study.covariates) == ["age"]


def test_a_study_made_in_python_checks_its_design():
    study = small_studies()[0]
    ages = pd.DataFrame({"age": np.arange(10.0) ** 2}, study.is_case.index)
    for changes, message in (
        ({"covariates": ages[1:]}, "lacks the samples"),
        ({"covariates": ages.where(ages > 0)}, "'age' is missing"),
        ({"pair": list(range(10))}, "must be a pandas Series"),
        ({"library_sizes": ages["age"]}, "positive"),
    ):
        with pytest.raises(InputError, match=message):
            replace(study, **changes)


@settings(max_examples=5)
@given(st.integers(0, 1000))
def test_the_order_of_rows_and_columns_changes_nothing(seed):
    def statistics(studies):
        return align(studies, crossde.Settings(hidden_factors=1)).statistics

    studies = read(pair="donor", covariates="age")
    mixed = [
        replace(
            study,
            expression=study.expression.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed),
        )
        for study in studies
    ]
    for found, expected in zip(statistics(mixed), statistics(studies), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_shuffles_keep_pairs_and_covariates():
    aligned = align(read(pair="donor", covariates="age"), crossde.Settings())
    shuffled, study = (
        relabelled(aligned, crossde.Settings(), np.random.default_rng(0)).named["study1"],
        aligned.named["study1"],
    )
    assert (shuffled.is_case.groupby(study.pair).sum() == 1).all() and (shuffled.is_case != study.is_case).any()
    pd.testing.assert_frame_equal(shuffled.covariates, study.covariates)


def test_hidden_factors_are_reported_and_warned_of():
    studies, generator = small_studies(changed=0.0, samples=20), np.random.default_rng(0)
    batch = np.outer(
        generator.normal(0, 2, len(studies[0].expression)), 3 * studies[0].is_case + generator.normal(size=20)
    )
    studies[0] = replace(studies[0], expression=studies[0].expression + batch)
    audit = crossde.check(studies, hidden_factors=1)
    assert [warning[:17] for warning in audit.warnings if "hidden factors" in warning] == ["In study 'study1'"]
    assert "the most that its 18 residual" in " ".join(crossde.check(studies, hidden_factors=9).notices)
    with pytest.raises(InputError, match="whole number or 'auto'"):
        crossde.check(studies, hidden_factors="some")


def test_the_command_takes_a_design(tmp_path):
    for name, table in TABLES.items():
        table.to_csv(tmp_path / f"{name}.csv")
    SHEET.to_csv(tmp_path / "sheet.csv")
    flags = "--label tissue --case tumour --pair donor --pair study2=-donor --covariate study2=batch --hidden-factors 1"
    result = command("check", tmp_path, "--samples", tmp_path / "sheet.csv", *flags.split())
    assert "pairs by donor: study1, study3" in result.output and "batch (3 levels): study2" in result.output
    assert "Hidden factors of study1: 1" in result.output


@needs_shared
@pytest.mark.parametrize("name", ["airway", "pasilla", "sex_batch", pytest.param("colorectal", marks=pytest.mark.slow)])
def test_real_studies_agree_with_edger_and_limma(name):
    if not has_r_package("edgeR"):
        pytest.skip("R has no edgeR")
    for study, peer in limma_peer.beside_limma(SHARED / "data", name):
        gaps = limma_peer.gaps(study, peer)
        assert gaps["genes in one only"] == 0 and gaps["r of t"] >= 0.999 and gaps.get("TMM", 0) < 1e-6
