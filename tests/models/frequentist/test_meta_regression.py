import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.subgroups import knapp_hartung
from crossde.models.frequentist.genes.meta_regression import Descriptor, _regressed, dependence


def noise(studies, genes=600, seed=0, tau=0.3):
    generator = np.random.default_rng(seed)
    se = generator.uniform(0.1, 0.3, (studies, 1)) * generator.uniform(0.7, 1.4, genes)
    return generator.normal(generator.normal(size=genes), np.hypot(se, tau)), se


def found(estimate, se, values, clusters=None):
    return dependence(estimate, se, Descriptor.of(np.array(values)), clusters, 0.05, np.random.default_rng(0))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.6]))
def test_the_regression_is_generalised_least_squares_whatever_is_absent(seed, correlation):
    generator = np.random.default_rng(seed)
    x, clusters = Descriptor.of(np.array(list("aaabbbcc"))).columns, np.array([0, 0, 1, 1, 1, 2, 3, 0])
    y, root = generator.normal(size=(8, 1)), generator.uniform(0.5, 2, (8, 1)) * (generator.random((8, 1)) < 0.7)
    root[0] = 1
    fit, has = _regressed(y, root, x, clusters, correlation), root[:, 0] > 0
    covariance = (correlation * (clusters[:, None] == clusters) + (1 - correlation) * np.eye(8))[np.ix_(has, has)]
    white = np.linalg.inv(np.linalg.cholesky(covariance)) * root[has, 0]

    def squares(x):
        return np.sum((white @ (y[has] - x[has] @ np.linalg.lstsq(white @ x[has], white @ y[has])[0])) ** 2)

    assert fit.within[0] == pytest.approx(squares(x), abs=1e-9)
    assert fit.between[0] == pytest.approx(squares(np.ones((8, 1))) - squares(x), abs=1e-9)
    assert (fit.tested[0] + 1, fit.degrees[0]) == (rank := np.linalg.matrix_rank(x[has]), has.sum() - rank)


@pytest.mark.parametrize("values", [list("aaaaabbbbb"), list("aaaabbbccc"), np.arange(10.0)])
def test_null_p_values_are_not_too_small_and_planted_differences_are_found(values):
    estimate, se = noise(10, 3000)
    null = found(estimate, se, values)
    assert stats.binomtest(int(np.sum(null.p < 0.01)), 3000, 0.01, "greater").pvalue > 0.01
    assert np.mean(null.p < 0.05) > 0.02
    with_calls = sum((found(*noise(10, 200, seed), values).q <= 0.05).any() for seed in range(40))
    assert stats.binomtest(int(with_calls), 40, 0.05, "greater").pvalue > 0.01
    estimate[:, :200] += 1.5 * (np.arange(10) >= (5 if values[4] == "a" else 4))[:, None]
    planted = found(estimate, se, values)
    assert np.sum(planted.q[:200] <= 0.05) > 120
    assert (
        stats.binomtest(int(np.sum(planted.q[200:] <= 0.05)), int(np.sum(planted.q <= 0.05)), 0.05, "greater").pvalue
        > 0.01
    )
    assert planted.explained > 0.05 > null.explained and planted.explained_p < 0.05


def test_slopes_are_covered_and_a_rise_and_fall_is_found_without_one():
    hours, (estimate, se) = np.repeat([0.0, 2, 4, 6, 8], 3), noise(15, 2000)
    slopes = np.where(np.arange(2000) < 1000, np.random.default_rng(1).normal(0, 0.1, 2000), 0)
    estimate += np.outer(hours, slopes)
    estimate[:, -20:] += (2 - np.abs(hours - 4) / 2)[:, None]
    test = found(estimate, se, hours)
    covered = np.abs(test.slope - slopes) < stats.t.ppf(0.975, test.degrees) * test.slope_se
    assert stats.binomtest(int(covered.sum()), 2000, 0.95).pvalue > 0.001
    assert (test.q[-20:] <= 0.05).all() and covered[-20:].all()


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_the_unit_of_a_number_changes_only_the_slope(unit):
    dose, (estimate, se) = np.array([1, 2, 1.5, 3, 8, 9, 7, 6]), noise(8, 200)
    estimate[:, :20] += 0.3 * dose[:, None]
    plain, scaled = (found(estimate, se, values) for values in (dose, dose * unit))
    assert (plain.q <= 0.05).any() and plain.explained_p == scaled.explained_p
    np.testing.assert_allclose([scaled.q, scaled.slope * unit], [plain.q, plain.slope], rtol=1e-6)


def test_a_number_with_two_values_is_tested_as_two_groups_are():
    as_groups, as_number = (found(*noise(7), values) for values in (list("aaabbbb"), [1.0] * 3 + [5.0] * 4))
    assert as_groups.compares == as_number.compares
    np.testing.assert_allclose(as_groups.q, as_number.q, rtol=1e-6)


def test_studies_of_a_cluster_do_not_count_as_several():
    clusters, (shared, se) = np.repeat(np.arange(8), 3), noise(8, 3000)
    estimate, se, values = (
        shared[clusters] + np.random.default_rng(1).normal(0, 0.15, (24, 3000)),
        se[clusters],
        list("ab" * 4),
    )
    allowed, ignored = (found(estimate, se, np.repeat(values, 3), given).p for given in (clusters, None))
    assert np.mean(ignored < 0.01) > 0.1
    assert stats.binomtest(int(np.sum(allowed < 0.01)), 3000, 0.01, "greater").pvalue > 0.001


@pytest.mark.parametrize(
    ("values", "compares"),
    [("aab", "nothing"), ([1.0, 2, 3], "nothing"), ("abc", "studies"), ("aaabbb", "few kinds"), ("aaabbbb", "kinds")],
)
def test_what_so_many_studies_can_say(values, compares):
    estimate, se = noise(len(values), tau=0)
    se[1:, 0] = estimate[1:, 0] = np.nan
    test = found(estimate, se, list(values))
    assert test.compares == compares and np.isnan(test.p[0])
    assert np.isnan(test.p[1:]).all() if compares == "nothing" else stats.kstest(test.p[1:], "uniform").pvalue > 0.001


@pytest.mark.slow
def test_the_benchmarks_peer_is_metafors_test(tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(metafor)"], capture_output=True).returncode
    ):
        pytest.skip("R with metafor is not installed")
    (estimate, se), group = noise(9, 10), np.arange(9) % 2
    np.savetxt(tmp_path / "data", np.vstack([estimate, se]).T)
    script = f"""for (row in asplit(as.matrix(read.table("{tmp_path / "data"}")), 1))
        cat(metafor::rma(c(row[1:9]), sei = c(row[10:18]), mods = 0:8 %% 2, test = "knha")$QMp, "")"""
    said = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout
    ours = knapp_hartung(estimate, se, np.column_stack([np.ones(9), group]))
    np.testing.assert_allclose(ours, np.array(said.split(), float), rtol=2e-3)
