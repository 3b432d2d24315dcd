"""Checked training data, and the way from them into the compiled functions and back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from crossde.errors import InputError, counted, notify, some
from crossde.models.frequentist.fold_padding import pad_training
from crossde.models.frequentist.scatter import ClassMoments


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
            return jax.device_get(function(*pad_training(self.x, self.codes), *arguments))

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
        yield f"Gave weight 0 to {counted(len(constant), 'constant feature')}: {some(constant, 20)}."
    if len(separating):
        yield (
            f"Gave weight 0 to {counted(len(separating), 'feature')} with one value for each class: "
            f"{some(separating, 20)}. That is a perfect separator, and probably a leak of the labels."
        )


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
