"""Sufficient statistics: all that the XDE model needs to know of the data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class StudyStatistics(NamedTuple):
    """The sufficient statistics of the XDE model, as NumPy or JAX arrays. Class 0 is the control and 1 the case.

    Parameters
    ----------
    count : array of shape (class, study, gene)
        The number of values. A missing value lowers it, and it is 0 for a gene that a study lacks.
    mean : array of shape (class, study, gene)
        Their mean, or 0 where there are none.
    sum_squares : array of shape (class, study, gene)
        Their sum of squares about that mean, or 0 where there are none.
    """

    count: Any  # type: ignore[assignment]  # hides tuple.count
    mean: Any
    sum_squares: Any  # about the class mean

    @classmethod
    def from_arrays(cls, values: Sequence[np.ndarray], is_case: Sequence[np.ndarray]) -> "StudyStatistics":
        """Summarise the expression values of several studies.

        Parameters
        ----------
        values : sequence of arrays of shape (gene, sample)
            Log expression, an array per study, with the same genes in the same order and NaN for missing.
            Nothing is centred here, and the model expects each study's overall mean to be 0.
        is_case : sequence of boolean arrays of shape (sample,)
            For each study, True for a case and False for a control.

        Returns
        -------
        StudyStatistics
            The count, mean and sum of squares of each class, study and gene.
        """
        studies = [summarise_study(x, case) for x, case in zip(values, is_case, strict=True)]
        return cls(*np.stack(studies, axis=2))

    @property
    def n_studies(self) -> int:
        """The number of studies."""
        return self.count.shape[1]

    @property
    def n_genes(self) -> int:
        """The number of genes."""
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
