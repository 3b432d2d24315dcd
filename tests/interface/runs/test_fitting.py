import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import crossde
from crossde.genes import verdict
from crossde.genes.lists import directions
from crossde.inference.diagnostics import import_arviz
from crossde.inference.xde.checks import next_check
from crossde.inference.xde.config import HYPERPARAMETERS
from tests.helpers import SMALL_GENES, short_fit, small_studies, with_expression

pytestmark = pytest.mark.usefixtures("without_pictures")
COLUMNS = "gene studies effect effect_sd z prob_up prob_down lfsr s_value prob_de prob_concordant prob_discordant"
CALL_COLUMNS = "log_fold_change log_fold_change_sd p_value q_value called"
FORECAST_COLUMNS = "replicable prob_replicate new_study_lower new_study_upper i2 carried_by"


def test_a_default_fit_stops_at_a_check_once_arviz_agrees(small_fit):
    assert small_fit.converged
    assert next_check(small_fit.draws - 1) == small_fit.draws
    arviz, data = import_arviz(), small_fit.to_arviz()
    assert set(data["posterior"].data_vars) == set(HYPERPARAMETERS)
    assert data["posterior"]["r"].shape == (4, small_fit.draws, 3)
    for name in set(HYPERPARAMETERS) - {"a", "b"}:
        assert arviz.rhat(data, var_names=[name])[name].max() <= 1.01
        assert arviz.ess(data, var_names=[name])[name].min() >= 400


def test_gene_table_has_the_designed_columns_in_order_of_z(small_fit):
    genes = small_fit.genes
    per_study = [f"{kind}_study{n}" for n in (1, 2, 3) for kind in ("diff", "diff_sd", "bes", "prob_de")]
    later = (
        f"r_hat no_spread {CALL_COLUMNS} {FORECAST_COLUMNS} prob_general mean_log_fold_change mean_lower mean_upper tau"
    )
    assert list(genes) == [*COLUMNS.split(), *per_study, *later.split()]
    assert len(genes) == SMALL_GENES
    assert genes["z"].abs().is_monotonic_decreasing
    for study in small_studies():
        assert genes[f"diff_{study.name}"].notna().tolist() == genes.index.isin(study.expression.index).tolist()


def test_calls_have_the_sign_of_the_truth(small_fit):
    direction = directions(small_fit.genes)
    truth = crossde.simulate_studies(80, 3, 10, changed=0.4)[1][direction.index]
    assert (direction * truth > 0).sum() >= 8
    assert (direction * truth < 0).sum() == 0


def test_the_seed_decides_the_result_and_lengths_are_exact():
    first, again, other = short_fit(draws=37), short_fit(draws=37), short_fit(draws=37, seed=1)
    assert first.to_arviz()["posterior"]["xi"].shape == (4, 37)
    pd.testing.assert_frame_equal(first.genes, again.genes, check_exact=True)
    assert not np.isin(first.to_arviz()["posterior"]["c2"], other.to_arviz()["posterior"]["c2"]).any()


def test_thinning_keeps_every_third_iteration():
    every, third = (
        short_fit(draws=draws, thin=thin).to_arviz()["posterior"]["l"] for draws, thin in ((30, 1), (10, 3))
    )
    np.testing.assert_array_equal(third, every[:, 2::3])


def test_an_unconverged_fit_warns_and_returns_at_its_cap():
    with pytest.warns(crossde.ConvergenceWarning, match=r"NOT CONVERGED.*R-hat.*--resume"):
        fit = crossde.fit(small_studies(), warmup=20, max_draws=30, progress=False)
    assert (fit.converged, fit.draws) == (False, 30)


def test_one_chain_never_counts_as_converged():
    fit = short_fit(chains=1, warmup=None, draws=None)
    assert not fit.converged
    assert fit.draws < fit.settings.max_draws
    assert "two or more" in fit.verdict


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*zero variance")
def test_extreme_genes_are_found_and_flagged():
    studies = small_studies()
    switched, shifted, constant = sorted(set.intersection(*(set(s.expression.index) for s in studies)))[:3]
    for study in studies:
        study.expression.loc[switched] = np.where(study.is_case, study.expression.loc[switched] + 4, 2.0)
        study.expression.loc[shifted] -= 10 * study.expression.loc[shifted].std() * study.is_case
        study.expression.loc[constant] = 5.1
    fit = crossde.fit(studies, progress=False)
    assert fit.converged
    assert directions(fit.genes)[[switched, shifted, constant]].tolist() == [1, -1, 0]
    assert fit.genes["no_spread"][[switched, shifted]].tolist() == ["study1; study2; study3", ""]


def test_a_study_with_swapped_labels_gets_a_warning(small_fit):
    *others, last = small_studies()
    fit = crossde.fit([*others, crossde.Study(last.name, last.expression, ~last.is_case)], progress=False)
    (warning,) = verdict.contrary_studies(fit)
    assert warning.startswith("Study 'study3' runs against study1, study2")
    assert verdict.contrary_studies(small_fit) == []


def test_save_and_load_keep_everything(tmp_path):
    awkward = dict(
        zip(small_studies()[0].expression.index, ["=1+1", "NA", "0123", "<b>", "a,\"b'", "-5"], strict=False)
    )
    fit = short_fit([with_expression(s, s.expression.rename(index=awkward)) for s in small_studies()], notes="a\nb")
    fit.save(tmp_path / "run")
    loaded = crossde.load(tmp_path / "run")
    for table in ("genes", "hyperparameters", "studies", "left_out"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(fit, table), check_exact=True)
    assert (loaded.converged, loaded.settings, loaded.verdict) == (fit.converged, fit.settings, fit.verdict)
    from_file = import_arviz().from_netcdf(tmp_path / "run" / "posterior.nc")
    for group in ("posterior", "sample_stats"):
        for name, values in fit.to_arviz()[group].data_vars.items():
            xr.testing.assert_equal(loaded.to_arviz()[group][name], values)
            np.testing.assert_array_equal(from_file[group][name], values)


def test_results_are_overwritten_only_when_asked_and_other_files_never(small_fit, tmp_path):
    (tmp_path / "mine.txt").write_text("mine")
    small_fit.save(tmp_path)
    with pytest.raises(crossde.InputError, match="already holds results"):
        small_fit.save(tmp_path)
    crossde.load(tmp_path).save(tmp_path, overwrite=True)
    assert (tmp_path / "mine.txt").read_text() == "mine"
    assert crossde.load(tmp_path).converged

    (tmp_path / "posterior.nc").write_bytes(b"junk")
    with pytest.raises(crossde.InputError, match=r"posterior.nc is missing or damaged"):
        crossde.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(crossde.InputError, match=r"format_version 99.*Upgrade"):
        crossde.load(tmp_path)
    with pytest.raises(crossde.InputError, match=r"no run.json"):
        crossde.load(tmp_path / "elsewhere")
