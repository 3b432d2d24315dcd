import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from sklearn.metrics import roc_auc_score

from crossde.models.frequentist.discriminant.signature import auc, auc_interval, wilson_interval


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=20), st.lists(st.integers(0, 5), min_size=1, max_size=20))
def test_the_area_is_scikit_learns_with_ties_and_lies_in_its_interval(cases, controls):
    scores, is_case = np.array(cases + controls, float), np.arange(len(cases + controls)) < len(cases)
    area = auc(scores, is_case)
    assert area == pytest.approx(roc_auc_score(is_case, scores))
    lower, upper = auc_interval(area, len(cases), len(controls))
    assert lower <= area <= upper and lower < upper


@pytest.mark.parametrize("separation", [0, 1, 2.5])
def test_the_interval_covers_the_true_area(separation):
    generator, is_case, true = np.random.default_rng(0), np.arange(30) < 10, special.ndtr(separation / np.sqrt(2))
    ends = np.array([auc_interval(auc(generator.normal(separation * is_case), is_case), 10, 20) for _ in range(500)])
    assert np.mean((ends[:, 0] <= true) & (true <= ends[:, 1])) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 500)


@pytest.mark.parametrize("wrong", [0, 3, 20])
def test_wilsons_interval_is_scipys(wrong):
    expected = stats.binomtest(wrong, 20).proportion_ci(method="wilson")
    assert wilson_interval(wrong / 20, 20) == pytest.approx(tuple(expected), abs=1e-6)
