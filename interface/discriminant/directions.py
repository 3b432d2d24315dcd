"""The directions in which any fitted classifier looks at the data, for the plots."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from crossde.discriminant.bayesian import BayesianLDA, predictor_of
from crossde.discriminant.fisher import FisherLDA
from crossde.discriminant.linear import ProjectingClassifier
from crossde.discriminant.training import new_samples


class Directions(NamedTuple):
    loadings: pd.DataFrame  # features × directions
    scores: np.ndarray  # (sample, direction)
    ratios: np.ndarray  # of the between to the within sum of squares; for Fisher's directions, the eigenvalues


def directions_of(model: Any, X: Any, y: Any) -> Directions:
    """A rule without directions of its own gets Fisher's, within the span of its coefficients."""
    check_is_fitted(model)
    names = getattr(X, "columns", None)
    if isinstance(model, Pipeline):
        if len(model) > 1:
            X, names = model[:-1].transform(X), model[:-1].get_feature_names_out()
        model = model[-1]
    x, labels = new_samples(model, X), np.asarray(y)
    if isinstance(model, ProjectingClassifier):
        loadings = model.loadings_[:, model.loadings_.any(axis=0)]
    else:
        weights = (predictor_of(model).linear_weights() if isinstance(model, BayesianLDA) else model.coef_).T
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # these columns are scores, and not the user's features
            loadings = weights @ FisherLDA().fit(x @ weights, labels).loadings_ if weights.any() else weights[:, :0]
    scores = (x - x.mean(axis=0)) @ loadings
    means = pd.DataFrame(scores).groupby(labels).transform("mean").to_numpy()
    ratios = np.sum(means**2, axis=0) / np.sum((scores - means) ** 2, axis=0)
    return Directions(pd.DataFrame(loadings, names), scores, ratios)
