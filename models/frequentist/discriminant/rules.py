"""The linear rules of Fisher's and of the shrinkage discriminant analysis."""

from typing import NamedTuple

import numpy as np

from crossde.errors import InputError, require_whole
from crossde.models.frequentist.arrays import Array, as_floats, checked, compiled, namespace, special_of
from crossde.models.frequentist.discriminant.scatter import discriminants
from crossde.models.frequentist.discriminant.shrinkage import Intensities, shrink


class LinearRule(NamedTuple):
    coefficients: Array  # (class, feature)
    intercept: Array  # (class,)

    @classmethod
    def about(cls, centre: Array, means: Array, coefficients: Array, priors: Array) -> "LinearRule":
        """The rule whose coefficients are each class's mean less the centre, over the covariance."""
        xp = namespace(coefficients)
        return cls(coefficients, xp.log(priors) - xp.sum(coefficients * (means + centre) / 2, axis=1))

    @classmethod
    def along(cls, loadings: Array, centre: Array, means: Array, priors: Array) -> "LinearRule":
        """The rule on (direction, feature) loadings, whose scores have unit variance within the classes."""
        return cls.about(centre, means, (means - centre) @ loadings.T @ loadings, priors)

    def log_probabilities(self, x: Array) -> Array:
        """Of each class, for (sample, feature) values. NaN for a sample that lacks a feature that the rule uses."""
        x, coefficients = as_floats(x=x, coefficients=self.coefficients)
        if x.shape[-1:] != coefficients.shape[-1:]:
            raise InputError(f"x has the shape {x.shape}, but the rule needs {coefficients.shape[-1]} features.")
        return _log_probabilities(x, coefficients, self.intercept)


@compiled()
def _log_probabilities(x: Array, coefficients: Array, intercept: Array) -> Array:
    xp = namespace(x)
    lacks = xp.any(xp.isnan(x) & coefficients.any(axis=0), axis=-1, keepdims=True)
    scores = xp.where(xp.isnan(x), 0, x) @ coefficients.T + intercept
    return xp.where(lacks, xp.nan, special_of(xp).log_softmax(scores, axis=-1))


def fisher_rule(x: Array, labels: Array, *, diagonal: bool = False, n_classes: int | None = None) -> LinearRule:
    """Fisher's linear discriminant rule, as in R's ``MASS::lda``, with the class shares as the priors.

    Parameters
    ----------
    x : array-like, (sample, feature)
        The values, such as log expression. A feature with a NaN, or with no spread within the classes, gets weight 0.
    labels : array-like, (sample,)
        Each sample's class, as booleans or numbered from 0. A sample with a NaN takes no part.
    diagonal : bool
        Ignore the correlations between features.
    n_classes : int, optional
        Needed only if the labels are traced and are not booleans.

    Returns
    -------
    named tuple
        The ``coefficients``, (class, feature), and the ``intercept``, (class,). Its ``log_probabilities(x)`` gives
        those of each class for new samples, as (sample, class).
    """
    return _fisher_rule(*_training(x, labels, n_classes), bool(diagonal))


def shrinkage_rule(x: Array, labels: Array, *, diagonal: bool = False, n_classes: int | None = None) -> LinearRule:
    """The linear rule with shrunk correlations, variances and class frequencies, as in R's sda.

    Parameters
    ----------
    x : array-like, (sample, feature)
        The values, such as log expression. A feature with a NaN, or with no spread within the classes, gets weight 0.
    labels : array-like, (sample,)
        Each sample's class, as booleans or numbered from 0. A sample with a NaN takes no part.
    diagonal : bool
        Ignore the correlations between features.
    n_classes : int, optional
        Needed only if the labels are traced and are not booleans.

    Returns
    -------
    named tuple
        The ``coefficients``, (class, feature), and the ``intercept``, (class,). Its ``log_probabilities(x)`` gives
        those of each class for new samples, as (sample, class).
    """
    return _shrinkage_rule(*_training(x, labels, n_classes), bool(diagonal))


@compiled("diagonal")
def _fisher_rule(x: Array, membership: Array, diagonal: bool) -> LinearRule:
    found = discriminants(x, membership, diagonal)
    shares, means = found.moments.counts / found.moments.counts.sum(), found.moments.means
    return LinearRule.along(found.loadings, shares @ means, means, shares)


@compiled("diagonal")
def _shrinkage_rule(x: Array, membership: Array, diagonal: bool) -> LinearRule:
    found = shrink(x, membership, Intensities(np.nan, np.nan, np.nan), diagonal)
    means = found.moments.means
    return LinearRule.about(found.frequencies @ means, means, found.weights, found.frequencies)


def _training(x: Array, labels: Array, n_classes: int | None) -> tuple[Array, Array]:
    """The values and the (sample, class) membership. What takes no part is 0, as padding is."""
    require_whole("n_classes", n_classes, 2, optional=True)
    x, codes = as_floats(x=x, labels=labels)
    if x.ndim != 2 or not x.size or codes.shape != x.shape[:1]:
        raise InputError(f"x must be (sample, feature) and labels (sample,), not {x.shape} and {codes.shape}.")
    xp, classes = namespace(x), n_classes or _classes_among(labels)
    membership = (codes[:, None] == xp.arange(classes)).astype(x.dtype)
    counts, labelled = membership.sum(axis=0), ~xp.isnan(codes)
    x = xp.where(labelled[:, None], x, 0)
    is_valid = counts.all() & (counts.sum() == labelled.sum()) & (counts.sum() > classes)
    complaint = f"labels must number {classes} classes from 0, with a sample in each and two in at least one."
    membership = checked(membership, is_valid, complaint)
    x = xp.where(xp.isnan(x).any(axis=0), 0, x)
    membership = checked(membership, xp.isfinite(x), "x holds an infinite value. Mark a missing one as NaN.")
    complaint = "No feature is both complete and varying. Drop the samples with most missing values."
    return x, checked(membership, (x != x[xp.argmax(labelled)]).any(where=labelled[:, None]), complaint)


def _classes_among(labels: Array) -> int:
    if getattr(labels, "dtype", None) == np.dtype(bool):
        return 2
    try:
        codes = as_floats(labels=labels)[0] if namespace(labels) is np else np.asarray(labels, float)
    except TypeError:
        raise InputError("The labels are traced, so their classes cannot be counted. Give n_classes.") from None
    return max(len(np.unique(codes[~np.isnan(codes)])), 2)
