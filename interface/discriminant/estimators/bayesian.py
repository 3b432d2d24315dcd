"""``BayesianLDA``: class probabilities that allow for not knowing the means and the covariance."""

from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from crossde.discriminant.estimators.base import ScoringClassifier, Training, new_samples, require_between
from crossde.errors import ConvergenceWarning, notify, require_choice, require_whole
from crossde.inference.bayesian_lda import HYPERPARAMETERS, basis_of, sample
from crossde.inference.class_probabilities import Hyperparameters, Predictor
from crossde.inference.sparse_lda import ProjectedRule, fit_sparse
from crossde.models.frequentist.discriminant.scatter import pad_training
from crossde.output.notices import Notice
from crossde.output.tables import to_arviz

PREDICTIVE_DRAWS = 1000


class BayesianLDA(ScoringClassifier):
    """LDA whose probabilities allow for not knowing the class means and the covariance.

    Parameters
    ----------
    prior : "dense" or "sparse"
        On the class differences. "dense" shrinks all features alike: ``crossde.models.bayesian_lda``, fitted by NUTS.
        "sparse" learns which features differ, and suits expression data: ``crossde.models.sparse_lda``.
        Its probabilities are calibrated in five inner folds.
    seed : int
        Of the sampler; with the sparse prior, of the draws and of the inner folds.

    Attributes
    ----------
    classes_ : ndarray, (class,)
        The labels, sorted.
    converged_ : bool
        Whether the chains converged. With the sparse prior: whether the grids hold and resolve the posterior, and the
        calibration has settled.
    hyperparameters_ : DataFrame
        A row each for ``dof``, ``scale`` and ``tau``: posterior mean, sd and MCMC diagnostics. With the sparse
        prior, the mean and sd of the ``share`` of features that differ, their size ``tau``, and that of the
        background, ``omega``.
    inclusion_probability_ : ndarray, (feature,)
        With the sparse prior: the probability that each feature differs, beyond the shared factors and the background.
    """

    def __init__(self, *, prior: str = "dense", seed: int = 0):
        self.prior = prior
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
            The fitted estimator, with a ``ConvergenceWarning`` if it did not converge.
        """
        require_whole("seed", self.seed, 0)
        require_choice("prior", self.prior, ("dense", "sparse"))
        training = Training.of(X, y, self)
        return self._fit_sparse(training) if self.prior == "sparse" else self._fit_dense(training)

    def _fit_sparse(self, training: Training) -> Self:
        fit = fit_sparse(training.x, training.codes, training.varying(), int(self.seed))
        self.classes_, self.inclusion_probability_ = training.classes, fit.inclusion
        self.converged_ = not fit.shortfall
        self.hyperparameters_ = pd.DataFrame(fit.draws).agg(["mean", "std"]).T.rename(columns={"std": "sd"})
        self._predictor: Predictor | ProjectedRule = fit.rule
        self._draws = {name: values[None] for name, values in fit.draws.items()}
        if fit.shortfall:
            advice = "Look for a feature that gives the labels away, or use ShrinkageLDA."
            said = f"BayesianLDA has NOT CONVERGED ({fit.shortfall}). {advice}"
            notify(Notice(said, "not converged"), ConvergenceWarning)
        return self

    def _fit_dense(self, training: Training) -> Self:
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
            said = f"BayesianLDA has NOT CONVERGED ({run.shortfall}). Use ShrinkageLDA."
            notify(Notice(said, "not converged"), ConvergenceWarning)
        return self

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

    _scores = predict_proba

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """A credible interval on every class probability.

        With the sparse prior it covers the doubt in the calibration, and takes the features' weights as given.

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
            The groups ``posterior`` and ``sample_stats``; with the sparse prior, independent draws in the first alone.
        """
        check_is_fitted(self)
        chains, length = self._draws["tau"].shape
        draws = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in self._draws.items()},
            {"chain": np.arange(chains), "draw": np.arange(length)},
        )
        groups = {"posterior": draws[list(self.hyperparameters_.index)]}
        return to_arviz(groups | ({"sample_stats": draws[["diverging"]]} if "diverging" in draws else {}))


def predictor_of(fitted: BayesianLDA) -> Predictor | ProjectedRule:
    """The posterior predictive rule, which needs neither scikit-learn nor the sampler."""
    return fitted._predictor
