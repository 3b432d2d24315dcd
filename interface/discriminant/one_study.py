"""Train a classifier on one study, and measure it on samples that took no part in any step."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from crossde.discriminant.classifier import classifier_of
from crossde.discriminant.findings import Findings
from crossde.discriminant.folds import donor_codes
from crossde.discriminant.ranking import rank_features
from crossde.discriminant.recipe import Recipe, Trained, with_gaps_filled
from crossde.discriminant.samples import Training
from crossde.errors import InputError, counted, notify, some


def within_study(read: Training, options: dict[str, Any]) -> tuple[Findings, Trained, pd.DataFrame]:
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
    findings = Findings(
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
    """One notice for those that differ only in their numbers and in what they list."""
    kinds: dict[str, list[tuple[str, type[Warning]]]] = {}
    for text, category in raised.elements():
        kinds.setdefault(re.sub(r"[\d,]+|s\b|:.*", "", text), []).append((text, category))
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
    counts.update((str(one.message), one.category) for one in caught if issubclass(one.category, UserWarning))
