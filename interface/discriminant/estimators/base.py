"""What the estimators share: checked training data, the way into the compiled functions, and a linear rule."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from crossde.errors import InputError, counted, notify, some
from crossde.models.frequentist.discriminant.scatter import ClassMoments, pad_training
from crossde.output.notices import Notice


class Training(NamedTuple):
    x: np.ndarray  # (sample, feature)
    codes: np.ndarray  # each sample's position in ``classes``
    classes: np.ndarray
    features: pd.Index  # names, or else positions

    @classmethod
    def of(cls, X: Any, y: Any, estimator: BaseEstimator | None = None) -> "Training":
        """As scikit-learn requires, this records the number and names of the features on ``estimator``."""
        names = getattr(X, "columns", None)
        with _as_input_error():
            x, labels = validate_data(BaseEstimator() if estimator is None else estimator, X, y, dtype=np.float64)
            if pd.isna(labels).any():
                raise InputError(f"y has no label for the rows {some(np.flatnonzero(pd.isna(labels)))}. Drop them.")
            check_classification_targets(labels)
        _require_same_order(X, y)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"There is only one class, {some(classes)}. Two or more are needed.")
        if len(classes) == len(x):
            raise InputError(
                "Every class has one sample, so the variance within classes cannot be estimated. "
                "Check that the labels are classes, and not sample ids."
            )
        return cls(x, codes, classes, pd.RangeIndex(x.shape[1]) if names is None else pd.Index(names))

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Results keep the padding of their feature axis, which ``trimmed`` removes."""
        with jax.enable_x64(True):
            return jax.device_get(function(*jax.device_put(pad_training(self.x, self.codes)), *arguments))

    def trimmed(self, array: np.ndarray | jax.Array) -> np.ndarray:
        if not np.isfinite(array).all():
            raise InputError("The values are too large to be squared. Rescale them, or take logarithms.")
        return np.array(array[..., : len(self.features)])

    def usable(self, moments: ClassMoments) -> np.ndarray:
        """Which features vary within the classes. The others get weight 0, and are named."""
        varies, differs = self.trimmed(moments.within) > 0, self.trimmed(moments.between) > 0
        return self._announced(varies, differs)

    def varying(self) -> np.ndarray:
        """Which features vary within the classes, judged from their ranges. The others are named."""
        self.trimmed(np.square(np.abs(self.x).max(axis=0)) * len(self.x))
        ranges = [np.ptp(self.x[self.codes == code], axis=0) for code in range(len(self.classes))]
        rounding = 1e-12 * np.abs(self.x).max(axis=0)
        return self._announced(np.max(ranges, axis=0) > rounding, np.ptp(self.x, axis=0) > rounding)

    def _announced(self, varies: np.ndarray, differs: np.ndarray) -> np.ndarray:
        if not varies.any():
            raise InputError("No feature varies within the classes. Check for copied samples.")
        for notice in flat_notices(self.features[~varies & ~differs], self.features[~varies & differs]):
            notify(notice)
        return varies


def flat_notices(constant: pd.Index, separating: pd.Index) -> Iterator[str]:
    if len(constant):
        said = f"Gave weight 0 to {counted(len(constant), 'constant feature')}: {some(constant, 20)}."
        yield Notice(said, "constant features")
    if len(separating):
        said = (
            f"Gave weight 0 to {counted(len(separating), 'feature')} with one value for each class: "
            f"{some(separating, 20)}. That is a perfect separator, and probably a leak of the labels."
        )
        yield Notice(said, "perfect separators")


def new_samples(estimator: BaseEstimator, X: Any) -> np.ndarray:
    check_is_fitted(estimator)
    with _as_input_error():
        return validate_data(estimator, X, dtype=np.float64, reset=False)


def _require_same_order(X: Any, y: Any) -> None:
    """scikit-learn pairs rows by position, which is surely unintended if they bear the same names in another order."""
    both_named = isinstance(X, pd.DataFrame) and isinstance(y, pd.Series)
    if both_named and not isinstance(X.index, pd.RangeIndex) and not isinstance(y.index, pd.RangeIndex):
        reordered = not X.index.equals(y.index) and set(X.index) == set(y.index)
        if reordered:
            notify("X and y name the same samples in different orders, and were paired by position. Try y[X.index].")


@contextmanager
def _as_input_error() -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise InputError(str(error)) from None


def require_between(name: str, value: object, low: float, high: float = np.inf, optional: bool = False) -> None:
    is_valid = isinstance(value, Real) and low <= float(value) <= high and np.isfinite(float(value))
    if not (is_valid or (optional and value is None)):
        limits = f"from {low:g} to {high:g}" if high < np.inf else f"of {low:g} or more"
        raise InputError(f"{name} must be a number {limits}, not {value!r}.")


class ScoringClassifier(ClassifierMixin, BaseEstimator):
    """It predicts the class with the highest of its ``_scores``."""

    classes_: np.ndarray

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


class LinearClassifier(ScoringClassifier):
    """``coef_`` is (class, feature) and ``intercept_`` is (class,), with a row for each class even if there are two."""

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
