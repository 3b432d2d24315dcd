"""Tables of samples that must be rearranged before they are read: long ones, and those under several headings."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from crossde.errors import counted, some
from crossde.readers.cells import Row, bare, is_missing, is_number, loose, trimmed
from crossde.readers.column_names import gene_likeness
from crossde.readers.options import ReadOptions
from crossde.readers.results.result_columns import heads_results
from crossde.readers.samples.long_tables import IdTest, made_wide
from crossde.readers.samples.sheets import Sheet
from crossde.readers.table import RowTable, Table

_FOOTER = re.compile(r"(plate|max)?lod|missingdatafreq|normali[sz]ation|assaywarning")
_JUDGED_ROWS, _JUDGED_COLUMNS, _LEAST_COLUMNS = 30, 200, 4


def reshaped(
    table: Table, options: ReadOptions, sheets: Sequence[Sheet] = (), are_genes: IdTest | None = None
) -> Table:
    """The table with one header, and with its samples in columns or in rows."""
    if table.annotations is not None or table.no_study:
        return table
    is_named = any(names and all(map(table.positions, names)) for names in options.long)
    if not is_named and heads_results(table.names, options.table_columns):
        return table
    if count := _further_headings(table):
        return _under_one_heading(table, count)
    if not is_named and any(len(sheet.match(table.names).spelling) > 2 for sheet in sheets):
        return table

    def are_samples(ids: Collection[str]) -> bool:
        matches = (sheet.match(list(ids)) for sheet in sheets)
        return any(2 * len(one.spelling) > len(ids) and 2 * one.ids.nunique() > len(one.ids) for one in matches)

    return made_wide(table, options, are_samples, are_genes)


def _further_headings(table: Table) -> int:
    """How many rows below the header have words where the rows after them have numbers."""
    columns = [cells[:_JUDGED_ROWS] for cells in table.preview[1:_JUDGED_COLUMNS]]
    numeric = [cells for cells in columns if 2 * sum(map(is_number, cells)) >= len(cells)]
    words = set(map(loose, table.missing_words))

    def is_heading(row: Sequence[str]) -> bool:
        return sum(not (is_number(cell) or is_missing(cell) or loose(cell) in words) for cell in row) > 0.8 * len(row)

    rows = list(itertools.takewhile(is_heading, zip(*numeric, strict=True))) if len(numeric) >= _LEAST_COLUMNS else []
    return len(rows) if len(set(itertools.chain(*rows))) > 1 else 0  # one word throughout may stand for missing


def _under_one_heading(table: Table, count: int) -> Table:
    """Where the headings name each gene in several ways, the samples lie in rows, and one heading will do."""
    headings = [table.names, *([trimmed(cells[row]) for cells in table.preview] for row in range(count))]
    titles = [heading[0] for heading in headings]
    if not any(gene_likeness(bare(title)) for title in titles[1:]):
        return replace(
            table,
            no_study=f"{table.origin} has {count + 1} rows of headings, which begin with {some(titles, 10)}. Keep the "
            "one that names the samples or the genes. What the others say of the samples belongs in a sample sheet.",
        )
    header = max(headings, key=lambda heading: gene_likeness(bare(heading[0])))
    kept = [at for at in range(len(header)) if at == 0 or any(one[at] for one in headings[1:] if one is not header)]
    kept = kept if len(kept) > 1 else list(range(len(header)))

    def body() -> Iterator[Row]:
        return (
            row for row in itertools.islice(table.rows(kept), count, None) if not _FOOTER.fullmatch(bare(row[1][0]))
        )

    said = f"Took the genes from the row {header[0]!r}, of the headings {some(titles, 10)}."
    if footers := [cells[0] for _, cells in table.rows([0]) if _FOOTER.fullmatch(bare(cells[0]))]:
        said += f" Left out {counted(len(footers), 'row')} about the genes: {some(footers)}."
    if others := [name for at, name in enumerate(header) if name and at not in set(kept)]:
        said += f" Left out {counted(len(others), 'column')} about the samples: {some(others)}."
    shared = ("origin", "read_as", "part", "group", "layer", "in_list", "decimal", "delimiter", "missing_words")
    return RowTable(
        names=["sample", *(header[at] for at in kept[1:])],
        body=body,
        notices=[*table.notices, said],
        **{name: getattr(table, name) for name in shared},
    )
