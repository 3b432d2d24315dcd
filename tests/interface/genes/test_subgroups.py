import numpy as np
import pandas as pd
import pytest

import crossde
from benchmarks.subgroups import collection
from crossde.inference.between_studies.by_kind import share_of_kind
from tests.helpers import SHARED, needs_shared

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("without_pictures")]
GENES = [f"g{number:03}" for number in range(400)]
SHARED_UP, BRAIN_UP, BRAIN_ONLY = GENES[:40], GENES[40:80], ["only1", "only2"]
SETS = {"everywhere": SHARED_UP, "in brain": BRAIN_UP} | {f"null{at}": GENES[at : at + 20] for at in range(80, 400, 20)}


def tissues(kinds):
    """Some genes go up in all studies, and some in the brain alone."""
    generator, studies, is_case = np.random.default_rng(0), [], pd.Series(np.arange(16) < 8).rename(str)
    for number, kind in enumerate(kinds):
        genes = pd.Index(GENES + BRAIN_ONLY * (number == 0))
        effect = 1.5 * (genes.isin(SHARED_UP) | (genes.isin(BRAIN_UP) & (kind == "brain"))) + 4 * genes.isin(BRAIN_ONLY)
        values = generator.normal(8, 0.6, (len(genes), 16)) + np.outer(effect, is_case)
        studies.append(crossde.Study(f"{kind}{number}", pd.DataFrame(values, genes, is_case.index), is_case))
    sheet = pd.DataFrame({"study": [study.name for study in studies], "tissue": kinds})
    return studies, sheet.assign(dose=0.5 + 2 * (sheet["tissue"] == "brain"))


def fitted(kinds, by="tissue", **options):
    studies, sheet = tissues(kinds)
    return crossde.fit(studies, study_sheet=sheet, by=by, quick=True, progress=False, **options)


def test_genes_and_sets_that_depend_on_the_tissue_are_found_stored_and_forecast(tmp_path):
    fit = fitted(["brain"] * 4 + ["liver"] * 4, gene_sets=SETS, out=tmp_path)
    differing = fit.genes.index[fit.genes["differs_by"]]
    assert differing.isin(BRAIN_UP).sum() >= 36 and (~differing.isin(BRAIN_UP)).sum() <= 6
    assert fit.gene_sets["q_by"].idxmin() == "in brain" and fit.gene_sets.loc["in brain", "differs_by"]
    assert f"depends on tissue for {len(differing)} of 400" in fit.verdict and "more than chance gives" in fit.verdict

    brain, liver = (fit.by_group.set_index(["group", "gene"]).loc[name] for name in ("brain", "liver"))
    assert brain.loc[SHARED_UP + BRAIN_UP, "called"].all() and liver.loc[SHARED_UP, "called"].all()
    assert liver.loc[BRAIN_UP, "called"].sum() <= 3
    assert ((brain["lower"] < 1.5) & (brain["upper"] > 1.5))[BRAIN_UP].mean() > 0.8
    overall = fit.genes.loc[BRAIN_UP, "prob_replicate"].mean()
    assert brain.loc[BRAIN_UP, "prob_replicate"].mean() > overall > liver.loc[BRAIN_UP, "prob_replicate"].mean()
    of_sets = fit.gene_sets_by_group.set_index(["group", "gene_set"])
    assert of_sets.loc[("brain", "in brain"), "called"] and of_sets.loc[("liver", "in brain"), "z"] < 2

    loaded = crossde.load(tmp_path)
    assert loaded.verdict == fit.verdict
    for name in ("by_group", "gene_sets_by_group"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_dtype=False, rtol=1e-5)
    crossde.fit(tissues(["brain"] * 2)[0], quick=True, out=tmp_path, overwrite=True, progress=False)
    assert not (tmp_path / "by_group.csv").exists() and crossde.load(tmp_path).by_group is None


def test_a_number_gets_a_slope():
    fit = fitted(["brain"] * 4 + ["liver"] * 4, "dose", gene_sets=SETS)
    slopes = fit.by_group.set_index("gene").loc[BRAIN_UP]
    assert ((slopes["lower"] < 0.75) & (slopes["upper"] > 0.75)).mean() > 0.8
    assert fit.gene_sets_by_group.set_index("gene_set").loc["in brain", "lower"] > 0


def test_with_one_study_in_each_group_each_has_its_list_and_its_own_genes():
    fit = fitted(["brain", "liver", "lung"])
    assert "these studies differ, and not that their kinds do" in fit.verdict
    assert set(BRAIN_ONLY) == set(fit.left_out["gene"])
    called = fit.by_group[fit.by_group["called"]]
    assert set(BRAIN_ONLY) <= set(called["gene"][called["group"] == "brain"])
    assert fit.genes.loc[BRAIN_UP, "differs_by"].mean() > 0.7


def test_too_few_studies_get_a_sentence_and_no_zero():
    fit = fitted(["brain", "brain", "liver"])
    assert "too few studies to test whether the effects depend on tissue: that needs 4" in fit.verdict
    assert fit.genes["p_by"].isna().all() and fit.by_group["called"].any()


def test_a_kind_leads_the_forecast_only_if_it_does_better():
    generator = np.random.default_rng(0)
    true, other = generator.uniform(size=(2, 6, 2000))
    z = true - generator.uniform(size=true.shape)
    assert share_of_kind(z, other, true) > 0.9 and share_of_kind(z, true, other) < 0.05
    assert share_of_kind(z[:1], other[:1], true[:1]) == 0


@needs_shared
@pytest.mark.slow
def test_ppargc1a_depends_on_the_hours_after_exercise():
    studies, sheet = collection(SHARED / "data", "exercise", "cases > 0")
    fit = crossde.fit(studies, study_sheet=sheet, by="hours", cluster="cohort", quick=True, progress=False)
    assert fit.genes.loc["PPARGC1A", "differs_by"]


@needs_shared
@pytest.mark.slow
def test_the_monocytes_keep_their_own_response():
    path = SHARED / "data" / "kang_types" / "kang_types.h5ad"
    studies = crossde.read_studies(path, "condition", "stim", split="cell_type", unit="donor")
    called = crossde.fit(studies, by="cell_type", quick=True, progress=False).by_group.query("called")
    assert {"CXCL11", "IDO1"} <= set(called["gene"][called["group"] == "Mono"])
