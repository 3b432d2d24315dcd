"""Train a classifier on one study, step by step, and measure it on samples that took no part in any step."""

import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from crossde.discriminant.classifier import classifier_of
from crossde.discriminant.cross_validation import CrossValidation, donor_codes, held_out_sets
from crossde.discriminant.estimators.bayesian import BayesianLDA, predictor_of
from crossde.discriminant.estimators.projecting import FisherLDA, SparseLDA
from crossde.discriminant.estimators.ranking import CatSelector, rank_features
from crossde.discriminant.estimators.shrinkage import ShrinkageLDA
from crossde.discriminant.model import LinearRule, Model
from crossde.discriminant.samples import LabelledSamples
from crossde.errors import InputError, counted, notices_among, notify, some
from crossde.inference.class_probabilities import Predictor
from crossde.inference.sparse_lda import ProjectedRule
from crossde.models.frequentist.discriminant.signature import brier_scores
from crossde.output.notices import likeness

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


def within_study(read: LabelledSamples, options: dict[str, Any]) -> tuple[CrossValidation, Trained, pd.DataFrame]:
    """The findings, the classifier of all samples, and all its genes. ``options`` are those of ``classify``."""
    method, repeats, seed, notices = options["method"], options["repeats"], options["seed"], read.notices
    select = options["select"] or ("fndr" if method in ("shrinkage", "diagonal") else "none")
    recipe = Recipe(method, select, options["loadings"], seed, read.donors)
    try:
        values, labels = _checked(read.values, read.labels, read.donors, notices)
        with _collected() as raised:
            trained = recipe.train(values, labels.to_numpy(str))
            filled = with_gaps_filled(recipe.merged(values, labels.to_numpy(str))[0])
            ranking = rank_features(filled, trained.labels, method == "diagonal", fdr=select != "none")
        with _collected() as raised_in_folds:
            predictions, used, folds_converged = _cross_validate(
                recipe, values, labels, options["folds"], repeats, seed
            )
    except InputError as error:
        raise InputError(f"{read.origin}: {error}") from None

    if len(filled) < len(values):
        notices.append(
            f"Trained on the mean of each donor's samples of one class, so {len(values):,} samples count as "
            f"{len(filled):,}. Each held-out sample was predicted on its own."
        )
    if method == "fisher" and trained.x.shape[1] > len(filled) - labels.nunique():
        notices.append(
            f"Fisher's rule fits noise when genes ({trained.x.shape[1]:,}) outnumber samples ({len(filled):,}). Use "
            "--method shrinkage or --method sparse-bayes, or select a few genes first, as with --select 10."
        )
    fits = len(predictions[["repeat", "fold"]].drop_duplicates())
    categories: dict[str, type[Warning]] = dict.fromkeys(notices, UserWarning)
    categories |= dict(raised.keys())
    categories |= _fold_notices(raised_in_folds - Counter(dict.fromkeys(raised, fits)), fits)
    for notice, category in categories.items():
        notify(notice, category)
    model = replace(trained.model, transform=read.transform, read_shares=read.read_shares)
    ranking = ranking.drop(columns="position").rename_axis("gene")
    ranking = ranking.assign(in_model=ranking.index.isin(model.genes), share_of_folds=used / fits)
    if method == "sparse-bayes":
        ranking["inclusion_probability"] = pd.Series(trained.estimator.inclusion_probability_, trained.x.columns)
    findings = CrossValidation(
        classifier=classifier_of(model),
        predictions=predictions,
        ranking=ranking,
        labels=labels,
        converged=model.converged and folds_converged,
        notices=tuple(categories),
        options=options | {"select": select, "transform": str(read.transform), "folds": fits // repeats},
    )
    return findings, trained._replace(model=model), filled


def _checked(
    values: pd.DataFrame, labels: pd.Series, donors: pd.Series | None, notices: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """The samples sorted by id, so that neither the folds nor any rounding depend on the order of the file."""
    order = np.argsort(values.index.to_numpy(str), kind="stable")
    values, labels = values.iloc[order].sort_index(axis=1), labels.iloc[order]
    values = pd.DataFrame(np.ascontiguousarray(values), values.index, values.columns)
    sizes, gaps = labels.value_counts(), values.isna()
    unit = "sample" if donors is None else "donor"
    if donors is not None:
        sizes = pd.Series(donor_codes(donors[labels.index], len(labels))).groupby(labels.to_numpy()).nunique()
    if len(sizes) < 2:
        raise InputError(f"there is only one class, {some(sizes.index) or 'or none'}. Two or more are needed.")
    if sizes.max() < 2 or sizes.sum() - len(sizes) < 2:
        raise InputError(
            f"{len(sizes)} classes ({some(sizes.index)}) have only {sizes.sum()} {unit}s, too few to estimate the "
            "variance within classes and hold one out. Check that the label is a class, and not a sample id."
        )
    if len(single := sizes.index[sizes == 1]):
        notices.append(
            f"A class with one {unit} cannot be cross-validated: {some(single, 20)}. It is always in training, and "
            "the error does not cover it. Check its spelling."
        )
    if gaps.all(axis=1).any():
        raise InputError(f"the samples {some(values.index[gaps.all(axis=1)])} have no values. Drop them.")
    if gaps.any(axis=None):
        notices.append(f"Filled {counted(gaps.to_numpy().sum(), 'missing value')} with the gene's mean in training.")
    return values, labels


def _cross_validate(
    recipe: Recipe, values: pd.DataFrame, labels: pd.Series, folds: int, repeats: int, seed: int
) -> tuple[pd.DataFrame, pd.Series, bool]:
    """The held-out predictions, the number of folds that used each gene, and whether all of them converged."""
    text, generator = labels.to_numpy(str), np.random.default_rng(seed)
    classes, codes = np.unique(text, return_inverse=True)
    parts, used, converged = [], pd.Series(0, values.columns), True
    for repeat in range(1, repeats + 1):
        for fold, held in enumerate(recipe.folds(values.index, codes, folds, generator), start=1):
            model = recipe.train(values[~held], text[~held]).model
            p = model.probabilities(values[held])
            columns = {"repeat": repeat, "fold": fold, "label": text[held], "predicted": classes[p.argmax(axis=1)]}
            columns |= {f"p_{name}": column for name, column in zip(classes, p.T, strict=True)}
            if recipe.donors is not None:
                columns["donor"] = recipe.donors[values.index[held]].to_numpy()
            parts.append(pd.DataFrame(columns, values.index[held].rename("sample")))
            used += values.columns.isin(model.genes)
            converged &= model.converged
    if not parts:
        raise InputError("no donor can be held out without losing a class. Check the column of --unit or --pair.")
    return pd.concat(parts).sort_values(["repeat", "sample"]), used, converged


def _fold_notices(raised: Counter[tuple[str, type[Warning]]], fits: int) -> dict[str, type[Warning]]:
    """One notice for those that are alike."""
    kinds: dict[object, list[tuple[str, type[Warning]]]] = {}
    for text, category in raised.elements():
        kinds.setdefault(likeness(text), []).append((text, category))
    notices = {}
    for alike in kinds.values():
        text, category = alike[0]
        example = ", for example" if len(set(alike)) > 1 else ""
        notices[f"In {len(alike)} of {fits} folds{example}: {text}"] = category
    return notices


@contextmanager
def _collected() -> Iterator[Counter[tuple[str, type[Warning]]]]:
    """Counts this package's warnings in place of showing them."""
    counts: Counter[tuple[str, type[Warning]]] = Counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield counts
    counts.update(notices_among(caught))
