"""What the classifiers with a linear rule share."""

from typing import Any

import numpy as np
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin

from crossde.discriminant.training import new_samples


class LinearClassifier(ClassifierMixin, BaseEstimator):
    """``coef_`` is (class, feature) and ``intercept_`` is (class,), with a row for each class even if there are two."""

    classes_: np.ndarray
    coef_: np.ndarray
    intercept_: np.ndarray

    def _scores(self, X: Any) -> np.ndarray:
        return new_samples(self, X) @ self.coef_.T + self.intercept_

    def decision_function(self, X: Any) -> np.ndarray:
        """The log probability of each class, up to a constant for each sample.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample, class)
            With two classes it is (sample,): the log odds of the second.
        """
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each sample.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample,)
            Labels from ``classes_``.
        """
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probability of each class.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample, class)
            In the order of ``classes_``.
        """
        return special.softmax(self._scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of ``predict_proba``, accurate even where that is 0.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample, class)
            In the order of ``classes_``.
        """
        return special.log_softmax(self._scores(X), axis=1)


class ProjectingClassifier(ClassNamePrefixFeaturesOutMixin, TransformerMixin, LinearClassifier):
    """A linear rule that works on a few directions, ``loadings_`` (feature, direction), about ``mean_``."""

    loadings_: np.ndarray
    mean_: np.ndarray

    def transform(self, X: Any) -> np.ndarray:
        """Project samples on the discriminant directions.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample, direction)
            The discriminant scores, about the mean of the training samples.
        """
        return (new_samples(self, X) - self.mean_) @ self.loadings_

    @property
    def _n_features_out(self) -> int:
        return self.loadings_.shape[1]
