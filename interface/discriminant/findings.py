"""What a cross-validation found, as plain data. The words and the report take it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from crossde.discriminant.classifier import Classifier
from crossde.discriminant.folds import brier_scores


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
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
