"""Donors, rare classes and other laboratories, for a classifier of one study."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from crossde import InputError
from crossde.discriminant import CatSelector, classify
from crossde.discriminant.cross_validation import held_out_sets
from tests.helpers import SHARED, command, needs_shared
from tests.interface.discriminant.helpers import assert_no_worse_than_guessing, classes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def repeated_noise(seed):
    """Three runs of each of twenty donors, in which no gene has to do with the class."""
    X, y = classes((10, 10), informative=0, seed=seed)
    runs = X.loc[X.index.repeat(3)] + np.random.default_rng(seed).normal(0, 0.2, (60, X.shape[1]))
    sheet = pd.DataFrame({"kind": y[runs.index].to_numpy(), "donor": runs.index}, [f"run{at:02}" for at in range(60)])
    return runs.set_axis(sheet.index).T, sheet


@pytest.mark.parametrize("option", ["unit", "pair"])
def test_a_donors_runs_stay_in_one_fold(option):
    errors = []
    for seed in range(4):
        values, sheet = repeated_noise(seed)
        result = classify(values, "kind", samples=sheet, select="none", folds=5, **{option: "donor"})
        assert result.predictions.groupby("donor")["fold"].nunique().eq(1).all()
        errors.append(result.error)
    assert np.mean(errors) > 0.5 - 3 * np.sqrt(0.25 / 80)


def test_a_donor_column_that_is_not_used_is_named():
    values, sheet = repeated_noise(0)
    result = classify(values, "kind", samples=sheet, select="none", folds=5)
    assert result.error < 0.1 and "Add --unit donor" in " ".join(result.notices)
    assert not classify(values, "kind", samples=sheet, select="none", folds=2, unit="none").notices
    with pytest.raises(InputError, match="patient"):
        classify(values, "kind", samples=sheet, unit="patient")


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 8)), min_size=4, max_size=40), st.integers(2, 10))
def test_folds_split_no_donor_repeat_no_sample_and_leave_every_class_in_training(samples, folds):
    labels, donors = np.transpose(samples)
    codes = np.unique(labels, return_inverse=True)[1]
    held = list(held_out_sets(codes, folds, np.random.default_rng(0), pd.Series(donors)))
    assert np.sum(held, axis=0).max(initial=0) <= 1
    for fold in held:
        assert not set(donors[fold]) & set(donors[~fold])
        assert set(codes[~fold]) == set(codes)


@pytest.mark.parametrize("method", ["shrinkage", "fisher", pytest.param("sparse", marks=pytest.mark.slow)])
def test_calibration_keeps_the_share_of_a_rare_class(method):
    noise = (classes((9, 51), informative=0, seed=seed) for seed in range(6))
    results = [classify(X.assign(kind=y), "kind", method=method, folds=3) for X, y in noise]
    assert np.mean([result.probabilities["a"].mean() for result in results]) == pytest.approx(0.15, abs=0.02)
    assert_no_worse_than_guessing(results)


def test_a_few_plain_genes_are_kept_though_the_fitted_null_swallows_them():
    generator, y = np.random.default_rng(0), np.repeat(["a", "b"], 15)
    x = generator.standard_normal((30, 1000))
    x -= pd.DataFrame(x).groupby(y).transform("mean").to_numpy()
    t = np.append(np.full(5, 12), generator.uniform(-2, 2, 995))  # a flat top, as a small batch effect leaves
    x = x / x.std(axis=0, ddof=2) + np.outer(y == "b", t * np.sqrt(2 / 15))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        kept = CatSelector().fit(x, y).get_support(indices=True)
    assert set(range(5)) <= set(kept) and not any("no signal" in str(one.message) for one in caught)


@needs_shared
@pytest.mark.parametrize(
    ("case", "flags", "said", "unsaid"),
    [
        ("replicates", ["--select", "none", "--unit", "donor"], "NOT clearly better", "does better"),
        ("sees-no-signal", ["--folds", 3], "uses 5 of", "no signal"),
    ],
)
def test_the_published_cases(case, flags, said, unsaid, tmp_path):
    path = SHARED / "cases-published" / f"classify-{case}" / "train.csv"
    output = command("classify", path, "--label", "group", "--out", tmp_path, *flags).stdout
    assert said in output and unsaid not in output


@pytest.fixture(scope="module")
def halves():
    X, y = classes((60, 60), informative=30, shift=1.5)
    return classify(X[::2].assign(kind=y), "kind", select=30, folds=2).classifier, X[1::2], y[1::2]


def test_another_laboratorys_samples_are_adapted_and_their_probabilities_disowned(halves):
    classifier, X, y = halves
    foreign = 0.5 * X + np.random.default_rng(0).normal(0, 2, X.shape[1])
    with pytest.warns(UserWarning, match="judged against the others.*probabilities do not hold"):
        assert (classifier.predict(foreign)["predicted"] == y).mean() > 0.9
    few = foreign.drop(y.index[y == "a"][6:])
    assert (classifier.predict(few)["predicted"] == y[few.index]).mean() > 0.9
    with pytest.warns(UserWarning, match="Their probabilities do not hold"):
        classifier.predict(foreign[:1])


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_same_laboratorys_samples_are_left_alone_in_any_mix(halves):
    classifier, X, y = halves
    whole = classifier.predict(X)
    for part in (X[y == "a"], X[y == "b"], X[25:35], *(X[at : at + 1] for at in range(0, 60, 6))):
        pd.testing.assert_frame_equal(classifier.predict(part), whole.loc[part.index], check_names=False)
