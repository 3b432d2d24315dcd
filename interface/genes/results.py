"""A fit's results as plain data, with the interface of its posterior. Words, plots and reports take these."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from crossde.errors import InputError, some
from crossde.models.statistics import general, statistics_named
from crossde.output.notices import MOST_SHOWN_STUDIES
from crossde.readers.cells import bare
from crossde.readers.column_names import SYMBOL
from crossde.settings.definition import Settings
from crossde.studies.audit.auditing import Audit

Z95 = 1.96
Drawings = dict[str, tuple]  # by name: a function that draws on a figure, and perhaps the figure's size


class Posterior(ABC):
    """What the words, the report and ArviZ need to know of one model and way of fitting it.

    It holds nothing: all that was fitted is in the results, so a stored run opens without the model's code.
    """

    title: str
    template: str  # with the macros agreement, diagnostics, name, methods and references, for the report

    @abstractmethod
    def convergence(self, fit: "Results") -> str:
        """Whether the computation can be trusted and, if not, what to do."""

    def own_list(self, fit: "Results") -> pd.Series | None:
        """The genes that the model lists by itself, if ``permuted_calls`` counts those and not the called ones."""
        return None

    def with_own_draws(self, fit: "Results", draws: xr.Dataset, generator: np.random.Generator) -> xr.Dataset:
        """The between-study model's draws of the effects, with any that this model can give in their place."""
        return draws

    def correlations(self, fit: "Results") -> np.ndarray:
        """Of the true effects between the studies, as (study, study)."""
        raise InputError("This model has no correlations between the studies.")

    @abstractmethod
    def page(self, fit: "Results") -> tuple[Drawings, dict[str, Any]]:
        """The figures of ``template``, and its other values."""

    def log_prior(self, fit: "Results") -> dict[str, xr.Dataset]:
        """The group ``log_prior``, if it is computed for ArviZ and not stored."""
        return {}

    @abstractmethod
    def pointwise(
        self, groups: dict[str, xr.Dataset], settings: Settings, draws: int, likelihood: bool, predictive: bool
    ) -> dict[str, xr.Dataset]:
        """The groups thinned to so many draws, with those added that have a value for each draw and gene."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Results:
    """The fields of ``crossde.Fit``, which explains them."""

    genes: pd.DataFrame
    hyperparameters: pd.DataFrame
    studies: pd.DataFrame
    left_out: pd.DataFrame
    converged: bool
    draws: int
    settings: Settings
    notices: tuple[str, ...]
    permuted_calls: tuple[int, ...] = ()
    audit: Audit | None = None
    annotation_columns: tuple[str, ...] = ()
    by_study: pd.DataFrame | None = None
    gene_sets: pd.DataFrame | None = None
    set_members: dict[str, list[str]] | None = None
    negative_members: dict[str, list[str]] | None = None
    by_group: pd.DataFrame | None = None
    gene_sets_by_group: pd.DataFrame | None = None
    other_ids: pd.DataFrame | None = None
    called_at: float
    groups: dict[str, xr.Dataset]
    provenance: dict[str, Any]
    _fitted_by: Posterior


def posterior_of(fit: Results) -> Posterior:
    return fit._fitted_by


def labelled_by(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The table with the column as its index too, so that both ``table[column]`` and ``table.loc[label]`` work."""
    return table.set_index(column, drop=False).rename_axis(None)


def has_calls(fit: Results) -> bool:
    """Whether the run has calls, q-values and fold changes. One of format version 1 has none until it is resumed."""
    return "called" in fit.genes


def has_forecast(fit: Results) -> bool:
    """Whether the run has a forecast for further studies, and ``by_study``. One of format version 1 or 2 has not."""
    return fit.by_study is not None


def has_many_studies(fit: Results) -> bool:
    return len(fit.studies) > MOST_SHOWN_STUDIES


def chosen_studies(known: Iterable[str], studies: Sequence[str] | None, least: int = 1) -> list[str]:
    """The studies that a plot is asked for. Unset, they are all."""
    known = list(known)
    names = known if studies is None else list(studies)
    if len(names) < least or not set(names) <= set(known):
        raise InputError(f"studies must name {('one', 'two')[least - 1]} or more of {some(known, MOST_SHOWN_STUDIES)}.")
    return names


def gene_labels(fit: Results) -> pd.Series:
    """Each gene's label, by id: its symbol where the input had one, and else the id."""
    return symbols_or_ids(fit.genes, fit.annotation_columns)


def symbols_or_ids(genes: pd.DataFrame, annotation_columns: tuple[str, ...]) -> pd.Series:
    symbols = [name for name in annotation_columns if SYMBOL.fullmatch(bare(name).removeprefix("annotation"))]
    return genes[symbols[0]].where(lambda names: names != "", genes["gene"]) if symbols else genes["gene"]


def own_estimates(fit: Results) -> dict[str, pd.DataFrame]:
    """Studies × genes: the estimate, its 95% margin and its p-value. A run without ``by_study`` has no p-values."""
    order = {"index": fit.studies["study"], "columns": fit.genes.index}
    if fit.by_study is None:
        raw = observed_differences(fit).rename(difference="estimate")
        return {name: raw[name].to_pandas().reindex(**order) for name in ("estimate", "margin")}
    wide = fit.by_study.pivot(index="gene", columns="study")
    estimate, se, p_value, degrees = (wide[name].T.reindex(**order) for name in ("estimate", "se", "p_value", "df"))
    distinct, places = np.unique(degrees.to_numpy(), return_inverse=True)  # the quantile is slow, and they are few
    quantile = np.where(np.isinf(distinct), Z95, special.stdtrit(distinct, 0.975))[places].reshape(se.shape)
    return {"estimate": estimate, "margin": quantile * se, "p_value": p_value}


def observed_differences(fit: Results) -> xr.Dataset:
    """The estimated difference, its 95% margin by Student's t, and it over the pooled sd, each as (study, gene)."""
    data = fit.groups["constant_data"]
    arrays = general(statistics_named(data))
    difference = np.where(arrays.measured, arrays.mean[1] - arrays.mean[0], np.nan)
    degrees = np.where(arrays.measured & (arrays.degrees > 0), arrays.degrees, np.nan)
    sd = np.sqrt(arrays.sum_squares.sum(axis=0) / degrees)
    margin = special.stdtrit(degrees, 0.975) * sd / np.sqrt(arrays.contrast_weight)
    columns = {"difference": difference, "margin": margin, "standardised": difference / sd}
    return xr.Dataset(
        {name: (("study", "gene"), x) for name, x in columns.items()}, {"study": data["study"], "gene": data["gene"]}
    )
