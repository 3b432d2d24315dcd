"""From a table to genes × samples: which way it lies, and which columns are ids, annotations and values."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers.cells import bare, is_missing, is_number, is_total, trimmed
from crossde.readers.options import ReadOptions
from crossde.readers.table import Table

_ID_NAME = re.compile(
    r"(gene|probe(set)?|feature|protein|sample|ensembl(gene)?|patient|subject)?(id|name)?|idref|(gene)?symbol"
)
# Annotations that hold numbers, and would otherwise pass for samples.
_ANNOTATION_NAME = re.compile(
    r"(entrez|ncbi)(gene)?(id)?|geneid|(gene|effective)?length|chr(om(osome)?)?(name)?|(gene)?(start|end|stop)(position)?"
    r"|strand|description|genetitle|notes?|comments?|gweight|gorder"
)
_UNNAMED = re.compile(r"|unnamed\d+|x|index|row|no")


def value_columns(table: Table, options: ReadOptions, known: Collection[str] = ()) -> list[int]:
    """The columns of measurements. One that is ``known`` by name is among them, whatever it holds."""
    ignored = {
        index for name in (*options.ignore_columns, options.id_column) if name for index in table.positions(name)
    }
    own = None if table.annotations is None else set(map(trimmed, map(str, table.annotations.index)))

    def holds_values(index: int, name: str) -> bool:
        if own is not None:
            return index > 0 and name in own
        return name in known or _looks_like_values(table, index)

    return [index for index, name in enumerate(table.names) if index not in ignored and holds_values(index, name)]


def _looks_like_values(table: Table, index: int) -> bool:
    name = table.names[index]
    if _has_annotation_name(table, index) or table.is_text(index):
        return False
    if not name:
        return index > 0 and not all(map(is_missing, table.preview[index]))
    if index == 0 and _UNNAMED.fullmatch(bare(name)):
        return False
    return not _has_id_name(table, index)


def _has_annotation_name(table: Table, index: int) -> bool:
    return bool(_ANNOTATION_NAME.fullmatch(bare(table.names[index])))


def _has_id_name(table: Table, index: int) -> bool:
    """R and pandas write row names as a first column without a name."""
    name = bare(table.names[index])
    return bool(_ID_NAME.fullmatch(name)) if name else index == 0


def _lacks_annotation_name(table: Table, index: int) -> bool:
    return not _has_annotation_name(table, index)


def _holds_no_row_numbers(table: Table, index: int) -> bool:
    return not _is_row_number(table.preview[index])


# The most telling first. Each narrows the candidates, unless none would be left; of the rest the leftmost wins.
_ID_RULES = (_holds_no_row_numbers, _has_id_name, _lacks_annotation_name)


def id_column(table: Table, others: Sequence[int], options: ReadOptions) -> int | None:
    """Among the columns that hold no values: the one that the user named, or else the one that ``_ID_RULES`` favour."""
    if options.id_column is not None:
        if found := table.positions(options.id_column):
            return found[0]
        if len(others) > 1:  # with one, the option was meant for another file
            table.position(options.id_column)
    ignored = {index for name in options.ignore_columns for index in table.positions(name)}
    candidates = [index for index in others if index not in ignored and any(map(str.strip, table.preview[index]))]
    if table.annotations is not None and 0 in candidates:
        return 0
    for rule in _ID_RULES:
        candidates = [index for index in candidates if rule(table, index)] or candidates
    return candidates[0] if candidates else None


def _is_row_number(cells: Sequence[str]) -> bool:
    cells = list(map(trimmed, cells))
    return len(cells) > 2 and any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def as_written(table: Table, ids: int | None, columns: Sequence[int], used: Collection[int] = ()) -> pd.DataFrame:
    """The values, with the ids as index, or row numbers from 1. Says which columns besides ``used`` were left out."""
    values = table.numbers(columns) if columns else np.empty((0, 0))
    if not values.size:
        fix = "It needs a header, and below it a column of ids and columns of numbers."
        if len(table.names) == 1:
            fix += " If it has those, name their separator with --delimiter."
        raise InputError(f"{table.origin} holds no values. {fix}")
    index = table.text([ids]).iloc[:, 0].tolist() if ids is not None else [str(n + 1) for n in range(len(values))]
    if len(index) > 1 and is_total(index[-1]):
        table.notices.append(f"Left out the last row, {index.pop()!r}.")
        values = values[:-1]
    taken = {ids, *columns, *used}
    skipped = [
        name or f"column {number + 1}"
        for number, name in enumerate(table.names)
        if number not in taken and (name or any(map(str.strip, table.preview[number])))
    ]
    if skipped:
        notice = f"Left out {counted(len(skipped), 'column')} of annotation: {some(skipped, 10)}."
        if ids is not None:
            named = repr(table.names[ids]) if table.names[ids] else "the row names"
            notice += f" The ids are from {named}; --id-column picks others."
        table.notices.append(notice)
    return pd.DataFrame(
        values, pd.Index(index, dtype=str), pd.Index([table.names[c] for c in columns], dtype=str), copy=False
    )


def require_distinct_samples(samples: pd.Index, origin: str, place: str) -> None:
    if samples.has_duplicates:
        repeated = samples[samples.duplicated()].unique()
        raise InputError(
            f"{origin}: the sample ids {some(repeated)} head more than one {place}. Rename or remove them."
        )


def genes_in_rows(table: Table, options: ReadOptions, known: Collection[str] = ()) -> pd.DataFrame:
    columns = value_columns(table, options, known)
    if _starts_with_numeric_ids(table, columns, known):
        columns = columns[1:]
    ids = id_column(table, sorted(set(range(len(table.names))) - set(columns)), options)
    expression = as_written(table, ids, columns)
    if ids is None:
        raise InputError(f"{table.origin} has no column of gene ids. Add one, or name it with --id-column.")
    if _is_row_number(table.preview[ids]):
        table.notices.append("The gene ids are 1, 2, 3 and so on. Make sure that they mean the same in every file.")
    require_distinct_samples(expression.columns, table.origin, "column")
    return expression


def ids_of_results(table: Table, used: Collection[int], options: ReadOptions) -> int:
    """GEO2R's tables begin with the probes, and have the genes further on."""
    others = [index for index in range(len(table.names)) if index not in used and not _looks_like_values(table, index)]
    symbols = [index for index in others if table.names[index] == "Gene.symbol"]
    ids = symbols[0] if symbols and options.id_column is None else id_column(table, others, options)
    if ids is None and 0 not in used and _are_whole(table.preview[0]):
        return 0
    if ids is None:
        raise InputError(f"{table.origin} has no column of gene ids. Add one, or name it with --id-column.")
    return ids


def samples_in_rows(
    table: Table, options: ReadOptions, ids: int | None = None, label: int | None = None, known: Collection[str] = ()
) -> pd.DataFrame:
    """Genes × samples."""
    columns = [index for index in value_columns(table, options, known) if index not in (ids, label)]
    if ids is None:
        ids = id_column(table, sorted(set(range(len(table.names))) - {*columns, label}), options)
    values = as_written(table, ids, columns, () if label is None else [label])
    return values.T


def _starts_with_numeric_ids(table: Table, columns: Sequence[int], known: Collection[str]) -> bool:
    """If every column passes for values, a first one of whole numbers holds the ids, such as Entrez's."""
    first_is_sample = table.names[0] in known or table.annotations is not None
    return len(columns) == len(table.names) and not first_is_sample and _are_whole(table.preview[0])


def _are_whole(cells: Sequence[str]) -> bool:
    return all(trimmed(cell).isdecimal() or not is_number(cell) for cell in cells)
