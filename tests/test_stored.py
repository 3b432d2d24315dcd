"""What an earlier crossde stored must keep opening. Never regenerate tests/stored; add a folder per new version."""

import shutil

import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import ROOT, short_fit

STORED = ROOT / "tests" / "stored"


@pytest.mark.filterwarnings("ignore:.*stored by an earlier version")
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


def test_a_run_without_calls_says_so_and_gains_them_on_resume(tmp_path, open_page):
    with pytest.warns(UserWarning, match="no columns .*called.*until it is resumed"):
        stored = crossde.load(STORED / "finished-run-v1")
    assert "called" not in stored.genes
    assert "until it is resumed" in repr(stored) and "until it is resumed" in stored._repr_html_()
    with pytest.raises(crossde.InputError, match="until it is resumed"):
        crossde.plots.volcano(stored)
    stored.save(tmp_path)
    with open_page(tmp_path / "report.html") as page:
        assert "until it is resumed" in page.inner_text("#verdict")
        assert page.text_content("#gene-view h3") == stored.genes["gene"].iloc[0]


@pytest.mark.usefixtures("without_pictures")
def test_resuming_a_finished_run_adds_the_calls_and_leaves_its_draws(tmp_path):
    with pytest.warns(UserWarning, match="until it is resumed"):
        stored = crossde.load(STORED / "finished-run-v1")
    studies = crossde.read_studies(STORED / "studies", "tissue", "tumour")
    folder = shutil.copytree(STORED / "finished-run-v1", tmp_path / "run")
    short_fit(studies, out=folder, resume=True, warmup=None, draws=None)
    resumed, tails = crossde.load(folder), ["prob_up", "prob_down", "lfsr", "s_value"]
    kept = stored.genes.drop(columns=tails)
    pd.testing.assert_frame_equal(resumed.genes[list(kept)], kept)
    assert resumed.draws == stored.draws
    assert resumed.genes["prob_up"].corr(stored.genes["prob_up"]) > 0.98
    assert resumed.genes["called"].any() and (resumed.genes["log_fold_change_sd"] > 0).all()


@pytest.mark.parametrize("name", ["run-v2", "quick-run-v2"])
@pytest.mark.usefixtures("without_pictures")
def test_a_run_without_a_forecast_opens_whole_and_says_how_to_get_one(name, tmp_path):
    with pytest.warns(UserWarning, match="no columns replicable.*--resume"):
        stored = crossde.load(STORED / name)
        stored.save(tmp_path)
        saved = crossde.load(tmp_path)
    written = pd.read_csv(STORED / name / "genes.csv", float_precision="round_trip")
    assert list(stored.genes) == list(written) and stored.by_study is None
    assert stored.genes["log_fold_change"].tolist() == written["log_fold_change"].tolist()
    pd.testing.assert_frame_equal(saved.genes, stored.genes)
    assert "--resume" in repr(stored) and "--resume" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:.*stored by an earlier version")
@pytest.mark.usefixtures("without_pictures")
def test_resuming_adds_the_forecast_without_sampling(tmp_path):
    folder = shutil.copytree(STORED / "run-v2", tmp_path / "run")
    short_fit(
        crossde.read_studies(STORED / "studies", "tissue", "tumour"), out=folder, resume=True, warmup=None, draws=10
    )
    assert_only_the_forecast_is_new(crossde.load(folder), crossde.load(STORED / "run-v2"))


@pytest.mark.filterwarnings("ignore:.*stored by an earlier version")
@pytest.mark.filterwarnings("ignore::crossde.ConvergenceWarning")
@pytest.mark.usefixtures("without_pictures")
@pytest.mark.parametrize("name", ["quick-run-v2", "quick-run-v3"])
def test_resuming_a_quick_run_repeats_it_with_its_gene_sets(name, tmp_path):
    """The quick fit works in single precision, so another processor or order of the sums changes the seventh digit.

    The search for the mode magnifies that, to 3e-6 between vector instructions and none. The tolerance leaves room for
    that, and is a hundredth of the last digit that the report shows.
    """
    folder, stored = shutil.copytree(STORED / name, tmp_path / "run"), crossde.load(STORED / name)
    crossde.fit(crossde.read_studies(STORED / "studies", "tissue", "tumour"), out=folder, resume=True, progress=False)
    resumed = crossde.load(folder)
    assert_only_the_forecast_is_new(resumed, stored, rtol=0, atol=1e-4, check_like=True)
    assert resumed.set_members == stored.set_members
    if name == "quick-run-v3":
        assert len(stored.gene_sets) == 3 and any("collection of gene sets" in text for text in resumed.notices)
        pd.testing.assert_series_equal(resumed.gene_sets["called"], stored.gene_sets["called"])


def assert_only_the_forecast_is_new(resumed, stored, **tolerance):
    posterior = list(stored.genes.loc[:, :"no_spread"])
    pd.testing.assert_frame_equal(resumed.genes[posterior], stored.genes[posterior], **tolerance)
    assert resumed.genes["replicable"].any() and len(resumed.by_study) == resumed.genes["studies"].sum()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("without_pictures")
