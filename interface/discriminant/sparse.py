"""``SparseLDA``: discriminant directions with few non-zero loadings."""

from typing import Any, Self

import jax
import numpy as np

from crossde.discriminant.fisher import FisherLDA
from crossde.discriminant.linear import ProjectingClassifier
from crossde.discriminant.parameters import require_between, require_whole
from crossde.discriminant.training import Training
from crossde.errors import ConvergenceWarning, notify
from crossde.models.frequentist.elastic_net import Stop
from crossde.models.frequentist.fold_padding import pad, padded_size
from crossde.models.frequentist.optimal_scoring import sparse_directions
from crossde.models.frequentist.scatter import class_moments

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
