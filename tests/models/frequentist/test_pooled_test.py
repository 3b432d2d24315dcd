"""The test behind q_value, on arrays."""

import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crossde.models.frequentist import pooled_test as module
from crossde.models.frequentist.correlated_fdr import q_values
from crossde.models.frequentist.moderated import Unlabelled
from crossde.models.frequentist.pooled_test import Samples, pooled_test
from crossde.models.frequentist.tails import quick_t_to_z, t_to_z
from tests.helpers import has_r_package


def labels(size):
    return np.arange(2 * size) < size


def noise(generator, genes, size, studies=3):
    sd = generator.gamma(3, 1 / 3, (studies, genes, 1)) ** -0.5
    return generator.normal(7, 2, (studies, genes, 1)) + sd * generator.normal(size=(studies, genes, 2 * size)), sd


def run(values, min_effect=0.0):
    return pooled_test([Samples(x, labels(x.shape[1] // 2)) for x in values], min_effect, np.random.default_rng(0))


@given(st.floats(-1000, 1000).filter(lambda t: abs(t) > 1e-3), st.floats(3, 1e4))
def test_the_quick_normal_score_is_within_a_percent(t, degrees):
    assert quick_t_to_z(t, degrees) == pytest.approx(t_to_z(t, degrees), rel=0.01)


def test_the_variance_prior_is_recovered_with_its_trend():
    generator, genes = np.random.default_rng(0), 20_000
    level = np.linspace(0, 1, genes)
    variance = np.exp(-2 * level) * 6 / generator.chisquare(6, genes)
    values = 1000 * level[:, None] + np.sqrt(variance[:, None]) * generator.normal(size=(genes, 6))
    found = Unlabelled.of(values).contrast(labels(3)[None])
    assert found.degrees[0, 0] == pytest.approx(4 + 6, abs=0.6)
    for part in np.array_split(found.z[0], 4):  # without the trend, each quarter would have another width
        assert stats.kstest(part, "norm").pvalue > 0.001


@pytest.mark.skipif(not has_r_package("limma"), reason="R's limma is not installed")
def test_the_moderated_t_is_limmas(tmp_path):
    values = noise(np.random.default_rng(0), 500, 4, studies=1)[0][0]
    values[::7, 0] = np.nan
    study = Unlabelled.of(values)
    np.savetxt(tmp_path / "x", np.column_stack([study.level, values]))
    script = """
    suppressMessages(library(limma)); x <- as.matrix(read.table("x"))
    fit <- lmFit(x[, -1], cbind(1, rep(1:0, each = 4)))
    e <- log(fit$sigma^2) - digamma(fit$df.residual / 2) + log(fit$df.residual / 2); line <- fitted(lm(e ~ x[, 1]))
    v <- squeezeVar(fit$sigma^2 / exp(line), fit$df.residual)
    cat(zscoreT(fit$coef[, 2] / fit$stdev.unscaled[, 2] / sqrt(v$var.post * exp(line)), fit$df.residual + v$df.prior))
    """
    output = subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    # limma does not count the degree of freedom that the line takes, which moves z in its third digit.
    np.testing.assert_allclose(study.contrast(labels(4)[None]).z[0], np.array(output.split(), float), atol=0.01)


@pytest.mark.parametrize("size", [3, 10], ids=["values", "normal scores"])
def test_null_p_values_are_uniform_with_missing_values(size):
    generator = np.random.default_rng(0)
    values, _ = noise(generator, 2000, size)
    values[generator.random(values.shape) < 0.05] = values[0, :300] = np.nan
    assert stats.kstest(run(values).p, "uniform").pvalue > 0.001


@pytest.mark.parametrize("size", [3, 10], ids=["values", "normal scores"])
def test_an_effect_at_the_least_that_counts_is_found_no_more_than_a_null(size):
    values, sd = noise(np.random.default_rng(0), 2000, size)
    values += np.repeat([1.0, -1.0, 0.0, 3.0], 500)[:, None] * sd * labels(size)
    test = run(values, min_effect=1.0)
    assert np.mean(test.p[:1000] < 0.05) < 0.05 + 3 * (0.05 * 0.95 / 1000) ** 0.5
    assert test.q[1000:1500].min() > 0.05
    assert np.mean(test.q[1500:] < 0.05) > 0.8


def test_an_outlying_sample_does_not_hide_an_effect():
    values, sd = noise(np.random.default_rng(0), 200, 10)
    values[:, :10] += 2 * sd[:, :10] * labels(10)
    values[:, :10, -1] += 100
    assert (run(values).q[:10] < 0.05).all()


def test_constant_absent_and_switched_genes():
    values, _ = noise(np.random.default_rng(0), 100, 4)
    values[:, 0], values[:, 1], values[:, 2] = 5.1, np.nan, 3.0 * labels(4)
    test = run(values)
    assert np.isfinite(test).all()
    assert (test.p[:2] == 1).all() and test.q[2] < 0.05 and test.z[2] > 0


def test_shuffles_hold_the_rate_in_small_studies_where_the_step_up_fails(monkeypatch):
    """Half the genes follow a hidden state of each sample, which three against three samples can split by chance."""
    monkeypatch.setattr(module, "SHUFFLES", 100)
    generator, runs, by_step_up, by_q = np.random.default_rng(0), 200, 0, 0
    for _ in range(runs):
        state = generator.permuted(np.tile(labels(3), (2, 1, 1)), axis=2)
        test = run(generator.normal(size=(2, 200, 6)) + 5 * state * (np.arange(200) < 100)[:, None])
        by_step_up += stats.false_discovery_control(test.p).min() <= 0.05
        by_q += test.q.min() <= 0.05
    assert by_q / runs <= 0.05 + 2 * (0.05 * 0.95 / runs) ** 0.5 < by_step_up / runs


def test_studies_with_too_few_labellings_give_no_call():
    values, _ = noise(np.random.default_rng(0), 100, 2, studies=2)
    assert run(values + 50 * labels(2) * (np.arange(100) < 5)[:, None]).q.min() > 0.025  # 1 in 18, give or take


@given(st.lists(st.sampled_from([0, 1e-300, 0.05, 1]) | st.floats(0, 1), min_size=1, max_size=40), st.integers(0, 99))
def test_q_values_rise_with_p_and_are_never_below_it(values, seed):
    p = np.array(values, float)
    q = q_values(p, [np.random.default_rng(seed).normal(size=(20, len(p)))])
    assert ((p <= q) & (q <= 1)).all()
    assert (np.diff(q[np.argsort(p, kind="stable")]) >= 0).all()
    assert all(np.ptp(q[p == value]) < 1e-12 for value in p)


@given(st.integers(0, 99), st.sampled_from([3, 6]), st.floats(0.01, 100))
def test_swapping_the_classes_and_changing_the_units_changes_only_the_sign(seed, size, unit):
    values, _ = noise(np.random.default_rng(seed), 30, size, studies=2)
    np.testing.assert_allclose(run(unit * values[..., ::-1] + 3).z, -run(values).z, atol=1e-8)
