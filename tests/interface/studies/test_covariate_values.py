import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import crossde
from crossde.errors import InputError
from crossde.readers.options import ReadOptions
from crossde.studies.design.covariate_values import Covariate
from crossde.studies.design.terms import design_of

AGES = [41, 47, 52, 55, 58, 60, 63, 66, 70, 74, 43, 47, 50, 54, 58, 61, 64, 68, 71, 77]
SAMPLES = [f"n{number:02}" for number in range(20)]


def study_with(cells, name="age", **options):
    values = pd.DataFrame(np.random.default_rng(0).normal(8, 1, (30, 20)), [f"g{n}" for n in range(30)], SAMPLES)
    sheet = pd.DataFrame({"sample": SAMPLES, "group": ["healthy"] * 10 + ["sick"] * 10, name: list(map(str, cells))})
    return crossde.read_studies(values, "group", "sick", samples=sheet, covariates=name, **options)[0]


def read(cells, name="x", kind=None, **options):
    covariate = Covariate(name, kind, "north.csv", ReadOptions(**options), [])
    known = covariate.known(pd.Series(list(map(str, cells)), dtype=object))
    return covariate.typed(known[known != ""]).tolist(), covariate.notices


def test_ages_with_a_unit_are_a_number():
    study = study_with([f"{age} years" for age in AGES])
    assert study.covariates["age"].tolist() == AGES
    assert design_of(study.is_case, study.covariates, None).degrees == 17
    assert "as a number in 'years'" in " ".join(study.notices)


def test_a_code_for_a_missing_age_leaves_its_sample_out():
    study = study_with([-999, *AGES[1:]])
    assert study.covariates["age"].tolist() == AGES[1:]
    assert "Took -999 in 'age' as a code for missing" in " ".join(study.notices)
    kept = study_with([-999, *AGES[1:]], missing="none")
    assert kept.covariates["age"].iloc[0] == -999
    assert "far from all other values" in " ".join(kept.notices)


@pytest.mark.parametrize("name", ["platelets", "lipids", "uric_acid", "parasites", "patient_age", "DonorAge"])
def test_a_word_in_the_name_makes_no_levels(name):
    assert study_with(AGES, name).covariates[name].tolist() == AGES
    assert read(AGES, name)[1][0].since == 3


@pytest.mark.parametrize("name", ["batch", "Plate ID", "seqbatch", "runDate", "chip_no", "site2"])
def test_the_repeated_numbers_of_a_batch_stay_levels(name):
    assert read([101, 205, 999] * 3, name)[0] == ["101", "205", "999"] * 3
    assert read([101, 205, 307], name)[0] == [101, 205, 307]


@pytest.mark.parametrize(
    ("cells", "expected", "notice"),
    [
        (["41y", "47 yrs", "age: 52", "55-year-old", "58 Years"], [41, 47, 52, 55, 58], "in 'years'"),
        (["6 months", "2 years", "3 years", "18 mo", "5 y"], [0.5, 2, 3, 1.5, 5], "converted from 'months'"),
        (["21.5 kg/m2", "30 kg/m2", "25 kg/m²"], [21.5, 30, 25], "in 'kg/m2'"),
        (["210 x10^9/L", "150 x10^9/L", "330 x10^9/L"], [210, 150, 330], "in 'x10^9/l'"),
        (["35%", "80 %", "62,5%"], [35, 80, 62.5], "in '%'"),
        (["41", ">89", "90+", "≤ 18"], [41, 89, 90, 18], "3 bounds"),
        (["250,000", "310,500", "198,000"], [250000, 310500, 198000], "thousands separators"),
        (["1,234", "987", "2,000"], [1234, 987, 2000], "thousands separators"),
        (["1 234", "987", "2'000"], [1234, 987, 2000], "thousands separators"),
        (["1.234,5", "987", "2.000"], [1234.5, 987, 2000], "thousands separators"),
        (["1.234", "987", "2.500"], [1.234, 987, 2.5], "--decimal comma changes that"),
        (["7,125", "8", "9,250"], [7.125, 8, 9.25], "decimal comma"),
        (["41", "?", "52", "-", "60", "none"], [41, 52, 60], "as missing"),
        (["41", "999", "52", "-9", "60"], [41, 52, 60], "Took 999"),
        (["41", "-1", "52", "47", "60", "33"], [41, 52, 47, 60, 33], "Took -1"),
        (["81", "99", "82", "88", "85"], [81, 99, 82, 88, 85], "as a number"),
        (["-1", "0", "7", "14", "28"], [-1, 0, 7, 14, 28], "as a number"),
        (["0 h", "6 h", "24 h"] * 2, ["0 h", "6 h", "24 h"] * 2, "x:number"),
        (["20-29", "30-39", "40-49", "50-59", "60-69"], ["20-29", "30-39", "40-49", "50-59", "60-69"], "alone"),
    ],
)
def test_numbers_are_read_as_people_write_them(cells, expected, notice):
    found, notices = read(cells)
    assert found == expected
    assert notice in " ".join(notices)


def test_the_user_can_say_what_is_meant():
    assert read(["0 h", "12 h", "1 day"] * 2, kind="number")[0] == [0, 12, 24] * 2
    assert read(["1 y", "2 y", "-999"], kind="levels")[0] == ["1 y", "2 y", "-999"]
    assert read(["1,234", "987", "2,500"], decimal=",")[0] == [1.234, 987, 2.5]
    assert read(["1.234", "987", "2.500"], decimal=",")[0] == [1234, 987, 2500]
    assert read([0, 41, 52, 77, 60], missing=(0.0, 77.0))[0] == [0, 41, 52, 60]


@pytest.mark.parametrize("levels", [["1a", "2b", "3a"], ["none", "10", "20"], ["f", "m", "?"]])
def test_stages_and_doses_stay_levels(levels):
    assert read(levels * 3) == (levels * 3, [])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["5 mg", "2 g", "7 mg"], "different units"),
        (["6 months", "41", "52", "33"], "different units"),
        ([*AGES[:6], "unknown"], "'unknown' for the samples '6', which is no number"),
    ],
)
def test_what_cannot_be_settled_is_refused(cells, message):
    with pytest.raises(InputError, match=f"north.csv: the covariate 'x' .*{message}.*x:levels"):
        read(cells)


def test_levels_that_determine_the_class_are_offered_as_a_number():
    with pytest.raises(InputError, match=r"taken as 4 levels.*--covariate dose:number"):
        study_with(np.repeat([1, 2, 3, 4], 5), "dose")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    numbers=st.lists(st.integers(100, 400), min_size=5, max_size=12, unique=True),
    form=st.sampled_from(["{}", " {} ", "{} years", "{}mg/dl", "count: {}", "{},0", "{}.00 %"]),
    gap=st.sampled_from(["", "NA", "-999", "9999", "?", "#N/A"]),
    name=st.sampled_from(["age", "platelets", "lipid", "run"]),
)
def test_the_spelling_of_a_measurement_changes_no_number(numbers, form, gap, name):
    gaps = [] if name == "run" else [gap]
    assert read([*map(form.format, numbers), *gaps], name, "number")[0] == numbers


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.text("0123456789.,-+<e yd%", max_size=5), min_size=1, max_size=8))
def test_any_text_is_levels_or_finite_numbers_or_refused_by_name(cells):
    try:
        found = read(cells)[0]
    except InputError as error:
        found = [str(error)]
        assert "the covariate 'x'" in found[0]
    assert all(isinstance(one, str) for one in found) or np.isfinite(found).all()
