"""Gene sets as lists: a line for each (GMT), a column for each (GMX), or a file for one (GRP)."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import MISSING_NUMBERS, is_number, trimmed
from crossde.readers.files import File, Text
from crossde.readers.gene_sets.members import Known, OneSet, are_accessions, is_gene_name, most
from crossde.readers.header import HeaderTest
from crossde.readers.sources import is_plain_text, table_name
from crossde.readers.table import Table, used_width

_SUFFIX = re.compile(r"\.(gmt|gmx|grp)(\.|$)", re.IGNORECASE)
# As Enrichr has it, TP53,1.0; or as UCell has it, TP53+ and TP53-.
_WEIGHTED = re.compile(r"([^,]+)(?:, ?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?<=\w)([-+]))")
_JUDGED_ROWS = 5000

Grid = list[list[str]]  # each line's cells, up to the last that is filled


def sets_of_lists(
    file: File | None, table: Callable[[], Table], known: Known, is_header: HeaderTest, notices: list[str]
) -> list[OneSet] | None:
    """The sets of a file, or else of the table. None if it has a row for each gene of each set."""
    suffix = found[1].lower() if file and (found := _SUFFIX.search(file.path.name)) else ""
    text = Text.of(file) if file and is_plain_text(file) else None
    rows = _rows_of_text(text, suffix) if text else _rows_of_table(table())
    grid = list(itertools.islice(rows, _JUDGED_ROWS))
    if not grid:
        return []
    name = _SUFFIX.split(table_name(file.path))[0] if file else "gene set"
    if max((len(row) for row in grid if not _is_comment(row)), default=0) <= 1 and suffix != "gmx":
        if any(re.search(r"\S +\S+ +\S", row[0]) for row in grid[2:] if not _is_comment(row)) or suffix == "gmt":
            return None if suffix != "gmt" else []
        notices += text.notices if text else ()
        lines = [row[0] for row in (*grid, *rows)]
        runs = [
            list(run) for is_comment, run in itertools.groupby(lines, lambda one: _is_comment([one])) if not is_comment
        ]
        if sum(len(run) > 1 for run in runs) > 1:
            raise InputError(
                f"{file.path if file else name} has a gene on each line, with headings between them, as if it held "
                "several sets. Give a file for each set, or a GMT file; or remove the headings if it is one set."
            )
        return [_one_set(lines, name, known, notices)]
    titles = len(list(itertools.takewhile(_is_title, grid[:-1]))) if any(len(row) > 1 for row in grid) else 0
    if not suffix and _is_matrix(grid[titles:]):
        notices += [*(text.notices if text else ()), "It is a matrix of genes and sets, with 0 for no member."]
        return _of_matrix([*grid[titles:], *rows], known)
    if not suffix and (any(map(is_header, grid[: titles + 1])) or not _are_lists(grid[titles:], known)):
        return None
    notices += text.notices if text else ()
    if titles:
        notices.append(f"Skipped {counted(titles, 'line')} above the sets, starting with {grid[0][0][:60]!r}.")
    grid = [*grid[titles:], *rows]
    if suffix != "gmt" or _has_gaps(grid):
        grid = _without_row_numbers(grid)
    if _is_by_columns(grid, known, suffix):
        limits.require_shape(len(grid), max(map(len, grid)), name)
        notices.append("It has a column for each set, as a GMX file does.")
        columns = itertools.zip_longest(*grid, fillvalue="")
        grid = [[head, *("" if _is_padding(cell) else cell for cell in cells)] for head, *cells in columns]
    return list(_of_lines([row for row in grid if any(row)], known, notices))


def _rows_of_text(text: Text, suffix: str) -> Iterator[list[str]]:
    start = "".join(line for line in itertools.islice(filter(str.strip, text.lines()), 50) if line[0] not in "#>")
    first = start.partition("\n")[0]  # a cell may list its genes with bars, but a header does not
    delimiter = "\t" if "\t" in start or suffix == "grp" else max("\t;," + "|" * ("|" in first), key=start.count)
    if suffix == "gmt" and "\t" not in start and start:
        raise InputError(f"{text.path} has no tabs. Save the GMT file with tabs between its cells.")
    # A GMT has no quoting, so a quotation mark in a description need not be closed.
    by_tabs = (line.replace('"', "").split("\t") for line in text.lines())
    try:
        yield from _filled(by_tabs if delimiter == "\t" else csv.reader(text.lines(), delimiter=delimiter))
    except csv.Error as error:
        raise InputError(f"{text.path}: {error}. Check its quotation marks.") from None


def _rows_of_table(table: Table) -> Iterator[list[str]]:
    return _filled(itertools.chain([table.names], (cells for _, cells in table.rows(range(len(table.names))))))


def _filled(rows: Iterable[Sequence[str]]) -> Iterator[list[str]]:
    return (list(map(trimmed, cells[:width])) for cells in rows if (width := used_width(cells)))


def _is_comment(row: Sequence[str]) -> bool:
    return row[0].startswith(("#", ">"))


def _is_title(row: Sequence[str]) -> bool:
    return len(row) == 1 or (_is_comment(row) and len(row) < 4)


def _is_padding(cell: str) -> bool:
    return cell in ("NA", "na", "NaN") or cell in MISSING_NUMBERS - {"nan"}


def _without_row_numbers(grid: Grid) -> Grid:
    is_numbered = not grid[0][0] and all(row[0].isdecimal() for row in grid[1:])
    return [row[1:] for row in grid if row[1:]] if is_numbered and len(grid[0]) > 1 else grid


def _are_lists(grid: Grid, known: Known) -> bool:
    """Whether most columns hold genes; or else none holds a few values that repeat, or whole lists in its cells."""
    columns = itertools.islice(itertools.zip_longest(*grid, fillvalue=""), 50)
    filled = [[cell for cell in cells if not _is_padding(cell)] for cells in columns]
    if len(filled) > 4 and len(set(filled[0])) > 0.5 * len(filled[0]):
        is_ragged = len({len(row) for row in grid[:50]}) > 2 or len(grid) == 1
        if is_ragged or most(_share(known, cells[:200]) for cells in filled[2:12]):
            return True
    if len(filled) > 5:
        del filled[1]  # the descriptions of a GMT can all be alike
    if len(filled) > 1 and all(cells[1:] == filled[0][1:] for cells in filled):
        return False
    has_lists = any(most(len(re.split("[,;/]+", cell)) > 3 for cell in cells) for cells in filled[1:3])
    return (len(filled) > 5 or not has_lists) and all(len(set(cells)) >= 0.8 * len(cells) for cells in filled)


def _weight(cell: str) -> float:
    """In a matrix of genes and sets. NaN for a word."""
    if is_number(cell):
        return float(np.nan_to_num(pd.to_numeric(cell.replace(",", "."), errors="coerce"), nan=1))
    return 0 if _is_padding(cell) else {"true": 1, "false": 0}.get(cell.lower(), np.nan)


def _is_matrix(grid: Grid) -> bool:
    cells = [cell for row in grid[1:200] for cell in row[1:200]]
    weights = {cell: _weight(cell) for cell in set(cells)}
    has_zeros = most((cell and weights[cell] == 0 and not _is_padding(cell) for cell in cells), 0.5)
    return has_zeros and len(grid[1]) > 3 and not np.isnan(list(weights.values())).any()


def _of_matrix(grid: Grid, known: Known) -> list[OneSet]:
    width = max(map(len, grid))
    limits.require_shape(len(grid), width, "The matrix of gene sets")
    across, down = grid[0][-(width - 1) :], [row[0] for row in grid[1:]]  # R leaves out the corner
    cells = pd.DataFrame([row[1:] for row in grid[1:]], down, dtype=object).fillna("").iloc[:, : len(across)]
    codes, distinct = pd.factorize(cells.to_numpy().ravel())
    if words := [cell for cell in distinct if np.isnan(_weight(cell))]:
        raise InputError(f"The matrix of gene sets holds {some(words)} among its numbers. Write 0 for no member.")
    weights = np.array(list(map(_weight, distinct)))[codes].reshape(cells.shape)
    sets, genes = (down, across) if _share(known, across) > _share(known, down) else (across, down)
    return [
        OneSet(name, list(itertools.compress(genes, own)), own[own != 0].tolist())
        for name, own in zip(sets, weights if sets is down else weights.T, strict=True)
    ]


def _has_gaps(grid: Grid) -> bool:
    return any("" in row[2:] for row in grid)


def _is_by_columns(grid: Grid, known: Known, suffix: str) -> bool:
    """Lists end in blanks, but have none inside. If that holds both ways, the edge without genes has the names."""
    is_filled = [[not _is_padding(cell) for cell in row] for row in grid[2:_JUDGED_ROWS]]
    fits_columns = len(grid[0]) == max(map(len, grid)) and all(
        above >= below
        for upper, lower in itertools.pairwise(is_filled)
        for above, below in itertools.zip_longest(upper, lower, fillvalue=False)
    )
    if fits_columns == _has_gaps(grid):
        return fits_columns
    across, down = (_share(known, cells) for cells in (grid[0], [row[0] for row in grid]))
    if min(across, down) < max(across, down) / 4:
        return down > across
    return suffix == "gmx" or (not suffix and len(grid) > len(grid[0]))


def _share(known: Known, cells: Sequence[str]) -> float:
    """The share of the cells that are fitted genes."""
    ids = [found[1] if (found := _WEIGHTED.fullmatch(cell)) else cell for cell in cells if not _is_padding(cell)]
    return float(known(pd.Index(ids, dtype=str)).mean()) if ids else 0.0


def _of_lines(grid: Grid, known: Known, notices: list[str]) -> Iterator[OneSet]:
    firsts = [row[0].rpartition(": ") for row in grid]
    if all(name for name, _, _ in firsts) and _share(known, [gene for _, _, gene in firsts]) > 0.5:  # "name: A, B, C"
        grid = [[name, "", gene, *row[1:]] for (name, _, gene), row in zip(firsts, grid, strict=True)]
    names, seconds = [row[0] for row in grid], ["".join(row[1:2]) for row in grid]
    repeats_set = most(
        row[1] in (str(len(row) - 2), *re.split(r"[\W_]", row[0]), row[0]) for row in grid if len(row) > 1
    )
    usual = _share(known, [cell for row in grid[:500] for cell in row[2:22]])
    has_descriptions = repeats_set or _share(known, seconds) <= usual / 2 or not most(seconds, 0.5)
    if not has_descriptions:
        notices.append(f"It has no descriptions: each set's name is followed by a gene, such as {some(seconds[:3])}.")
    elif are_accessions(names) and _are_titles(seconds):
        names = [f"{title} ({name})" if title else name for name, title in zip(names, seconds, strict=True)]
    for number, (name, row) in enumerate(zip(names, grid, strict=True), 1):
        yield _weighted(name or f"set {number}", list(filter(None, row[1 + has_descriptions :])))


def _are_titles(cells: list[str]) -> bool:
    words = {cell for cell in cells if re.search("[A-Za-z]{3}", cell) and "://" not in cell and not _is_padding(cell)}
    return len(words) > 0.8 * len(cells) and not are_accessions(words)


def _weighted(name: str, cells: list[str]) -> OneSet:
    if not any("," in cell or cell.endswith(("+", "-")) for cell in cells):
        return OneSet(name, cells)
    genes, weights = zip(*map(_gene_and_weight, cells), strict=True)
    return OneSet(name, list(genes), weights)


def _gene_and_weight(cell: str) -> tuple[str, float]:
    found = _WEIGHTED.fullmatch(cell)
    return (found[1], float(found[2] or f"{found[3]}1")) if found else (cell, 1)


def _one_set(lines: list[str], name: str, known: Known, notices: list[str]) -> OneSet:
    """A gene on each line. MSigDB puts the set's name and a comment first, and GSEA itself neither."""
    genes = [line for line in lines if not _is_comment([line])]
    if genes and is_gene_name(genes[0]):
        genes = genes[1:]
    elif genes and not _share(known, genes[:1]):
        has_comment = len(lines) > 1 and lines[0] == genes[0] and _is_comment(lines[1:])
        if has_comment or genes[0] == name or re.search(r"[A-Za-z][ _][A-Za-z]", genes[0]):
            name, *genes = genes
    notices.append(f"It has a gene on each line, so it is one set, {name!r}.")
    return _weighted(name, genes)
