"""What an earlier crossde stored must keep opening. Never regenerate tests/stored; add a folder per new version."""

import shutil

import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import ROOT, short_fit

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize("folder", sorted(STORED.glob("run-v*")), ids=lambda folder: folder.name)
def test_a_stored_run_opens_and_resumes(folder, tmp_path):
    stored = crossde.load(folder)
    assert (len(stored.genes), stored.draws, stored.settings.notes) == (60, 10, "Simulated data.")
    assert crossde.Settings.from_toml(folder / "settings.toml").replace(start="start.npz") == stored.settings

    studies = crossde.read_studies(STORED / "studies", "tissue", "tumour")
    extended = short_fit(studies, out=shutil.copytree(folder, tmp_path / "run"), resume=True, warmup=None, draws=15)
    for name in ("c2", "Delta"):
        np.testing.assert_array_equal(
            extended.to_arviz()["posterior"][name][:, :10], stored.to_arviz()["posterior"][name]
        )
    assert extended.draws == 15


@pytest.mark.parametrize("folder", sorted(STORED.glob("classifier-v*")), ids=lambda folder: folder.name)
def test_a_stored_classifier_predicts_as_it_did(folder):
    with pytest.warns(UserWarning, match="Took log2"):
        found = crossde.discriminant.load_classifier(folder).predict(STORED / "new-samples.csv")
    expected = pd.read_csv(folder / "predictions.csv", index_col="sample")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("path", sorted(STORED.glob("config-v*.toml")), ids=lambda path: path.name)
def test_a_stored_config_opens(path):
    expected = {"model": "per-study", "precision": "single", "permutations": 20, "updates": {"b": 0}}
    assert crossde.Settings.from_toml(path) == crossde.Settings(
        **expected, start_values={"b": 1}, hyperparameters={"nu.r": 5}
    )
