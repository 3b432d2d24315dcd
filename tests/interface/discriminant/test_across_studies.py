import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.metrics import roc_auc_score

import crossde
from crossde import InputError
from crossde.discriminant import classify, load_classifier
from tests.helpers import SHARED, command, limma_table, needs_shared, saved_svg, write_studies
from tests.interface.discriminant.helpers import assert_no_worse_than_guessing

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

GENES = pd.Index([f"g{number:03}" for number in range(300)])
SHARED_GENES, OWN_GENES = GENES[:20], GENES[20:40]


def study(seed, cases=15, controls=15, effect=1.0, own_effect=0.0):
    """A laboratory with its own level and scale for each gene, which lacks a tenth of the genes."""
    generator, is_case = np.random.default_rng(seed), np.arange(cases + controls) < cases
    x = generator.standard_normal((len(GENES), len(is_case)))
    x[:20] += effect * np.outer(np.resize([1, -1], 20), is_case)
    x[20:40] += own_effect * is_case
    x = x * generator.uniform(0.4, 1, (len(GENES), 1)) + generator.normal(8, 1, (len(GENES), 1))
    samples = [f"s{seed}_{number:03}" for number in range(len(is_case))]
    expression = pd.DataFrame(x, GENES, samples)[generator.random(len(GENES)) > 0.1]
    return crossde.Study(f"lab{seed}", expression, pd.Series(is_case, samples), case="tumour", control="normal")


@pytest.fixture(scope="module")
def trained():
    return classify([study(seed) for seed in range(4)], select=20)


def brier(table, new):
    return 2 * np.mean((table["p_tumour"] - new.is_case) ** 2)


def test_a_folder_needs_only_a_label_and_its_model_predicts_another_platform(tmp_path, open_page):
    folder, out = write_studies(tmp_path / "in", [study(seed) for seed in range(3)]), tmp_path / "model"
    result = command("classify", folder, "--label", "tissue", "--select", 15, "--out", out)
    assert result.exit_code == 0 and "The classifier does better" in result.stdout
    held_out, table = pd.read_csv(out / "cross_validation.csv"), pd.read_csv(out / "by_study.csv", index_col="study")
    assert held_out.groupby("study")["fold"].nunique().eq(1).all() and held_out["fold"].nunique() == 3
    for name, own in held_out.groupby("study"):
        assert table.loc[name, "auc"] == pytest.approx(roc_auc_score(own["label"] == "tumour", own["p_tumour"]))
        assert table.loc[name, "error"] == pytest.approx((own["label"] != own["predicted"]).mean())
    signature = pd.read_csv(out / "signature.csv", index_col="gene")
    assert len(signature) == 15 and signature.index.isin(SHARED_GENES).all()
    assert (signature["higher_in"] == np.where(GENES.get_indexer(signature.index) % 2, "normal", "tumour")).all()
    assert len(json.loads((out / "summary.json").read_text())["studies"]) == 3

    new = study(9)
    (2**new.expression).rename(index=str.upper).to_csv(tmp_path / "new.csv")
    result = command("predict", out, tmp_path / "new.csv", "--out", tmp_path / "p.csv", "--share", "tumour=50%")
    assert "taken to be 50%" in result.stdout
    assert brier(pd.read_csv(tmp_path / "p.csv", index_col="sample"), new) < 0.2
    with open_page(out / "report.html") as page:
        assert page.locator("#held-out tbody tr").count() == 3 and page.locator("#genes tbody tr").count() == 15
        assert page.locator("img").count() == 2 and "AUC" in saved_svg(page, "[data-name=roc]")[1]
        page.set_viewport_size({"width": 390, "height": 700})
        page.locator("#held-out td").first.evaluate("cell => cell.textContent = 'a_study_with_a_long_name_'.repeat(3)")
        auc = page.locator("#held-out").get_by_role("columnheader", name="AUC").bounding_box()
        assert auc["x"] + auc["width"] < 390


def test_a_left_out_studys_labels_have_no_part_in_its_predictions():
    studies = [study(seed) for seed in range(3)]
    first = studies[0]
    shuffled = first.is_case.set_axis(np.random.default_rng(0).permutation(first.is_case.index))
    relabelled = crossde.Study(first.name, first.expression, shuffled, case="tumour", control="normal")
    found = [classify([one, *studies[1:]]).predictions.groupby("study")["p_tumour"] for one in (first, relabelled)]
    assert_allclose(*(one.get_group("lab0") for one in found))
    assert not np.allclose(*(one.get_group("lab1") for one in found))
    direct = classify(studies[1:]).classifier.predict(first.expression)["p_tumour"]
    assert_allclose(direct, found[0].get_group("lab0"), atol=0.02)


def test_genes_that_replicate_are_preferred_to_larger_effects_in_one_study():
    studies = [study(0, 60, 60, own_effect=3), *(study(seed) for seed in (1, 2, 3))]
    genes = classify(studies, select=20).classifier.genes
    assert genes.isin(SHARED_GENES).sum() >= 18 and not genes.isin(OWN_GENES).any()


def test_noise_with_a_rare_class_is_no_worse_than_guessing():
    results = [classify([study(4 * seed + one, 6, 34, effect=0) for one in range(4)]) for seed in range(8)]
    assert_no_worse_than_guessing(results)
    assert np.mean([result.probabilities["tumour"].mean() for result in results]) == pytest.approx(0.15, abs=0.03)
    assert sum("NOT clearly better" in result._repr_html_() for result in results) >= 7
    with pytest.warns(UserWarning, match="Do not trust these predictions"):
        for result in results:
            result.classifier.predict(study(99, effect=0).expression)


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_a_lopsided_study_is_not_split_down_the_middle(trained, share):
    new = study(11, round(100 * share), round(100 * (1 - share)))
    for given_share in (None, {"tumour": share}, {"normal": 1 - share}):
        table = trained.classifier.predict(new.expression, share=given_share)
        assert table["p_tumour"].mean() == pytest.approx(share, abs=0.06)
        assert brier(table, new) < 0.5 * 2 * share * (1 - share)


