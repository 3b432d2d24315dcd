"""Every step from labelled samples to a classifier, and the folds that test all those steps together."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.discriminant.bayesian import BayesianLDA, predictor_of
from crossde.discriminant.fisher import FisherLDA
from crossde.discriminant.model import LinearRule, Model
from crossde.discriminant.ranking import CatSelector
from crossde.discriminant.shrinkage import ShrinkageLDA
from crossde.discriminant.sparse import SparseLDA
from crossde.errors import InputError, notify
from crossde.inference.class_probabilities import Predictor
from crossde.inference.sparse_lda import ProjectedRule

METHODS = ("shrinkage", "diagonal", "fisher", "sparse", "bayes", "sparse-bayes")
LOADINGS_TRIED = (5, 10, 20, 40)
_INNER_FOLDS, _CALIBRATION_FOLDS = 3, 5


def held_out_sets(codes: np.ndarray, folds: int, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Stratified, as a boolean per sample. A class's only sample is never held out."""
    order = generator.permutation(np.flatnonzero(np.bincount(codes)[codes] > 1))
    order = order[np.argsort(codes[order], kind="stable")]
    folds = min(folds, len(order))
    for fold in range(folds):
        yield np.isin(np.arange(len(codes)), order[fold::folds])


def brier_scores(probabilities: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Per sample, the squared errors summed over the classes: from 0, sure and right, to 2, sure and wrong."""
    return np.sum((probabilities - np.eye(probabilities.shape[1])[codes]) ** 2, axis=1)


class Trained(NamedTuple):
    model: Model
    estimator: Any
    x: pd.DataFrame  # as the estimator saw it
    tempering: float | None = None  # the factor that calibrated its scores


@dataclass(frozen=True)
class Recipe:
    method: str
    select: str | int  # "fndr", "hc", "none" or a number of genes
    loadings: int | None  # for "sparse"; None tunes it
    seed: int

    def train(self, values: pd.DataFrame, labels: np.ndarray) -> Trained:
        """``values`` is samples × genes, with NaN for missing."""
        trained = self._uncalibrated(values, labels)
        if not isinstance(rule := trained.model.rule, LinearRule):
            return trained
        try:
            factor = replace(self, loadings=getattr(trained.estimator, "n_nonzero", None))._tempering(values, labels)
        except InputError:
            notify("The samples are too few to calibrate the probabilities, which may be overconfident.")
            return trained
        return trained._replace(model=replace(trained.model, rule=rule.tempered(factor)), tempering=factor)

    def _tempering(self, values: pd.DataFrame, labels: np.ndarray) -> float:
        """The factor for the scores, at most 1, that predicts the samples best when they are held out in turn."""
        codes, parts, truths = np.unique(labels, return_inverse=True)[1], [], []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # these fits only choose a number
            for held in held_out_sets(codes, _CALIBRATION_FOLDS, np.random.default_rng(self.seed)):
                model = self._uncalibrated(values[~held], labels[~held]).model
                assert isinstance(model.rule, LinearRule)
                parts.append(model.filled(values[held]) @ model.rule.coef.T + model.rule.intercept)
                truths.append(codes[held])
        scores, truth = np.concatenate(parts), np.concatenate(truths)
        # So few samples cannot show that the classifier is never wrong (Platt 1999).
        target = (len(truth) * np.eye(scores.shape[1])[truth] + 1 / scores.shape[1]) / (len(truth) + 1)
        factors = np.geomspace(1e-3 / max(np.ptp(scores, axis=1).mean(), 1), 1, 200)
        return float(max(factors, key=lambda factor: np.sum(target * special.log_softmax(factor * scores, axis=1))))

    def _uncalibrated(self, values: pd.DataFrame, labels: np.ndarray) -> Trained:
        x = with_gaps_filled(values)
        if self.select != "none":
            x = x.loc[:, CatSelector(self.select, diagonal=self.method == "diagonal").fit(x, labels).get_support()]
        estimator = self._estimator(x, labels).fit(x, labels)
        rule: LinearRule | ProjectedRule | Predictor
        if isinstance(estimator, BayesianLDA):
            predictor = predictor_of(estimator)
            sizes = (
                predictor.basis.scale if isinstance(predictor, Predictor) else np.abs(predictor.projection).sum(axis=0)
            )
            needed = sizes > 0
            rule = predictor.restricted_to(needed)
        else:
            needed = estimator.coef_.any(axis=0)
            rule = LinearRule(estimator.coef_[:, needed], estimator.intercept_)
        model = Model(
            method=self.method,
            classes=tuple(map(str, estimator.classes_)),
            genes=x.columns[needed],
            converged=getattr(estimator, "converged_", True),
            means=x.to_numpy()[:, needed].mean(axis=0),
            sds=x.to_numpy()[:, needed].std(axis=0, ddof=1),
            rule=rule,
            seed=self.seed,
        )
        return Trained(model, estimator, x)

    def _estimator(self, x: pd.DataFrame, labels: np.ndarray) -> Any:
        if self.method == "sparse":
            return SparseLDA(self.loadings or self._best_loadings(x, labels))
        if self.method in ("bayes", "sparse-bayes"):
            return BayesianLDA(prior="dense" if self.method == "bayes" else "sparse", seed=self.seed)
        return FisherLDA() if self.method == "fisher" else ShrinkageLDA(diagonal=self.method == "diagonal")

    def _best_loadings(self, x: pd.DataFrame, labels: np.ndarray) -> int:
        """By the Brier score of an inner cross-validation."""
        codes = np.unique(labels, return_inverse=True)[1]
        candidates = [count for count in LOADINGS_TRIED if count <= min(len(x) / 2, x.shape[1] - 1)]
        if len(candidates) < 2 or len(x) < 4 * (codes.max() + 1):
            return max(1, min(LOADINGS_TRIED[0], len(x) // 3))
        folds = list(held_out_sets(codes, _INNER_FOLDS, np.random.default_rng(self.seed)))

        def loss(count: int) -> float:
            recipe, total = replace(self, select="none", loadings=count), 0.0
            for held in folds:
                model = recipe._uncalibrated(x[~held], labels[~held]).model
                total += brier_scores(model.probabilities(x[held]), codes[held]).sum()
            return total

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # these fits only choose a number
            return min(candidates, key=loss)


def with_gaps_filled(values: pd.DataFrame) -> pd.DataFrame:
    """By each gene's mean, which ignores the labels. A gene without any value becomes constant."""
    x = values.to_numpy()
    gaps = np.isnan(x)
    if not gaps.any():
        return values
    means = np.nansum(x, axis=0) / np.maximum(np.sum(~gaps, axis=0), 1)
    return pd.DataFrame(np.where(gaps, means, x), values.index, values.columns)
