from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from crossde import InputError, fdr
from crossde.fdr.adjusting import METHODS
from crossde.models.frequentist.arrays import ascending
from tests.helpers import needs_shared, public_values, reference, two_groups

IN_STATSMODELS = {"bonferroni": "b", "sidak": "s", "holm": "h", "hochberg": "sh", "bh": "fdr_bh", "by": "fdr_by"}
P_VALUES = st.lists(st.floats(0, 1) | st.sampled_from([0.0, -0.0, 0.02, 1.0]), min_size=1, max_size=40)


@needs_shared
def test_agreement_with_r():
    p, expected = public_values("pvalues"), reference("adjust_pvalues")
    for method in ("bonferroni", "holm", "hochberg", "BH", "BY"):
        np.testing.assert_allclose(fdr.adjust(p, method), expected[method], rtol=0, atol=1e-10)
    np.testing.assert_allclose(fdr.adjust(p, "storey"), expected["qvalue"], rtol=0, atol=1e-3)
    assert fdr.null_share(p, "bootstrap") == pytest.approx(expected["pi0_bootstrap"])
    assert fdr.null_share(p, lambda_=0.5) == pytest.approx(expected["pi0_lambda_0.5"])
    np.testing.assert_allclose(fdr.higher_criticism(p), reference("fdrtool")["hc_score"], atol=1e-8)
    assert fdr.higher_criticism_threshold(p) == pytest.approx(reference("fdrtool")["hc_threshold"])


@pytest.mark.filterwarnings("ignore")
@given(P_VALUES, st.sampled_from(list(IN_STATSMODELS)))
def test_agreement_with_statsmodels(p, method):
    with mock.patch("gc.collect"):  # which statsmodels calls, and is slow
        expected = multipletests(p, method=IN_STATSMODELS[method])[1]
    np.testing.assert_allclose(fdr.adjust(p, method), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore")
@given(P_VALUES, st.sampled_from(METHODS))
def test_results_keep_the_order_of_the_p_values_and_leave_the_input_alone(p, method):
    p = np.array(p)
    before, adjusted = p.copy(), fdr.adjust(p, method)
    np.testing.assert_array_equal(p, before)
    assert np.all((adjusted >= 0) & (adjusted <= 1))
    assert np.all((adjusted[:, None] <= adjusted) | (p[:, None] > p))


@given(st.lists(st.tuples(st.sampled_from([0.0, 1e-9, 0.25, 0.3]), st.integers(0, 300)), min_size=1, max_size=200))
def test_sort_is_exact_for_values_that_differ_only_in_their_last_bits(parts):
    p = np.array([np.array(base).view(np.int64) + steps for base, steps in parts]).view(float)
    order, ordered = ascending(p)
    np.testing.assert_array_equal(ordered, np.sort(p))
    np.testing.assert_array_equal(p[order], ordered)
    assert sorted(order) == list(range(len(p)))


def test_missing_tiny_and_tied_p_values():
    p = pd.Series([0.001, 0.01, 0.04, None, 0.5], dtype="Float64")
    np.testing.assert_allclose(fdr.adjust(p), [0.004, 0.02, 0.16 / 3, np.nan, 0.5])
    np.testing.assert_allclose(fdr.adjust(p, n_tests=8), [0.008, 0.04, 0.32 / 3, np.nan, 1])
    np.testing.assert_allclose(fdr.adjust([1e-30, 1e-18, 0.2], "sidak"), [3e-30, 3e-18, 0.488])
    np.testing.assert_allclose(fdr.adjust([[0.02, 0.9], [0.02, 0.02]]), [[0.08 / 3, 0.9], [0.08 / 3, 0.08 / 3]])


def test_adaptive_bh_uses_the_first_fall_in_the_slopes():
    # The slopes rise to 0.994/5 at the sixth p-value and fall to 0.7/4, so there are ⌊1/0.175⌋ + 1 = 6 nulls.
    p = [0.001, 0.002, 0.003, 0.004, 0.005, 0.006, 0.3, 0.5, 0.7, 0.9]
    np.testing.assert_allclose(fdr.adjust(p, "adaptive-bh"), 0.6 * fdr.adjust(p))


def test_storey_recovers_the_share_of_nulls_each_way():
    p = fdr.z_to_p(two_groups(50_000, share=0.3, effect=4)[0])
    for options in ({}, {"pi0": "bootstrap"}, {"lambda_": 0.5}, {"pi0": 0.7}):
        share = fdr.adjust(p, "storey", **options) / fdr.adjust(p)
        np.testing.assert_allclose(share, 0.7, atol=4 * np.sqrt(0.7 / (0.05 * len(p))))  # the error at λ = 0.95


@pytest.mark.parametrize("largest", [0.8, 0.001])
def test_a_filtered_list_gets_a_notice_and_a_null_share_of_one(largest):
    p = np.linspace(largest / 500, largest, 500)
    for share in (
        lambda: fdr.null_share(p),
        lambda: fdr.grenander_fdr(p, "pvalue").eta0,
        lambda: fdr.adjust(p, "storey")[-1] / largest,
        lambda: fdr.adjust(p, "adaptive-bh")[-1] / largest,
    ):
        with pytest.warns(UserWarning, match="looks filtered") as caught:
            assert share() == pytest.approx(1)
        assert caught[0].filename == __file__


def test_coarse_p_values_work_with_a_warning():
    p = np.random.default_rng(0).integers(1, 22, 300) / 21
    for method in (lambda: fdr.adjust(p, "storey"), lambda: fdr.grenander_fdr(p, "pvalue").lfdr):
        with pytest.warns(UserWarning, match="coarse"):
            assert 0.2 < method().min() <= 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p": []}, "empty"),
        ({"p": [np.nan]}, "all missing"),
        ({"p": [0.1, np.nan, 1.2]}, "row 3 .index 2. is 1.2"),
        ({"p": ["low"]}, "must be numbers"),
        ({"p": [0.1], "method": "fdr"}, "one of bonferroni"),
        ({"p": [0.1, 0.2], "n_tests": 1}, "at least the 2"),
        ({"p": [0.1], "pi0": 0.5}, "only to method='storey'"),
        ({"p": [0.1], "method": "storey", "pi0": 0}, "above 0"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fdr.adjust(**arguments)


def test_higher_criticism_gives_ties_their_highest_rank():
    scores = fdr.higher_criticism([0.1, 0.9, 0.1, 0.4])
    assert scores == pytest.approx([0.4 / 0.25, 0.1 / 0.046875**0.5, 0.4 / 0.25, 0.35 / 0.046875**0.5])
    assert fdr.higher_criticism_threshold([0.1, 0.9, 0.1, 0.4], top=0.5) == 0.1


def test_conversions_stay_finite_far_in_the_tails():
    assert fdr.p_to_z([1e-20, 1e-300, 1, 0], sign=[1, -1, 1, 1]) == pytest.approx([9.336, -37.066, 0, np.inf], abs=1e-3)
    assert fdr.z_to_p(fdr.t_to_z(60, 100)) == pytest.approx(fdr.t_to_p(60, 100), rel=1e-9, abs=0)
    assert -200 < fdr.t_to_z(-1e6, 1000) < -100
    with pytest.raises(InputError, match="degrees of freedom"):
        fdr.t_to_z(1, 0)


@given(st.floats(-30, 30), st.floats(4, 1e4))
def test_conversions_invert_each_other(z, df):
    assert fdr.p_to_z(fdr.z_to_p(z), sign=z) == pytest.approx(z, abs=1e-9)
    assert fdr.t_to_z(fdr.z_to_t(z, df), df) == pytest.approx(z, abs=1e-6)
