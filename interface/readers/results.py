"""A table of results, such as DESeq2's or limma's, as each gene's estimate, standard error and z."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.models.frequentist.reported import SMALLEST_P, Degrees, degrees_from_p, error_from_statistic, z_of_p
from crossde.models.frequentist.tails import t_beyond, t_to_z
from crossde.readers import layout
from crossde.readers.cells import bare
from crossde.readers.id_columns import RowNames
from crossde.readers.options import ReadOptions
from crossde.readers.result_columns import result_columns
from crossde.readers.table import Table

_LARGEST_MISFIT = 0.03  # rounding to three digits stays well below it
_LEAST_ROWS_TO_JUDGE = 50
_DULL_P = 0.25

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Results:
    name: str
    origin: str
    read_as: str
    genes: pd.DataFrame  # estimate, se, z and priority, with the genes' ids as written
    row_names: RowNames
    degrees: float
    notices: list[str]
    used_where: tuple[str, ...] = ()  # the columns of --where that chose rows or columns, as the user spelled them
    column_names: tuple[str, ...] = ()


def read_results(table: Table, name: str, options: ReadOptions) -> Results:
    roles = result_columns(table, options.table_columns)
    values, names = layout.results_in_rows(table, list(roles.values()), options)
    columns = dict(zip(roles, values.to_numpy().T, strict=True))
    estimate = _log_effect(columns["effect"], table.names[roles["effect"]], table)
    _drop_unsigned_statistic(columns, estimate, table)
    _require_valid(columns, values.index, table.origin)

    error, degrees, source = _standard_errors(estimate, columns)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = t_to_z(estimate / error, np.minimum(degrees.value, 1e9))
    if "p" in columns:
        # The more cautious of the two, where a p-value comes from another test than the error does.
        from_p = np.where(columns["p"] < SMALLEST_P, np.inf, z_of_p(columns["p"]))
        z = np.sign(estimate) * np.minimum(np.abs(z), from_p)
    usable = np.isfinite(z) & np.isfinite(error) & (error > 0)
    _require_whole(estimate[usable], z[usable], table.origin)
    table.notices += _notices(table, roles, columns, source, degrees, usable)

    # Of repeated ids the brightest row is kept, or else the one of most ordinary precision. Neither sees the effect.
    priority = (
        columns["level"][usable] if "level" in columns else -np.abs(np.log(error[usable] / np.median(error[usable])))
    )
    genes = pd.DataFrame({"estimate": estimate, "se": error, "z": z}, values.index)[usable].assign(priority=priority)
    read_as, names = f"results, {table.description}", names.of_rows(usable)
    return Results(name, table.origin, read_as, genes, names, degrees.value, table.notices, (), tuple(table.names))


def _log_effect(effect: np.ndarray, column: str, table: Table) -> np.ndarray:
    if bare(column) not in ("foldchange", "fc"):
        return effect
    is_signed = (effect < 0).any()
    if is_signed and (np.abs(effect) < 1).any():
        table.notices.append(f"Took {column!r} to be on a log scale, since it has values between -1 and 0.")
        return effect
    table.notices.append(f"Took log2 of {column!r}{', where -2 means a half' if is_signed else ''}.")
    return np.sign(effect) * np.log2(np.where(effect == 0, np.nan, np.abs(effect)))


def _drop_unsigned_statistic(columns: Columns, estimate: np.ndarray, table: Table) -> None:
    """DESeq2 calls the χ² of its likelihood ratio test "stat" too."""
    if "t" not in columns:
        return
    if not (columns["t"] < 0).any() and columns.keys() & {"se", "lower", "p"}:
        del columns["t"]
    elif (columns["t"] < 0).any() and (columns["t"] * estimate < 0).sum() > (columns["t"] * estimate > 0).sum():
        raise InputError(
            f"{table.origin}: the effect and its statistic have opposite signs, so the direction of the contrast is "
            "in doubt. Correct one, or name others with --table-column."
        )


def _require_valid(columns: Columns, genes: pd.Index, origin: str) -> None:
    faults = {"p": ("between 0 and 1", lambda p: (p < 0) | (p > 1)), "se": ("0 or more", lambda error: error < 0)}
    for role, (wanted, is_wrong) in faults.items():
        if role in columns and len(rows := np.flatnonzero(is_wrong(columns[role]))):
            raise InputError(
                f"{origin}: the {role} of gene {genes[rows[0]]!r} is {columns[role][rows[0]]:g}, but must be {wanted}. "
                f"Correct it, or name another column with --table-column {role}=NAME."
            )


def _standard_errors(estimate: np.ndarray, columns: Columns) -> tuple[np.ndarray, Degrees, str]:
    """And their degrees of freedom, and the role of the column that they came from."""
    stated = columns["df"][columns["df"] > 0] if "df" in columns else np.empty(0)
    known = Degrees(float(np.median(stated)) if len(stated) else np.inf, 0.0)
    source = next(role for role in ("se", "t", "lower", "p") if role in columns)
    if source == "p":
        return (
            error_from_statistic(estimate, t_beyond(columns["p"].clip(SMALLEST_P) / 2, known.value)),
            known,
            source,
        )
    if source == "lower":
        half_width = np.abs(columns["upper"] - columns["lower"]) / 2
        # A 95% interval has either the quantile of its t, or 1.96 whatever the test.
        readings = [lambda df: half_width / t_beyond(0.025, df), lambda _: half_width / t_beyond(0.025, np.inf)]
    else:
        error = columns["se"] if source == "se" else error_from_statistic(estimate, columns["t"])
        readings = [lambda _: error]
    if "p" not in columns:
        return readings[0](known.value), known, source

    def fitted(reading: Callable[[float], np.ndarray]) -> Degrees:
        with np.errstate(divide="ignore", invalid="ignore"):
            return degrees_from_p(lambda df: estimate / reading(df), columns["p"])

    degrees, reading = min(zip(map(fitted, readings), readings, strict=True), key=lambda pair: pair[0].misfit)
    if degrees.misfit > _LARGEST_MISFIT:
        degrees = known._replace(misfit=degrees.misfit)
    return reading(degrees.value), degrees, source


def _require_whole(estimate: np.ndarray, z: np.ndarray, origin: str) -> None:
    if not len(z):
        raise InputError(f"{origin} has no row with both an effect and its error. Check its columns.")
    if len(z) < _LEAST_ROWS_TO_JUDGE / 2:
        return
    cut = None
    if np.abs(z).min() > z_of_p(np.array(_DULL_P)):
        cut = f"no p-value is above {_DULL_P}, so it seems to be cut to its significant rows"
    elif not ((estimate > 0).any() and (estimate < 0).any()):
        cut = "all effects have one sign, so they are no log fold changes, or it is cut to one direction"
    elif len(z) >= _LEAST_ROWS_TO_JUDGE and np.abs(estimate).min() > np.median(np.abs(estimate)) / 4:
        cut = f"no effect is smaller than {np.abs(estimate).min():.2g}, so it seems to be cut to its large effects"
    if cut:
        raise InputError(
            f"{origin}: {cut}. Such a table overstates every effect. Export all the genes that were tested, as "
            "topTable(number = Inf) does."
        )


def _notices(
    table: Table, roles: Mapping[str, int], columns: Columns, source: str, degrees: Degrees, usable: np.ndarray
) -> list[str]:
    test = "normal" if np.isinf(degrees.value) else f"t with {degrees.value:.3g} degrees of freedom"
    found = [
        f"Read as a table of results: the effect is {table.names[roles['effect']]!r}, its error comes from "
        f"{table.names[roles[source]]!r}, and their ratio is taken to be {test}."
    ]
    if degrees.misfit > _LARGEST_MISFIT:
        found.append(
            "The effects and errors do not match the p-values, as when fold changes were shrunken (lfcShrink) or the "
            "test was another one. The weaker of the two counts as evidence. Unshrunken results are better here."
        )
    if source == "p" and (zeros := int((columns["p"] < SMALLEST_P).sum())):
        found.append(f"Raised {counted(zeros, 'p-value')} of 0 to {SMALLEST_P:g}.")
    if not usable.all():
        found.append(f"Left out {counted((~usable).sum(), 'row')} without an effect, an error or a p-value.")
    return found
