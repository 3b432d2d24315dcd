"""``classify``: train a classifier, and measure it on samples that took no part in any step."""

import html
import json
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crossde.discriminant import verdict
from crossde.discriminant.classifier import classifier_of
from crossde.discriminant.findings import Findings
from crossde.discriminant.model import MODEL_FILE, write_model
from crossde.discriminant.parameters import require_whole
from crossde.discriminant.ranking import rank_features
from crossde.discriminant.recipe import METHODS, Recipe, Trained, held_out_sets, with_gaps_filled
from crossde.discriminant.samples import read_training
from crossde.errors import InputError, counted, notify, require_choice, some
from crossde.output.locks import locked_folder
from crossde.output.storage import atomically, require_free_folder, write_text
from crossde.output.tables import write_csv
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source
from crossde.version import __version__

FORMAT_VERSION = 1
FILES = ("summary.json", MODEL_FILE, "cross_validation.csv", "ranking.csv", "report.html")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification(Findings):
    """The result of ``classify``. Its ``error`` and ``brier`` score come from held-out samples only.

    Attributes
    ----------
    classifier : Classifier
        Trained on all samples.
    predictions : DataFrame
        A row for each held-out sample of each repeat: ``repeat``, ``fold``, the true ``label``, the ``predicted``
        class, and the probability ``p_CLASS`` of each.
    ranking : DataFrame
        ``rank_features`` on all samples, with ``in_model`` and the ``share_of_folds`` that used each gene.
        "sparse-bayes" adds each gene's ``inclusion_probability``.
    labels : Series
        The class of each sample.
    converged : bool
        Whether the final fit and that of every fold converged.
    notices : tuple of str
        The warnings of reading and training.
    options : dict
        The choices that were used, with defaults filled in.
    """

    _trained: Trained
    _values: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"<Classification{'' if self.converged else ', NOT CONVERGED'}: {self.classifier.method}, cross-validated "
            f"error {self.error:.1%} against {self.baseline_error:.1%} by guessing, Brier score {self.brier:.3f}>"
        )

    def _repr_html_(self) -> str:
        texts = [model_in_words(self), verdict.error(self), verdict.probabilities(self), verdict.folds(self)]
        if not self.converged:
            texts.insert(0, "A fit has NOT CONVERGED, so these results cannot be trusted.")
        paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in texts)
        return f"<div>{paragraphs}</div>"

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write model.npz, cross_validation.csv, ranking.csv, report.html and summary.json.

        Parameters
        ----------
        folder : str or path
            It is made if need be. While another run writes to it, ``InputError`` is raised.
        overwrite : bool
            Replace the results that are there, which are otherwise refused.
        """
        from crossde.discriminant.report import report_page  # matplotlib is slow to import

        folder = Path(folder)
        with locked_folder(folder):
            require_free_folder(folder, FILES, overwrite)
            page = report_page(self, self._trained, self._values)
            write_model(self._trained.model, folder / MODEL_FILE)
            for name, table in {"cross_validation.csv": self.predictions, "ranking.csv": self.ranking}.items():
                with atomically(folder / name) as partial:
                    write_csv(table.reset_index(), partial)
            write_text(folder / "report.html", page)
            write_text(folder / "summary.json", self._summary())

    def _summary(self) -> str:
        summary = {"format_version": FORMAT_VERSION, "crossde": __version__, "options": self.options}
        figures = ("error", "brier", "baseline_error", "baseline_brier", "converged", "notices")
        summary |= {"classes": self.labels.value_counts().sort_index().to_dict(), "genes": len(self.classifier.genes)}
        summary |= {name: getattr(self, name) for name in figures}
        return json.dumps(summary, indent=2, ensure_ascii=False, default=str) + "\n"


def model_in_words(result: Classification) -> str:
    return verdict.model(result, result._trained)


def classify(
    data: Source,
    label: str,
    *,
    samples: Source | None = None,
    method: str = "shrinkage",
    select: str | int | None = None,
    loadings: int | None = None,
    folds: int = 10,
    repeats: int = 1,
    seed: int = 0,
    **reading: Any,
) -> Classification:
    """Train a classifier, and measure it by cross-validation. This is what ``crossde classify`` runs.

    Filling in missing values, selecting genes, tuning and calibrating are all done anew in each fold.

    Parameters
    ----------
    data : str, path, DataFrame or AnnData
        Expression with a sample sheet, or a table with samples in rows and a label column.
    label : str
        The column that holds the classes.
    samples : str, path or DataFrame, optional
        The sample sheet. Default: NAME.samples.csv beside the file, or else the data's own labels.
    method : str
        "shrinkage" or "diagonal" (``ShrinkageLDA``, with or without correlations), "fisher", "sparse", or
        "bayes" or "sparse-bayes" (``BayesianLDA``). All but the last two have their probabilities calibrated.
    select : "fndr", "hc", "none" or int, optional
        Keep genes by the false non-discovery rate or by higher criticism, keep all, or keep so many.
        Default: "fndr" for "shrinkage" and "diagonal", and "none" for the others.
    loadings : int, optional
        For "sparse": the number of genes in each direction. Default: chosen by an inner cross-validation.
    folds : int
        The number of stratified folds.
    repeats : int
        How often to cross-validate, each time with other folds.
    seed : int
        Of the folds, and of the Bayesian method's sampler.
    **reading : optional
        How to read a file, such as ``transform`` or ``probe_map``. ``help(crossde.read_studies)`` lists the keywords.

    Returns
    -------
    Classification
        The classifier, its held-out predictions and the ranking of genes. Its ``save`` writes them, with a report.
    """
    recipe = _checked_recipe(method, select, loadings, seed)
    require_whole("folds", folds, 2)
    require_whole("repeats", repeats, 1)
    origin, values, labels, transform, read_shares, notices = read_training(
        data, label, samples, ReadOptions.of(reading)
    )
    try:
        values, labels = _checked(values, labels, notices)
        filled = with_gaps_filled(values)
        with _collected() as raised:
            trained = recipe.train(values, labels.to_numpy(str))
            ranking = rank_features(filled, labels.to_numpy(str), method == "diagonal", fdr=recipe.select != "none")
        with _collected() as raised_in_folds:
            predictions, used, folds_converged = _cross_validate(recipe, values, labels, folds, repeats, seed)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None

    if method == "fisher" and trained.x.shape[1] > len(values) - labels.nunique():
        notices.append(
            f"Fisher's rule fits noise when genes ({trained.x.shape[1]:,}) outnumber samples ({len(values):,}). Use "
            "--method shrinkage or --method sparse-bayes, or select a few genes first, as with --select 10."
        )
    fits = len(predictions[["repeat", "fold"]].drop_duplicates())
    categories: dict[str, type[Warning]] = dict.fromkeys(notices, UserWarning)
    categories |= dict(raised.keys())
    categories |= _fold_notices(raised_in_folds - Counter(dict.fromkeys(raised, fits)), fits)
    model = replace(trained.model, transform=transform, read_shares=read_shares)
    converged = model.converged and folds_converged
    for notice, category in categories.items():
        notify(notice, category)
    ranking = ranking.drop(columns="position").rename_axis("gene")
    ranking = ranking.assign(in_model=ranking.index.isin(model.genes), share_of_folds=used / fits)
    if method == "sparse-bayes":
        ranking["inclusion_probability"] = pd.Series(trained.estimator.inclusion_probability_, trained.x.columns)
    options = {
        "label": label,
        "method": method,
        "select": recipe.select,
        "loadings": loadings,
        "transform": str(transform),
    }
    return Classification(
        classifier=classifier_of(model),
        predictions=predictions,
        ranking=ranking,
        labels=labels,
        converged=converged,
        notices=tuple(categories),
        options=options | {"folds": fits // repeats, "repeats": repeats, "seed": seed},
        _trained=trained._replace(model=model),
        _values=filled,
    )


def _checked_recipe(method: str, select: str | int | None, loadings: int | None, seed: int) -> Recipe:
    require_choice("method", method, METHODS)
    if select is None:
        select = "fndr" if method in ("shrinkage", "diagonal") else "none"
    if select not in ("fndr", "hc", "none") and (isinstance(select, str) or select < 1):
        raise InputError(f"select must be fndr, hc, none or a number of genes, not {select!r}.")
    require_whole("loadings", loadings, 1, optional=True)
    require_whole("seed", seed, 0)
    if loadings is not None and method != "sparse":
        raise InputError(f"loadings (--loadings) is for the sparse method. For {method}, use select (--select).")
    return Recipe(method, select, loadings, int(seed))


def _checked(values: pd.DataFrame, labels: pd.Series, notices: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """Sorted by id, so that neither the folds nor any rounding depend on the order of the file."""
    order = np.argsort(values.index.to_numpy(str), kind="stable")
    values, labels = values.iloc[order].sort_index(axis=1), labels.iloc[order]
    values = pd.DataFrame(np.ascontiguousarray(values), values.index, values.columns)
    sizes, gaps = labels.value_counts(), values.isna()
    if len(sizes) < 2:
        raise InputError(f"there is only one class, {some(sizes.index) or 'or none'}. Two or more are needed.")
    if sizes.max() < 2 or sizes.sum() - len(sizes) < 2:
        raise InputError(
            f"{len(sizes)} classes ({some(sizes.index)}) have only {sizes.sum()} samples, too few to estimate the "
            "variance within classes and hold one out. Check that the label is a class, and not a sample id."
        )
    if len(single := sizes.index[sizes == 1]):
        notices.append(
            f"A class with one sample cannot be cross-validated: {some(single, 20)}. It is always in training, and "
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
        for fold, held in enumerate(held_out_sets(codes, folds, generator), start=1):
            model = recipe.train(values[~held], text[~held]).model
            p = model.probabilities(values[held])
            columns = {"repeat": repeat, "fold": fold, "label": text[held], "predicted": classes[p.argmax(axis=1)]}
            columns |= {f"p_{name}": column for name, column in zip(classes, p.T, strict=True)}
            parts.append(pd.DataFrame(columns, values.index[held].rename("sample")))
            used += values.columns.isin(model.genes)
            converged &= model.converged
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
