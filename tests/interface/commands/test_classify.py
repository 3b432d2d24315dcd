import json
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.pipeline import make_pipeline

from crossde import InputError
from crossde import discriminant as da
from crossde.discriminant.model import FORMAT_VERSION
from crossde.output.storage import read_arrays, write_arrays
from tests.helpers import command, saved_svg
from tests.interface.discriminant.helpers import classes


def write_expression(folder, X, y):
    X.T.to_csv(folder / "study.csv", index_label="gene", na_rep="NA")
    y[::-1].to_csv(folder / "study.samples.csv", index_label="sample")
    return folder / "study.csv"


def quiet_classify(X, y, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return da.classify(X.assign(kind=y), "kind", **options)


@pytest.mark.parametrize("method", ["shrinkage", "diagonal", "fisher", "sparse", "bayes", "sparse-bayes"])
def test_classify_then_predict_by_gene_name(method, tmp_path):
    X, y = classes((12, 12, 12), informative=30, shift=3)
    old, new, out = X.drop(X.index[::4]), X[::4], tmp_path / "model"
    path = write_expression(tmp_path, old, y[old.index])
    result = command("classify", path, "--label", "kind", "--method", method, "--folds", 3, "--out", out)
    assert result.exit_code == 0
    assert "Always guessing the largest class" in result.stdout
    summary, held_out = json.loads((out / "summary.json").read_text()), pd.read_csv(out / "cross_validation.csv")
    assert summary["error"] == (held_out["label"] != held_out["predicted"]).mean() < 0.25
    assert summary["baseline_error"] == pytest.approx(2 / 3)
    assert held_out.groupby(["fold", "label"]).size().eq(3).all()

    new.iloc[:, ::-1].assign(extra=1.0).T.to_csv(tmp_path / "new.csv")
    assert command("predict", out, tmp_path / "new.csv", "--out", tmp_path / "p.csv").exit_code == 0
    predictions = pd.read_csv(tmp_path / "p.csv", index_col="sample")
    assert (predictions["predicted"] == y[new.index]).mean() > 0.8
    trained = quiet_classify(old, y, method=method, folds=2)._trained
    wanted = trained.estimator.predict_proba(new[trained.x.columns])
    if trained.tempering is not None:
        wanted = special.softmax(
            trained.tempering * trained.estimator.decision_function(new[trained.x.columns]), axis=1
        )
    assert_allclose(predictions[["p_a", "p_b", "p_c"]], wanted, atol=0.02 if method == "bayes" else 1e-8)
    assert ("lower_a" in predictions) == method.endswith("bayes")


def test_probabilities_are_calibrated_where_the_estimator_is_overconfident():
    X, y = classes((120, 120), 1000, informative=20, shift=0.5)
    result = quiet_classify(X[::4], y[::4], select=100, folds=3)
    new, is_b, trained = X.drop(X.index[::4]), y.drop(y.index[::4]) == "b", result._trained
    raw = trained.estimator.predict_proba(new[trained.x.columns])[:, 1]
    calibrated = result.classifier.predict(new)["p_b"]
    assert ((raw > 0.5) == (calibrated > 0.5)).all()
    assert np.mean((calibrated - is_b) ** 2) < min(0.25, 0.85 * np.mean((raw - is_b) ** 2))


def test_fisher_on_more_genes_than_samples_names_what_to_use():
    X, y = classes()
    assert "--method shrinkage" in " ".join(quiet_classify(X, y, method="fisher", folds=2).notices)
    assert "Fisher" not in " ".join(quiet_classify(X, y, method="fisher", select=5, folds=2).notices)


def test_both_layouts_give_one_result_and_results_are_not_overwritten_unasked(tmp_path):
    X, y = classes()
    X.assign(Kind=y).iloc[::-1, ::-1].to_csv(tmp_path / "table.csv", index_label="sample")
    for path, out in ((write_expression(tmp_path, X, y), "one"), (tmp_path / "table.csv", "two")):
        assert command("classify", path, "--label", "kind", "--select", 8, "--out", tmp_path / out).exit_code == 0
    for name in ("cross_validation.csv", "ranking.csv"):
        assert (tmp_path / "one" / name).read_text() == (tmp_path / "two" / name).read_text()
    assert "--overwrite" in command("classify", path, "--label", "kind", "--out", tmp_path / "one").stderr
    assert "--overwrite" in command("predict", tmp_path / "one", path, "--out", tmp_path / "study.csv").stderr
    assert command("predict", tmp_path / "one", path, "--out", path, "--overwrite").exit_code == 2


@pytest.mark.slow
def test_selection_on_pure_noise_leaves_the_error_near_chance():
    errors, leaked = [], []
    for seed in range(8):
        X, y = classes((20, 20), 5000, informative=0, seed=seed)
        errors.append(quiet_classify(X, y, select=20, folds=5).error)
        leaked.append(quiet_classify(X.loc[:, da.CatSelector(20).fit(X, y).get_support()], y, select="none").error)
    assert abs(np.mean(errors) - 0.5) < 4 * np.std(errors, ddof=1) / np.sqrt(len(errors))
    assert np.mean(leaked) < 0.1


def test_notices_name_a_lone_sample_a_leak_and_a_column_constant_in_one_fold():
    X, y = classes((6, 6, 1))
    X = X.assign(leak=y.map({"a": 1, "b": 2, "c": 3}), rare=np.arange(13) == 0).astype(float)
    X.iloc[2, 5] = np.nan
    result = quiet_classify(X, y, select=5)
    notices = "\n".join(result.notices)
    for text in ("cannot be cross-validated: 'c'", "'leak'. That is a perfect separator", "Filled 1 missing value"):
        assert text in notices
    assert "In 1 of 10 folds: Gave weight 0 to 1 constant feature: 'rare'" in notices
    assert len(result.predictions) == 12


@pytest.mark.parametrize(("sizes", "message"), [((6,), "only one class"), ((1, 1, 1), "too few to estimate")])
def test_unusable_classes_are_refused(sizes, message, tmp_path):
    result = command(
        "classify", write_expression(tmp_path, *classes(sizes)), "--label", "kind", "--out", tmp_path / "o"
    )
    assert result.exit_code == 2
    assert message in result.stderr
    assert "study.csv" in result.stderr


def test_predict_names_missing_genes_and_warns_of_another_scale():
    X, y = classes()
    classifier = quiet_classify(X, y, select=8).classifier
    lacking = X.drop(columns=classifier.genes[0])
    with pytest.raises(InputError, match=f"lacks 1 of the model's 8 genes: '{classifier.genes[0]}'.*--allow-missing"):
        classifier.predict(lacking)
    with pytest.warns(UserWarning, match="lacks 1|Filled 30"):
        assert classifier.predict(lacking, allow_missing=True)["filled_values"].eq(1).all()
    pd.testing.assert_frame_equal(classifier.predict(X[classifier.genes].iloc[[4]]), classifier.predict(X).iloc[[4]])
    with pytest.warns(UserWarning, match="Do not trust these predictions"):
        classifier.predict(X + 30)


def test_a_damaged_or_newer_model_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"holds no model\.npz"):
        da.load_classifier(tmp_path)
    quiet_classify(*classes(), select=8).classifier.save(tmp_path)
    header, arrays = read_arrays(tmp_path / "model.npz", FORMAT_VERSION)
    write_arrays(tmp_path / "model.npz", FORMAT_VERSION + 1, header | {"format_version": FORMAT_VERSION + 1}, arrays)
    with pytest.raises(InputError, match="Upgrade crossde"):
        da.load_classifier(tmp_path)
    (tmp_path / "model.npz").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(InputError, match="damaged"):
        da.load_classifier(tmp_path)


