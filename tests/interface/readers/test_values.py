import warnings

import numpy as np
import pandas as pd
import pytest

from crossde import InputError, discriminant
from tests.interface.discriminant.helpers import classes
from tests.interface.readers.helpers import SAMPLES, TEXT, read, said, write

LOGS = pd.DataFrame(np.random.default_rng(0).normal(8, 2, (100, 4)), [f"g{n}" for n in range(100)], SAMPLES)


def test_intensities_are_logged_with_a_notice_unless_overridden(tmp_path):
    study = read(tmp_path, (2**LOGS).to_csv())
    np.testing.assert_allclose(study.expression, LOGS)
    assert "Took log2(x), since the values look like unlogged intensities" in said(study)
    np.testing.assert_allclose(read(tmp_path, (2**LOGS).to_csv(), transform={"x": "none"}).expression, 2**LOGS)
    assert read(tmp_path, LOGS.to_csv()).notices == ()
    with pytest.raises(InputError, match="names the study 'y'"):
        read(tmp_path, transform="y=none")


def test_counts_become_log_cpm_and_low_ones_are_left_out(tmp_path):
    counts = (2**LOGS).round().clip(lower=20).astype(int)
    counts.loc["rare"] = [0, 50, 1, 0]
    study = read(tmp_path, counts.to_csv() + "__no_feature,9999,9999,9999,9999\n", transform="log-cpm")
    np.testing.assert_allclose(study.expression, np.log2((counts + 0.5) / (counts.sum() + 1) * 1e6).drop("rare"))
    assert "Left out 1 row with low counts" in said(study) and "summary: '__no_feature'" in said(study)
    with pytest.raises(InputError, match=r"'A' is -2.25 in sample 's2', but a count cannot be negative"):
        read(tmp_path, transform="log-cpm")


def test_spreadsheet_damage_is_flagged_and_not_repaired(tmp_path):
    study = read(tmp_path, TEXT + "7-Sep,1,2,3,4\n1-Mar,1,2,3,4\n2.31E+13,1,2,3,4\nSEPT7,1,2,3,4\nMARCH1,1,2,3,4\n")
    assert "3 gene ids that a spreadsheet" in said(study)
    assert {"7-Sep", "1-Mar"} < set(study.expression.index)


def test_probes_are_mapped_and_merged_without_the_labels(tmp_path):
    text = "id,s1,s2,s3,s4\np1,1,1,1,1\np2,2,2,2,2\np3,3,3,3,3\np4,4,4,4,4\np5,5,5,5,5\np6,6,6,6,6\n"
    probes = write(
        tmp_path / "map.tsv", "ID\tTitle\tGene Symbol\np1\tx\tA\np2\tx\tA\np3\tx\tB /// C\np4\tx\t---\np5\tx\tD\n"
    )
    study = read(tmp_path, text, probe_map=probes)
    assert study.expression["s1"].to_dict() == {"A": 2, "D": 5}
    assert "Left out 2 without a gene and 1 with several" in said(study)
    assert "no probe map lists them" in said(read(tmp_path, probe_map=probes))


def test_a_saved_classifier_transforms_new_samples_as_in_training(tmp_path):
    X, y = classes((8, 8), features=30)
    (2**X).T.to_csv(tmp_path / "x.csv")
    y.to_csv(tmp_path / "x.samples.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        discriminant.classify(tmp_path / "x.csv", "kind", folds=2).classifier.save(tmp_path / "model")
        found = discriminant.load_classifier(tmp_path / "model").predict(tmp_path / "x.csv")
        expected = discriminant.classify(X.assign(kind=y), "kind", folds=2).classifier.predict(X)
        in_capitals = discriminant.load_classifier(tmp_path / "model").predict((2**X).rename(columns=str.upper))
    pd.testing.assert_frame_equal(found, expected)
    pd.testing.assert_frame_equal(in_capitals, expected)


def test_an_unknown_option_is_named(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'decimal'"):
        read(tmp_path, decimals="comma")
