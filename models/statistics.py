"""Sufficient statistics: all that the XDE model needs to know of the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class StudyStatistics(NamedTuple):
    """Arrays of shape (class, study, gene), NumPy or JAX. Class 0 is the control and class 1 the case.

    A missing value lowers a count. Where the count is 0, so are the mean and the sum of squares.
    """

    count: Any  # type: ignore[assignment]  # hides tuple.count
    mean: Any
    sum_squares: Any  # about the class mean

    @classmethod
    def from_arrays(cls, values: Sequence[np.ndarray], is_case: Sequence[np.ndarray]) -> "StudyStatistics":
        """Summarise one (gene, sample) array per study, with the same genes in each and NaN for missing."""
        studies = [summarise_study(x, case) for x, case in zip(values, is_case, strict=True)]
        return cls(*np.stack(studies, axis=2))

    @property
    def n_studies(self) -> int:
        return self.count.shape[1]

    @property
    def n_genes(self) -> int:
        return self.count.shape[2]

    @property
    def present(self) -> Any:
        """(study, gene): the study has at least one value for the gene."""
        return self.count[0] + self.count[1] > 0

    @property
    def measured(self) -> Any:
        """(study, gene): the study has values in both classes, so it says something of their difference."""
        return self.count[0] * self.count[1] > 0

    @property
    def contrast_weight(self) -> Any:
        """(study, gene): n₀n₁/(n₀ + n₁), the precision of a standardised difference of class means."""
        return self.count[0] * self.count[1] / (self.count[0] + self.count[1]).clip(1)


def summarise_study(values: np.ndarray, is_case: np.ndarray) -> np.ndarray:
    """Count, mean and sum of squares of a (gene, sample) array, as (statistic, class, gene)."""
    is_case = np.asarray(is_case, bool)
    classes = []
    for members in (~is_case, is_case):
        block = np.asarray(values, float)[:, members]
        count = np.sum(~np.isnan(block), axis=1)
        mean = np.nansum(block, axis=1) / count.clip(1)
        classes.append([count, mean, np.nansum((block - mean[:, None]) ** 2, axis=1)])
    return np.swapaxes(np.array(classes, float), 0, 1)
