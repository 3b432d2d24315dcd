"""Agreement with R's sda, MASS and sparseLDA on the Khan and Singh data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from crossde import discriminant as da
from tests.helpers import needs_shared, reference
from tests.interface.discriminant.helpers import public_split

pytestmark = [needs_shared]
on_both = pytest.mark.parametrize("name", ["khan", "singh"])
both_forms = pytest.mark.parametrize("form", ["full", "diagonal"])


@on_both
def test_centroids(name):
    found, wanted = da.centroids(*public_split(name)[:2], group_variances=True), reference(f"sda_{name}")["centroids"]
    assert_allclose(found.frequencies, wanted["freqs"], atol=1e-9)
    assert_allclose(np.column_stack([found.means, found.pooled_mean]), wanted["means"], atol=1e-9)
    assert_allclose(np.column_stack([found.group_variances, found.pooled_variance]), wanted["variances"], atol=1e-9)


@on_both
@both_forms
def test_shrinkage_lda(name, form):
    (X, y, new, truth), wanted = public_split(name), reference(f"sda_{name}")[form]
    model = da.ShrinkageLDA(diagonal=form == "diagonal").fit(X, y)
    found = model.correlation_shrinkage_, model.variance_shrinkage_, model.frequency_shrinkage_
    assert_allclose(found, list(wanted["regularization"].values()), rtol=0, atol=1e-9)
    assert_allclose(model.coef_, wanted["beta"], rtol=0, atol=1e-6)
    assert_allclose(model.intercept_, wanted["alpha"], rtol=0, atol=1e-6)
    assert_allclose(model.predict_proba(new), wanted["posterior"], rtol=0, atol=1e-6)
    assert_allclose(da.cat_scores(X, y, diagonal=form == "diagonal"), wanted["cat"], rtol=0, atol=1e-6)
    assert np.sum(model.predict(new) != truth) == wanted["test_errors"]


@on_both
@both_forms
def test_rankings_and_selected_sets(name, form):
    X, y = public_split(name)[:2]
    for r_name, wanted in reference(f"sda_{name}")[form]["ranking"].items():
        options = {"diagonal": form == "diagonal", "summary": {"avg": "average", "max": "maximum"}.get(r_name, r_name)}
        found, index = da.rank_features(X, y, **options), np.array(wanted["index"])
        assert_array_equal(found["position"], index)
        assert_allclose(found["score"], wanted["score"], rtol=0, atol=1e-6)
        # R stops its search for the null's width at about 1e-4.
        assert_allclose(found["lfdr"], wanted["lfdr"], rtol=0, atol=1e-3)
        top = len(index) // 10
        assert_allclose(found["hc"][:top], wanted["hc"][:top], rtol=0, atol=1e-2)
        kept = {"fndr": index[np.less(wanted["lfdr"], 0.8)], "hc": index[: 1 + np.argmax(wanted["hc"][:top])]}
        for select, positions in kept.items():
            assert_array_equal(da.CatSelector(select, **options).fit(X, y).get_support(True), np.sort(positions))


@on_both
@pytest.mark.parametrize(("part", "genes"), [("first_30", 30), ("all", None)])
def test_fisher_lda(name, part, genes):
    (X, y, new, truth), wanted = public_split(name), reference(f"lda_{name}")[part]
    model, new = da.FisherLDA().fit(X.iloc[:, :genes], y), new.iloc[:, :genes]
    loadings, scores = (np.reshape(wanted[key], (len(wanted[key]), -1)) for key in ("scaling", "scores"))
    signs = np.sign(np.sum(model.loadings_ * loadings, axis=0))
    assert_allclose(model.singular_values_, wanted["svd"], rtol=0, atol=1e-6)
    assert_allclose(model.loadings_ * signs, loadings, rtol=0, atol=1e-6)
    assert_allclose(model.transform(new) * signs, scores, rtol=0, atol=1e-6)
    assert_allclose(model.predict_proba(new), wanted["posterior"], rtol=0, atol=1e-6)
    assert np.sum(model.predict(new) != truth) == wanted["test_errors"]


def test_sparse_lda():
    X, y, new, truth = public_split("khan")
    model = da.SparseLDA(20).fit(X, y)
    assert np.count_nonzero(model.loadings_, axis=0).tolist() == [20, 20, 20]
    assert model.rss_.sum() <= max(seed["rss"] for seed in reference("sparse_lda_khan"))
    assert np.sum(model.predict(new) != truth) <= 1


@on_both
@pytest.mark.slow
def test_bayesian_lda_converges_on_all_genes_and_predicts_as_well_as_shrinkage(name):
    X, y, new, truth = public_split(name)
    bayesian, shrinkage = da.BayesianLDA().fit(X, y), da.ShrinkageLDA().fit(X, y)
    assert bayesian.converged_
    assert bayesian.score(new, truth) >= shrinkage.score(new, truth) - 1 / len(new)
