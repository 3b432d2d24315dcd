"""Which columns of the sheet of studies go with the studies' agreement."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde.models.frequentist.genes.likeness import likeness_test, share_explained
from tests.helpers import SHARED, needs_shared


def agreement(generator, *groupings):
    """Correlations of studies of unequal strength that share a signal, and another within each group."""
    size = len(groupings[0])
    shared = generator.normal(size=200) + sum(generator.normal(size=(size, 200))[groups] for groups in groupings)
    return np.corrcoef(shared * generator.uniform(0.2, 1, (size, 1)) + generator.normal(size=(size, 200)))


@pytest.fixture(scope="module")
def two_kinds():
    kinds = [crossde.simulate_studies(genes=150, studies=6, samples=12, changed=0.5, seed=seed)[0] for seed in (1, 2)]
    studies = [replace(study, name=f"s{number}") for number, study in enumerate(itertools.chain(*kinds))]
    columns = {
        "study": [study.name for study in studies],
        "tissue": np.repeat(["liver", "brain"], 6),
        "year": [2001, 2002, 2003, 2004, 2005, 2006, 2015, 2016, 2017, 2018, 2019, 2020],
        "sex": ["F", "M"] * 5 + ["F", None],
        "odd": ["yes"] + ["no"] * 11,
        "species": "mouse",
        "title": list("abcdefghijkl"),
        "PMID": range(100, 112),
        "series": np.repeat(["GSE1", "GSE2"], 6),
        "samples": range(12),
    }
    return studies, pd.DataFrame(columns)


def test_the_audit_names_the_column_that_parts_the_studies_and_its_double(two_kinds):
    studies, sheet = two_kinds
    audit = crossde.check(studies, study_sheet=sheet)
    found = audit.descriptors.set_index("column")
    assert found["goes_with_agreement"].to_dict() == {"tissue": True, "year": True, "sex": False, "odd": False}
    assert found["confounded_with"].to_dict() == {"tissue": ["year"], "year": ["tissue"], "sex": [], "odd": []}
    assert found.loc["tissue", "between"] == pytest.approx(audit.agreement.iloc[:6, 6:].mean(axis=None))
    for part in ("--by tissue", "cannot be told apart", "too few to tell whether their agreement goes with 'odd'"):
        assert part in repr(audit) and part in " ".join(audit.all_clear)
    pd.testing.assert_frame_equal(crossde.check(studies[::-1], study_sheet=sheet).descriptors, audit.descriptors)
    assert crossde.check(studies).descriptors is None


def test_a_column_that_only_repeats_the_clusters_is_listed_like_the_others(two_kinds):
    studies, sheet = two_kinds
    sheet = sheet[["study", "tissue", "sex"]].assign(lab=np.repeat(list("abcdef"), 2))
    found = crossde.check(studies, study_sheet=sheet, cluster="lab").descriptors
    assert found["within"].isna().any() and sorted(found["column"]) == ["lab", "sex", "tissue"]


def test_p_is_the_share_of_the_possible_groupings():
    groups = np.repeat([0, 1], 4)
    test = likeness_test(agreement(np.random.default_rng(0), groups), 1.0 * groups, False, np.arange(8), 9999)
    exact = 2 / 70
    assert test.p == test.least_p == pytest.approx(exact, abs=3 * np.sqrt(exact / 9999))


@pytest.mark.parametrize("is_number", [False, True])
@pytest.mark.parametrize("varies_within", [False, True])
def test_a_descriptor_of_clusters_is_named_no_more_often_than_chance(is_number, varies_within):
    generator, runs = np.random.default_rng(1), 200
    clusters = np.repeat(np.arange(12), [1, 2, 3] * 4)
    p = np.empty((runs, 2))
    for run in range(runs):
        values = 1.0 * generator.permutation(np.arange(12) % 3)[clusters]
        values += varies_within * generator.integers(0, 2, len(clusters))
        found = agreement(generator, clusters)
        p[run] = [likeness_test(found, values, is_number, units, 99).p for units in (clusters, np.arange(len(found)))]
    allowing, ignoring = (p <= 0.05).mean(axis=0)
    assert allowing <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / runs) < ignoring


def test_the_share_explained_is_the_adjusted_r_squared():
    x, y = np.random.default_rng(0).normal(size=(2, 9)).cumsum(axis=0)
    assert share_explained(y, True, x, True) == pytest.approx(1 - (1 - np.corrcoef(x, y)[0, 1] ** 2) * 8 / 7)
    fine, coarse = np.arange(12) % 4, np.arange(12) % 2
    assert share_explained(coarse, False, fine, False) == pytest.approx(1)
    assert share_explained(fine, False, coarse, False) == pytest.approx(1 - 2 / 3 * 11 / 10)


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "classes", "column"), [("ageing", ("group", "case"), "tissue"), ("exercise", (), "hours")]
)
def test_real_studies_agree_by_what_biology_expects(name, classes, column):
    data = SHARED / "data"
    studies = crossde.read_studies(data / name, *classes, study_sheet=data / "study_sheets" / f"{name}.csv")
    first = crossde.check(studies).descriptors.iloc[0]
    assert first["column"] == column and first["goes_with_agreement"]
