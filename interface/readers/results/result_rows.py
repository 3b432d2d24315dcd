"""The rows of one contrast in a table of results."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare, is_missing, loose
from crossde.readers.ids.id_columns import RowNames
from crossde.readers.results.result_columns import Columns
from crossde.readers.results.result_direction import CONTRAST
from crossde.readers.results.result_tools import Tool, position_of
from crossde.readers.table import Table

_GROUPING = re.compile(r"coef|term|cluster(id)?|group\d?|celltype|cellline|tissue|condition|time(point)?|study|dataset")
_LEAST_GENES = 10  # for a pattern in the repeats of their ids

Conditions = Sequence[tuple[str, str]]  # a column and a value


def describing_columns(table: Table, columns: Columns, asked: Collection[str]) -> list[int]:
    """The columns that may say which contrast a row is of, or whether it was tested."""
    tool, others = columns.tool, {*columns.roles.values(), *columns.foreign}
    named = {at for column in asked for at in table.positions(column)}
    named |= {
        at for one in (*tool.contrasts, *(tool.tested or ())[:1]) if (at := position_of(one, table.names)) is not None
    }
    repeating = {at for at, cells in enumerate(table.preview) if 2 * len(set(cells)) <= len(cells) + 1}
    return sorted(named | (repeating - others))


def chosen_rows(table: Table, text: pd.DataFrame, conditions: Conditions) -> tuple[np.ndarray, tuple[str, ...]]:
    """The rows that --where keeps, and the columns that it used. ``text`` has positions as its columns."""
    kept, used = np.ones(len(text), bool), []
    for column in dict.fromkeys(column for column, _ in conditions if table.positions(column)):
        cells = text[table.position(column)]
        values = [value for other, value in conditions if loose(other) == loose(column)]
        matching = cells.isin([cell for cell in cells.unique() if loose(cell) in map(loose, values)]).to_numpy()
        if not (kept & matching).any():
            raise InputError(
                f"{table.origin} has no row whose {column!r} is {some(values)}. Give --where one of its values, which "
                f"are {some(cells[kept].unique(), 12)}."
            )
        if absent := [value for value in values if loose(value) not in set(map(loose, cells.unique()))]:
            said = f"No row's {column!r} is {some(absent)}. Its values are {some(cells.unique(), 12)}."
            table.notices.append(Notice(said, is_warning=True))
        kept &= matching
        used.append(column)
        said = f"Kept the {counted(kept.sum(), 'row')} whose {column!r} is {some(values)}."
        table.notices.append(Notice(said, "where", column, *values))
    return kept, tuple(used)


def _is_constant(cells: pd.Series) -> bool:
    """Whether all cells are equal as --where compares them, whatever their letter case."""
    return len(set(map(loose, cells.unique()))) == 1


def require_one_contrast(table: Table, tool: Tool, text: pd.DataFrame, names: RowNames) -> None:
    assert names.ids is not None
    ids = names.ids.cells[names.ids.cells.isin(names.ids.distinct)]
    varied = text.loc[ids.index, [at for at in text if not _is_constant(text[at])]]
    stacking = [at for at in varied if CONTRAST.fullmatch(key := bare(table.names[at])) or key in tool.contrasts]
    if not stacking and ids.duplicated().any():
        shared = {at: (varied[at].groupby(ids).nunique() > 1).mean() for at in varied}
        stacking = [at for at in varied if _GROUPING.fullmatch(bare(table.names[at])) and shared[at] > 0.1]
        # Under any other name, a column must part most genes' rows, and leave few repeats.
        parting = [at for at in varied if shared[at] > 0.5 and _LEAST_GENES * varied[at].nunique() <= len(ids)]
        if not stacking and parting and varied[parting].assign(ids=ids).duplicated().mean() < 0.1:
            stacking = [min(parting, key=lambda at: varied[[at]].assign(ids=ids).duplicated().sum())]
    if stacking:
        found = " and ".join(f"{table.names[at]!r} is {some(varied[at].unique(), 8)}" for at in stacking)
        fix = " ".join(f"--where '{table.names[at]}={varied[at].iloc[0]}'" for at in stacking)
        raise InputError(
            f"{table.origin} has several contrasts under each other: {found}. Choose one, as in {fix}. If they are "
            f"separate studies, add --split '{table.names[stacking[0]]}' instead."
        )
    genes = ids.nunique()
    has_probes = any(len(column.distinct) > 1.5 * genes and column.has_id_name for column in names.columns)
    is_repeated = genes >= _LEAST_GENES and len(ids) > 1.8 * genes and not ids.iloc[: genes // 2].duplicated().any()
    if is_repeated and not has_probes:
        raise InputError(
            f"{table.origin} lists its {genes:,} genes and then lists them again, as if it had several contrasts under "
            "each other. Keep one contrast in the file, or add a column that names each and choose with --where."
        )


def tested_rows(table: Table, tool: Tool, text: pd.DataFrame) -> np.ndarray:
    if tool.tested is None or (at := position_of(tool.tested[0], table.names)) is None:
        return np.ones(len(text), bool)
    tested = (text[at].str.lower() == tool.tested[1]).to_numpy(bool)
    if not tested.all():
        said = (
            f"Left out {counted((~tested).sum(), 'row')} without a test, whose {table.names[at]!r} is "
            f"{some(text[at][~tested].unique())}."
        )
        table.notices.append(Notice(said, "status", table.names[at]))
    return tested


def filled_with_zeros(table: Table, numbers: pd.DataFrame) -> np.ndarray:
    """The rows with no effect and zeros for their test, which no test gives. ``numbers`` has roles as its columns."""
    effect, p, t, se = (numbers.reindex(columns=[role])[role] for role in ("effect", "p", "t", "se"))
    is_null = effect == 0 if (effect < 0).any() else effect.isin([0, 1])  # 1 is no change in a plain ratio
    has_zeros = (p == 0) | (p.isna() & se.isna() & (t == 0))
    is_filled = (is_null & has_zeros & ~(t.abs() > 0)).to_numpy()
    if is_filled.any():
        said = f"Left out {counted(is_filled.sum(), 'row')} as untested, since there is no effect and its test is 0."
        table.notices.append(Notice(said, "zeros", since=4))
    return is_filled


def constant_cells(text: pd.DataFrame) -> dict[int, str]:
    """The value of each column that has only one. It may stand in the first row alone, as a merged cell leaves it."""
    found = {at: {loose(cell): cell for cell in text[at].unique()[::-1] if not is_missing(cell)} for at in text}
    return {at: min(own.values()) for at, own in found.items() if len(own) == 1 and not is_missing(text[at].iloc[0])}
