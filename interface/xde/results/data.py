"""A fit's results as plain data. Words, plots and reports take this, and it knows none of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.output.notices import MOST_SHOWN_STUDIES
from crossde.readers.cells import bare
from crossde.readers.column_names import SYMBOL
from crossde.studies.audit import Audit
from crossde.xde.settings import Settings

if TYPE_CHECKING:
    import xarray as xr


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
    called_at: float
    groups: "dict[str, xr.Dataset]"
    provenance: dict[str, Any]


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


def factors_of(fit: Results, name: str) -> int | None:
    """The number of factors that r or rho was given, or None if each pair of studies has a free value."""
    return fit.groups["posterior"].attrs.get(f"factors_of_{name}")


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


def rows_of(fit: Results, name: str) -> pd.DataFrame:
    """The rows of one hyperparameter in ``fit.hyperparameters``."""
    return fit.hyperparameters[fit.hyperparameters["parameter"].str.split("[").str[0] == name]


def correlation_matrix(fit: Results, column: str = "mean") -> np.ndarray:
    """A summary of r, as a (study, study) matrix."""
    above = np.zeros((len(fit.studies),) * 2)
    above[np.triu_indices(len(above), 1)] = rows_of(fit, "r")[column]
    return above + above.T + np.eye(len(above))
