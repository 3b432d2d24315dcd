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
        """Whether the study has at least one value for the gene, as (study, gene)."""
        return self.count[0] + self.count[1] > 0

    @property
    def measured(self) -> Any:
        """Whether the study has values in both classes, and so says something of their difference, as (study, gene)."""
        return self.count[0] * self.count[1] > 0

    @property
    def contrast_weight(self) -> Any:
        """The precision n₀n₁/(n₀ + n₁) of a standardised difference of class means, as (study, gene)."""
        return self.count[0] * self.count[1] / (self.count[0] + self.count[1]).clip(1)


class ContrastStatistics(NamedTuple):
    """Sufficient statistics for studies of any design. The models and ``XDEKernel`` take them as ``StudyStatistics``.

    A linear model's summary of a gene has the likelihood::

        estimate ~ N(2δΔ, σ²v)      RSS ~ σ²χ²(degrees)      level ~ N(ν, σ²/n)

    That is two classes of 2/v values each, with φ = 1, if their midpoint counts nv/4 times. So it is stored as such,
    and costs the sampler no more than plain classes do. ``from_linear_models`` does the translation.

    Parameters
    ----------
    count, mean, sum_squares : array of shape (class, study, gene)
        As in ``StudyStatistics``. For a linear model: 2/v, the level ∓ half the estimate, and half the RSS.
    degrees : array of shape (study, gene)
        Those of the two sums of squares together.
    level_weight : array of shape (study, gene)
        1 for plain classes; nv/4 for a linear model; 0 where the level is unknown, as in a table of results.
    has_phi : boolean array of shape (study, gene)
        The values are plain classes, each with its own variance.
    """

    count: Any  # type: ignore[assignment]  # hides tuple.count
    mean: Any
    sum_squares: Any
    degrees: Any
    level_weight: Any
    has_phi: Any

    @classmethod
    def from_linear_models(
        cls,
        estimate: np.ndarray,
        unscaled_variance: np.ndarray,
        residual_squares: np.ndarray,
        degrees: np.ndarray,
        level: np.ndarray | float = 0.0,
        samples: np.ndarray | float = 0.0,
    ) -> "ContrastStatistics":
        """From each study's linear model of each gene. The arrays have the shape (study, gene).

        Parameters
        ----------
        estimate : array
            The cases less the controls, or NaN where a study has no estimate for a gene.
        unscaled_variance : array
            The estimate's variance over σ².
        residual_squares, degrees : array
            The residual sum of squares, and its degrees of freedom.
        level, samples : array
            The midpoint of the classes, and the number of values behind it. With no samples it is left out.

        Returns
        -------
        ContrastStatistics
        """
        known = ~np.isnan(estimate)
        count, mean, squares, degrees, weight = (
            np.where(known, value, 0.0)
            for value in (
                2 / np.stack([unscaled_variance] * 2),
                np.stack([level - estimate / 2, level + estimate / 2]),
                np.stack([residual_squares / 2] * 2),
                degrees,
                samples * unscaled_variance / 4,
            )
        )
        return cls(count, mean, squares, degrees, weight, np.zeros(known.shape, bool))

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
        """Whether the study says something of the gene, as (study, gene)."""
        return self.count[0] + self.count[1] > 0

    @property
    def measured(self) -> Any:
        """Whether the study says something of the difference of the classes, as (study, gene)."""
        return self.count[0] * self.count[1] > 0

    @property
    def contrast_weight(self) -> Any:
        """The precision 1/v of a standardised difference, as (study, gene)."""
        total = self.count[0] + self.count[1]
        return self.count[0] * self.count[1] / (total + (total == 0))


Statistics = StudyStatistics | ContrastStatistics


def general(data: Statistics) -> ContrastStatistics:
    """The statistics as ``ContrastStatistics``, the form that any design has."""
    if isinstance(data, ContrastStatistics):
        return data
    return ContrastStatistics(*data, (data.count - 1).clip(0).sum(axis=0), 1.0 * data.present, data.present)


def phi_cells(data: Statistics) -> Any:
    """Where φ is a parameter, as (study, gene). Elsewhere it is 1."""
    return data.has_phi if isinstance(data, ContrastStatistics) else data.present


def lacks_levels(data: Statistics) -> Any:
    """Whether some study has no level for any gene."""
    return isinstance(data, ContrastStatistics) and ~(data.level_weight > 0).any(axis=1).all()


def observations(data: Statistics) -> Any:
    """How many normal values the likelihood stands for, as (study, gene). That is the power of 1/σ in it."""
    if isinstance(data, StudyStatistics):
        return data.count[0] + data.count[1]
    lacks_level = data.present & (data.level_weight == 0)
    return data.degrees + (data.count[0] > 0) + (data.count[1] > 0) - lacks_level.astype(data.degrees.dtype)


def class_degrees(data: Statistics) -> Any:
    """The degrees of freedom of each sum of squares, as (class, study, gene)."""
    data = general(data)
    return data.has_phi * (data.count - 1).clip(0) + ~data.has_phi * data.degrees / 2


def level_weighted(data: Statistics, evidence: Any) -> Any:
    """What two classes would say of ν, as a (study, gene) precision or information, at the level's true weight."""
    return evidence * data.level_weight if isinstance(data, ContrastStatistics) else evidence


def effective_nu(data: Statistics, nu: Any) -> Any:
    """The (study, gene) ν at which the two classes have the residuals that the level's true weight gives."""
    if isinstance(data, StudyStatistics):
        return nu
    level = (data.mean[0] + data.mean[1]) / 2
    return level + data.level_weight**0.5 * (nu - level)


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


def statistics_named(arrays: Any) -> Statistics:
    """The statistics in stored arrays, which are named after their fields."""
    kind = ContrastStatistics if "degrees" in arrays else StudyStatistics
    return kind._make(np.asarray(arrays[name]) for name in kind._fields)


def of_genes(data: Statistics, chosen: np.ndarray | slice) -> Any:
    return type(data)._make(np.ascontiguousarray(array[..., chosen]) for array in data)
