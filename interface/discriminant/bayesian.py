"""``BayesianLDA``: class probabilities that allow for not knowing the means and the covariance."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from crossde.discriminant.parameters import require_between, require_whole
from crossde.discriminant.training import Training, new_samples
from crossde.errors import ConvergenceWarning, notify
from crossde.inference.bayesian_lda import HYPERPARAMETERS, basis_of, sample
from crossde.inference.class_probabilities import Hyperparameters, Predictor
from crossde.models.frequentist.padding import pad_training
from crossde.output.arviz_groups import to_arviz

PREDICTIVE_DRAWS = 1000


class BayesianLDA(ClassifierMixin, BaseEstimator):
    """LDA whose probabilities allow for not knowing the class means and the covariance.

    The model is ``crossde.models.bayesian_lda``, fitted by NUTS in four chains until they converge.

    Parameters
    ----------
    seed : int
        Of the sampler.

    Attributes
    ----------
    classes_ : ndarray, (class,)
        The labels, sorted.
    converged_ : bool
        Whether the chains converged.
    hyperparameters_ : DataFrame
        A row each for ``dof``, ``scale`` and ``tau``: posterior mean, sd and MCMC diagnostics.
    """

    def __init__(self, *, seed: int = 0):
        self.seed = seed

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            The values, such as log expression. None may be missing.
        y : array-like, (sample,)
            The class of each sample.

        Returns
        -------
        self
            The fitted estimator, with a ``ConvergenceWarning`` if the chains did not converge.
        """
        require_whole("seed", self.seed, 0)
        training = Training.of(X, y, self)
        moments, basis = basis_of(*pad_training(training.x, training.codes), len(training.features))
        training.usable(moments)
        run = sample(basis, int(self.seed))
        self.classes_, self.converged_, self._draws = training.classes, run.converged, run.draws
        rows = {
            name: {"mean": run.draws[name].mean(), "sd": run.draws[name].std()} | diagnosis._asdict()
            for name, diagnosis in run.diagnoses.items()
        }
        self.hyperparameters_ = pd.DataFrame.from_dict(rows, orient="index")
        step = run.draws["tau"].size // PREDICTIVE_DRAWS
        self._predictor = Predictor(basis, Hyperparameters(*(run.draws[x].ravel()[::step] for x in HYPERPARAMETERS)))
        if not run.converged:
            notify(f"BayesianLDA has NOT CONVERGED ({run.shortfall}). Use ShrinkageLDA.", ConvergenceWarning)
        return self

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
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior predictive probability of each class.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.

        Returns
        -------
        ndarray, (sample, class)
            In the order of ``classes_``.
        """
        x = new_samples(self, X)
        return self._predictor.probabilities(x)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A credible interval on every class probability.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            Samples with the features of training, in the same order.
        level : float
            The posterior probability that the interval holds.

        Returns
        -------
        lower, upper : ndarray, (sample, class)
            The ends, in the order of ``classes_``.
        """
        require_between("level", level, 0, 1)
        x = new_samples(self, X)
        return self._predictor.intervals(x, level, int(self.seed))

    def to_arviz(self) -> Any:
        """The draws of the hyperparameters, for ArviZ's plots and diagnostics.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree with ArviZ 1
            The groups ``posterior`` and ``sample_stats``.
        """
        check_is_fitted(self)
        chains, length = self._draws["tau"].shape
        draws = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in self._draws.items()},
            {"chain": np.arange(chains), "draw": np.arange(length)},
        )
        return to_arviz({"posterior": draws[list(HYPERPARAMETERS)], "sample_stats": draws[["diverging"]]})


def predictor_of(fitted: BayesianLDA) -> Predictor:
    """The posterior predictive rule, which needs neither scikit-learn nor the sampler."""
    return fitted._predictor
