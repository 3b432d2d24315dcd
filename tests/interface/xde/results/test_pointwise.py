import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import crossde
from crossde.inference.diagnostics import import_arviz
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
