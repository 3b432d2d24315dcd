"""The estimators against brute force, and on awkward input."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from crossde import ConvergenceWarning, InputError
from crossde import discriminant as da
from crossde.models.frequentist.discriminant import scatter, shrinkage
from crossde.models.frequentist.discriminant.scatter import pad_training
from tests.interface.discriminant.helpers import classes

LINEAR = [
    da.FisherLDA(),
    da.FisherLDA(diagonal=True),
    da.ShrinkageLDA(),
    da.ShrinkageLDA(diagonal=True),
    da.SparseLDA(),
]
SLOW_BAYES = pytest.param(da.BayesianLDA(), marks=pytest.mark.slow)  # where a test runs NUTS often, or on large data
every_classifier = pytest.mark.parametrize("model", [*LINEAR, da.BayesianLDA()], ids=repr)
shapes = st.tuples(st.lists(st.integers(3, 9), min_size=3, max_size=3), st.integers(2, 60), st.integers(0, 99))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [*LINEAR[::2], SLOW_BAYES, da.CatSelector(), da.CatSelector(2)], ids=repr)
def test_scikit_learns_checks(model):
    check_estimator(model)
    check_dataframe_column_names_consistency(type(model).__name__, model)


def test_grid_search_over_a_pipeline_keeps_the_names():
    X, y = classes(shift=3)
    grid = {"catselector__select": [1, 10], "shrinkagelda__diagonal": [False, True]}
    best = GridSearchCV(make_pipeline(da.CatSelector(), da.ShrinkageLDA()).set_output(transform="pandas"), grid, cv=3)
    assert best.fit(X, y).best_params_["catselector__select"] == 10
    assert list(best.best_estimator_[-1].feature_names_in_) == list(X.columns[:10])


@pytest.mark.parametrize("sizes", [(15, 20, 12), (150, 200, 120)])
def test_fisher_solves_the_lectures_eigenproblem(sizes):
    X, y = classes(sizes, features=6)
    model, (within, between) = da.FisherLDA().fit(X, y), da.sums_of_squares(X, y)
    assert_allclose(within + between, X.cov() * (len(X) - 1))
    assert_allclose([model.within_ss_, model.between_ss_], [np.diag(within), np.diag(between)])
    assert_allclose(model.eigenvalues_, linalg.eigvalsh(between, within)[:-3:-1])
    assert_allclose(da.sums_of_squares(model.transform(X), y)[0], (len(X) - 3) * np.eye(2), atol=1e-8)
    assert_array_equal(model.predict(X), LinearDiscriminantAnalysis().fit(X, y).predict(X))
    diagonal = da.FisherLDA(diagonal=True).fit(X, y)
    assert_allclose(diagonal.eigenvalues_, linalg.eigvalsh(between, np.diag(np.diag(within)))[:-3:-1])


def test_fisher_with_equal_priors_takes_the_nearest_centroid():
    X, y = classes((30, 5, 5), features=4, shift=0.5)
    model = da.FisherLDA(priors=[1 / 3] * 3, n_components=1).fit(X, y)
    nearest = np.abs(model.transform(X) - model.centroids_.T).argmin(axis=1)
    assert_array_equal(model.predict(X), model.classes_[nearest])
    assert np.any(model.predict(X) != da.FisherLDA(n_components=1).fit(X, y).predict(X))


@given(shapes)
def test_shrinkage_equals_the_sums_over_pairs_of_features(shape):
    sizes, features, seed = shape
    X, y = classes(sizes, features, seed=seed)
    model, n = da.ShrinkageLDA().fit(X, y), len(X)
    residuals = (X - X.groupby(y).transform("mean")).to_numpy()
    standard, pairs = residuals / residuals.std(axis=0, ddof=1), ~np.eye(features, dtype=bool)
    products, correlation = standard[:, :, None] * standard[:, None, :], np.corrcoef(residuals.T)
    noise = n**2 / (n - 1) ** 3 * products.var(axis=0)
    intensity = min(1, noise[pairs].sum() / np.sum(correlation[pairs] ** 2))
    assert_allclose(model.correlation_shrinkage_, intensity)
    variances = residuals.var(axis=0, ddof=1)
    noise = n**2 / (n - 1) ** 3 * np.var(residuals**2, axis=0)
    assert_allclose(model.variance_shrinkage_, min(1, noise.sum() / np.sum((variances - np.median(variances)) ** 2)))

    shrunk, sds = intensity * np.eye(features) + (1 - intensity) * correlation, np.sqrt(model.variances_)
    offsets = (model.means_ - model.priors_ @ model.means_) / sds
    assert_allclose(model.coef_, np.linalg.solve(shrunk, offsets.T).T / sds, atol=1e-8)
    scale = np.sqrt(n * model.priors_ / (1 - model.priors_))
    assert_allclose(da.cat_scores(X, y), np.linalg.solve(linalg.sqrtm(shrunk), offsets.T) * scale, atol=1e-8)


def test_without_shrinkage_it_is_fishers_rule_and_with_all_of_it_the_diagonal_one():
    X, y = classes((15, 20, 12), features=6)
    plain = da.ShrinkageLDA(correlation_shrinkage=0, variance_shrinkage=0, frequency_shrinkage=0).fit(X, y)
    assert_allclose(plain.predict_proba(X), da.FisherLDA().fit(X, y).predict_proba(X), atol=1e-9)
    full, diagonal = (da.ShrinkageLDA(**one).fit(X, y) for one in ({"correlation_shrinkage": 1}, {"diagonal": True}))
    assert_allclose(full.coef_, diagonal.coef_)


@pytest.mark.parametrize("options", [{"select": "fndr"}, {"select": "hc"}, {"select": 10, "summary": "maximum"}])
@pytest.mark.parametrize("sizes", [(25, 25), (20, 20, 20)])
def test_selection_finds_the_informative_features(options, sizes):
    kept = da.CatSelector(**options).fit(*classes(sizes, 1000, shift=3)).get_support(True)
    assert set(range(10)) <= set(kept)
    assert len(kept) <= 100


@pytest.mark.parametrize(
    ("features", "penalty", "ridge"),
    [(900, 1.0, 1e-6), pytest.param(900, 0.5, 5.0, marks=pytest.mark.slow), (8, 0.3, 1e-6)],
)
def test_sparse_directions_are_elastic_nets_at_their_optimal_scores(features, penalty, ridge):
    X, y = classes(features=features)
    model = da.SparseLDA(penalty=penalty, ridge=ridge).fit(X, y)
    unit, response = (X - X.mean()) / np.linalg.norm(X - X.mean(), axis=0), pd.get_dummies(y) @ model.optimal_scores_
    assert_allclose(response.T.astype(float) @ response.astype(float), len(X) * np.eye(2), atol=1e-8)
    l1, l2 = penalty / 2 / len(X), ridge / len(X)
    peer = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), fit_intercept=False, tol=1e-12, max_iter=10**6)
    assert_allclose(model.unit_loadings_, peer.fit(unit, response).coef_.T, atol=1e-5)
    fitted = pd.Series(model.transform(X)[:, 0]).groupby(y.to_numpy()).mean()
    assert np.corrcoef(fitted, model.optimal_scores_[:, 0])[0, 1] > 1 - 1e-6


@given(st.integers(1, 25), st.integers(0, 99))
def test_sparse_lda_has_the_loadings_asked_for_whatever_the_order_of_the_features(count, seed):
    X, y = classes(features=700, seed=seed)
    model, reversed_model = (da.SparseLDA(count).fit(x, y) for x in (X, X.iloc[:, ::-1]))
    assert np.count_nonzero(model.loadings_, axis=0).tolist() == [count, count]
    assert_allclose(model.coef_, reversed_model.coef_[:, ::-1], rtol=1e-5, atol=1e-8)


def test_sparse_lda_says_when_it_stops_early_or_keeps_nothing():
    X, y = classes()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not da.SparseLDA(max_iter=1).fit(X, y).converged_
    with pytest.warns(UserWarning, match="Every loading is 0"):
        assert_allclose(da.SparseLDA(penalty=1e3).fit(X, y).predict_proba(X), 1 / 3)


@every_classifier
def test_flat_columns_are_named_and_change_nothing(model):
    X, y = classes()
    spoilt = X.assign(flat=0.1, leak=y.map({"a": 0.1, "b": 0.2, "c": 0.3}))
    with pytest.warns(UserWarning) as caught:
        fitted = clone(model).fit(spoilt, y)
    constant, leak = (str(warning.message) for warning in caught)
    assert "constant feature: 'flat'" in constant
    assert "'leak'. That is a perfect separator" in leak
    new = classes(seed=1)[0] / 10 + X.mean() * 0.9
    wanted = clone(model).fit(X, y).predict_proba(new)
    assert_allclose(
        fitted.predict_proba(new.assign(flat=5, leak=5)), wanted, atol=0.01 if "Bayes" in repr(model) else 1e-9
    )


@every_classifier
def test_copied_and_summed_columns_one_feature_and_one_row(model):
    X, y = classes(features=5, shift=3)
    more = X.assign(copy=X.iloc[:, 0], total=X.sum(axis=1))
    fitted = clone(model).fit(more, y)
    assert fitted.score(more, y) > 0.8
    assert_allclose(fitted.predict_proba(more.iloc[[3]]), fitted.predict_proba(more)[[3]], atol=1e-12)
    assert clone(model).fit(X.iloc[:, :1], y).score(X.iloc[:10, :1], y[:10]) > 0.7


def test_fisher_reports_the_rank_and_predicts_as_without_the_copies():
    X, y = classes(features=5)
    more = X.assign(copy=X.iloc[:, 0], total=X.sum(axis=1))
    model = da.FisherLDA().fit(more, y)
    assert model.rank_ == 5
    assert_allclose(model.predict_proba(more), da.FisherLDA().fit(X, y).predict_proba(X), atol=1e-9)
    assert da.FisherLDA().fit(*classes()).rank_ == 27


def test_an_empty_selection_warns_and_keeps_the_best_feature():
    X, y = classes((20, 20), 2000, informative=0)
    with pytest.warns(UserWarning, match="The best one was kept"):
        selector = da.CatSelector(lfdr=0.01).fit(X, y)
    assert list(selector.get_feature_names_out()) == [selector.ranking_.index[0]]


@pytest.mark.parametrize(
    ("model", "labels", "message"),
    [
        (da.FisherLDA(), ["a"] * 4, "only one class"),
        (da.ShrinkageLDA(), list("abcd"), "Every class has one sample"),
        (da.ShrinkageLDA(), ["a", "a", "b", None], "no label for the rows '3'"),
        (da.ShrinkageLDA(variance_shrinkage=2), list("aabb"), "variance_shrinkage must be a number from 0 to 1"),
        (da.FisherLDA(priors=[1, 1]), list("aabb"), "priors must be"),
        (da.SparseLDA(0), list("aabb"), "n_nonzero must be"),
        (da.CatSelector("best"), list("aabb"), "select must be one of"),
    ],
)
@pytest.mark.filterwarnings("ignore:The number of unique classes")
def test_refusals(model, labels, message):
    with pytest.raises(InputError, match=message):
        model.fit(classes((2, 2))[0], labels)


@pytest.mark.parametrize("model", [*LINEAR[::2], SLOW_BAYES, da.CatSelector(5)], ids=repr)
def test_fifty_thousand_features_need_no_square_matrix(model):
    X, y = classes((20, 20), 50_000)
    tracemalloc.start()
    clone(model).fit(X.to_numpy(), y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000**2 * 8 / 20


def test_nor_do_the_compiled_programs(x64):
    data = pad_training(np.zeros((40, 50_000)), np.arange(40) % 2)
    for program in (
        jax.jit(scatter.discriminants, static_argnums=2).lower(*data, False),
        jax.jit(shrinkage.shrink, static_argnums=3).lower(*data, shrinkage.Intensities(0.0, 0.0, 0.0), False),
    ):
        assert f"{data[0].shape[1]}x{data[0].shape[1]}" not in program.as_text()
        assert f"{data[0].shape[0]}x{data[0].shape[1]}" in program.as_text()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["shrinkage", "fisher", "sparse", pytest.param("bayes", marks=pytest.mark.slow)])
def test_cross_validation_does_not_compile_for_each_fold(method):
    X, y = classes((9, 10, 10), 300)
    da.classify(X.assign(kind=y), "kind", method=method, folds=2)
    compiled = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            compiled.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        da.classify(X.assign(kind=y), "kind", method=method, folds=4, seed=1)
        assert compiled == []
        jax.jit(lambda x: x + 1)(1.0)  # the listener does hear a compilation
        assert compiled != []
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
