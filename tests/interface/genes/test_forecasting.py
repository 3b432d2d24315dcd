"""Which genes will hold in a further study, and the columns that come with that."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import crossde
from benchmarks import real_studies
from benchmarks.replication import forecasts, trials
from benchmarks.replication.lists import quick_fit
from crossde.genes import verdict
from crossde.genes.columns import COLUMNS
from crossde.genes.lists import surest
from tests.helpers import SHARED, counts_in_pairs, limma_table, needs_shared, short_fit, small_studies

pytestmark = pytest.mark.usefixtures("without_pictures")


@pytest.fixture(scope="module")
def simulated():
    studies, effect = crossde.simulate_studies(1000, 4, 20, changed=0.5)
    return studies, effect, quick_fit(studies)


def test_where_studies_agree_nearly_all_calls_are_replicable_and_right(simulated):
    _, effect, fit = simulated
    genes = fit.genes[fit.genes["replicable"]]
    assert genes["called"].all() and len(genes) > 0.9 * fit.genes["called"].sum()
    assert (genes["z"] * effect[genes.index] <= 0).mean() <= 0.05
    assert f"{len(genes)} should hold in further studies" in fit.verdict and not verdict.study_dependence(fit)


def test_decoys_fill_the_calls_but_not_the_replicable_list(simulated):
    shares = []
    for number in range(5):
        studies, truth = trials.draw(simulated[0], "half decoys", number)
        genes = quick_fit(studies).genes
        shares.append([(truth[genes.index[genes[name]]] == 0).mean() for name in ("called", "replicable")])
        assert genes["replicable"].sum() > 30
    called, replicable = np.transpose(shares)
    assert called.min() > 0.3 and replicable.mean() <= 0.05 + 2 * stats.sem(replicable)


@pytest.mark.parametrize("kind", ["all decoys", "one real study"])
def test_studies_that_share_nothing_give_no_replicable_gene_and_say_so(simulated, kind):
    unchanged, _ = crossde.simulate_studies(1000, 4, 20, changed=0)
    fit = quick_fit(
        trials.draw(simulated[0], kind, 0).studies if kind == "all decoys" else simulated[0][:1] + unchanged[1:]
    )
    assert fit.genes["called"].any() and not fit.genes["replicable"].any()
    assert fit.genes["prob_replicate"][fit.genes["called"]].mean() < 0.6
    assert "none is replicable" in fit.verdict and "No one study stands apart" in fit.verdict


def test_the_others_still_give_a_list_beside_an_unrelated_study(simulated):
    fit = quick_fit(trials.draw(simulated[0], "one unrelated study", 2).studies)
    assert fit.genes["replicable"].sum() > 0.6 * simulated[2].genes["replicable"].sum()
    assert fit.studies.set_index("study")["follows_others"].idxmin() == "study3"
    as_if_few_held = crossde.Fit(**vars(fit) | {"genes": fit.genes.assign(replicable=False)})
    assert "What stands apart is study3 (" in verdict.study_dependence(as_if_few_held)[0]


def test_a_left_out_study_shows_about_what_was_said(simulated):
    genes = forecasts.left_out(simulated[0])
    called = genes[genes["called"]]
    # The forecast allows for a further study that is unrelated, which these never are.
    assert 0 < called["repeated"].mean() - called["prob_replicate"].mean() < 0.1
    assert 0.9 < genes["covered"].mean() < 0.98


def test_rare_large_effects_keep_their_size():
    studies, _ = crossde.simulate_studies(1000, 3, 8, changed=0.5)
    large = studies[0].expression.index.intersection(studies[1].expression.index)[:5]
    shifted = [
        replace(study, expression=study.expression + 10 * np.outer(study.expression.index.isin(large), study.is_case))
        for study in studies
    ]
    gain = (quick_fit(shifted).genes["log_fold_change"] - quick_fit(studies).genes["log_fold_change"])[large]
    assert gain.between(9, 11).all()


def test_by_study_is_each_studys_own_test_for_every_kind_of_study(tmp_path):
    tables, sheet, _ = counts_in_pairs(genes=200)
    paired, *others = crossde.read_studies(tables, "tissue", "tumour", samples=sheet, pair="donor")
    plain = crossde.Study("=plain", others[0].expression.iloc[10:], others[0].is_case)
    studies = [paired, plain, *crossde.read_studies({"table": limma_table(others[1])})]
    fit = quick_fit(studies)
    found = fit.by_study.set_index(["gene", "study"])
    expected = crossde.classical.linear_models(studies).set_index(["gene", "study"])[["estimate", "se", "p", "df"]]
    np.testing.assert_allclose(found.loc[expected.index], expected, rtol=1e-3)
    assert len(found) == len(expected) and list(fit.by_study["gene"].unique()) == list(fit.genes.index)
    assert fit.genes["replicable"].sum() >= 40 and fit.genes[
        [one.name for one in COLUMNS if one.since == 3]
    ].notna().all(axis=None)
    fit.save(tmp_path)
    pd.testing.assert_frame_equal(crossde.load(tmp_path).by_study, fit.by_study)
    pd.testing.assert_frame_equal(crossde.load(tmp_path).genes, fit.genes)


def test_i2_is_that_of_statsmodels(simulated):
    from statsmodels.stats.meta_analysis import combine_effects

    fit = simulated[2]
    for gene, own in fit.by_study.head(60).groupby("gene").filter(lambda x: len(x) == 4).groupby("gene"):
        expected = combine_effects(own["estimate"].to_numpy(), own["se"].to_numpy() ** 2).i2
        assert fit.genes["i2"][gene] == pytest.approx(max(expected, 0))


@pytest.mark.parametrize("min_effect", [0.0, 0.3])
def test_carried_by_names_the_study_without_which_p_is_highest(simulated, min_effect):
    complete = simulated[2].genes.query("studies == 4").index
    studies = [replace(study, expression=study.expression.loc[complete]) for study in simulated[0]]
    genes, *without = (
        crossde.fit([study for study in studies if study is not absent], quick=True, min_effect=min_effect).genes
        for absent in (None, *studies)
    )
    p = pd.DataFrame({study.name: one["p_value"] for study, one in zip(studies, without, strict=True)})
    p = p[(p.max(axis=1) < 0.5) | (genes["p_value"][p.index] > 0.05)]  # the others may have turned round
    expected = p.idxmax(axis=1).where((p.max(axis=1) > 0.05) & (genes["p_value"][p.index] <= 0.05), "")
    assert (expected != "").sum() > 20 and genes["carried_by"][p.index].tolist() == expected.tolist()


def test_a_gene_of_one_study_is_never_replicable(simulated):
    genes = crossde.fit(simulated[0][:2], quick=True, min_studies=1).genes
    alone = genes[genes["studies"] == 1]
    assert alone["called"].any() and not alone["replicable"].any() and alone["i2"].isna().all()
    assert (alone["carried_by"][alone["called"]] != "").all() and genes["replicable"].any()


def test_the_quick_and_the_full_fit_share_the_forecast():
    full, quick = short_fit().genes, quick_fit(small_studies()).genes
    columns = ["log_fold_change", "log_fold_change_sd", "new_study_lower", "new_study_upper", "i2", "carried_by"]
    pd.testing.assert_frame_equal(full[columns], quick.loc[full.index, columns])


def test_a_search_that_does_not_settle_is_reported(monkeypatch):
    monkeypatch.setattr("crossde.inference.between_studies.learning._MOST_ROUNDS", 1)
    with pytest.warns(UserWarning, match="had not settled"):
        fit = crossde.fit(small_studies(), quick=True)
    assert "had not settled" in fit.notices[-1]


@given(st.lists(st.tuples(st.sampled_from([0, 0.01, 0.04, 0.1, 0.3, 0.5]), st.booleans()), min_size=1, max_size=40))
def test_the_list_is_the_surest_genes_and_keeps_its_rate(genes):
    wrong, eligible = map(np.array, zip(*genes, strict=True))
    listed = surest(wrong, eligible, 0.05)
    assert not (listed & ~eligible).any() and listed[eligible & (wrong < 0.05)].all()
    if listed.any():
        assert wrong[listed].mean() <= 0.05 + 1e-12 and (wrong[eligible & ~listed] > wrong[listed].max()).all()


@needs_shared
def test_on_hypoxia_most_calls_depend_on_the_study_but_its_known_targets_hold():
    fit = quick_fit(real_studies.read(SHARED / "data", "hypoxia"))
    assert "depend on the study" in fit.verdict and "What stands apart is fibroblast" in fit.verdict
    assert fit.genes["replicable"][["NDRG1", "BNIP3L", "STC1", "IGFBP3"]].all()
