"""The folds of a cross-validation, and what it found, as plain data. The words and the report take it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.discriminant.classifier import Classifier
from crossde.models.frequentist.discriminant.signature import brier_scores


def donor_codes(donors: pd.Series | None, samples: int) -> np.ndarray:
    """A number for each sample's donor, from 0 in the order of the samples. A sample without one stands alone."""
    if donors is None:
        return np.arange(samples)
    codes = pd.factorize(donors)[0]
    return pd.factorize(np.where(codes < 0, samples + np.arange(samples), codes))[0]


def held_out_sets(
    codes: np.ndarray, folds: int, generator: np.random.Generator, donors: pd.Series | None = None
) -> Iterator[np.ndarray]:
    """Stratified by the class ``codes``, as a boolean per sample. A donor's samples are held out together.

    No fold takes all the donors of a class, so a class's only donor is never held out.
    """
    donor = donor_codes(donors, len(codes))
    has_class = np.zeros((donor.max() + 1, codes.max() + 1), bool)
    has_class[donor, codes] = True
    order = generator.permutation(np.flatnonzero(~has_class[:, has_class.sum(axis=0) == 1].any(axis=1)))
    strata = np.unique(has_class[:, ::-1], axis=0, return_inverse=True)[1].ravel()
    order = order[np.argsort(strata[order], kind="stable")]
    folds = min(folds, len(order))
    for fold in range(folds):
        held = np.isin(np.arange(len(has_class)), order[fold::folds])
        while len(lost := np.flatnonzero(has_class.any(axis=0) & ~has_class[~held].any(axis=0))):
            held[has_class[:, lost[0]].argmax()] = False
        if held.any():
            yield held[donor]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossValidation:
    """The data of a ``Classification``, which explains each field."""

    classifier: Classifier
    predictions: pd.DataFrame
    ranking: pd.DataFrame
    labels: pd.Series
    converged: bool
    notices: tuple[str, ...]
    options: dict[str, Any]
    studies: pd.DataFrame | None = None

    @property
    def probabilities(self) -> pd.DataFrame:
        """The held-out probabilities of ``predictions``, with a column for each class under its name."""
        classes = self.classifier.classes
        return self.predictions[[f"p_{name}" for name in classes]].set_axis(list(classes), axis=1)

    @property
    def error(self) -> float:
        """The share of the held-out predictions that were wrong."""
        return float((self.predictions["predicted"] != self.predictions["label"]).mean())

    @property
    def brier(self) -> float:
        """The squared errors of the probabilities, summed over the classes: 0 is best and 2 is worst."""
        codes = self.probabilities.columns.get_indexer(self.predictions["label"])
        return float(brier_scores(self.probabilities.to_numpy(), codes).mean())

    @property
    def baseline_error(self) -> float:
        """The error of always guessing the largest class."""
        return float(1 - self.predictions["label"].value_counts(normalize=True).max())

    @property
    def baseline_brier(self) -> float:
        """The Brier score of always giving the class shares."""
        return float(1 - (self.predictions["label"].value_counts(normalize=True) ** 2).sum())
