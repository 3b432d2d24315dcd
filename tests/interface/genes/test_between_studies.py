"""The between-study posterior: its columns, its draws, and the least fold change."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import crossde
from benchmarks import real_studies
from benchmarks.replication import general
from benchmarks.replication.lists import pooled_table, quick_fit
from crossde.models.frequentist.genes.agreement import chance_correlations
from crossde.models.frequentist.genes.pooled_test import Samples, pooled_test
from tests.helpers import ROOT, SHARED, limma_table, needs_shared, short_fit

pytestmark = pytest.mark.usefixtures("without_pictures")
DRAWS = 4000


def studies_of(effects, seed=0, size=8):
    """From (study, gene) log fold changes, with noise of sd 0.5."""
    generator, is_case = np.random.default_rng(seed), np.arange(2 * size) < size
    genes = [f"g{gene:04d}" for gene in range(effects.shape[1])]
    tables = (generator.normal(8, 0.5, (len(genes), 2 * size)) + np.outer(one, is_case) for one in effects)
    return [crossde.Study(f"s{p}", pd.DataFrame(x, genes), pd.Series(is_case)) for p, x in enumerate(tables)]


@pytest.fixture(scope="module")
def known():
    generator = np.random.default_rng(1)
    mean = generator.normal(0, 0.6, 600) * (generator.random(600) < 0.6)
    effects = mean * generator.normal(1, 0.3, (6, 600))
    studies = studies_of(effects[:5])
    studies[0] = replace(studies[0], expression=studies[0].expression.iloc[100:])
    return mean, effects, studies, quick_fit(studies)


def test_the_intervals_and_the_draws_cover_the_truth(known):
    mean, effects, _, fit = known
    genes = fit.genes.sort_index()
    low, high = fit.effect_draws(genes.index)["effect"].quantile([0.025, 0.975], "draw").values
    error = 3 * (0.95 * 0.05 / 600) ** 0.5
    assert ((low <= effects[:5].T) & (high >= effects[:5].T)).mean() > 0.95 - error
    assert ((genes["mean_lower"] <= mean) & (mean <= genes["mean_upper"])).mean() > 0.95 - error
    assert ((genes["new_study_lower"] <= effects[5]) & (effects[5] <= genes["new_study_upper"])).mean() > 0.95 - error
    large = np.abs(mean) > 0.5
    assert (genes["mean_lower"] * genes["mean_upper"] > 0)[large].mean() > 0.9
    assert np.median(genes["tau"][large] / (0.3 * np.abs(mean[large]))) == pytest.approx(1, abs=0.3)


def test_the_draws_are_those_of_the_columns(known):
    fit = known[3]
    genes = fit.genes.iloc[::6]
    draws = fit.effect_draws(genes.index, DRAWS)
    assert dict(draws["effect"].sizes) == {"draw": DRAWS, "gene": 100, "study": 5} and draws["mean"].dims == (
        "draw",
        "gene",
    )
    weight = fit.groups["between_studies"]["weight"].sel(gene=draws["gene"]).fillna(0)
    pooled, direction = draws["effect"].weighted(weight).mean("study"), np.sign(genes["log_fold_change"].to_numpy())

    def agree(values, expected):
        assert (abs(values.mean("draw") - expected) <= 4.5 * values.std("draw") / DRAWS**0.5 + 2 / DRAWS).all()

    agree(pooled, genes["log_fold_change"].to_numpy())
    agree((pooled - genes["log_fold_change"].to_numpy()) ** 2, genes["log_fold_change_sd"].to_numpy() ** 2)
    agree(draws["mean"] * direction > 0, genes["prob_general"].to_numpy())
    for name in ("mean", "new_study"):
        agree(draws[name], genes["mean_log_fold_change"].to_numpy())
    lower, upper = (genes[f"new_study_{end}"].to_numpy() for end in ("lower", "upper"))
    # The interval takes a study of each kind as normal, so it is not exactly that of the draws.
    assert ((lower < draws["new_study"]) & (draws["new_study"] < upper)).mean() == pytest.approx(0.95, abs=0.01)
    is_open = (genes["mean_upper"] != 0).to_numpy()
    agree((draws["mean"] > genes["mean_upper"].to_numpy())[:, is_open], 0.025)


def test_draws_follow_the_seed_and_survive_saving(known, tmp_path):
    fit = known[3]
    fit.save(tmp_path)
    draws = fit.effect_draws(["g0007", "g0300"], 50)
    xr.testing.assert_identical(crossde.load(tmp_path).effect_draws(["g0007", "g0300"], 50), draws)
    assert not draws.equals(fit.effect_draws(["g0007", "g0300"], 50, seed=1)) and np.isfinite(draws["effect"]).all()
    assert fit.effect_draws("g0007").sizes["gene"] == 1 and short_fit().effect_draws(draws=3).sizes["gene"] > 20


@pytest.mark.parametrize("name", ["finished-run-v1", "run-v2", "quick-run-v3"])
def test_an_older_run_gives_draws_and_says_where_they_come_from(name):
    with pytest.warns(UserWarning, match="earlier version"):
        fit = crossde.load(ROOT / "tests" / "stored" / name)
    stored = pd.read_csv(ROOT / "tests" / "stored" / name / "genes.csv")
    assert list(fit.genes) == list(stored)
    pd.testing.assert_frame_equal(fit.genes.select_dtypes(bool).reset_index(drop=True), stored.select_dtypes(bool))
    with pytest.warns(UserWarning, match="fitted to the stored estimates"):
        draws = fit.effect_draws(fit.genes.index[:5], 200)
    assert (np.sign(draws["effect"].mean(["draw", "study"])) == np.sign(fit.genes["z"][:5].to_numpy())).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"genes": ["g0001", "G0002"]}, "no gene 'G0002'.*Did you mean 'g0002'"),
        ({"genes": []}, "empty"),
        ({"genes": 1000}, "no gene '1000'"),
        ({"genes": [True, False]}, "needs 600 values, one for each gene, not 2"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 10**7}, "GB. Name fewer genes"),
        ({"seed": -1}, "seed must be a whole number"),
    ],
)
def test_bad_requests_for_draws_are_refused(known, arguments, message):
    with pytest.raises(crossde.InputError, match=message):
        known[3].effect_draws(**arguments)


def test_a_mask_chooses_the_genes_to_draw(known):
    fit = known[3]
    mask = fit.genes["log_fold_change"] > 1
    by_id = fit.effect_draws(fit.genes.index[mask], 5)
    for same in (mask, mask.to_numpy(), [*by_id["gene"].values] * 2):
        xr.testing.assert_identical(fit.effect_draws(same, 5), by_id)
    assert list(fit.effect_draws(mask.sort_index(), 5)["gene"].values) == sorted(by_id["gene"].values)


def test_a_panel_of_genes_that_all_go_up_is_replicable():
    effects = np.random.default_rng(0).uniform(0.4, 1.2, 30) * np.ones((3, 1))
    genes = pooled_table(studies_of(effects))
    assert genes["called"].sum() > 25 and genes["replicable"].sum() >= 0.8 * genes["called"].sum()


def test_genes_of_two_studies_take_no_more_than_their_share_of_the_top(known):
    assert general.thinly_measured(known[2]) <= 50


def test_a_gene_whose_test_and_fold_change_disagree_is_not_called(known):
    studies = [replace(study, expression=study.expression.copy()) for study in known[2]]
    for place, study in enumerate(studies):  # up in four studies, and far down in one
        study.expression.loc["g0300"] += study.is_case * (2.5 if place else -14)
    genes = pooled_table(studies)
    assert genes["q_value"]["g0300"] < 0.05 and genes["z"]["g0300"] > 0 > genes["log_fold_change"]["g0300"]
    called = genes[genes["called"]]
    assert len(called) > 100 and "g0300" not in called.index
    assert (called[["log_fold_change", "mean_log_fold_change"]].mul(called["z"], axis=0) > 0).all(axis=None)


@pytest.mark.parametrize("as_tables", [False, True])
def test_the_least_fold_change_keeps_the_rate_when_many_genes_lie_just_below_it(as_tables):
    change, wrong = np.repeat([0, 0.95, -0.95, 1.8, -1.8], [200, 100, 100, 50, 50]), []
    for seed in range(4):
        studies = studies_of(change * np.ones((3, 1)), seed)
        if as_tables:
            studies = crossde.read_studies({study.name: limma_table(study) for study in studies})
        genes = crossde.fit(studies, quick=True, min_fold_change=2, progress=False).genes.sort_index()
        wrong.append([(np.abs(change[genes[name]]) < 1).mean() for name in ("called", "replicable")])
        assert genes["replicable"].sum() > 80 and (genes["log_fold_change"][genes["called"]].abs() > 1).all()
    assert (np.mean(wrong, axis=0) <= 0.05 + 2 * stats.sem(wrong)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "fit", [short_fit, lambda **given: crossde.fit(crossde.simulate_studies(300)[0], quick=True, **given)]
)
def test_the_least_fold_change_can_be_changed_on_resuming(fit, tmp_path):
    every, large = fit(out=tmp_path), fit(out=tmp_path, resume=True, min_fold_change=1.1)
    assert 0 < large.genes["called"].sum() < every.genes["called"].sum() and "more than 1.1-fold" in large.verdict
    pd.testing.assert_series_equal(large.genes["mean_log_fold_change"], every.genes["mean_log_fold_change"])
    assert (large.genes["prob_general"] < every.genes["prob_general"] + 1e-6).all()
    assert crossde.load(tmp_path).settings.min_fold_change == 1.1


def test_a_logarithm_is_no_fold_change():
    with pytest.raises(crossde.InputError, match="not its logarithm"):
        crossde.Settings(min_fold_change=0.58)


def test_the_chance_correlation_is_that_of_shuffled_labels():
    generator, labels = np.random.default_rng(0), np.arange(40) < 20
    loadings = generator.normal(0, 0.5, (400, 3))
    values = [loadings @ generator.standard_normal((3, 40)) + generator.standard_normal((400, 40)) for _ in range(2)]
    test = pooled_test([Samples(x, labels) for x in values], 0, generator)
    shuffles = generator.permuted(np.tile(labels, (2, 500, 1)), axis=2)
    z = [Samples(x, labels).t_test().contrast(some).z for x, some in zip(values, shuffles, strict=True)]
    seen = np.mean(z[0] * z[1], axis=1).std()
    assert seen > 0.1 and chance_correlations(test.scores, test.weight)[0, 1] == pytest.approx(seen, rel=0.15)


def test_genes_that_follow_one_programme_are_general_only_if_the_studies_share_a_change():
    def general_genes(generator, change):
        programme, is_case = generator.normal(size=(200, 1)), pd.Series(np.arange(16) < 8)
        scores = generator.normal(size=(3, 16)) + change * is_case.to_numpy()
        tables = [pd.DataFrame(programme * one + generator.normal(size=(200, 16))) for one in scores]
        genes = pooled_table([crossde.Study(f"s{p}", table, is_case) for p, table in enumerate(tables)])
        return (genes["prob_general"] > 0.95).sum()

    generator = np.random.default_rng(0)
    by_chance = sum(general_genes(generator, 0) > 0 for _ in range(30))
    assert stats.binomtest(by_chance, 30, 0.05, alternative="greater").pvalue > 0.01
    assert general_genes(generator, 3) > 100


@needs_shared
def test_a_marker_of_tuberculosis_is_sure():
    studies = real_studies.read(SHARED / "data", "tuberculosis")
    genes = pooled_table(studies)
    marker = genes.loc["ANKRD22"]
    assert marker["prob_general"] > 0.99 and marker["prob_replicate"] > 0.88 and marker["mean_lower"] > 1
