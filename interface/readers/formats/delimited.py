"""Delimited text, in whichever dialect it comes."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial

from crossde.errors import InputError
from crossde.readers import limits
from crossde.readers.cells import Row, is_missing, is_number
from crossde.readers.files import Text
from crossde.readers.formats.plain_numbers import read_plain
from crossde.readers.header import HeaderTest, under_header
from crossde.readers.options import DELIMITERS, ReadOptions
from crossde.readers.table import PREVIEW_ROWS, RowTable

_SNIFFED_CHARACTERS = 2 * 10**6
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)


def read_delimited(text: Text, options: ReadOptions, is_header: HeaderTest | None) -> RowTable:
    first = _first_lines(text)
    hint = _EXCEL_HINT.fullmatch(first[0]) if first else None
    hinted = hint[1] if hint and hint[1] in DELIMITERS.values() else None
    delimiter = options.delimiter or hinted or _likeliest_delimiter(first)

    def rows() -> Iterator[Row]:
        lines = text.lines()
        if hinted:
            lines = ("" if _EXCEL_HINT.fullmatch(line) else line for line in lines)
        return split(lines, delimiter, str(text.path))

    name = next(name for name, character in DELIMITERS.items() if character == delimiter)
    table = under_header(
        rows, is_header, origin=str(text.path), read_as="", delimiter=delimiter, decimal=options.decimal
    )
    table.read_as = f"{f'{name}-separated' if len(table.names) > 1 else 'one column of'} text, {text.description}"
    table.notices += text.notices
    table.in_bulk = None if hinted else partial(read_plain, text, delimiter)
    limits.require_shape(text.line_count - PREVIEW_ROWS, len(table.names), text.path)  # before any value is parsed
    return table


def split(lines: Iterable[str], delimiter: str, origin: str, first_line: int = 1) -> Iterator[Row]:
    """Each row, with the number of the line that it starts on."""
    padded_quote = re.compile(rf'(?<!")" +(?=[{re.escape(delimiter)}\r\n]|$)')

    def tidied(line: str) -> str:
        if delimiter == " ":
            return line.replace("\t", " ").strip(" \r\n") + "\n"
        return padded_quote.sub('"', line) if '" ' in line else line

    reader = csv.reader(map(tidied, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"{origin}, line {line}: {error}. Check its quotation marks.") from None


def unquoted_cells(line: str) -> list[str]:
    """A line's cells, for tab-separated formats that may put text in quotes but never escape the quotes inside it."""
    cells = line.rstrip("\r\n").split("\t")
    return [cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] == '"' else cell for cell in cells]


def _first_lines(text: Text) -> list[str]:
    found, size = [], 0
    for line in itertools.islice(filter(str.strip, text.lines()), PREVIEW_ROWS):
        found.append(line)
        size += len(line)
        if size > _SNIFFED_CHARACTERS and len(found) >= 5:
            break
    return found


def _likeliest_delimiter(lines: list[str]) -> str:
    """The delimiter that gives most rows one width. A tie goes to the one that is rarest inside cells."""
    if _is_one_column(lines):
        return "\t"
    scores = {delimiter: _rows_of_one_width(lines, delimiter) for delimiter in DELIMITERS.values()}
    # Titles and descriptions are full of spaces, so those must win by more than a line or two.
    others = max(score for delimiter, score in scores.items() if delimiter != " ")
    if others >= 2 and scores[" "] <= 1.5 * others and not _has_decimal_commas(lines[-1].split()):
        del scores[" "]
    return max(scores, key=scores.__getitem__)


def _rows_of_one_width(lines: list[str], delimiter: str) -> float:
    if delimiter != " " and not any(delimiter in line for line in lines):
        return 0
    widths = []
    with suppress(InputError):  # the sample may end inside quotes, and a real fault is reported on reading
        for _, cells in split(lines, delimiter, ""):
            widths.append(len(cells))
    several = Counter(width for width in widths[len(widths) // 2 :] if width > 1)
    if not several:
        return 0
    usual = max(several, key=lambda width: (several[width], width))
    start = widths.index(usual)
    has_short_header = start > 0 and widths[start - 1] == usual - 1
    return widths.count(usual) + has_short_header * (1 if usual > 2 else 0.5)


def _has_decimal_commas(cells: list[str]) -> bool:
    return sum("," in cell and is_number(cell) for cell in cells) > len(cells) / 2


def _is_one_column(lines: list[str]) -> bool:
    """Whether this is a name above numbers such as 1,25, which a comma would split in two."""
    cells = [line.strip().strip('"') for line in lines]
    body = list(itertools.takewhile(lambda cell: is_number(cell) or is_missing(cell), reversed(cells)))[::-1]
    if not body or len(body) == len(cells) or any(len(cell.split()) > 1 for cell in body):
        return False
    is_numbered = len(body) > 2 and all(cell.startswith(f"{number},") for number, cell in enumerate(body, start=1))
    return "," not in cells[-len(body) - 1] and not is_numbered and 2 * len(body) >= len(cells) - 4
