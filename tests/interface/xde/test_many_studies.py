"""More studies than the quick fit learns pair by pair, or the terminal and the report show one by one."""

import re

import numpy as np
import pandas as pd
import pytest

import crossde
from crossde.inference.xde.quick import approximation, optimiser
from crossde.runs.preflight import prepare
from crossde.settings.definition import kernel_config, thresholds
from crossde.studies.alignment import align
from crossde.xde.tables import correlation_matrix
from tests.helpers import command, with_expression, write_studies

STUDIES, GENES = 14, 400
LABELS = ("--label", "tissue", "--case", "tumour")
IS_SECOND = np.arange(STUDIES) % 2 == 1


@pytest.fixture(scope="module")
def planted():
    """Two groups of studies, and each gene's effect in either. A tenth of the genes differ in both, a fifth in one."""
    generator, studies = np.random.default_rng(0), crossde.simulate_studies(GENES, STUDIES, 12, changed=0)[0]
    patterns = np.array([[1, 1], [1, 0], [0, 1], *[[0, 0]] * 7])[np.arange(GENES) % 10]
    genes = [f"gene{number:03}" for number in range(1, GENES + 1)]
    effects = pd.DataFrame(patterns * generator.normal(0, 1, (GENES, 1)), genes)
    return [
        with_expression(study, study.expression + np.outer(effects[int(group)][study.expression.index], study.is_case))
        for study, group in zip(studies, IS_SECOND, strict=True)
    ], effects


@pytest.fixture(scope="module")
def run(planted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    result = command("fit", write_studies(folder / "in", planted[0]), *LABELS, "--quick", "--out", folder / "run")
    return result, folder


@pytest.fixture(scope="module")
def fit(run):
    return crossde.load(run[1] / "run")


def most_names_on_a_line(text):
    return max(len(set(re.findall(r"study\d+", line))) for line in text.splitlines())


@pytest.mark.parametrize("model", ["shared", "per-study"])
def test_the_factors_find_the_groups_and_the_lists_are_right(planted, fit, model):
    fit = fit if model == "shared" else crossde.fit(planted[0], model, quick=True, progress=False)
    assert fit.converged and "2 factors for the effects" in fit.verdict
    is_second = fit.studies["study"].str.removeprefix("study").astype(int).to_numpy() % 2 == 0
    r, is_alike = correlation_matrix(fit), is_second[:, None] == is_second
    assert r[is_alike].mean() > r[~is_alike].mean() + 0.2
    for name in ("called", "replicable"):
        z = fit.genes["z"][fit.genes[name]]
        wrong = np.sum(z * planted[1].sum(axis=1)[z.index] <= 0)
        assert len(z) > 40 and wrong <= 0.05 * len(z) + 3 * np.sqrt(0.05 * len(z))


@pytest.mark.slow
def test_the_factors_hardly_change_the_genes(planted, fit, monkeypatch):
    monkeypatch.setattr(approximation, "MOST_FREE_STUDIES", STUDIES)
    free = crossde.fit(planted[0], quick=True, progress=False)
    assert "factor" not in free.verdict and free.genes["z"].corr(fit.genes["z"]) > 0.995


def test_a_full_fit_of_a_dozen_studies_keeps_the_short_warm_up_and_single_precision():
    chosen = prepare(crossde.simulate_studies(2000, 12)[0], None, {}, None, False, False).settings
    assert (chosen.warmup, chosen.precision) == (150, "single")


def test_the_mode_is_found_when_all_genes_have_one_variance():
    """The prior of σ² then narrows faster than the quadrature's nodes would follow on their own."""
    generator, genes = np.random.default_rng(0), [f"gene{number}" for number in range(1000)]
    effect = generator.normal(size=1000) * (np.arange(1000) < 200)
    studies = []
    for number in range(STUDIES):
        is_case = pd.Series(np.arange(10) < 5, [f"study{number}_{letter}" for letter in "abcdefghij"])
        values = pd.DataFrame(generator.normal(size=(1000, 10)) + np.outer(effect, is_case), genes, is_case.index)
        studies.append(crossde.Study(f"study{number}", values, is_case))
    data, settings = align(studies, crossde.Settings()).statistics, crossde.Settings()
    quick = approximation.approximate(data, kernel_config(settings), thresholds(settings))
    assert quick.is_reached and quick.mode.steps < 30


def test_a_mode_that_was_not_reached_is_no_result(planted, monkeypatch):
    monkeypatch.setattr(optimiser, "MOST_STEPS", 4)
    with pytest.warns(crossde.ConvergenceWarning, match="CANNOT BE RELIED ON.*So nu_r had no effect"):
        assert not crossde.fit(planted[0], quick=True, progress=False, hyperparameters={"nu_r": 20}).converged


def test_fewer_studies_get_factors_only_if_the_search_fails_pair_by_pair(planted, monkeypatch):
    assert "factor" not in crossde.fit(planted[0][:6], quick=True, progress=False).verdict
    search = approximation.find_mode
    monkeypatch.setattr(approximation, "find_mode", lambda *problem: search(*problem)._replace(is_reached=False))
    fit = crossde.fit(planted[0][:6], quick=True, progress=False)
    assert fit.converged and "Since there are 6 studies" in fit.verdict


def test_the_terminal_tells_of_the_factors_and_lists_no_pairs(run):
    result, checked = run[0], command("check", run[1] / "in", *LABELS)
    assert result.exit_code == 0 and "2 factors for the effects" in result.output
    assert max(most_names_on_a_line(one.output) for one in (result, checked)) < STUDIES
    alike = re.findall(r"^study(\d+) .*[+-]\d\.\d\d +study(\d+) *$", checked.output, re.MULTILINE)
    assert len(alike) == STUDIES and all(int(study) % 2 == int(other) % 2 for study, other in alike)


def test_the_report_tells_of_the_factors_and_draws_no_pairs(run, fit, open_page):
    with open_page(run[1] / "run" / "report.html") as page:
        assert all("2 factors" in page.inner_text(f"#{part}") for part in ("verdict", "agreement", "methods"))
        assert page.locator("[data-name=pairwise]").count() == 0 and page.locator("#pairs tbody tr").count() == STUDIES
        assert page.locator("#forest-plot .row").count() == STUDIES + 3  # pooled, mean and a new study
    with pytest.raises(crossde.InputError, match="too many pairs"):
        crossde.plots.pairwise_effects(fit)
