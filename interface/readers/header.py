"""Finds the table in rows of cells: its header, below any title."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.output.notices import Notice
from crossde.readers.cells import Row, is_missing, is_number, loose, trimmed
from crossde.readers.results.result_columns import heads_results, names_genes
from crossde.readers.table import PREVIEW_CELLS, PREVIEW_ROWS, RowTable, used_width

_MAGE_TAB = re.compile(r"(hybridization|scan|assay|sample|reporter|composite ?element|normalization) ?(ref|name)")
_DESEQ2 = ("gene", "baseMean", "log2FoldChange", "lfcSE", "stat", "pvalue", "padj")
_WIDEST_RESULTS = 12

HeaderTest = Callable[[Sequence[str]], bool]


def under_header(
    all_rows: Callable[[], Iterator[Row]], is_header: HeaderTest | None, *, origin: str, **details: Any
) -> RowTable:
    """Finds the header below any title, and skips empty rows and trailing empty columns."""
    first = _first_rows(row for row in all_rows() if used_width(row[1]))
    if not first:
        raise InputError(f"{origin} is empty. It needs a header row and rows of data.")
    at = _header_index(first, is_header)
    for upper in (at - 1, at):
        if 0 <= upper < len(first) - 1 and (joined := _under_headings(first[upper][1], first[upper + 1][1])):
            first[upper : upper + 2], at = [(first[upper + 1][0], joined)], upper
            break
    header_line, header = first[at]
    names = [trimmed(cell) for cell in header[: used_width(header)]]
    below = [cells for _, cells in first[at + 1 :]]
    if supplied := _names_for_bare_results([header, *below], origin):
        names, header_line = supplied, header_line - 1
    overhang = sum(used_width(cells) == len(names) + 1 for cells in below)
    if 2 * overhang > len(below) and all(len(cells) > len(names) for cells in below):
        # R writes no cell above its row names. If the ids have a name, it is the last column that lacks one.
        is_last_nameless = len(header) == len(below[0]) and not is_number(below[0][len(names)])
        names = [*names, ""] if is_last_nameless else ["", *names]

    quantities = _quantities(names, below)
    if quantities:
        header_line = first[at + 1][0]
        if len(set(quantities[1:])) > 1:
            names = [names[0], *(f"{name} {kind}" for name, kind in zip(names[1:], quantities[1:], strict=True))]

    def body() -> Iterator[Row]:
        empty: list[int] = []
        for line, cells in itertools.dropwhile(lambda row: row[0] <= header_line, all_rows()):
            if not _is_blank(cells):
                yield from ((number, [""]) for number in empty)
                empty.clear()
                yield line, cells
            elif len(names) == 1:  # there an empty line is the only way to leave a value out
                empty.append(line)

    table = RowTable(origin=origin, names=names, body=body, **details)
    if at:
        title = " ".join(filter(None, map(trimmed, first[0][1])))[:60]
        table.title = " ".join(trimmed(cell) for _, cells in first[:at] for cell in cells if cell.strip())[:300]
        said = f"Skipped {counted(at, 'line')} above the header, starting with {title!r}."
        table.notices.append(Notice(said, "title"))
    if supplied:
        table.notices.append("It has no header. Its numbers fit DESeq2's seven columns, as Galaxy writes them.")
    if quantities:
        table.notices.append(f"Took the second row for a header, which names the quantity: {quantities[1]!r}.")
    return table


def _under_headings(upper: Sequence[str], lower: Sequence[str]) -> list[str] | None:
    """One header for results whose names repeat under headings, such as the merged cells that name their contrasts."""
    names = list(map(trimmed, lower))
    counts = Counter(filter(None, names))
    repeated = next((name for name, count in counts.items() if count > 1), None)
    if repeated is None or len(upper) > len(names) + 1 or any(map(is_number, counts)):
        return None
    above = [*map(trimmed, upper), *[""] * len(names)][: len(names)]
    joined = [name or heading for name, heading in zip(names, above, strict=True)]
    starts = [at for at, name in enumerate(names) if name == repeated]
    for before, start, end in zip([-1, *starts], starts, [*starts[1:], len(names)], strict=False):
        # A heading stands over its first column, or over any other if it was centred by hand.
        places = (*range(start, end), *range(start - 1, before, -1))
        if not (heading := next((above[at] for at in places if above[at] and names[at]), "")):
            return None
        for at in range(start, end):
            heading = above[at] or heading
            if names[at] and (counts[names[at]] > 1 or not names_genes(names[at])):
                joined[at] = f"{heading} {names[at]}"
    is_distinct = len({joined[at] for at in starts}) == len(starts)
    return joined if is_distinct and heads_results(joined) else None


def _names_for_bare_results(rows: list[Sequence[str]], origin: str) -> list[str] | None:
    """Column names for a table of results whose first row is a gene already.

    Only DESeq2's can be told by its numbers.
    """
    width = used_width(rows[0])
    if not 3 <= width <= _WIDEST_RESULTS or sum(map(_is_word, rows[0][1:width])) > 1:
        return None
    cells = pd.DataFrame([row[1:width] for row in rows], dtype=object)
    x = cells.apply(lambda column: pd.to_numeric(column.str.replace(",", "."), errors="coerce")).to_numpy(float)
    with np.errstate(all="ignore"):
        if width == len(_DESEQ2) and np.isfinite(x[:, 3]).sum() >= 3:
            is_wald = np.isclose(x[:, 1] / x[:, 2], x[:, 3], rtol=0.02)[np.isfinite(x[:, 3])]
            if is_wald.mean() > 0.9 and not ((x[:, 4:] < 0) | (x[:, 4:] > 1)).any():
                return list(_DESEQ2)
        is_p = ~((x < 0) | (x > 1)).any(axis=0) & ((x > 0) & (x < 0.01)).any(axis=0)
        # Doses, times and wavelengths can head columns too, but those are short or in order.
        is_data = (x[0] != x[0].round(2)).sum() >= 2 and not (np.diff(x[0], prepend=0) > 0).all()
    if is_data and is_p.any() and (x < 0).any():
        raise InputError(
            f"{origin} has no header: its first row, {trimmed(rows[0][0])!r}, holds numbers like the others. Add a row "
            "that names the columns, such as gene, logFC and pvalue."
        )
    return None


def _is_word(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell))


def _quantities(names: list[str], below: list[Sequence[str]]) -> list[str] | None:
    """MAGE-TAB's second header row."""
    if len(below) < 2 or len(names) < 3 or len(below[0]) < len(names):
        return None
    cells = list(map(trimmed, below[0][: len(names)]))
    is_marked = any(_MAGE_TAB.fullmatch(loose(cell)) for cell in (names[0], cells[0]))
    is_text = all(map(_is_word, cells[1:]))
    return cells if is_marked and is_text and any(map(is_number, below[1][1:])) else None


