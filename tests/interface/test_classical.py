import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from statsmodels.stats.meta_analysis import combine_effects

import crossde
from crossde import classical
from crossde.models.frequentist.tails import t_to_z
from tests.helpers import has_r_package, small_studies, with_expression


def by_class(study, gene):
    values = study.expression.loc[gene]
    return values[study.is_case].dropna(), values[~study.is_case].dropna()


def test_t_statistics_and_stouffer_agree_with_scipy():
    studies = small_studies()
    student, welch = (classical.single_study_statistics(studies, kind) for kind in ("t", "welch"))
    combined = classical.stouffer(studies)
    for gene in student.index:
        groups = [by_class(study, gene) for study in studies if gene in study.expression.index]
        assert student.loc[gene].dropna().tolist() == pytest.approx(
            [stats.ttest_ind(*pair).statistic for pair in groups]
        )
        assert welch.loc[gene].dropna().tolist() == pytest.approx(
            [stats.ttest_ind(*pair, equal_var=False).statistic for pair in groups]
        )
        one_sided = [stats.ttest_ind(*pair, alternative="greater").pvalue for pair in groups]
        weights = [(1 / len(cases) + 1 / len(controls)) ** -0.5 for cases, controls in groups]
        assert combined.loc[gene, "z"] == pytest.approx(stats.combine_pvalues(one_sided, "stouffer", weights).statistic)
        assert combined.loc[gene, "studies"] == len(groups)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_random_effects_agree_with_statsmodels():
    studies = small_studies()
    found, z = classical.random_effects(studies), classical.single_study_statistics(studies, "z")
    assert (found["tau2"] > 0).any() and (found["tau2"] == 0).any()
    for gene, row in found.iterrows():
        effects, variances = [], []
        for cases, controls in (by_class(study, gene) for study in studies if gene in study.expression.index):
            size, inverse = len(cases) + len(controls), 1 / len(cases) + 1 / len(controls)
            effects.append(stats.ttest_ind(cases, controls).statistic * inverse**0.5 * (1 - 3 / (4 * size - 9)))
            variances.append(inverse + effects[-1] ** 2 / (2 * size))
        assert z.loc[gene].dropna().tolist() == pytest.approx(effects / np.sqrt(variances))
        pooled = combine_effects(np.array(effects), np.array(variances), method_re="dl")
        # statsmodels lets τ² be negative; the method sets it to 0, which gives the fixed-effect answer.
        expected = (
            (pooled.mean_effect_re, pooled.sd_eff_w_re)
            if pooled.tau2 > 0
            else (pooled.mean_effect_fe, pooled.sd_eff_w_fe)
        )
        assert row[["effect", "standard_error", "tau2", "q"]].tolist() == pytest.approx(
            [*expected, max(pooled.tau2, 0), pooled.q]
        )


@pytest.mark.skipif(not has_r_package("XDE"), reason="R's XDE is not installed")
@pytest.mark.parametrize("genes", [120, pytest.param(900, marks=pytest.mark.slow)])
def test_statistics_scores_and_centring_agree_with_r(tmp_path, genes):
    generator, is_case = np.random.default_rng(genes), pd.Series(np.arange(9) < 4)
    shift = generator.normal(size=(genes, 1)) * is_case.to_numpy()
    studies = [
        crossde.Study(
            f"s{n}",
            pd.DataFrame(7 + shift + generator.normal(size=shift.shape) * generator.gamma(3, 0.3, (genes, 1))),
            is_case,
        )
        for n in (1, 2, 3)
    ]
    for study in studies:
        study.expression.to_csv(tmp_path / f"{study.name}.csv")
    script = """
    suppressMessages({library(Biobase); library(XDE); library(siggenes); library(genefilter)})
    studies <- new("ExpressionSetList", .Data = lapply(1:3, function(n) {
        x <- as.matrix(read.csv(sprintf("s%d.csv", n), row.names = 1))
        rownames(x) <- paste0("g", seq_len(nrow(x)))
        ExpressionSet(x, phenoData = AnnotatedDataFrame(data.frame(ill = rep(1:0, 4:5), row.names = colnames(x))))
    }))
    for (kind in c("t", "sam", "z")) write.csv(ssStatistic(kind, "ill", studies), kind)
    write.csv(xsScores(ssStatistic("t", "ill", studies), c(9, 20, 14)), "scores")
    write.csv(exprs(studyCenter(studies)[[2]]), "by_study")
    write.csv(exprs(geneCenter(studies)[[2]]), "by_gene")
    """
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True, capture_output=True)
    order = studies[0].expression.index

    def of_r(name):
        return pd.read_csv(tmp_path / name, index_col=0)

    def ours(kind):
        return classical.single_study_statistics(studies, kind).loc[order]

    np.testing.assert_allclose(ours("t"), -of_r("t"), atol=1e-9)  # R's t alone is controls − cases
    np.testing.assert_allclose(ours("sam"), of_r("sam"), atol=1e-9)
    np.testing.assert_allclose(ours("z"), of_r("z").iloc[:, :3], atol=1e-9)
    np.testing.assert_allclose(classical.random_effects(studies)["z"][order], of_r("z")["zSco"], atol=1e-9)
    np.testing.assert_allclose(classical.cross_study_scores(ours("t"), [9, 20, 14]), of_r("scores"), atol=1e-9)
    np.testing.assert_allclose(classical.centre_studies(studies)[1].expression, of_r("by_study"), atol=1e-9)
    np.testing.assert_allclose(classical.centre_genes(studies)[1].expression, of_r("by_gene"), atol=1e-9)


