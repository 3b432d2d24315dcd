import dataclasses
import html

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import crossde
from crossde import plots
from crossde.genes import model_check, verdict
from crossde.genes.views.report import report_begun
from tests.helpers import SHARED, needs_shared

NAMES = ["one", "two", "three"]


def z_scores(generator, genes=3000, r=0.5, studies=3):
    return np.sqrt(r) * generator.normal(size=genes) + np.sqrt(1 - r) * generator.normal(size=(studies, genes))


def check_of(observed):
    generator = np.random.default_rng(1)
    replicates = ({"t": z_scores(generator, observed.shape[1])} for _ in range(20))
    return model_check.checked({"t": observed}, replicates, NAMES)


def with_check(fit, check):
    return dataclasses.replace(fit, converged=True, groups=fit.groups | {model_check.GROUP: check})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(2, 12), st.integers(1, 80), st.floats(0, 1), st.integers(0, 99))
def test_the_summaries_are_those_of_the_genes_that_are_present(studies, genes, absent, seed):
    generator = np.random.default_rng(seed)
    whole = z_scores(generator, genes, studies=studies)
    t = np.where(generator.random(whole.shape) < absent, np.nan, whole)
    check = model_check.checked({"t": t}, [{"t": whole}], list(map(str, range(studies))))
    table = pd.DataFrame(t.T)
    np.testing.assert_allclose(check["observed"][0], table.quantile(model_check.QUANTILES).T)
    expected = table.clip(table.quantile(0.01), table.quantile(0.99), axis=1).corr(min_periods=10).to_numpy()
    np.testing.assert_allclose(check["observed_correlation"], expected[np.triu_indices(studies, 1)], atol=1e-6)
    repeated = table[table.count(axis=1) > 1]
    assert check["observed_signs"][-1] == pytest.approx((~(repeated < 0).any(axis=1)).sum() / max(len(repeated), 1))
    for suffix in ("", "_correlation", "_signs"):
        np.testing.assert_array_equal(check[f"replicated{suffix}"][0], check[f"observed{suffix}"])


def test_each_kind_of_misfit_is_named_where_it_is(small_fit):
    def said(observed):
        return " ".join(verdict.misfit(with_check(small_fit, check_of(observed))))

    generator = np.random.default_rng(0)
    right = z_scores(generator)
    assert said(right) == ""
    assert "misfits the t statistics of two. So" in said(right * [[1], [1.5], [1]])
    apart = said(np.stack([*right[:2], generator.normal(size=3000)]))
    assert "with three and of 1 other pair; how many studies share" in apart and "t statistics" not in apart


def test_a_slight_misfit_is_not_named_however_many_genes_show_it(small_fit):
    check = check_of(1.06 * z_scores(np.random.default_rng(0), 50_000, r=0.54))
    assert (model_check.spreads_of_t(check).eval("observed > high")).all()
    assert (check["observed_correlation"] > check["replicated_correlation"].max("replicate")).all()
    assert verdict.misfit(with_check(small_fit, check)) == []


def test_every_view_has_the_sentence_with_t_alone_and_without_checks_across_studies(small_fit):
    check = check_of(z_scores(np.random.default_rng(0)) * 2).assign_coords(study=list(small_fit.studies["study"]))
    for group, panels in ((check, 5), (check[["observed", "replicated"]], 3)):
        fit = with_check(small_fit, group)
        (sentence,) = verdict.misfit(fit)
        assert "the t statistics of every study" in sentence and "do not rest on it" in sentence
        assert all(sentence in html.unescape(text) for text in (fit.verdict, repr(fit), fit._repr_html_()))
        assert len(plots.predictive_check(fit)) == panels
    with report_begun(fit) as page:
        assert html.unescape(page()).count(sentence) == 2  # in the verdict, and above the plot
    assert verdict.misfit(dataclasses.replace(fit, converged=False)) == []
    pyplot.close("all")


@pytest.mark.parametrize(("genes", "samples"), [(300, 3), (3000, 8)])
def test_data_from_the_model_are_not_flagged(genes, samples):
    generator = np.random.default_rng(0)
    sigma2, phi = generator.gamma(3, 0.1, (3, genes, 1)), generator.gamma(10, 0.1, (3, genes, 1))
    Delta = 0.6 * sigma2**0.25 * z_scores(generator, genes, r=0.8)[..., None]
    nu = sigma2**0.25 * z_scores(generator, genes)[..., None]
    side = np.repeat([-1, 1], samples)
    noise = np.sqrt(sigma2 * phi**-side) * generator.normal(size=(3, genes, 2 * samples))
    values = nu + (generator.random((genes, 1)) < 0.3) * side * Delta + noise
    labels = {"index": [f"g{gene}" for gene in range(genes)], "columns": [f"s{one}" for one in range(2 * samples)]}
    is_case = pd.Series(side > 0, labels["columns"])
    studies = [crossde.Study(name, pd.DataFrame(x, **labels), is_case) for name, x in zip(NAMES, values, strict=True)]
    fit = crossde.fit(studies, quick=True, progress=False)
    assert fit.converged and verdict.misfit(fit) == []


@needs_shared
@pytest.mark.slow
def test_bladder_is_flagged():
    studies = crossde.read_studies(SHARED / "data" / "bladder", label="stage", case="invasive")
    assert "The model misfits" in crossde.fit(studies, quick=True, progress=False).verdict
