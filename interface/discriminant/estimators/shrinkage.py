"""``ShrinkageLDA`` and ``centroids``, as in R's sda."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from crossde.discriminant.estimators.base import LinearClassifier, Training, require_between
from crossde.errors import InputError, some
from crossde.models.frequentist.discriminant.rules import LinearRule
from crossde.models.frequentist.discriminant.shrinkage import Intensities, Shrunk, class_variances, shrink


def intensities(correlation: float | None, variance: float | None, frequency: float | None) -> Intensities:
    for name, value in zip(Intensities._fields, (correlation, variance, frequency), strict=True):
        require_between(f"{name}_shrinkage", value, 0, 1, optional=True)
    return Intensities(*(np.nan if value is None else float(value) for value in (correlation, variance, frequency)))


class ShrinkageLDA(LinearClassifier):
    """LDA with shrunk correlations, variances and class frequencies (Ahdesmäki and Strimmer 2010), as in R's sda.

    Parameters
    ----------
    diagonal : bool
        Ignore the correlations between features, like a ``correlation_shrinkage`` of 1.
    correlation_shrinkage, variance_shrinkage, frequency_shrinkage : float, optional
        How far to shrink the correlations to 0, the variances to their median, and the class frequencies to equal
        ones: from 0 (none) to 1 (full). Default: the analytic estimates.

    Attributes
    ----------
    classes_ : ndarray, (class,)
        The labels, sorted.
    coef_, intercept_ : ndarray, (class, feature) and (class,)
        The linear rule: sda's beta and alpha.
    correlation_shrinkage_, variance_shrinkage_, frequency_shrinkage_ : float
        The intensities that were used.
    priors_ : ndarray, (class,)
        The shrunk class frequencies.
    means_ : ndarray, (class, feature)
        The class means.
    variances_ : ndarray, (feature,)
        The pooled variances, shrunk.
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
        """Estimate the shrinkage intensities and the linear rule.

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
        given = intensities(self.correlation_shrinkage, self.variance_shrinkage, self.frequency_shrinkage)
        training = Training.of(X, y, self)
        found: Shrunk = training.run(shrink, given, bool(self.diagonal))
        training.usable(found.moments)
        self.correlation_shrinkage_, self.variance_shrinkage_, self.frequency_shrinkage_ = map(float, found.intensities)
        self.classes_, self.priors_ = training.classes, np.array(found.frequencies)
        self.means_, self.variances_, self.coef_ = (
            training.trimmed(np.asarray(array)) for array in (found.moments.means, found.variances, found.weights)
        )
        self.intercept_ = LinearRule.about(self.priors_ @ self.means_, self.means_, self.coef_, self.priors_).intercept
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
    """Class means, with the pooled mean and the shrunk variances, as R's ``sda::centroids``.

    Parameters
    ----------
    X : array-like or DataFrame, (sample, feature)
        The values, such as log expression. None may be missing.
    y : array-like, (sample,)
        The class of each sample.
    group_variances : bool
        Also estimate the variances of each class.
    variance_shrinkage, frequency_shrinkage : float, optional
        How far to shrink the variances to their median, and the class frequencies to equal ones: from 0 (none) to
        1 (full). Default: the analytic estimates.

    Returns
    -------
    named tuple
        By class, ``samples`` and the shrunk ``frequencies``. By feature, ``pooled_mean`` and ``pooled_variance``.
        As features × classes, ``means`` and ``group_variances`` (or None). As samples × features, ``centred``: each
        sample less its class mean.
    """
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
