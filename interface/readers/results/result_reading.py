"""A table of results, such as DESeq2's or limma's, as each gene's log2 estimate, standard error and z."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.models.frequentist.genes.summary_statistics import prior_degrees, z_of_p
from crossde.output.notices import Notice
from crossde.readers import layout, limits
from crossde.readers.cells import is_missing, loose
from crossde.readers.ids.id_columns import RowNames
from crossde.readers.options import ReadOptions
from crossde.readers.results import result_rows
from crossde.readers.results.result_columns import TESTS, Columns, result_columns
from crossde.readers.results.result_direction import StatedContrast, Wording, stated_direction
from crossde.readers.results.result_effects import Values, on_log2_scale
from crossde.readers.results.result_p_values import read_p_values
from crossde.readers.results.result_rows import Conditions
from crossde.readers.results.result_tests import TableTests
from crossde.readers.results.result_tools import Tool, position_of
from crossde.readers.samples.labelled import Part
from crossde.readers.table import Table

_LEAST_ROWS_TO_JUDGE = 50
_DULL_P = 0.25
_NEAREST_ZERO = 20  # effects; by chance the least is over half the largest of them in two tables of a million
_USUAL_PRIOR_DEGREES = 6  # up to here they cannot be told from the spread that weights give the errors
_LARGEST_SD = 2  # of log2 expression within a class, in the median gene


@dataclass(frozen=True)
class ReadResults:
    name: str
    origin: str
    read_as: str
    genes: pd.DataFrame  # estimate, se, z and priority, with the genes' ids as written
    row_names: RowNames
    degrees: float  # those that the samples give
    test_degrees: float  # with those of a prior
    notices: list[str]
    wording: Wording
    used_where: tuple[str, ...] = ()  # the columns of --where and --split that chose from it, as the user spelled them
    column_names: tuple[str, ...] = ()
    direction: StatedContrast | None = None
    warnings: tuple[str, ...] = ()
    part: Part | None = None  # if --split made it


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some rows of a table, with the columns of one contrast."""

    table: Table
    columns: Columns
    numbers: pd.DataFrame
    names: RowNames
    text: pd.DataFrame  # under the columns' positions
    describing: list[int]
    used_where: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, options: ReadOptions, split: str | None = None) -> "_Rows":
        columns = result_columns(table, options)
        roles = columns.roles
        if columns.ids is None:
            genes = position_of(columns.tool.ids, table.names)
            numbers, names = layout.results_in_rows(table, list(roles.values()), options, genes)
        else:  # each contrast may be sorted in its own way, so no other column describes these rows
            numbers, names = layout.as_written(table, list(roles.values()), options, columns.ids, are_results=True)
            assert names.ids is not None
            names = replace(names, columns=[names.ids])
            said = f"The ids are from {table.names[columns.ids]!r}, column {columns.ids + 1}, which is this contrast's."
            table.notices.append(Notice(said, "own ids", since=4))
        assert names.ids is not None
        asked = [*(column for column, _ in options.conditions), *((split, *options.design_columns) if split else ())]
        describing = result_rows.describing_columns(table, columns, asked)
        positions = sorted({*describing, roles.get("p", roles["effect"])})
        text = table.text(positions).set_axis(positions, axis=1).loc[names.ids.cells.index]
        return cls(table, columns, numbers, names, text, describing, columns.used_where).where(options.conditions)

    def where(self, conditions: Conditions) -> "_Rows":
        kept, used = result_rows.chosen_rows(self.table, self.text, conditions)
        return replace(self.only(kept), used_where=(*self.used_where, *used))

    def only(self, kept: np.ndarray) -> "_Rows":
        return replace(self, numbers=self.numbers[kept], names=self.names.of_rows(kept), text=self.text[kept])


def read_results(table: Table, name: str, options: ReadOptions) -> ReadResults:
    return _results(_Rows.of(table, options), name, options)


