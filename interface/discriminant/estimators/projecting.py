"""Discriminant directions: ``FisherLDA``'s, ``SparseLDA``'s with few loadings, and those of any fitted classifier."""

import warnings
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from crossde.discriminant.estimators.base import ProjectingClassifier, Training, new_samples, require_between
from crossde.discriminant.estimators.bayesian import BayesianLDA, predictor_of
from crossde.errors import ConvergenceWarning, InputError, notify, require_whole
from crossde.models.frequentist.discriminant.elastic_net import Stop, sparse_directions
from crossde.models.frequentist.discriminant.rules import LinearRule
from crossde.models.frequentist.discriminant.scatter import class_moments, discriminants, pad, padded_size


class FisherLDA(ProjectingClassifier):
    """Fisher's linear discriminant analysis, as in R's ``MASS::lda``.

    W and B are the matrices of sums of squares within and between the classes.

    Parameters
    ----------
    diagonal : bool
        Ignore the correlations between features.
    n_components : int, optional
        Keep only the first few directions, for scores and predictions alike.
    priors : array-like, (class,), optional
        Prior probabilities in the order of ``classes_``. Default: the class shares. Equal ones give each sample the
        class of the nearest centroid.

    Attributes
    ----------
    classes_ : ndarray, (class,)
        The labels, sorted.
    coef_, intercept_ : ndarray, (class, feature) and (class,)
        The linear rule, with a row for each class even if there are two.
    loadings_ : ndarray, (feature, direction)
        Scaled so that scores have unit variance within the classes.
    eigenvalues_, singular_values_ : ndarray, (direction,)
        The eigenvalues of W⁻¹B, and MASS's ``svd``.
    within_ss_, between_ss_ : ndarray, (feature,)
        The diagonals of W and B.
    rank_ : int
        The rank of W.
    means_, mean_ : ndarray, (class, feature) and (feature,)
        The mean of each class, and of all samples.
    centroids_ : ndarray, (class, direction)
        The mean scores of each class.
    priors_ : ndarray, (class,)
        The prior probabilities that were used.
    """

    def __init__(self, *, diagonal: bool = False, n_components: int | None = None, priors: ArrayLike | None = None):
        self.diagonal = diagonal
        self.n_components = n_components
        self.priors = priors

    def fit(self, X: Any, y: Any) -> Self:
        """Find the discriminant directions.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            The values, such as log expression. None may be missing.
        y : array-like, (sample,)
            The class of each sample.

        Returns
        -------
        self
            The fitted estimator.
        """
        require_whole("n_components", self.n_components, 1, optional=True)
        training = Training.of(X, y, self)
        # In NumPy, whose Gram matrix uses the symmetry, and which needs neither a padded copy nor compiling.
        with np.errstate(over="ignore", invalid="ignore"):  # ``usable`` explains values that are too large
            found = discriminants(training.x, np.eye(len(training.classes))[training.codes], bool(self.diagonal))
        training.usable(found.moments)
        counts, kept = found.moments.counts, np.flatnonzero(found.eigenvalues)[: self.n_components]

        self.classes_, self.priors_, self.rank_ = training.classes, self._priors(counts), int(found.rank)
        self.means_, self.within_ss_, self.between_ss_ = map(training.trimmed, found.moments[1:4])
        self.mean_ = counts @ self.means_ / counts.sum()
        self.loadings_, self.eigenvalues_ = training.trimmed(found.loadings[kept]).T, found.eigenvalues[kept]
        self.singular_values_ = np.sqrt(self.eigenvalues_ * (counts.sum() - len(counts)) / (len(counts) - 1))
        self.centroids_ = (self.means_ - self.mean_) @ self.loadings_
        self.coef_, self.intercept_ = LinearRule.along(self.loadings_.T, self.mean_, self.means_, self.priors_)
        return self

    def _priors(self, counts: np.ndarray) -> np.ndarray:
        priors = counts / counts.sum() if self.priors is None else np.asarray(self.priors, float)
        if priors.shape != counts.shape or not (priors > 0).all() or not np.isclose(priors.sum(), 1):
            raise InputError(f"priors must be {len(counts)} positive numbers that add to 1, not {self.priors!r}.")
        return priors


