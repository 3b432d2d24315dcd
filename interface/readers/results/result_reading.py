"""A table of results, such as DESeq2's or limma's, as each gene's log2 estimate, standard error and z."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.models.frequentist.genes.summary_statistics import prior_degrees, z_of_p
from crossde.output.notices import Notice
from crossde.readers import layout
from crossde.readers.ids.id_columns import RowNames
from crossde.readers.options import ReadOptions
from crossde.readers.results import result_rows
from crossde.readers.results.result_columns import result_columns
from crossde.readers.results.result_effects import Values, on_log2_scale
from crossde.readers.results.result_p_values import read_p_values
from crossde.readers.results.result_rows import StatedContrast
from crossde.readers.results.result_tests import TableTests
from crossde.readers.results.result_tools import position_of, tool_of
from crossde.readers.table import Table

_LEAST_ROWS_TO_JUDGE = 50
_DULL_P = 0.25
_USUAL_PRIOR_DEGREES = 6  # up to here they cannot be told from the spread that weights give the errors
_LARGEST_SD = 2  # of log2 expression within a class, in the median gene


@dataclass(frozen=True)
class ReadResults:
    name: str
    origin: str
    read_as: str
    genes: pd.DataFrame  # estimate, se, z and priority, with the genes' ids as written
    row_names: RowNames
    degrees: float
    notices: list[str]
    used_where: tuple[str, ...] = ()  # the columns of --where that chose rows or columns, as the user spelled them
    column_names: tuple[str, ...] = ()
    direction: StatedContrast | None = None
    warnings: tuple[str, ...] = ()


# A row whose numbers give no finite result is left out, with a count.
@np.errstate(all="ignore")
def read_results(table: Table, name: str, options: ReadOptions) -> ReadResults:
    tool, columns = tool_of(table.names), result_columns(table, options)
    roles = columns.roles
    names = {role: table.names[at] for role, at in roles.items()}
    numbers, row_names = layout.results_in_rows(
        table, list(roles.values()), options, position_of(tool.ids, table.names)
    )
    assert row_names.ids is not None
    describing = result_rows.describing_columns(table, tool, options, roles.values())
    positions = sorted({*describing, roles.get("p", roles["effect"])})
    text = table.text(positions).set_axis(positions, axis=1).loc[row_names.ids.cells.index]

    kept, used_where = result_rows.chosen_rows(table, text, options)
    result_rows.require_one_contrast(table, tool, text.loc[kept, describing], row_names.of_rows(kept))
    direction = result_rows.stated_direction(table, tool, text.loc[kept, describing], roles["effect"], columns.contrast)
    kept[kept] = result_rows.tested_rows(table, tool, text[kept])
    numbers, row_names, text = numbers[kept], row_names.of_rows(kept), text[kept]

    values = on_log2_scale(dict(zip(roles, numbers.to_numpy().T, strict=True)), names, tool, table)
    _require_valid_errors(values, numbers.index, table.origin)
    estimate, p = values["effect"], None
    if "p" in roles:
        is_empty = (np.abs(estimate) < 1e-10) & (values["p"] == 1) & ("se" not in values)  # a gene without reads
        cells = text[roles["p"]].set_axis(numbers.index)
        p = read_p_values(np.where(is_empty, np.nan, values.pop("p")), cells, names["p"], estimate, table)
    tests = TableTests(
        table, tool, values, names, p, "p" in columns.named, [*columns.warnings, *(p.warnings if p else ())]
    )
    error, z, degrees = tests.errors_and_z()
    usable = np.isfinite(z) & np.isfinite(error) & (error > 0)
    _require_whole(estimate[usable], z[usable], table.origin)
    if not usable.all():
        said = f"Left out {counted((~usable).sum(), 'row')} without an effect, an error or a p-value."
        table.notices.append(Notice(said, "untested"))

    test = "normal" if np.isinf(degrees) else f"t with {degrees:.3g} degrees of freedom"
    read_as = (
        f"results{f' of {tool.name}' if tool.name else ''} (the effect is {names['effect']!r}, its error comes from "
        f"{names[tests.source]!r}, and their ratio is {test}), {table.description}"
    )
    level = values["level"][usable] if "level" in values else None
    if tool.has_prior_degrees:
        degrees = _residual_degrees(degrees, error[usable], level, table)
    # Of repeated ids the brightest row is kept, or else the one of most ordinary precision. Neither sees the effect.
    priority = -np.abs(np.log(error[usable] / np.median(error[usable]))) if level is None else level
    genes = pd.DataFrame({"estimate": estimate, "se": error, "z": z}, numbers.index)[usable].assign(priority=priority)
    return ReadResults(
        name,
        table.origin,
        read_as,
        genes,
        row_names.of_rows(usable),
        degrees,
        table.notices,
        used_where=(*columns.used_where, *used_where),
        column_names=tuple(table.names),
        direction=direction,
        warnings=tuple(tests.warnings),
    )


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
