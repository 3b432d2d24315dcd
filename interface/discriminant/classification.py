"""``classify``: train a classifier, and measure it on samples that took no part in any step."""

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

from crossde.discriminant.classifier import MODEL_FILE, Classifier
from crossde.discriminant.parameters import require_whole
from crossde.discriminant.ranking import rank_features
from crossde.discriminant.recipe import METHODS, Recipe, Trained, brier_scores, held_out_sets, with_gaps_filled
from crossde.discriminant.samples import read_training
from crossde.errors import InputError, counted, notify, require_choice, some
from crossde.output.storage import atomically, require_free_folder, write_text
from crossde.output.tables import write_csv
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source
from crossde.version import __version__

FORMAT_VERSION = 1
FILES = ("summary.json", MODEL_FILE, "cross_validation.csv", "ranking.csv", "report.html")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Classification:
    """``predictions`` has a row for each held-out sample of each repeat; the error and Brier score come from it.

    ``ranking`` is ``rank_features`` on all samples, with ``in_model`` and the share of folds that used each gene.
    """

    classifier: Classifier
    predictions: pd.DataFrame
    ranking: pd.DataFrame
    labels: pd.Series
    converged: bool
    notices: tuple[str, ...]
    options: dict[str, Any]
    _trained: Trained
    _values: pd.DataFrame

    @property
    def probabilities(self) -> pd.DataFrame:
        """Those of ``predictions``, under the names of the classes."""
        classes = self.classifier.classes
        return self.predictions[[f"p_{name}" for name in classes]].set_axis(list(classes), axis=1)

    @property
    def error(self) -> float:
        return float((self.predictions["predicted"] != self.predictions["label"]).mean())

    @property
    def brier(self) -> float:
        """The squared errors of the probabilities, summed over the classes: 0 is best and 2 is worst."""
        codes = self.probabilities.columns.get_indexer(self.predictions["label"])
        return float(brier_scores(self.probabilities.to_numpy(), codes).mean())

    @property
    def baseline_error(self) -> float:
        """Of always guessing the largest class."""
        return float(1 - self.predictions["label"].value_counts(normalize=True).max())

    @property
    def baseline_brier(self) -> float:
        """Of always giving the class shares."""
        return float(1 - (self.predictions["label"].value_counts(normalize=True) ** 2).sum())

    def __repr__(self) -> str:
        return (
            f"<Classification{'' if self.converged else ', NOT CONVERGED'}: {self.classifier.method}, cross-validated "
            f"error {self.error:.1%} against {self.baseline_error:.1%} by guessing, Brier score {self.brier:.3f}>"
        )

    def save(self, folder: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write model.npz, cross_validation.csv, ranking.csv, report.html and summary.json."""
        from crossde.discriminant.report import report_page

        folder = Path(folder)
        require_free_folder(folder, FILES, overwrite)
        page = report_page(self)
        self.classifier.save(folder)
        for name, table in {"cross_validation.csv": self.predictions, "ranking.csv": self.ranking}.items():
            with atomically(folder / name) as partial:
                write_csv(table.reset_index(), partial)
        write_text(folder / "report.html", page)
        summary = {"format_version": FORMAT_VERSION, "crossde": __version__, "options": self.options}
        figures = ("error", "brier", "baseline_error", "baseline_brier", "converged", "notices")
        summary |= {"classes": self.labels.value_counts().sort_index().to_dict(), "genes": len(self.classifier.genes)}
        summary |= {name: getattr(self, name) for name in figures}
        write_text(folder / "summary.json", json.dumps(summary, indent=2, ensure_ascii=False, default=str) + "\n")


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
    """``data`` is an expression file with a sample sheet, or a file or table with samples in rows and a label column.

    ``method`` is "shrinkage", "diagonal", "fisher", "sparse" or "bayes". ``select`` is "fndr", "hc", "none" or a
    number of genes; by default the first two methods use "fndr" and the others "none". ``loadings`` is the sparse
    method's number of genes per direction; by default an inner cross-validation chooses it.
    ``reading`` takes the options of docs/input.md.
    """
    recipe = _checked_recipe(method, select, loadings, seed)
    require_whole("folds", folds, 2)
    require_whole("repeats", repeats, 1)
    origin, values, labels, transform, notices = read_training(data, label, samples, ReadOptions.of(reading))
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

    fits = len(predictions[["repeat", "fold"]].drop_duplicates())
    categories: dict[str, type[Warning]] = dict.fromkeys(notices, UserWarning)
    categories |= dict(raised.keys())
    categories |= _fold_notices(raised_in_folds - Counter(dict.fromkeys(raised, fits)), fits)
    converged = trained.classifier.converged and folds_converged
    for notice, category in categories.items():
        notify(notice, category)
    ranking = ranking.drop(columns="position").rename_axis("gene")
    ranking = ranking.assign(in_model=ranking.index.isin(trained.classifier.genes), share_of_folds=used / fits)
    options = {
        "label": label,
        "method": method,
        "select": recipe.select,
        "loadings": loadings,
        "transform": str(transform),
    }
    return Classification(
        classifier=replace(trained.classifier, _transform=transform),
        predictions=predictions,
        ranking=ranking,
        labels=labels,
        converged=converged,
        notices=tuple(categories),
        options=options | {"folds": fits // repeats, "repeats": repeats, "seed": seed},
        _trained=trained,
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
            "spread within classes and hold one out. Check that the label is a class, and not a sample id."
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
            classifier = recipe.train(values[~held], text[~held]).classifier
            p = classifier._probabilities(values[held])
            columns = {"repeat": repeat, "fold": fold, "label": text[held], "predicted": classes[p.argmax(axis=1)]}
            columns |= {f"p_{name}": column for name, column in zip(classes, p.T, strict=True)}
            parts.append(pd.DataFrame(columns, values.index[held].rename("sample")))
            used += values.columns.isin(classifier.genes)
            converged &= classifier.converged
    return pd.concat(parts).sort_values(["repeat", "sample"]), used, converged


def _fold_notices(raised: Counter[tuple[str, type[Warning]]], fits: int) -> dict[str, type[Warning]]:
    """One notice for those that differ only in their numbers and in what they list."""
    kinds: dict[str, list[tuple[str, type[Warning]]]] = {}
    for text, category in raised.elements():
        kinds.setdefault(re.sub(r"[\d,]+|s\b|:.*", "", text), []).append((text, category))
    return {
        f"In {len(alike)} of {fits} folds{', for example' * (len(set(alike)) > 1)}: {alike[0][0]}": alike[0][1]
        for alike in kinds.values()
    }


@contextmanager
def _collected() -> Iterator[Counter[tuple[str, type[Warning]]]]:
    """Counts this package's warnings in place of showing them."""
    counts: Counter[tuple[str, type[Warning]]] = Counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield counts
    counts.update((str(one.message), one.category) for one in caught if issubclass(one.category, UserWarning))
