"""What an earlier crossde stored must keep opening. Never regenerate tests/stored; add a folder per new version."""

import shutil

import numpy as np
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