def _first_rows(rows: Iterable[Row]) -> list[Row]:
    found, cells = [], 0
    for row in itertools.islice(rows, PREVIEW_ROWS):
        found.append(row)
        cells += len(row[1])
        if cells > PREVIEW_CELLS and len(found) >= 3:
            break
    return found


def _is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def _header_index(rows: list[Row], is_header: HeaderTest | None) -> int:
    """The first row that is about as wide as the table. Among those, one that passes ``is_header`` goes first."""
    widths = [used_width(cells) for _, cells in rows]
    # The later half, since a preamble can be longer than a small table.
    usual = max(Counter(widths[len(widths) // 2 :]).items(), key=lambda item: (item[1], item[0]))[0]
    if is_header is not None:
        wide_first = sorted(range(len(rows)), key=lambda index: widths[index] < min(usual, 2))
        if (found := next((index for index in wide_first if is_header(rows[index][1])), None)) is not None:
            return found
    return next((index for index, width in enumerate(widths) if width >= max(usual - 1, min(usual, 2))), 0)


def has_column(*names: str) -> HeaderTest:
    keys = set(map(loose, names))
    words = [key.partition(" ")[0] for key in keys]

    def has_one(cells: Sequence[str]) -> bool:
        joined = "".join(cells).lower()
        is_possible = not joined.isascii() or any(word in joined for word in words)
        return is_possible and not keys.isdisjoint(map(loose, cells))

    return has_one
