"""Which of a file's worksheets or R objects are studies, which are their sample sheets, and which are neither."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.cells import loose
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.samples.sheets import ClassList, Sheet, has_label
from crossde.readers.sources import file_of, one_table
from crossde.readers.table import Table

_DEFAULT_NAME = re.compile(r"(sheet|tabelle|feuil|hoja|foglio|blad) ?\d+")
_COMPARED_ROWS = 50


class InnerSheets(NamedTuple):
    sheets: list[Sheet]
    other_tables: list[Table]


def inner_sheets(everything: list[Table], tables: list[Table], label: str) -> InnerSheets | None:
    """A table with the label is a sample sheet if it lists the samples of one of ``tables`` that is no such table."""
    labelled = [table for table in everything if table.annotations is None and has_label(table, label)]
    unlabelled = [table for table in tables if table not in labelled]
    found = {table: Sheet.of(table, label) for table in labelled if unlabelled}
    found = {table: sheet for table, sheet in found.items() if any(_listed(one, sheet) for one in unlabelled)}
    if not found:
        return None
    others = [table for table in tables if table not in found]
    studies = [table for table in others if any(_listed(table, sheet) for sheet in found.values())]
    own = [[sheet for sheet in found.values() if _is_named_after(sheet, one.group or one.part)] for one in studies]
    sheets = [sheet for sheet in found.values() if not all(own) or any(sheet is one for one in itertools.chain(*own))]
    return InnerSheets(sheets, others)


def studies_among(
    tables: list[Table],
    name: str,
    sheets: Sequence[Sheet | ClassList],
    has_samples: Callable[[Table], bool],
    has_results: Callable[[Table], bool],
    options: ReadOptions,
) -> list[tuple[str, Table]]:
    """Each study's name and table. Samples go before results, which beside them are their authors' analysis."""
    asked = set(map(loose, texts(options.part)))
    if len(tables) == 1 and not tables[0].in_list:
        return [(name, tables[0])]
    if all(loose(table.part) in asked for table in tables):
        chosen = tables
    elif not (chosen := [table for table in tables if table.in_list]):
        if chosen := [table for table in tables if has_samples(table)]:
            _require_own_samples(chosen, [sheet for sheet in sheets if isinstance(sheet, Sheet)])
        else:
            chosen = _without_excerpts([table for table in tables if has_results(table)])
            chosen = chosen or [one_table(tables, has_results)]
            if len(chosen) > 1:
                chosen[0].notices.append(
                    f"Took the tables {some((table.part for table in chosen), 12)} as independent studies. If they "
                    "are analyses of the same samples, name one with --part."
                )
    limits.require_at_most(len(chosen), limits.STUDIES, "studies", file_of(tables))
    if unused := [table.part for table in tables if table not in chosen]:
        chosen[0].notices.append(
            f"Left out the file's other tables, {some(unused, 12)}. To read one as a study, name it with --part."
        )
    if len(chosen) == 1 and not chosen[0].in_list:
        return [(name, chosen[0])]
    return list(zip(_names(chosen, name), chosen, strict=True))


def _names(tables: list[Table], file_name: str) -> list[str]:
    """The studies' names.

    The only study of an inner list goes by that list's name, and Sheet1 needs the file's to tell it apart.
    """
    in_group = Counter(table.group for table in tables)
    names = [table.group if table.group and in_group[table.group] == 1 else table.part for table in tables]
    return [f"{file_name}_{name}" if _DEFAULT_NAME.fullmatch(loose(name)) else name for name in names]


def _listed(table: Table, sheet: Sheet) -> set[str]:
    """The table's samples as the sheet spells them. A single one is chance."""
    found = max((set(sheet.match(names).spelling.values()) for names in (table.names, table.preview[0])), key=len)
    return found if len(found) > 1 else set()


def _require_own_samples(tables: list[Table], sheets: list[Sheet]) -> None:
    """Refuses studies with the same samples: raw and normalised values must not vouch for each other."""
    if len(tables) == 1:
        return

    def samples(name: str, table: Table) -> set[tuple[str, str]]:
        # Studies may reuse sample ids if a sheet has rows for each study, or each has a sheet of its own.
        own = [one for one in sheets if one.of_study(name) is not one or _is_named_after(one, name)]
        listed = {sample for sheet in own or sheets for sample in _listed(table, sheet.of_study(name))}
        unlisted = table.preview[0] if table.annotations is None else table.annotations.index
        is_apart = (own and len(sheets) > 1) or any(one.of_study(name) is not one for one in own)
        return {(name if is_apart else "", loose(str(sample))) for sample in listed or unlisted}

    found = [(table, samples(name, table)) for name, table in zip(_names(tables, ""), tables, strict=True)]
    for (one, its), (other, others) in itertools.combinations(found, 2):
        if shared := sorted(sample for _, sample in its & others):
            raise InputError(
                f"{file_of(tables)} holds the tables {some([one.part, other.part])}, which both have the samples "
                f"{some(shared, 3)}. Name one with --part. If they are different studies that use the same sample "
                "names, give --part once for each."
            )


def _is_named_after(sheet: Sheet, study: str) -> bool:
    """Whether a sheet bears a study's name, as the worksheet "north samples" does, or the R object north$samples."""
    part = loose("".join(re.findall(r", (?:worksheet|object) ['\"](.*)['\"]$", sheet.origin)))
    return bool(re.search(rf"(?<![^\W_]){re.escape(loose(study))}(?![^\W_])", part))


def _without_excerpts(tables: list[Table]) -> list[Table]:
    """The tables less those that are excerpts of others.

    Supplements often repeat the significant genes on a worksheet of their own.
    """
    if len(tables) < 2:
        return tables
    cells = {table: table.text() for table in tables}

    def is_excerpt(part: Table, whole: Table) -> bool:
        shared = [name for name in whole.names if name in part.names]
        if len(cells[part]) >= len(cells[whole]) or len(shared) < 3:
            return False
        few, many = (cells[one].iloc[:, list(map(one.names.index, shared))].to_numpy() for one in (part, whole))
        return set(map(tuple, few[:_COMPARED_ROWS])) <= set(map(tuple, many))

    return [table for table in tables if not any(is_excerpt(table, other) for other in tables)]