def sums_of_squares(X: Any, y: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The sums of squares and products within and between the classes, for a few features or for scores.

    Parameters
    ----------
    X : array-like or DataFrame, (sample, feature)
        The values, such as log expression. None may be missing.
    y : array-like, (sample,)
        The class of each sample.

    Returns
    -------
    W, B : DataFrame, features × features
        Within and between. More features than samples are refused, since both would be singular.
    """
    x, codes, _, features = Training.of(X, y)
    if x.shape[1] > len(x):
        raise InputError(
            f"W and B would be {x.shape[1]:,} × {x.shape[1]:,}, and singular with only {len(x)} samples. "
            "Pass fewer features, or use FisherLDA's within_ss_ and between_ss_, which are their diagonals."
        )
    means = pd.DataFrame(x).groupby(codes).transform("mean").to_numpy()
    within, between = (pd.DataFrame(part.T @ part, features, features) for part in (x - means, means - x.mean(axis=0)))
    return within, between


DEFAULT_NONZERO = 20


class SparseLDA(ProjectingClassifier):
    """Optimal scoring with an elastic net (Clemmensen et al. 2011), then Fisher's rule on the scores. Deterministic.

    Each direction minimises ‖Yθ − Xβ‖² + ``ridge`` ‖β‖² + ``penalty`` ‖β‖₁, on centred columns of unit length.
    The penalty is lowered until it reaches ``penalty`` or ``n_nonzero`` loadings are non-zero, whichever comes first.

    Parameters
    ----------
    n_nonzero : int, optional
        The most features in each direction. Without ``penalty``, the default is 20, or half the samples if fewer.
    penalty : float, optional
        The weight of the lasso penalty.
    ridge : float
        The weight of the ridge penalty.
    n_components : int, optional
        The most directions to find. Default: one fewer than the classes.
    max_iter : int
        The most rounds of updating θ and β in turn, for each direction.

    Attributes
    ----------
    classes_ : ndarray, (class,)
        The labels, sorted.
    coef_, intercept_ : ndarray, (class, feature) and (class,)
        The linear rule, with a row for each class even if there are two.
    loadings_, unit_loadings_ : ndarray, (feature, direction)
        For the features as given, and for columns of unit length, which is β.
    optimal_scores_ : ndarray, (class, direction)
        θ.
    rss_ : ndarray, (direction,)
        The residual sums of squares.
    support_ : ndarray of bool, (feature,)
        Which features have a non-zero loading.
    mean_ : ndarray, (feature,)
        The mean of the training samples.
    n_iter_ : int
        The most rounds that a direction took.
    converged_ : bool
        Whether every direction converged within ``max_iter``.
    """

    def __init__(
        self,
        n_nonzero: int | None = None,
        *,
        penalty: float | None = None,
        ridge: float = 1e-6,
        n_components: int | None = None,
        max_iter: int = 500,
    ):
        self.n_nonzero = n_nonzero
        self.penalty = penalty
        self.ridge = ridge
        self.n_components = n_components
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any) -> Self:
        """Find the sparse directions, and the rule on their scores.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            The values, such as log expression. None may be missing.
        y : array-like, (sample,)
            The class of each sample.

        Returns
        -------
        self
            The fitted estimator, with a ``ConvergenceWarning`` if ``max_iter`` was too few.
        """
        require_whole("n_nonzero", self.n_nonzero, 1, optional=True)
        require_whole("n_components", self.n_components, 1, optional=True)
        require_whole("max_iter", self.max_iter, 1)
        require_between("penalty", self.penalty, 0, optional=True)
        require_between("ridge", self.ridge, 1e-10)
        training = Training.of(X, y, self)
        moments = training.run(class_moments)
        usable, (samples, width) = training.usable(moments), training.x.shape
        self.classes_, self.mean_ = training.classes, training.x.mean(axis=0)
        scale = usable / np.sqrt(np.where(usable, training.trimmed(moments.within + moments.between), 1))

        rows, classes = padded_size(samples, 32), len(self.classes_)
        features = pad(((training.x - self.mean_) * scale).T, width, rows)
        membership = pad(np.eye(classes)[training.codes], rows, classes)
        count = min(classes - 1, self.n_components or classes, int(usable.sum()))
        nonzero = self.n_nonzero or (min(DEFAULT_NONZERO, samples // 2) if self.penalty is None else width)
        stop = Stop(min(int(nonzero), width), float(self.penalty or 0))
        with jax.enable_x64(True):
            found = sparse_directions(features, membership, count, float(self.ridge), stop, self.max_iter)

        self.unit_loadings_ = np.column_stack([direction.solution.beta for direction in found])
        self.loadings_, self.support_ = self.unit_loadings_ * scale[:, None], self.unit_loadings_.any(axis=1)
        self.optimal_scores_ = np.column_stack([direction.scores for direction in found])
        self.rss_ = np.array([direction.rss for direction in found])
        self.n_iter_ = max(direction.rounds for direction in found)
        self.converged_ = all(direction.converged for direction in found)
        if not self.converged_:
            notify(f"SparseLDA has NOT CONVERGED in {self.max_iter} rounds. Raise max_iter.", ConvergenceWarning)
        self._fit_rule(training)
        return self

    def _fit_rule(self, training: Training) -> None:
        loadings = self.loadings_[:, self.loadings_.any(axis=0)]
        if not loadings.size:
            notify("Every loading is 0, so the predictions are the class shares. Lower the penalty.")
            self.coef_ = np.zeros((len(self.classes_), len(loadings)))
            self.intercept_ = np.log(np.bincount(training.codes) / len(training.codes))
            return
        rule = FisherLDA().fit(training.x @ loadings, training.codes)
        self.coef_, self.intercept_ = rule.coef_ @ loadings.T, rule.intercept_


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
