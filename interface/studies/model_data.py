"""``crossde.model_data``: the studies as the arguments of a model."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from crossde.errors import InputError, counted, notify, some
from crossde.models.statistics import Statistics, general
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned, align, with_study_sheet
from crossde.studies.study import AnyStudy


@dataclass(frozen=True, eq=False, repr=False)
class ModelData:
    """What a model is given, as ``crossde.model_data`` returns it.

    Attributes
    ----------
    genes, studies : Index
        Their names, in the order of the arrays. The genes are sorted.
    effect, se : ndarray
        The cases less the controls in standard deviations of the gene, and its standard error. Both are (gene, study),
        with NaN where a study lacks the gene. ``effect / se`` is the z-score of the study's moderated t, so the errors
        are normal even in small studies; an effect of 1 is thereby shortened by about 5%, and one of 2 by 17%.
    statistics : StudyStatistics or ContrastStatistics
        The argument of ``crossde.models.xde`` and ``xde_collapsed``.
    """

    genes: pd.Index
    studies: pd.Index
    effect: np.ndarray
    se: np.ndarray
    statistics: Statistics

    @property
    def level(self) -> pd.Series:
        """Each gene's rank by expression, from 0 to 1, averaged over studies. Tables tell none, which gives 0.5."""
        data = general(self.statistics)
        levels = pd.DataFrame(np.where(data.level_weight > 0, data.mean.mean(axis=0), np.nan).T, self.genes)
        return levels.where(data.measured.T).rank(pct=True).mean(axis=1).fillna(0.5)

    def of_genes(self, values: Any) -> np.ndarray:
        """A covariate of the genes as an array in their order, checked to have a number for each.

        Parameters
        ----------
        values : Series or dict
            By gene id. It may have further genes.

        Returns
        -------
        ndarray
        """
        if not isinstance(values, pd.Series | dict) or pd.Series(values).index.has_duplicates:
            raise InputError("A covariate of the genes must be a pandas Series with each gene's id once in its index.")
        numbers = pd.to_numeric(pd.Series(values).rename(str).reindex(self.genes), errors="coerce").to_numpy(float)
        if len(lacking := self.genes[~np.isfinite(numbers)]):
            raise InputError(
                f"The covariate has no number for {counted(len(lacking), 'gene')}: {some(lacking)}. Give them one, as "
                "by covariate.reindex(data.genes).fillna(...)."
            )
        return numbers

    def replace(self, **changes: Any) -> "ModelData":
        """A copy with other values, such as simulated effects.

        Parameters
        ----------
        **changes : any
            Any of the attributes.

        Returns
        -------
        ModelData
        """
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        return f"ModelData of {len(self.genes):,} genes in {len(self.studies)} studies: {some(self.studies)}."


def model_data(
    studies: Sequence[AnyStudy], *, settings: Settings | None = None, study_sheet: Any = None, **changes: Any
) -> ModelData:
    """The arguments of any model of the genes, with designs, counts, tables and absent genes handled as ``fit`` does.

    Parameters
    ----------
    studies : list of Study or ResultTable
        Two or more, such as ``read_studies`` returns.
    settings : Settings, optional
        Those of a fit.
    study_sheet : path or DataFrame, optional
        A row for each study, as in ``read_studies``.
    **changes : any
        Any field of ``Settings``, such as ``min_studies`` or ``hidden_factors``. It overrides ``settings``.

    Returns
    -------
    ModelData
    """
    settings = (settings or Settings()).replace(**changes)
    aligned = align(with_study_sheet(studies, study_sheet, settings), settings)
    for notice in aligned.notices:
        notify(notice)
    return as_model_data(aligned)


def as_model_data(aligned: Aligned) -> ModelData:
    own = aligned.evidence
    se = np.where(np.isnan(own.z), np.nan, own.weight**-0.5)
    return ModelData(aligned.genes, pd.Index(list(aligned.named)), (own.z * se).T, se.T, aligned.statistics)


def effects_group(aligned: Aligned) -> xr.Dataset:
    """``effect`` and ``se`` as a run stores them, with the ``unit`` that takes an effect back to the data's own."""
    data, own = as_model_data(aligned), aligned.evidence
    with np.errstate(divide="ignore", invalid="ignore"):
        unit = np.where(np.abs(own.z) > 1e-6, own.estimate / data.effect.T, own.se / data.se.T)
    values = {"effect": data.effect.T, "se": data.se.T, "unit": unit.astype(np.float32)}
    names = {"study": list(data.studies), "gene": data.genes.to_numpy(object)}
    return xr.Dataset({name: (("study", "gene"), x) for name, x in values.items()}, names)
