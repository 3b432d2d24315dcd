import dataclasses

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import crossde
from crossde.inference.diagnostics import import_arviz
from crossde.output.tables import to_arviz
from crossde.studies.alignment import align
from tests.helpers import SMALL_GENES, short_fit, small_studies


def test_nothing_per_draw_and_gene_is_made_unasked(small_fit):
    data = small_fit.to_arviz()
    assert "log_likelihood" not in data and "posterior_predictive" not in data


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # one gene of sixty can be influential
def test_loo_runs_and_prefers_the_fit_with_the_better_prior(small_fit):
    arviz, data = import_arviz(), small_fit.to_arviz(log_likelihood=True)
    assert data["log_likelihood"]["expression"].shape == (*data["posterior"]["c2"].shape, SMALL_GENES)
    assert 40 <= data["posterior"].sizes["draw"] <= 50
    # The same draws, but with a prior under which no gene differs.
    groups = small_fit.groups | {"posterior": small_fit.groups["posterior"].assign(xi=lambda z: 1e-12 * z["xi"])}
    without = crossde.Fit(**vars(small_fit) | {"groups": groups}).to_arviz(log_likelihood=True)
    good, bad = (arviz.loo(one, pointwise=True) for one in (data, without))
    assert np.median(good.pareto_k) < 0.5
    elpd = "elpd_loo" if arviz.__version__.startswith("0.") else "elpd"
    assert getattr(good, elpd) > getattr(bad, elpd) + 20


def test_plot_ppc_shows_the_observed_t_among_new_genes(small_fit):
    arviz, data = import_arviz(), small_fit.to_arviz(posterior_predictive=True, draws=10)
    observed, replicated = data["observed_data"]["t"], data["posterior_predictive"]["t"]
    study = small_studies()[0]
    values = study.expression.loc[observed["gene"].values[0]].dropna()
    assert observed[0] == pytest.approx(stats.ttest_ind(values[study.is_case], values[~study.is_case]).statistic)
    spreads = np.abs(replicated).mean("cell")
    assert spreads.min() < np.abs(observed).mean() < spreads.max()
    if arviz.__version__.startswith("0."):
        assert all(ax.has_data() for ax in np.ravel(arviz.plot_ppc(data)))
    else:
        arviz.plot_ppc_dist(data, num_samples=20, backend="matplotlib")
    pyplot.close("all")


def test_a_fit_that_kept_too_little_says_so():
    with pytest.raises(crossde.InputError, match="keep left out 'xi'"):
        short_fit(keep=["c2"]).to_arviz(log_likelihood=True)


def elpd_of(result):
    return result.elpd_loo if import_arviz().__version__.startswith("0.") else result.elpd


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_takes_the_effects_unasked_and_the_expression_by_name(small_fit):
    arviz, data = import_arviz(), small_fit.to_arviz(log_likelihood=True, draws=20)
    group = data["log_likelihood"]
    assert list(group.data_vars) == ["effect"] and group["effect"].dims == ("chain", "draw", "gene")
    for name, asked in (("effect", None), ("expression", "expression")):
        in_sample = float(group[name].mean(("chain", "draw")).sum())
        assert 0 < in_sample - elpd_of(arviz.loo(data, var_name=asked)) < 0.2 * abs(in_sample)
    assert len(arviz.compare({"one": data, "other": data}, var_name="expression")) == 2

    groups = {name: group for name, group in small_fit.groups.items() if name != "jacobian"}
    with pytest.warns(UserWarning, match="stored by an earlier version"):
        earlier = dataclasses.replace(small_fit, groups=groups).to_arviz(log_likelihood=True, draws=20)
    np.testing.assert_allclose(earlier["log_likelihood"]["effect"], group["effect"])  # every gene was fitted


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_numpyros_draws_agree_with_a_fit_once_comparable(small_fit):
    arviz, studies = import_arviz(), small_studies()
    ours, statistics = small_fit.to_arviz(log_likelihood=True, draws=20), align(studies, crossde.Settings()).statistics
    # The groups of from_numpyro, without the cost of sampling. The kernel's own test has the real ones.
    observed = np.moveaxis(np.stack([statistics.mean, statistics.sum_squares]), -1, 0)
    of_sites = xr.Dataset({"expression": (("gene", "statistic", "class", "study"), observed)})
    theirs = to_arviz({"posterior": small_fit.groups["posterior"], "observed_data": of_sites})
    table = arviz.compare({"numpyro": crossde.comparable(theirs, studies, draws=20), "fit": ours})
    assert table["elpd_diff"].abs().max() < 1e-6
    with pytest.raises(crossde.InputError, match="other data"):
        crossde.comparable(theirs, small_studies(changed=0.1))
    with pytest.raises(crossde.InputError, match="from_numpyro"):
        crossde.comparable(small_fit, studies)


def test_every_fit_has_its_log_prior_and_power_scaling_finds_a_tight_one(small_fit, tmp_path):
    studies, _ = crossde.simulate_studies(300, 3, 10)
    tight = {"alpha_xi": 900, "beta_xi": 100}
    crossde.fit(studies, quick=True, progress=False, hyperparameters=tight, out=tmp_path / "run")
    quick = crossde.load(tmp_path / "run")
    for fit, prior in ((small_fit, (1, 1)), (quick, tight.values())):
        data = fit.to_arviz()
        assert set(data["log_prior"].data_vars) == set(fit.groups["posterior"])
        assert all(np.isfinite(values).all() for values in data["log_prior"].data_vars.values())
        np.testing.assert_allclose(data["log_prior"]["xi"], stats.beta.logpdf(data["posterior"]["xi"], *prior))
    if not (arviz := import_arviz()).__version__.startswith("0."):
        table = arviz.psense_summary(quick.to_arviz(log_likelihood=True, draws=200), var_names=["xi"])
        assert table.loc["xi", "prior"] > 0.05