def split_results(
    table: Table, name: str, options: ReadOptions, column: str | None, conditions_of: Callable[[str], Conditions]
) -> list[ReadResults]:
    """A study for each value of ``column``, which may have conditions of its own; or the whole table as one."""
    if column is None or not table.positions(column):
        if column is not None:
            table.notices.append(f"--split {column} leaves it whole, since it has no such column.")
        return [read_results(table, name, options)]
    rows = _Rows.of(table, options, column)
    cells = rows.text[table.position(column)]
    spelled = {loose(cell): cell for cell in cells.unique()[::-1] if not is_missing(cell)}
    if not spelled:
        raise InputError(f"--split: the column {column!r} of {table.origin} is empty. Name one that names the studies.")
    limits.require_at_most(len(spelled), limits.STUDIES, f"values of {column!r}", table.origin)
    keys = cells.map({cell: loose(cell) for cell in cells.unique()})
    if blank := (~keys.isin(list(spelled))).sum():
        table.notices.append(f"Left out {counted(blank, 'row')} without a {column}.")
    parts: list[ReadResults] = []
    for key, value in sorted(spelled.items()):
        own = copy.copy(table)
        said = Notice(f"These are the rows of {name!r} whose {column} is {value!r}.", "split", name, column)
        own.origin, own.notices = f"{table.origin}, {column} {value!r}", [said, *(() if parts else table.notices)]
        chosen = replace(rows.only((keys == key).to_numpy()), table=own, used_where=(*rows.used_where, column))
        chosen = chosen.where([one for one in conditions_of(value) if one not in options.conditions])
        parts.append(replace(_results(chosen, value, options, name), part=Part(name, column, value)))
    return parts


# A row whose numbers give no finite result is left out, with a count.
@np.errstate(all="ignore")
def _results(rows: _Rows, name: str, options: ReadOptions, file: str | None = None) -> ReadResults:
    table, columns = rows.table, rows.columns
    tool, roles = columns.tool, columns.roles
    names = {role: table.names[at] for role, at in roles.items()}
    result_rows.require_one_contrast(table, tool, rows.text[rows.describing], rows.names)
    constants = result_rows.constant_cells(rows.text[rows.describing])
    rows = rows.only(result_rows.tested_rows(table, tool, rows.text))
    rows = rows.only(~result_rows.filled_with_zeros(table, rows.numbers.set_axis(list(roles), axis=1)))
    genes = rows.numbers.index

    values = _with_entries(dict(zip(roles, rows.numbers.to_numpy().T, strict=True)))
    values = on_log2_scale(values, names, tool, table, dict(options.log_base), (name, file))
    _require_valid_errors(values, genes, table.origin)
    written, p = values["effect"], None
    tests = TableTests(table, tool, values, names, "p" in columns.named, [*columns.warnings])
    tests.check_hypothesis()
    if "p" in values:
        is_empty = (np.abs(written) < 1e-10) & (values["p"] == 1) & ("se" not in values)  # a gene without reads
        cells = rows.text[roles["p"]].set_axis(genes)
        p = read_p_values(np.where(is_empty, np.nan, values.pop("p")), cells, names["p"], written, table)
    estimate, error, z, degrees = tests.results(p)
    usable = np.isfinite(z) & np.isfinite(error) & (error > 0)
    _require_whole(estimate[usable], z[usable], written, tool, table.origin)
    if not usable.all():
        said = f"Left out {counted((~usable).sum(), 'row')} without an effect, an error or a p-value."
        table.notices.append(Notice(said, "untested"))
    if tool.tests_cells:
        said = (
            f"{table.origin} is a table of {tool.name}, which usually takes each cell for a sample. Cells of one donor "
            "are not independent, so such p-values call genes that do not differ. Give a pseudobulk instead: the cells "
            "as an .h5ad file with --unit DONOR, or the table of DESeq2, edgeR or limma for each donor's summed counts."
        )
        tests.warnings.append(Notice(said, "tests cells"))

    test = "normal" if np.isinf(degrees) else f"t with {degrees:.3g} degrees of freedom"
    read_as = (
        f"results{f' of {tool.name}' if tool.name else ''} (the effect is {names['effect']!r}, its error comes from "
        f"{names[tests.source]!r}, and their ratio is {test}), {table.description}"
    )
    level = values["level"][usable] if "level" in values else None
    # Of repeated ids the brightest row is kept, or else the one of most ordinary precision. Neither sees the effect.
    priority = -np.abs(np.log(error[usable] / np.median(error[usable]))) if level is None else level
    headings = [at for at in range(len(table.names)) if at not in columns.foreign]
    return ReadResults(
        name,
        table.origin,
        read_as,
        pd.DataFrame({"estimate": estimate, "se": error, "z": z}, genes)[usable].assign(priority=priority),
        rows.names.of_rows(usable),
        _residual_degrees(degrees, error[usable], level, table) if tool.has_prior_degrees else degrees,
        degrees,
        table.notices,
        Wording(table, tool, roles["effect"], headings, constants, rows.text.index.to_numpy()[usable], z[usable]),
        used_where=rows.used_where,
        column_names=tuple(table.names),
        direction=stated_direction(table, tool, constants, roles["effect"], columns.contrast),
        warnings=tuple(tests.warnings),
    )


