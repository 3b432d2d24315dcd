"""Every step from the labelled samples of one study to a classifier."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.discriminant.bayesian import BayesianLDA, predictor_of
from crossde.discriminant.fisher import FisherLDA
from crossde.discriminant.folds import brier_scores, donor_codes, held_out_sets
from crossde.discriminant.model import LinearRule, Model
from crossde.discriminant.ranking import CatSelector
from crossde.discriminant.shrinkage import ShrinkageLDA
from crossde.discriminant.sparse import SparseLDA
from crossde.errors import InputError, notify
from crossde.inference.class_probabilities import Predictor
from crossde.inference.sparse_lda import ProjectedRule

LOADINGS_TRIED = (5, 10, 20, 40)
_INNER_FOLDS, _CALIBRATION_FOLDS = 3, 5


class Trained(NamedTuple):
    model: Model
    estimator: Any
    x: pd.DataFrame  # as the estimator saw it
    labels: np.ndarray  # of those rows
    tempering: float | None = None  # the factor that calibrated its scores


@dataclass(frozen=True, eq=False)
class Recipe:
    method: str
    select: str | int  # "fndr", "hc", "none" or a number of genes
    loadings: int | None  # for "sparse"; None tunes it
    seed: int
    donors: pd.Series | None = None  # by sample id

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
        rule = rule.tempered(factor, _priors(trained), _shares(trained.labels))
        return trained._replace(model=replace(trained.model, rule=rule), tempering=factor)

    def folds(
        self, samples: pd.Index, codes: np.ndarray, count: int, generator: np.random.Generator
    ) -> list[np.ndarray]:
        """The samples to hold out in turn, with each donor's together."""
        return list(held_out_sets(codes, count, generator, None if self.donors is None else self.donors[samples]))

    def merged(self, values: pd.DataFrame, labels: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """The mean of each donor's samples of one class, which would otherwise count as independent evidence."""
        if self.donors is None:
            return values, labels
        units = pd.MultiIndex.from_arrays([donor_codes(self.donors[values.index], len(values)), labels])
        first = ~units.duplicated()
        return values.groupby(units.factorize()[0]).mean().set_axis(values.index[first]), labels[first]

    def _tempering(self, values: pd.DataFrame, labels: np.ndarray) -> float:
        """The factor for the evidence, at most 1, that predicts the samples best when they are held out in turn."""
        codes, parts, truths = np.unique(labels, return_inverse=True)[1], [], []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # these fits only choose a number
            for held in self.folds(values.index, codes, _CALIBRATION_FOLDS, np.random.default_rng(self.seed)):
                inner = self._uncalibrated(values[~held], labels[~held])
                rule = inner.model.rule
                assert isinstance(rule, LinearRule)
                parts.append(inner.model.filled(values[held]) @ rule.coef.T + rule.intercept - np.log(_priors(inner)))
                truths.append(codes[held])
        if not parts:
            raise InputError("no sample can be held out.")
        evidence, truth, shares = np.concatenate(parts), np.concatenate(truths), _shares(labels)
        # So few samples cannot show that the classifier is never wrong (Platt 1999).
        target = (len(truth) * np.eye(len(shares))[truth] + shares) / (len(truth) + 1)

        def height(factor: float) -> float:
            return np.sum(target * special.log_softmax(factor * evidence + np.log(shares), axis=1))

        factors = np.geomspace(1e-3 / max(np.ptp(evidence, axis=1).mean(), 1), 1, 200)
        best = max(factors, key=height)
        # By Akaike's criterion, a smaller gain is what a free parameter finds in noise.
        return float(best if height(best) > height(factors[0]) + 1 else factors[0])

    def _uncalibrated(self, values: pd.DataFrame, labels: np.ndarray) -> Trained:
        merged, labels = self.merged(values, labels)
        x = with_gaps_filled(merged)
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
        kept = x.to_numpy()[:, needed]
        model = Model(
            method=self.method,
            classes=tuple(map(str, estimator.classes_)),
            genes=x.columns[needed],
            converged=getattr(estimator, "converged_", True),
            means=kept.mean(axis=0),
            sds=kept.std(axis=0, ddof=1),
            rule=rule,
            seed=self.seed,
            class_means=np.stack([kept[labels == name].mean(axis=0) for name in estimator.classes_]),
            samples=len(x),
        )
        return Trained(model, estimator, x, labels)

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
        folds = self.folds(x.index, codes, _INNER_FOLDS, np.random.default_rng(self.seed))

        def loss(count: int) -> float:
            recipe, total = replace(self, select="none", loadings=count), 0.0
            for held in folds:
                model = recipe._uncalibrated(x[~held], labels[~held]).model
                total += brier_scores(model.probabilities(x[held]), codes[held]).sum()
            return total

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # these fits only choose a number
            return min(candidates, key=loss)


def _shares(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_counts=True)[1] / len(labels)


def _priors(trained: Trained) -> np.ndarray:
    """The class probabilities that the estimator's intercepts hold."""
    return getattr(trained.estimator, "priors_", _shares(trained.labels))


def with_gaps_filled(values: pd.DataFrame) -> pd.DataFrame:
    """By each gene's mean, which ignores the labels. A gene without any value becomes constant."""
    x = values.to_numpy()
    gaps = np.isnan(x)
    if not gaps.any():
        return values
    means = np.nansum(x, axis=0) / np.maximum(np.sum(~gaps, axis=0), 1)
    return pd.DataFrame(np.where(gaps, means, x), values.index, values.columns)
