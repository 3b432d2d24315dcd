"""The quick forms of the checks in docs/validation.md."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import crossde
from benchmarks.planted import planting
from benchmarks.validation import calibration, false_calls, geweke
from crossde.genes import verdict
from tests.helpers import SMALL_GENES, short_fit, small_studies

pytestmark = pytest.mark.filterwarnings("ignore::crossde.ConvergenceWarning")
LEAST_P = 0.001  # for a whole table of ranks


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "moves", "studies"),
    [
        *itertools.product(["shared", "per-study"], ["fast", "documented"], ["plain classes"]),
        ("shared", "fast", "mixed designs"),
        ("per-study", "documented", "mixed designs"),
    ],
)
def test_the_joint_distribution_holds_unless_a_term_is_removed(model, moves, studies):
    test = geweke.Geweke(model, moves, 1000, studies)
    assert test.z_scores(steps=30).abs().max(skipna=False) < geweke.LIMIT
    for fault in test.faults:
        assert test.z_scores(20, fault).abs().max() > geweke.LIMIT, fault


def assert_uniform(ranks):
    p = calibration.uniformity(ranks.drop(columns="converged", errors="ignore"))
    assert p.min(skipna=False) > LEAST_P / len(p)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["shared", "per-study"])
def test_xde_is_calibrated_on_its_own_data(model):
    ranks, covered, wrong = calibration.xde(model, data_sets=30)
    assert_uniform(ranks)
    assert 0.87 < covered.mean() < 0.93
    assert wrong.mean() <= 0.05 + 3 * stats.sem(wrong)


@pytest.mark.slow
@pytest.mark.parametrize("check", [calibration.mixture, calibration.lda])
def test_the_nuts_models_are_calibrated(check):
    assert_uniform(check(20))


@pytest.mark.parametrize("factors", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_the_sparse_lda_is_calibrated(factors):
    assert_uniform(calibration.sparse_lda(100, factors))


@pytest.mark.parametrize(("shift", "width"), [(1.5, 1), (0, 2.5), (0, 0.3)])
def test_a_biased_or_wrongly_wide_posterior_fails_calibration(shift, width):
    with pytest.raises(AssertionError):
        assert_uniform(pd.DataFrame(stats.norm.cdf(np.random.default_rng(0).normal(shift, width, (20, 3)))))


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [name for name in false_calls.SCENARIOS if name != "correlated genes"])
def test_wrong_signs_stay_within_the_s_value(scenario):
    table = false_calls.measure(scenario, SMALL_GENES, data_sets=10)
    assert table["calls"].sum() > 10
    assert table["wrong"].mean() <= 0.05 + 3 * table["wrong"].sem()


def test_shuffled_labels_give_no_calls_when_genes_are_independent(tmp_path):
    fit = short_fit(small_studies(samples=30), permutations=5, out=tmp_path)
    assert (len(fit.permuted_calls), np.median(fit.permuted_calls)) == (5, 0)
    assert crossde.load(tmp_path).permuted_calls == fit.permuted_calls
    assert "Chance alone does not explain" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_shuffle_is_fitted_when_its_test_finds_something(monkeypatch):
    """A shuffle that changes nothing must give about the calls of the true labels."""
    monkeypatch.setattr("crossde.genes.assembly.relabelled", lambda aligned, *_: aligned)
    fit = short_fit(small_studies(samples=30), warmup=150, draws=250, permutations=1)
    assert (
        (fit.genes["lfsr"] < 0.1)[fit.genes["called"]].sum()
        <= fit.permuted_calls[0]
        <= (fit.genes["q_value"] <= 0.05).sum()
    )
    assert fit.permuted_calls[0] > 10


def test_shuffling_genes_that_move_together_gives_no_calls(monkeypatch):
    monkeypatch.setattr(false_calls, "PROGRAMMES", 1)
    monkeypatch.setattr(false_calls, "SHARED_VARIANCE", 0.8)
    studies, _ = false_calls.simulate("correlated genes", SMALL_GENES, np.random.default_rng(0))
    fit = short_fit(studies, permutations=20)
    assert np.median(fit.permuted_calls) == 0
    assert not verdict.is_overconfident(fit)


@pytest.mark.slow
def test_top_genes_replicate_but_not_in_a_study_with_swapped_labels():
    studies = [false_calls.simulate("normal noise", SMALL_GENES, np.random.default_rng(0))[0] for _ in range(2)]
    first, swapped = studies[0], studies[1][0]
    table = crossde.replication(
        [*first, crossde.Study("swapped", swapped.expression, ~swapped.is_case)],
        top=5,
        warmup=100,
        draws=100,
        progress=False,
    )
    assert (table.loc["swapped", ["xde", "stouffer", "random_effects", "best_single_study"]] < -1).all()
    assert (table.loc["study0", ["xde", "best_single_study"]] > 1).all()
    assert not table["converged"].any()


def test_replication_scores_each_method_in_each_study(monkeypatch, small_fit):
    """Every round gets the same fit, which spares compiling for fewer studies."""
    given = []
    monkeypatch.setattr("crossde.runs.replication.fit", lambda others: given.append(others) or small_fit)
    table = crossde.replication(small_studies(), top=5)
    assert [[study.name[-1] for study in others] for others in given] == [["2", "3"], ["1", "3"], ["1", "2"]]
    first = small_studies()[0]
    top = [gene for gene in small_fit.genes.index if gene in first.expression.index][:5]
    cases, controls = (first.expression.loc[top, members] for members in (first.is_case, ~first.is_case))
    test = stats.ttest_ind(cases, controls, axis=1, nan_policy="omit")
    z = stats.norm.isf(stats.t.sf(test.statistic, test.df))
    assert table.loc["study1", "xde"] == pytest.approx(np.mean(np.sign(small_fit.genes["z"][top]) * z))
    assert table.notna().all(axis=None)


def test_planted_effects_have_the_size_that_is_claimed(tmp_path, monkeypatch):
    monkeypatch.setattr(planting, "read_collection", lambda *_: crossde.simulate_studies(2000, 3, 40, changed=0)[0])
    studies, effect = planting.Planting(tmp_path, "bladder", "all studies").draw("dense", 0)
    found = crossde.classical.random_effects(studies)["effect"][effect.index]
    line = stats.linregress(effect, found)
    assert abs(line.slope - 1) < 4 * line.stderr
    assert abs((effect != 0).mean() - 0.5) < 4 * 0.5 / len(effect) ** 0.5