def test_sam_adds_one_constant_to_welchs_standard_error():
    studies, _ = crossde.simulate_studies(600, 1, 8)
    difference = studies[0].expression.T.groupby(studies[0].is_case).mean().diff().iloc[1]
    sam, welch = (classical.single_study_statistics(studies, kind)["study1"] for kind in ("sam", "welch"))
    constant = (difference / sam - difference / welch).dropna()
    assert np.ptp(constant) < 1e-9
    assert 0 < constant.iloc[0] <= (difference / welch).max()


def test_scores_separate_concordant_from_discordant_and_flag_incomplete_genes():
    noise = np.random.default_rng(0).normal(size=(200, 3)) + np.random.default_rng(1).normal(size=(200, 1))
    statistics = pd.DataFrame(np.vstack([[-8, -8, -8], [9, -9, 9], [1, np.nan, 1], noise]))
    with pytest.warns(UserWarning, match="No score for 1 gene"):
        scores = classical.cross_study_scores(statistics, [10, 10, 10])
    assert scores.idxmax().tolist() == [1, 0, 1]
    assert scores.isna().sum().tolist() == [1, 1, 1]
    with pytest.raises(crossde.InputError, match="each of the 3 studies"):
        classical.cross_study_scores(statistics, [10, 10])


def test_a_gene_with_zero_variance_has_no_statistic():
    studies = small_studies()
    for study in studies:
        study.expression.loc["flat"] = 0.1
    assert classical.single_study_statistics(studies).loc["flat"].isna().all()
    for summary in (classical.stouffer(studies), classical.random_effects(studies)):
        assert summary.loc["flat", "studies"] == 0
        assert summary.loc["flat"].drop("studies").isna().all()


@given(st.floats(-20, 20), st.floats(0.1, 10))
def test_statistics_ignore_location_and_scale_and_centring_removes_the_mean(offset, scale):
    studies = small_studies()
    moved = [with_expression(study, study.expression * scale + offset) for study in studies]
    np.testing.assert_allclose(classical.random_effects(moved), classical.random_effects(studies), atol=1e-8)
    assert np.nanmean(classical.centre_studies(moved)[0].expression) == pytest.approx(0, abs=1e-9)
    np.testing.assert_allclose(classical.centre_genes(moved)[0].expression.mean(axis=1), 0, atol=1e-9)


@pytest.mark.parametrize(("t", "degrees"), [(2, 5), (60, 100), (60, 5000), (-400, 500), (1e4, 200)])
def test_t_to_z_keeps_the_tail_area_far_out(t, degrees):
    log_density = stats.t(degrees).logpdf
    ratio = integrate.quad(
        lambda x: np.exp(log_density(x) - log_density(t)), abs(t), 50 * abs(t) + 500, points=[1.02 * abs(t), 2 * abs(t)]
    )[0]
    assert t_to_z(t, degrees) == pytest.approx(
        -np.sign(t) * special.ndtri_exp(log_density(t) + np.log(ratio)), rel=1e-7
    )
