"""The test behind q_value, on arrays."""

import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crossde.models.frequentist.genes import pooled_test as module
from crossde.models.frequentist.genes.correlated_fdr import q_values
from crossde.models.frequentist.genes.linear_model import Design
from crossde.models.frequentist.genes.moderated import TwoSampleT
from crossde.models.frequentist.genes.pooled_test import Samples, pooled_test
from crossde.models.frequentist.genes.shuffling import Shuffles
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
    found = TwoSampleT.of(values).contrast(labels(3)[None])
    assert found.degrees[0, 0] == pytest.approx(4 + 6, abs=0.6)
    for part in np.array_split(found.z[0], 4):  # without the trend, each quarter would have another width
        assert stats.kstest(part, "norm").pvalue > 0.001


@pytest.mark.skipif(not has_r_package("limma"), reason="R's limma is not installed")
def test_the_moderated_t_is_limmas(tmp_path):
    values = noise(np.random.default_rng(0), 500, 4, studies=1)[0][0]
    values[::7, 0] = np.nan
    study = TwoSampleT.of(values)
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
    assert np.isfinite([test.z, test.p, test.q]).all()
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


def test_studies_with_few_labellings_give_their_whole_list_at_the_level_that_they_can_reach():
    """A third of the labellings leave a study its effects, which must not be counted as false calls."""
    values, sd = noise(np.random.default_rng(0), 500, 2, studies=2)
    test = run(values + 10 * sd * labels(2) * (np.arange(500) < 200)[:, None])
    assert test.q.min() == test.least_q == test.level(0.05) == 2 / 36 and test.level(0.1) == 0.1
    assert np.mean(test.q[:200] <= test.least_q) > 0.95 and np.sum(test.q[200:] <= test.least_q) < 25


@given(
    st.integers(0, 99),
    st.lists(st.sampled_from(["2 + 2", "2 + 3", "3 pairs", "6 + 6", "table"]), min_size=2, max_size=3),
)
def test_the_counted_shuffles_never_keep_a_studys_labels(seed, kinds):
    known = {
        "2 + 2": Design.plain(labels(2)),
        "2 + 3": Design.plain(np.arange(5) < 2),
        "6 + 6": Design.plain(labels(6)),
    }
    known["3 pairs"] = Design(labels(3), np.empty((6, 0)), np.arange(6) % 3)
    designs = [known.get(kind) for kind in kinds]
    shuffles = Shuffles.of(designs, 500, np.random.default_rng(seed))
    assert shuffles.tests.sum() == shuffles.counts.sum() <= 500
    assert shuffles.least_p == 0 or "table" not in kinds
    for design, drawn in zip(designs, shuffles.labels, strict=True):
        if design is not None:
            assert (design.block_sums(1.0 * drawn) == design.block_sums(1.0 * design.is_case[None])).all()
            assert not np.isin(np.mean(drawn[shuffles.counts] == design.is_case, axis=1), (0, 1)).any()


@pytest.mark.parametrize("ratios", [(2, 2), (0.5, 0.5), (0.5, 2), (1, 1)])
@pytest.mark.parametrize("kind", ["values", "normal scores", "covariate", "blocks"])
def test_null_p_values_keep_their_level_when_the_smaller_class_has_another_spread(kind, ratios):
    generator, genes, samples = np.random.default_rng(0), 4000, 20 if kind == "values" else 40
    is_case, block = np.arange(samples) % 5 == 0, np.arange(samples) // 5 * (kind == "blocks")
    design = Design(is_case, generator.normal(size=(samples, int(kind == "covariate"))), block)
    values = noise(generator, genes, samples // 2)[1] * generator.normal(size=(3, genes, samples))
    values *= np.where(is_case, np.geomspace(*ratios, genes)[:, None], 1)
    studies = [
        Samples(x + 100 * generator.random((genes, 1)), is_case, design if kind in ("covariate", "blocks") else None)
        for x in values
    ]
    z = sum(study.t_test().contrast(is_case[None], design.is_lopsided).z[0] for study in studies) / 3**0.5
    # Scaling the classes about an estimated mean leaves z this variance, which is never above 1.
    scale = 1 / np.geomspace(*ratios, genes)
    variance = 1 if kind == "values" else (0.8 + 0.2 * scale) ** 2 / (0.8 + 0.2 * scale**2)
    expected = np.mean(2 * stats.norm.sf(1.96 / variance**0.5))
    assert np.mean(np.abs(z) > 1.96) == pytest.approx(expected, abs=4 * (0.05 * 0.95 / genes) ** 0.5)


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