def test_users_text_stays_text_in_the_report_and_the_tables(tmp_path, open_page):
    X, y = classes(shift=3)
    X = X.rename(columns={"g00000": "<script>alert(1)</script>", "g00001": "=1+1", "g00002": "$x^$"})
    quiet_classify(X, y.replace("a", "<b>a</b>"), select=8).save(tmp_path)
    assert "'=1+1" in (tmp_path / "ranking.csv").read_text()
    with open_page(tmp_path / "report.html") as page:
        assert page.locator("main script, b").count() == 0
        assert "<script>alert(1)</script>" in page.inner_text("#genes")
        assert "even pure noise separates" in page.inner_text("#training")
        assert page.locator("img").count() == page.locator("button[value=svg]").count() == 6
        assert "predicted" in saved_svg(page, "[data-name=confusion]")[1].lower()


def test_a_notebook_shows_the_verdict_with_labels_as_text():
    X, y = classes((12, 10, 10))
    shown = quiet_classify(X, y.replace("a", "<b>a</b>"), select=8, folds=2)._repr_html_()
    assert "uses 8 of the 200 genes" in shown
    assert "the largest class, &lt;b&gt;a&lt;/b&gt;," in shown


def test_plots_show_the_models_own_numbers():
    X, y = classes(features=20)
    model = da.FisherLDA().fit(X, y)
    assert_allclose([bar.get_height() for bar in da.plots.scree(model, X, y).patches], model.eigenvalues_)
    scatter = da.plots.scores(model, X, y)[1]
    assert_allclose(scatter.collections[0].get_offsets(), model.transform(X)[:10])
    assert "Training set" in scatter.get_title()
    levels = [line.get_ydata()[0] for line in da.plots.loadings(model, X, y)[0].lines[2:]]
    assert_allclose(levels, model.loadings_[:, 0].mean() + np.array([0, 2, -2]) * model.loadings_[:, 0].std(ddof=1))
    table = da.rank_features(X, y, fdr=False)
    assert_allclose([bar.get_width() for bar in da.plots.ranking(table, 5)[2].patches], table["cat_c"][:5])
    assert [text.get_text() for text in da.plots.confusion(list("aab"), list("abb")).texts] == list("1101")
    point = da.plots.calibration(list("aab"), pd.DataFrame({"a": [0.9] * 3, "b": [0.1] * 3})).lines[-1]
    assert_allclose(point.get_xydata(), [[0.9, 2 / 3]])
    pipeline = make_pipeline(da.CatSelector(4), da.ShrinkageLDA()).fit(X, y)
    assert da.plots.loadings(pipeline, X, y)[0].texts[0].get_text().strip() in pipeline[0].get_feature_names_out()
    plt.close("all")