def test_resuming_a_quick_run_writes_a_lost_table_again(tmp_path):
    folder = shutil.copytree(STORED / "quick-run-v2", tmp_path / "run")
    studies = crossde.read_studies(STORED / "studies", "tissue", "tumour")
    (folder / "genes.csv").unlink()
    with pytest.raises(crossde.InputError, match="write it again with --resume"):
        crossde.load(folder)
    crossde.fit(studies, out=folder, resume=True, progress=False)
    assert crossde.load(folder).genes["called"].equals(crossde.load(STORED / "quick-run-v2").genes["called"])
    (folder / "posterior.nc").write_text("damaged")
    with pytest.raises(crossde.InputError, match=r"posterior\.nc is missing or damaged.*--overwrite"):
        crossde.fit(studies, out=folder, resume=True, progress=False)


@pytest.mark.parametrize("folder", sorted(STORED.glob("classifier-v*")), ids=lambda folder: folder.name)
def test_a_stored_classifier_predicts_as_it_did(folder):
    with pytest.warns(UserWarning, match="Took log2"):
        found = crossde.discriminant.load_classifier(folder).predict(STORED / "new-samples.csv")
    expected = pd.read_csv(folder / "predictions.csv", index_col="sample")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["signature-v3", "signature-v4", "one-study-classifier-v3"])
def test_a_stored_classifier_predicts_another_study_as_it_did(name):
    classifier = crossde.discriminant.load_classifier(STORED / name)
    expected = pd.read_csv(STORED / name / "predictions.csv", index_col="sample")
    found = classifier.predict(STORED / "studies" / "study3.csv", allow_missing=True)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("path", sorted(STORED.glob("config-v*.toml")), ids=lambda path: path.name)
def test_a_stored_config_opens(path):
    expected = {"model": "per-study", "precision": "single", "permutations": 20, "updates": {"b": 0}}
    assert crossde.Settings.from_toml(path) == crossde.Settings(
        **expected, start_values={"b": 1}, hyperparameters={"nu.r": 5}
    )


@pytest.mark.usefixtures("without_pictures")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_from_counts_resumes_with_the_scaling_that_it_had(tmp_path):
    stored = crossde.load(STORED / "counts-run-v1")
    studies = crossde.read_studies(STORED / "counts", "tissue", "tumour")
    assert studies[0].library_sizes is not None
    folder = shutil.copytree(STORED / "counts-run-v1", tmp_path / "run")
    resumed = short_fit(studies, out=folder, resume=True, warmup=None, draws=15)
    assert resumed.groups["constant_data"].equals(stored.groups["constant_data"])
    np.testing.assert_array_equal(resumed.groups["posterior"]["c2"][:, :10], stored.groups["posterior"]["c2"])
    assert "read as they were then" in resumed.notices[0]


def resume_reread(files, folder):
    studies = crossde.read_studies(files, "tissue", "tumour", pair="donor")
    return short_fit(studies, out=folder, resume=True, warmup=None, draws=15)


@pytest.mark.usefixtures("without_pictures")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_whose_files_now_read_differently_goes_on_with_what_it_stored(tmp_path):
    """Repeats within pairs are now merged, and sleuth's natural logarithms converted."""
    stored, folder = crossde.load(STORED / "reread-run-v2"), shutil.copytree(STORED / "reread-run-v2", tmp_path / "run")
    for _ in range(2):  # the second time, the checkpoint is of today's version
        resumed = resume_reread(STORED / "reread", folder)
        assert resumed.groups["constant_data"].equals(stored.groups["constant_data"])
        np.testing.assert_array_equal(resumed.groups["posterior"]["c2"][:, :10], stored.groups["posterior"]["c2"])
        assert "'repeats', 'sleuth' now read differently" in resumed.notices[0]
    assert resumed.genes["log_fold_change"].corr(stored.genes["log_fold_change"]) > 0.95


@pytest.mark.parametrize(("name", "column"), [("plain", 1), ("sleuth", 3)])
def test_such_a_run_still_refuses_a_changed_file(name, column, tmp_path):
    files = shutil.copytree(STORED / "reread", tmp_path / "in")
    table = pd.read_csv(files / f"{name}.csv")
    table.iloc[:10, column] *= -1
    table.to_csv(files / f"{name}.csv", index=False)
    with pytest.raises(crossde.InputError, match=f"the data of study '{name}' changed"):
        resume_reread(files, shutil.copytree(STORED / "reread-run-v2", tmp_path / "run"))


@pytest.mark.usefixtures("without_pictures")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_todays_runs_tell_a_new_reading_rule_from_a_changed_file(tmp_path, monkeypatch):
    files = shutil.copytree(STORED / "studies", tmp_path / "in")

    def run(**changes):
        return short_fit(crossde.read_studies(files, "tissue", "tumour"), out=tmp_path / "run", **changes)

    first, check = run(), crossde.Study._checked_expression
    monkeypatch.setattr(crossde.Study, "_checked_expression", lambda study: 2 * check(study))
    resumed = run(resume=True, draws=45)
    assert "now read differently" in resumed.notices[0]
    assert resumed.groups["constant_data"].equals(first.groups["constant_data"])
    (files / "study1.csv").write_text((files / "study1.csv").read_text().replace("gene0", "gene9", 1))
    with pytest.raises(crossde.InputError, match="changed"):
        run(resume=True, draws=50)


def test_a_classifier_from_counts_predicts_as_it_did():
    with pytest.warns(UserWarning, match="Took log2 counts per million"):
        found = crossde.discriminant.load_classifier(STORED / "counts-classifier-v1").predict(
            STORED / "counts/study2.csv"
        )
    expected = pd.read_csv(STORED / "counts-classifier-v1" / "predictions.csv", index_col="sample")
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6, atol=1e-9)
