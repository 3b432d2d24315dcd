"""``FisherLDA``: the directions that best separate the class means, relative to the variance within classes."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from crossde.discriminant.linear import ProjectingClassifier
from crossde.discriminant.parameters import require_whole
from crossde.discriminant.training import Training
from crossde.errors import InputError
from crossde.models.frequentist.fisher import discriminants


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
        found = training.run(discriminants, bool(self.diagonal))
        training.usable(found.moments)
        counts, kept = found.moments.counts, np.flatnonzero(found.eigenvalues)[: self.n_components]

        self.classes_, self.priors_, self.rank_ = training.classes, self._priors(counts), int(found.rank)
        self.means_, self.within_ss_, self.between_ss_ = map(training.trimmed, found.moments[1:4])
        self.mean_ = counts @ self.means_ / counts.sum()
        self.loadings_, self.eigenvalues_ = training.trimmed(found.loadings[kept]).T, found.eigenvalues[kept]
        self.singular_values_ = np.sqrt(self.eigenvalues_ * (counts.sum() - len(counts)) / (len(counts) - 1))
        self.centroids_ = (self.means_ - self.mean_) @ self.loadings_
        self.coef_ = self.centroids_ @ self.loadings_.T
        self.intercept_ = np.log(self.priors_) - np.sum(self.centroids_**2, axis=1) / 2 - self.coef_ @ self.mean_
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
