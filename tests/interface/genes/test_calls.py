"""The list of genes, and the columns that come with it."""

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde.genes import verdict
from tests.helpers import SMALL_GENES, command, short_fit, small_studies, with_expression, write_studies

pytestmark = pytest.mark.usefixtures("without_pictures")


def correlated_studies(generator):
    """No gene differs, but one programme explains 80% of every gene's variance, in the same way in all studies."""
    sign, is_case = generator.choice([-1, 1], (SMALL_GENES, 1)), pd.Series(np.arange(20) < 10)
    level = generator.normal(7, 1.5, (SMALL_GENES, 1))
    for name in "abc":
        noise = 0.8**0.5 * sign * generator.normal(size=20) + 0.2**0.5 * generator.normal(size=(SMALL_GENES, 20))
        sd = generator.gamma(4, 0.1, (SMALL_GENES, 1)) ** 0.5
        yield crossde.Study(name, pd.DataFrame(level + generator.normal(0, 0.7, level.shape) + sd * noise), is_case)


@pytest.mark.filterwarnings("ignore:Study .* runs against")
def test_correlated_genes_fool_the_s_value_but_not_the_calls():
    generator, runs = np.random.default_rng(0), 20
    tables = [short_fit(list(correlated_studies(generator)), chains=2, warmup=75, draws=100).genes for _ in range(runs)]
    allowed = runs * (0.05 + 2 * (0.05 * 0.95 / runs) ** 0.5)
    assert sum((genes["s_value"] < 0.05).any() for genes in tables) > allowed
    assert sum(genes["called"].any() for genes in tables) <= allowed


def test_called_genes_pass_the_test_and_have_a_clear_direction(small_fit):
    genes = small_fit.genes
    clear = (genes["lfsr"] <= 1 / 3) & (genes["z"].abs() >= 1)
    assert genes["called"].dtype == bool
    assert genes["called"].tolist() == ((genes["q_value"] <= 0.05) & clear).tolist()


def test_a_gene_whose_sign_is_a_toss_up_is_not_called_at_any_rate():
    genes = short_fit(alpha=0.99).genes
    toss_up = genes["lfsr"] > 0.4
    assert (genes["q_value"][toss_up] <= 0.99).any()
    assert not genes["called"][toss_up].any()


def test_a_least_effect_shortens_the_list_to_the_large_effects():
    studies = small_studies(samples=30)
    every, large = short_fit(studies).genes, short_fit(studies, min_effect=0.8).genes
    assert 0 < large["called"].sum() < every["called"].sum()
    assert (large["effect"][large["called"]].abs() > 0.8).all()
    assert (large["p_value"][every.index][every["called"]] > every["p_value"][every["called"]]).all()


def test_tail_probabilities_do_not_tie_at_zero():
    lfsr = short_fit(small_studies(samples=30)).genes["lfsr"]
    assert lfsr.is_unique
    assert 0 < lfsr.min() < 1e-8  # 160 draws were made


def test_the_log_fold_change_is_in_the_units_of_the_data():
    studies = small_studies(samples=30)
    genes = short_fit(studies).genes.head(5)
    raw = pd.concat(
        [s.expression.loc[:, s.is_case].mean(axis=1) - s.expression.loc[:, ~s.is_case].mean(axis=1) for s in studies],
        axis=1,
    )
    assert ((genes["log_fold_change"] - raw.mean(axis=1)[genes.index]).abs() < 2 * genes["log_fold_change_sd"]).all()
    assert (genes["log_fold_change"].abs() > 5 * genes["log_fold_change_sd"]).all()


def test_alpha_can_change_on_resume_and_the_column_stays_boolean(tmp_path):
    fit = ["fit", write_studies(tmp_path / "in", small_studies()), "--label", "tissue", "--case", "tumour"]
    fit += ["--warmup", 30, "--draws", 40, "--out", tmp_path / "run"]
    assert "false discovery rate of 1%" in command(*fit, "--alpha", 0.01).stdout
    strict = crossde.load(tmp_path / "run").genes
    assert "false discovery rate of 20%" in command(*fit, "--alpha", 0.2, "--resume").stdout
    loose = crossde.load(tmp_path / "run").genes
    assert loose["called"].dtype == bool and strict["called"].sum() < loose["called"].sum()
    lists = ["called", "replicable"]
    pd.testing.assert_frame_equal(strict.drop(columns=lists), loose.drop(columns=lists))
    refused = command(*fit, "--alpha", 5, "--resume")
    assert (refused.exit_code, "between 0 and 1" in refused.stderr) == (2, True)


def test_studies_too_small_for_alpha_get_a_list_at_the_level_that_they_can_reach(small_fit, tmp_path):
    studies, effect = crossde.simulate_studies(400, 2, 4, changed=0.3)
    louder = [with_expression(s, s.expression + np.outer(4 * effect[s.expression.index], s.is_case)) for s in studies]
    fit = crossde.fit(louder, quick=True, out=tmp_path)
    called = fit.genes[fit.genes["called"]]
    assert len(called) > 50 and np.mean(called["z"] * effect[called.index] > 0) > 0.9
    assert fit.called_at == crossde.load(tmp_path).called_at == 1 / 18
    assert "called at a false discovery rate of 5.56%" in fit.verdict and "1 in 18 random labellings" in repr(fit)
    assert small_fit.called_at == 0.05 and verdict.doubts(small_fit) == []


def test_an_empty_list_comes_with_the_best_genes_q_value():
    fit = crossde.fit(crossde.simulate_studies(300, changed=0)[0], quick=True)
    assert f"has a q-value of {fit.genes['q_value'].min():.2g}" in fit.verdict


@pytest.mark.parametrize(("counts", "warns"), [((0,) * 19 + (3,), False), ((0,) * 15 + (3,) * 5, True)])
def test_too_many_shuffles_with_calls_get_a_warning(small_fit, counts, warns):
    fit = crossde.Fit(**vars(small_fit) | {"permuted_calls": counts})
    assert ("too optimistic" in verdict.chance(fit)[0]) == warns
