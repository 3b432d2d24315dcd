"""Excel workbooks: a table per worksheet."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from crossde.errors import InputError
from crossde.readers import limits
from crossde.readers.cells import Row
from crossde.readers.files import File
from crossde.readers.header import HeaderTest, under_header
from crossde.readers.options import ReadOptions
from crossde.readers.table import Table, as_text, used_width

_FORMULA = re.compile(rb"<(\w+:)?f[ >]")


def read_workbook(file: File, options: ReadOptions, is_header: HeaderTest | None) -> list[Table]:
    content = file.whole(limits.IN_MEMORY_BYTES)
    tables: list[Table] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            worksheets = _xlsx(content, file) if content.startswith(b"PK") else _xls(content)
            for name, cells in worksheets:
                origin = f"{file.path}, worksheet {name!r}"
                if rows := _filled_rows(cells, origin):
                    details = {"read_as": f"Excel worksheet {name!r}", "part": name, "decimal": options.decimal}
                    tables.append(under_header(rows.__iter__, is_header, origin=origin, may_be_ragged=True, **details))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the libraries raise whatever a damaged file leads them to
        raise InputError(
            f"{file.path} is no Excel workbook, or is damaged or protected by a password ({error}). "
            "Save it again as .xlsx or CSV."
        ) from None
    if not tables:
        raise InputError(f"{file.path} is empty. It needs a header row and rows of data.")
    return tables


def _filled_rows(rows: Iterable[list[str]], origin: str) -> list[Row]:
    found: list[Row] = []
    width = 0
    for number, cells in enumerate(rows, start=1):
        limits.require_at_most(number, limits.ROWS, "rows", origin)
        # Cells that are only formatted, as whole rows and columns often are, count for nothing.
        if used := used_width(cells):
            width = max(width, used)
            found.append((number, cells[:used]))
            limits.require_shape(len(found), width, origin)
    # A table need not start in column A.
    margin = min((next(index for index, cell in enumerate(cells) if cell.strip()) for _, cells in found), default=0)
    return [(number, [*cells[margin:], *[""] * (width - len(cells))]) for number, cells in found]


def _xlsx(content: bytes, file: File) -> Iterator[tuple[str, Iterable[list[str]]]]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.require_unpacked_size(unpacked, file.size, limits.IN_MEMORY_BYTES, file.path)
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name)

    def worksheets(stored_results: bool) -> list[Any]:
        sheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=stored_results).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs write wrong ones, which would cut the table short
        return sheets

    formulas = worksheets(stored_results=False) if has_formulas else None
    for index, sheet in enumerate(worksheets(stored_results=True)):
        if formulas is None:
            yield sheet.title, (list(map(as_text, _to_last_value(row))) for row in sheet.iter_rows(values_only=True))
        else:
            rows = zip(sheet.iter_rows(), formulas[index].iter_rows(values_only=True), strict=True)
            yield sheet.title, (list(map(_result_or_formula, cells, _to_last_value(row))) for cells, row in rows)


def _to_last_value(row: Sequence[object]) -> Sequence[object]:
    """The row up to its last value, found without a step for each of the 16,000 empty cells that it can end in."""
    filled = len(row) - row.count(None)
    end = filled
    while missing := filled - (end - row[:end].count(None)):
        end = min(len(row), 2 * end + missing)
    return row[:end]


def _result_or_formula(cell: Any, formula: object) -> str:
    """A cell's result, or else its formula: one that was never calculated must not pass as an empty cell."""
    return as_text(formula if cell.value is None and cell.data_type == "n" else cell.value)


def _xls(content: bytes) -> Iterator[tuple[str, Iterable[list[str]]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def text(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_text(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return as_text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    for sheet in book.sheets():
        yield sheet.name, (list(map(text, row)) for row in sheet.get_rows())
