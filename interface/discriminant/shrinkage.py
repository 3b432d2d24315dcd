"""``ShrinkageLDA`` and ``centroids``, as in R's sda."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crossde.discriminant.linear import LinearClassifier
from crossde.discriminant.parameters import require_between
from crossde.discriminant.training import Training
from crossde.errors import InputError, some
from crossde.models.frequentist.shrinkage import Intensities, Shrunk, class_variances, shrink


def intensities(correlation: float | None, variance: float | None, frequency: float | None) -> Intensities:
    for name, value in zip(Intensities._fields, (correlation, variance, frequency), strict=True):
        require_between(f"{name}_shrinkage", value, 0, 1, optional=True)
    return Intensities(*(np.nan if value is None else float(value) for value in (correlation, variance, frequency)))


class ShrinkageLDA(LinearClassifier):
    """LDA with shrunk correlations, variances and class frequencies (Ahdesmäki and Strimmer 2010).

    Each intensity runs from 0 (none) to 1 (full), and ``None`` takes the analytic estimate. ``diagonal`` ignores
    correlations, like a ``correlation_shrinkage`` of 1.

    Fitted attributes: ``classes_``; ``coef_`` (class, feature) and ``intercept_`` (class,), sda's beta and alpha;
    ``correlation_shrinkage_``, ``variance_shrinkage_``, ``frequency_shrinkage_``; ``priors_`` (class,), the shrunk
    frequencies; ``means_`` (class, feature); ``variances_`` (feature,), pooled.
    """

    def __init__(
        self,
        *,
        diagonal: bool = False,
        correlation_shrinkage: float | None = None,
        variance_shrinkage: float | None = None,
        frequency_shrinkage: float | None = None,
    ):
        self.diagonal = diagonal
        self.correlation_shrinkage = correlation_shrinkage
        self.variance_shrinkage = variance_shrinkage
        self.frequency_shrinkage = frequency_shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        """``X`` is (sample, feature) and ``y`` is (sample,)."""
        given = intensities(self.correlation_shrinkage, self.variance_shrinkage, self.frequency_shrinkage)
        training = Training.of(X, y, self)
        found: Shrunk = training.run(shrink, given, bool(self.diagonal))
        training.usable(found.moments)
        self.correlation_shrinkage_, self.variance_shrinkage_, self.frequency_shrinkage_ = map(float, found.intensities)
        self.classes_, self.priors_ = training.classes, np.array(found.frequencies)
        self.means_, self.variances_, self.coef_ = (
            training.trimmed(np.asarray(array)) for array in (found.moments.means, found.variances, found.weights)
        )
        midpoints = (self.means_ + self.priors_ @ self.means_) / 2
        self.intercept_ = np.log(self.priors_) - np.sum(self.coef_ * midpoints, axis=1)
        return self


class Centroids(NamedTuple):
    samples: pd.Series  # by class
    frequencies: pd.Series  # by class, shrunk
    means: pd.DataFrame  # features × classes
    pooled_mean: pd.Series  # by feature, weighted by the shrunk frequencies
    pooled_variance: pd.Series
    group_variances: pd.DataFrame | None  # features × classes
    centred: pd.DataFrame  # each sample less its class mean


def centroids(
    X: Any,
    y: Any,
    *,
    group_variances: bool = False,
    variance_shrinkage: float | None = None,
    frequency_shrinkage: float | None = None,
) -> Centroids:
    """Class means, with the pooled mean and the shrunk variances."""
    given, training = intensities(None, variance_shrinkage, frequency_shrinkage), Training.of(X, y)
    found = training.run(shrink, given, True)
    training.usable(found.moments)
    counts, means = found.moments.counts.astype(int), training.trimmed(found.moments.means)
    classes, features, by_class = training.classes, training.features, None
    if group_variances:
        if counts.min() < 2:
            raise InputError(f"The classes {some(classes[counts < 2])} have one sample, and so no variance. Drop them.")
        by_class = pd.DataFrame(training.trimmed(training.run(class_variances, given.variance)).T, features, classes)
    return Centroids(
        pd.Series(counts, classes),
        pd.Series(found.frequencies, classes, copy=True),
        pd.DataFrame(means.T, features, classes),
        pd.Series(found.frequencies @ means, features),
        pd.Series(training.trimmed(found.variances), features),
        by_class,
        pd.DataFrame(training.x - means[training.codes], X.index if isinstance(X, pd.DataFrame) else None, features),
    )