def test_a_few_extreme_samples_do_not_put_all_others_in_one_class(trained):
    """The signature fails in these studies of mostly cases, but one sample of each scores very high."""
    scores = []
    for seed in range(20, 26):
        new = study(seed, 23, 7, effect=0)
        expression = new.expression.copy()
        signs = pd.Series(np.resize([1, -1], 20), SHARED_GENES).reindex(expression.index, fill_value=0)
        expression.iloc[:, -1] += 1.5 * signs
        table = trained.classifier.predict(expression)
        scores.append(brier(table, new))
    # Calling all but that one controls gives 1.6, and splitting them surely in half gives 1.
    assert np.mean(scores) < 1


def test_genes_that_do_not_move_together_are_named_and_their_probabilities_doubted(trained):
    for seed in range(20, 26):
        with pytest.warns(UserWarning, match="genes do not move together"):
            unrelated = trained.classifier.predict(study(seed, effect=0).expression)
        assert unrelated["p_tumour"].between(0.05, 0.95).all()
        for related in (study(seed), study(seed, 4, 36)):
            with pytest.warns(UserWarning) as caught:
                trained.classifier.predict(related.expression.drop(SHARED_GENES[:8], errors="ignore"))
            assert not any("move together" in str(one.message) for one in caught)


def test_a_lone_sample_is_refused_and_the_assumptions_are_said(trained):
    new = study(12)
    with pytest.raises(InputError, match="has 1 sample, but this classifier needs 6"):
        trained.classifier.predict(new.expression.iloc[:, :1])
    with pytest.warns(UserWarning, match="must be one study with both classes.*share of 'tumour' was estimated"):
        trained.classifier.predict(new.expression)
    with pytest.raises(InputError, match="--id-map"):
        trained.classifier.predict(new.expression.rename(index="other{}".format))
    with pytest.raises(InputError, match="a share above 0 and below 1"):
        trained.classifier.predict(new.expression, share={"tumor": 0.1})


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.2, 2), st.integers(0, 1000))
def test_predictions_ignore_the_scale_the_levels_and_the_order(trained, scale, seed):
    new, generator = study(13).expression, np.random.default_rng(seed)
    moved = (scale * new + generator.normal(0, 2, (len(new), 1))).sample(frac=1, random_state=seed)
    found = trained.classifier.predict(moved.sample(frac=1, axis=1, random_state=seed), transform="none")
    assert_allclose(found["p_tumour"].sort_index(), trained.classifier.predict(new)["p_tumour"], atol=1e-8)


def test_the_order_of_the_studies_does_not_matter_and_a_saved_model_is_the_same(trained, tmp_path):
    other = classify([study(seed) for seed in (2, 0, 3, 1)], select=20)
    pd.testing.assert_frame_equal(other.studies.sort_index(), trained.studies)
    other.classifier.save(tmp_path)
    new = study(14).expression
    pd.testing.assert_frame_equal(load_classifier(tmp_path).predict(new), trained.classifier.predict(new))


def test_many_studies_are_left_out_in_groups():
    result = classify([study(seed, 5, 5) for seed in range(7)], folds=3)
    assert sorted(result.predictions.groupby("fold")["study"].nunique()) == [2, 2, 3]
    assert result.studies["auc"].mean() > 0.9


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--method", "fisher"], "is for one study"),
        (["--select", "hc"], "give the number of genes"),
        (["--repeats", 2], "--repeats is for one study"),
        (["--case", "healthy"], "healthy"),
    ],
)
def test_options_that_do_not_apply_are_refused(flags, message, tmp_path):
    folder = write_studies(tmp_path / "in", [study(0), study(1)])
    result = command("classify", folder, "--label", "tissue", "--out", tmp_path / "out", *flags)
    assert result.exit_code == 2 and message in result.stderr


def test_tables_of_results_and_a_third_label_are_refused(tmp_path):
    folder = write_studies(tmp_path, [study(0), study(1)])
    limma_table(study(2)).to_csv(folder / "table.csv")
    with pytest.raises(InputError, match="'table' hold only results"):
        classify(folder, "tissue")
    (folder / "table.csv").unlink()
    sheet = folder / "lab1.samples.csv"
    sheet.write_text(sheet.read_text().replace("tumour", "cancer"))
    with pytest.raises(InputError, match="Name the two with --case and --control"):
        classify(folder, "tissue")
    assert classify(folder, "tissue", case=["tumour", "cancer"]).classifier.classes == ("normal", "tumour")


def test_several_studies_load_neither_jax_nor_scikit_learn(tmp_path):
    folder = write_studies(tmp_path / "in", [study(0), study(1)])
    script = f"import sys, crossde; crossde.discriminant.classify({str(folder)!r}, 'tissue').save({str(tmp_path)!r})\n"
    script += "sys.exit(bool({'jax', 'sklearn'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)


@needs_shared
def test_bladder_stage_is_predicted_in_left_out_studies():
    """The bounds are the simple rules' figures."""
    means = classify(SHARED / "data" / "bladder", "stage").studies.mean()
    assert means["auc"] > 0.92 and means["brier"] < 0.30