def _with_entries(values: Values) -> Values:
    """Without the columns that these rows leave empty, as when one of several stacked studies gave no error."""
    filled = {role: column for role, column in values.items() if role == "effect" or not np.isnan(column).all()}
    if ("lower" in filled) != ("upper" in filled):
        filled = {role: column for role, column in filled.items() if role not in ("lower", "upper")}
    return filled if filled.keys() & set(TESTS) else values


def _require_valid_errors(values: Values, genes: pd.Index, origin: str) -> None:
    if "se" in values and len(rows := np.flatnonzero(values["se"] < 0)):
        raise InputError(
            f"{origin}: the se of gene {genes[rows[0]]!r} is {values['se'][rows[0]]:g}, but must be 0 or more. "
            "Correct it, or name another column with --table-column se=NAME."
        )


def _residual_degrees(degrees: float, error: np.ndarray, level: np.ndarray | None, table: Table) -> float:
    """The degrees of freedom that the samples give, which set the table's weight. Infinite if it does not show them."""
    if np.isinf(degrees) or len(error) < _LEAST_ROWS_TO_JUDGE:
        return degrees
    prior = prior_degrees(error, degrees, level)
    residual = degrees if prior < max(_USUAL_PRIOR_DEGREES, degrees / 4) else degrees - prior
    if residual < 1 or np.median(error) * np.sqrt(residual + 2) / 2 > _LARGEST_SD:
        residual = np.inf
    if residual != degrees:
        share = "An unknown part" if np.isinf(residual) else f"About {prior:.0f}"
        said = f"{share} of its {degrees:.3g} degrees of freedom come from limma's prior, not from samples."
        table.notices.append(Notice(said, "prior df"))
    return residual


def _require_whole(estimate: np.ndarray, z: np.ndarray, written: np.ndarray, tool: Tool, origin: str) -> None:
    if not len(z):
        raise InputError(f"{origin} has no row with both an effect and its error. Check its columns.")
    if len(z) < _LEAST_ROWS_TO_JUDGE / 2:
        return
    cut, sizes = None, np.sort(np.abs(written[np.isfinite(written)]))
    if np.abs(z).min() > z_of_p(np.array(_DULL_P)):
        cut = f"no p-value is above {_DULL_P}, so it seems to be cut to its significant rows"
    elif not ((estimate > 0).any() and (estimate < 0).any()):
        cut = "all effects have one sign, so they are plain ratios (add --log-base none), or it is cut to one direction"
    elif len(z) >= _LEAST_ROWS_TO_JUDGE and sizes[0] > min(np.median(sizes) / 4, sizes[_NEAREST_ZERO - 1] / 2):
        cut = f"no effect is smaller than {sizes[0]:.2g}, so it seems to be cut to its large effects"
    if cut:
        raise InputError(
            f"{origin}: {cut}. Such a table overstates every effect. Export all the genes that were tested, as "
            f"{tool.whole_table} does."
        )
