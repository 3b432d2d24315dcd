"""``predict --label`` and ``Classifier.evaluate``."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import brier_score_loss, roc_auc_score

from crossde import InputError
from crossde.discriminant import classify
from tests.helpers import command
from tests.interface.discriminant.helpers import classes
from tests.interface.discriminant.test_across_studies import study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

NEW = study(9, 12, 18, effect=0.5)


@pytest.fixture(scope="module")
def signature():
    return classify([study(seed) for seed in range(3)], select=20).classifier


def sheet(case="tumour", control="normal"):
    return NEW.is_case.map({True: case, False: control}).rename_axis("sample").to_frame("tissue")[::-1]


def test_the_command_reports_what_its_predictions_give(signature, tmp_path, open_page):
    signature.save(tmp_path)
    NEW.expression.to_csv(tmp_path / "new.csv")
    sheet("T2").to_csv(tmp_path / "new.samples.csv")
    run = ("predict", tmp_path, tmp_path / "new.csv", "--out", tmp_path / "p.csv", "--label", "tissue")
    assert "--label-as 'T2=tumour'" in " ".join(command(*run).stderr.split())
    said = command(*run, "--label-as", "T2=tumour").stdout
    table, figures = pd.read_csv(tmp_path / "p.csv"), pd.read_csv(tmp_path / "p.accuracy.csv").iloc[0]
    truth = NEW.is_case[table["sample"]].to_numpy()
    assert ((table["label"] == "tumour") == truth).all()
    assert figures["auc"] == pytest.approx(roc_auc_score(truth, table["p_tumour"]))
    assert figures["brier"] == pytest.approx(2 * brier_score_loss(truth, table["p_tumour"]), rel=1e-4)
    assert figures["error"] == pytest.approx((table["predicted"] != table["label"]).mean())
    verdict = f"AUC: {figures.auc:.2f} (95% interval {figures.auc_lower:.2f} to {figures.auc_upper:.2f})"
    assert verdict in said and f"Brier score: {figures.brier:.3f}" in said

    (tmp_path / "p.csv").unlink()
    assert "p.accuracy.csv exists already" in command(*run, "--label-as", "T2=tumour").stderr
    assert "are of earlier predictions" in command(*run[:-2]).stdout
    assert "need --label" in command(*run[:-2], "--label-as", "T2=tumour").stderr
    with open_page(tmp_path / "p.report.html") as page:
        assert verdict in page.locator("#verdict").inner_text()
        assert page.locator("figure[data-name=roc] img").count() == 1


def test_labels_have_no_part_in_the_predictions_and_other_samples_are_named(signature):
    labels = sheet(control="Normal ")
    labels.iloc[:3, 0] = ["", "polyp", "NA"]
    result = signature.evaluate(NEW.expression, "tissue", samples=labels)
    pd.testing.assert_frame_equal(result.predictions.drop(columns="label"), signature.predict(NEW.expression))
    assert result.by_class["samples"].to_dict() == {"normal": 15, "tumour": 12}
    assert "1 sample labelled 'polyp'" in result.notices[-2] and "2 samples without a label" in result.notices[-1]
    curve = result.roc.query("`class` == 'tumour'")
    assert np.trapezoid(curve["true_positive_rate"], curve["false_positive_rate"]) == pytest.approx(result.auc)


def test_swapped_labels_and_a_single_class_are_said(signature, tmp_path):
    assert "swapped" in signature.evaluate(NEW.expression, "tissue", samples=sheet("normal", "tumour"))._repr_html_()
    alone = signature.evaluate(NEW.expression, "tissue", samples=sheet(control="tumour"))
    alone.save(tmp_path / "p.csv")
    assert "There is no AUC" in (tmp_path / "p.report.html").read_text()
    with pytest.raises(InputError, match="There is no AUC"):
        alone.plot_roc()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "has no sample sheet"),
        ({"samples": sheet()[1:]}, "lacks the samples"),
        ({"samples": sheet("T2", "N")}, "--label-as 'N=CLASS'"),
        ({"samples": sheet("", "")}, "are blank"),
        ({"samples": sheet(), "label_as": {"tumour": "cancer"}}, "no class of this classifier"),
        ({"samples": sheet(), "label_as": {"T2": "tumour"}}, "no sample is 'T2'"),
    ],
)
def test_labels_that_cannot_be_used_are_refused(signature, given, message):
    with pytest.raises(InputError, match=message):
        signature.evaluate(NEW.expression, "tissue", **given)


def test_a_classifier_of_one_study_is_measured_for_each_of_three_classes():
    X, y = classes((20, 20, 20), features=30, shift=1)
    table = X.assign(kind=y)
    result = classify(table[::2], "kind", folds=2).classifier.evaluate(table[1::2], "kind")
    p = result.predictions[["p_a", "p_b", "p_c"]]
    assert result.auc == pytest.approx(roc_auc_score(y[1::2], p, multi_class="ovr"))
    assert result.brier == pytest.approx(((p.to_numpy() - pd.get_dummies(y[1::2])) ** 2).sum(axis=1).mean())
    assert len(result.plot_roc().get_legend().get_texts()) == 3
