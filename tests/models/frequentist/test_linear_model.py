import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from crossde.models.frequentist.genes.hidden_factors import without_factors
from crossde.models.frequentist.genes.linear_model import Design, fit_contrast
from crossde.models.frequentist.genes.moderated import moderated_fit
from crossde.models.frequentist.genes.pooled_test import Samples, ZScoreTable, pooled_test
from crossde.models.frequentist.genes.tmm import tmm_factors
from crossde.models.frequentist.genes.voom import log_cpm, lowess, voom_weights

SEEDS = st.integers(0, 2**32 - 1)


@given(SEEDS, st.integers(0, 3), st.sampled_from([1, 2, 8]))
def test_each_gene_is_a_weighted_least_squares_fit(seed, covariates, blocks):
    generator = np.random.default_rng(seed)
    design = Design(np.arange(24) % 3 == 0, generator.normal(size=(24, covariates)), np.arange(24) * blocks // 24)
    values, weights = generator.normal(size=(3, 24)), generator.gamma(2, size=(3, 24))
    values[1, generator.choice(24, 3)] = np.nan
    fit = fit_contrast(values, design, weights)
    columns = np.column_stack([design.is_case, design.covariates, np.eye(blocks)[design.block]])
    for gene, (y, w) in enumerate(zip(values, weights, strict=True)):
        seen = ~np.isnan(y)
        used = columns[seen][:, columns[seen].any(axis=0)]
        expected = sm.WLS(y[seen], used, w[seen] / w[seen].mean()).fit()
        assert [field[gene] for field in fit[:4]] == pytest.approx(
            [expected.params[0], expected.normalized_cov_params[0, 0], expected.ssr, expected.df_resid]
        )


def test_a_gene_whose_pairs_are_all_broken_has_no_estimate():
    design = Design(np.arange(8) % 2 == 1, np.empty((8, 0)), np.arange(8) // 2)
    values = np.random.default_rng(0).normal(size=(2, 8))
    values[0, [0, 3, 4, 7]] = np.nan
    assert np.isnan(fit_contrast(values, design).estimate).tolist() == [True, False]


@given(SEEDS)
def test_shuffles_stay_within_blocks(seed):
    generator = np.random.default_rng(seed)
    design = Design(generator.random(20) < 0.5, np.empty((20, 0)), generator.permutation(20) % 4)
    labels = design.shuffled(generator, 5).astype(float)
    assert (design.block_sums(labels) == design.block_sums(1.0 * design.is_case[None])).all()


def test_lowess_is_that_of_statsmodels():
    generator = np.random.default_rng(0)
    x = generator.gamma(3, size=2000)
    y = np.exp(-x / 3) + 0.1 * generator.standard_t(3, 2000)
    grid, smooth = lowess(x, y, 0.5)
    np.testing.assert_allclose(smooth, sm.nonparametric.lowess(y, x, 0.5, 3, xvals=grid), atol=2e-3)


@given(SEEDS)
def test_tmm_sees_through_depth_and_composition(seed):
    generator = np.random.default_rng(seed)
    depth, mean = generator.uniform(0.5, 2, 4), np.tile(generator.lognormal(6, 1, (1000, 1)), 4)
    mean[:100, :2] *= 10
    counts = generator.poisson(mean * depth).astype(float)
    sizes = counts.sum(axis=0) * tmm_factors(counts) / depth
    assert sizes.max() / sizes.min() < 1.04 < 1.4 < (counts.sum(axis=0) / depth)[0] / (counts.sum(axis=0) / depth)[3]


def test_voom_weights_follow_the_variance_of_a_log_count():
    generator = np.random.default_rng(0)
    mean = np.geomspace(20, 20_000, 2000)[:, None] * np.tile([0.5, 2], 10)
    counts = generator.poisson(mean).astype(float)
    sizes = counts.sum(axis=0)
    weights = voom_weights(log_cpm(counts, sizes), sizes, Design.plain(np.arange(20) < 10))
    # A Poisson count's precision on the log scale is in proportion to its mean, across genes and across samples.
    slope = np.polyfit(np.log(mean).ravel(), np.log(weights).ravel(), 1)[0]
    assert slope == pytest.approx(1, abs=0.1) and np.median(weights[:, 1] / weights[:, 0]) == pytest.approx(4, rel=0.1)


def batched(generator, is_case, lean):
    batch = generator.normal(size=(2, len(is_case))) + lean * is_case
    return generator.normal(size=(1500, 2)) @ batch + generator.normal(size=(1500, len(is_case)))


def t_of(values, design):
    fit = fit_contrast(values, design)
    return moderated_fit(fit).t


@pytest.mark.parametrize("number", [None, 2, 6])
def test_hidden_factors_leave_null_statistics_standard_and_real_ones_larger(number):
    generator, design = np.random.default_rng(0), Design.plain(np.arange(24) < 12)
    values = batched(generator, design.is_case, 0.0)
    values[:100] += design.is_case
    cleaned, factors = without_factors(values, design, number)
    t = t_of(cleaned, design)
    assert factors.number == (number or 2)
    assert t[100:].std() == pytest.approx(1, abs=4 / np.sqrt(2 * 1400))
    assert t[:100].mean() > 1.25 * t_of(values, design)[:100].mean()


def test_a_contrast_along_the_factors_is_told_from_chance():
    generator, design = np.random.default_rng(1), Design.plain(np.arange(24) < 12)
    by_chance = [without_factors(batched(generator, design.is_case, 0.0), design, 2)[1].p for _ in range(40)]
    assert stats.kstest(by_chance, "uniform").pvalue > 0.001
    leaning = without_factors(batched(generator, design.is_case, 2.0), design, 2)[1]
    assert leaning.p < 0.001 and leaning.share > leaning.chance_share


def test_the_pooled_test_is_uniform_under_pairs_weights_a_leaning_covariate_and_a_table():
    generator, is_case, genes = np.random.default_rng(0), np.arange(16) % 2 == 1, 3000
    pairs = Design(is_case, np.empty((16, 0)), np.arange(16) // 2)
    leaning = Design(is_case, (is_case + generator.normal(0, 0.7, 16))[:, None], np.zeros(16, int))
    weights = generator.uniform(0.3, 3, (genes, 16))
    noise = generator.normal(size=(2, genes, 16))
    studies = [
        Samples(generator.normal(0, 5, (genes, 8))[:, pairs.block] + noise[0] / weights**0.5, is_case, pairs, weights),
        Samples(generator.normal(0, 3, (genes, 1)) * leaning.covariates.T + noise[1], is_case, leaning),
        ZScoreTable(generator.normal(size=genes), np.full(genes, 4.0), 20),
    ]
    test = pooled_test(studies, 0.0, generator)
    assert stats.kstest(test.p, "uniform").pvalue > 0.001
    assert test.q.min() > 0.05
