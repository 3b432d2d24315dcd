"""How well predictions agree with known classes, as plain data. The words and the report take it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossde.models.frequentist.discriminant.signature import auc, auc_interval, brier_scores, roc_curve


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Accuracy:
    """The data of an ``Evaluation``, which explains each field."""

    predictions: pd.DataFrame
    classes: tuple[str, ...]
    notices: tuple[str, ...]
    converged: bool

    @property
    def _labelled(self) -> pd.DataFrame:
        return self.predictions.dropna(subset="label")

    @property
    def _shares(self) -> pd.Series:
        return self._labelled["label"].value_counts(normalize=True)

    def _against_the_rest(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Each class that some samples have and some lack, with its probabilities and which samples have it."""
        for name in self.classes:
            is_own = (self._labelled["label"] == name).to_numpy()
            if is_own.any() and not is_own.all():
                yield name, self._labelled[f"p_{name}"].to_numpy(), is_own

    @property
    def by_class(self) -> pd.DataFrame:
        """Each class's ``samples``, their ``error``, and its ``auc`` against the rest with a 95% interval."""
        labels = self._labelled["label"]
        table = (self._labelled["predicted"] != labels).groupby(labels).agg(samples="size", error="mean")
        table = table.rename_axis("class").assign(auc=np.nan, auc_lower=np.nan, auc_upper=np.nan)
        for name, p, is_own in self._against_the_rest():
            area = auc(p, is_own)
            table.loc[name, ["auc", "auc_lower", "auc_upper"]] = (
                area,
                *auc_interval(area, is_own.sum(), (~is_own).sum()),
            )
        return table

    @property
    def roc(self) -> pd.DataFrame:
        """The points of each ``class``'s ROC curve: its ``false_positive_rate`` and ``true_positive_rate``."""
        points = [
            (name, *point)
            for name, p, is_own in self._against_the_rest()
            for point in zip(*roc_curve(p, is_own), strict=True)
        ]
        return pd.DataFrame(points, columns=["class", "false_positive_rate", "true_positive_rate"])

    @property
    def auc(self) -> float:
        """The chance that a case scores above a control; for more classes, their mean. NaN if only one is there."""
        return float(self.by_class["auc"].mean())

    @property
    def auc_interval(self) -> tuple[float, float]:
        """Newcombe's 95% interval; for more than two classes, the mean of their bounds, which is too wide."""
        lower, upper = self.by_class[["auc_lower", "auc_upper"]].mean()
        return float(lower), float(upper)

    @property
    def error(self) -> float:
        """The share of the samples that were put in the wrong class."""
        return float((self._labelled["predicted"] != self._labelled["label"]).mean())

    @property
    def brier(self) -> float:
        """The squared errors of the probabilities, summed over the classes: 0 is best and 2 is worst."""
        p = self._labelled[[f"p_{name}" for name in self.classes]].to_numpy()
        return float(brier_scores(p, pd.Index(self.classes).get_indexer(self._labelled["label"])).mean())

    @property
    def baseline_error(self) -> float:
        """The error of always guessing the largest class of these samples."""
        return float(1 - self._shares.max())

    @property
    def baseline_brier(self) -> float:
        """The Brier score of always giving these samples' class shares."""
        return float(1 - (self._shares**2).sum())
