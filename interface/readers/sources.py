"""Which format a file is in, judged by its content; and which of its tables is meant."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.cells import loose
from crossde.readers.files import HDF5_START, File, Text
from crossde.readers.formats.annotated import anndata_table, is_anndata, read_h5ad
from crossde.readers.formats.arrow import FEATHER_STARTS, PARQUET_START, read_arrow
from crossde.readers.formats.delimited import read_delimited
from crossde.readers.formats.excel import read_workbook
from crossde.readers.formats.gct import GCT_START, read_gct
from crossde.readers.formats.geo import GEO_START, read_geo
from crossde.readers.formats.r_files import read_r_file
from crossde.readers.formats.r_objects import R_START
from crossde.readers.formats.unread import TEXT_STARTS, unread_format
from crossde.readers.header import HeaderTest
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.table import FrameTable, Table

PLAIN_SUFFIXES = ("csv", "tsv", "txt", "tab", "xlsx", "xlsm", "xls", "parquet", "feather", "arrow")
SUFFIXES = (*PLAIN_SUFFIXES, "gct", "soft", "rda", "rdata", "rds", "h5ad")
_SUFFIX = re.compile(
    rf"\.({'|'.join(SUFFIXES)}|cls)(\.(gz|bz2|xz|zip))?$|\.(zip|tgz|tar)(\.(gz|bz2|xz))?$", re.IGNORECASE
)

Source: TypeAlias = str | PathLike[str] | pd.DataFrame | Any  # the last is for AnnData, which need not be installed


def suffix_of(path: Path) -> str:
    """A file's suffix in lower case, whatever the compression; "" if it is none that crossde knows."""
    found = _SUFFIX.search(path.name)
    return (found[1] or found[4]).lower() if found else ""


def table_name(path: Path) -> str:
    return (_SUFFIX.sub("", path.name) if suffix_of(path) else path.stem) or path.name


def is_path(source: Source) -> bool:
    return isinstance(source, str | PathLike)


def read_tables(source: Source, options: ReadOptions, is_header: HeaderTest | None = None) -> list[Table]:
    tables = _tables(source, options, is_header)
    for table in tables:
        table.missing_words |= options.missing_words
    return tables


def _tables(source: Source, options: ReadOptions, is_header: HeaderTest | None) -> list[Table]:
    if isinstance(source, pd.DataFrame):
        return [FrameTable.of(source, origin="The table", read_as="table in memory", decimal=options.decimal)]
    if isinstance(source, Table):
        return [replace(source, notices=list(source.notices))]
    if is_anndata(source):
        return [anndata_table(source, options, "The AnnData object")]
    if not is_path(source):
        raise InputError(f"A {type(source).__name__} cannot be read. Give a path, a pandas DataFrame or an AnnData.")
    with limits.within_memory(source):
        return _tables_of_file(File.at(Path(source)), options, is_header)


def is_plain_text(file: File) -> bool:
    start = file.start()
    return not start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"PAR1", b"ARROW1", HDF5_START)) and not R_START.match(
        start
    )


def _tables_of_file(file: File, options: ReadOptions, is_header: HeaderTest | None) -> list[Table]:
    start = file.start()
    if start.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return read_workbook(file, options, is_header)
    if start.startswith((PARQUET_START, *FEATHER_STARTS)):
        return [read_arrow(file)]
    if start.startswith(HDF5_START):
        return [read_h5ad(file, options)]
    if R_START.match(start):
        return read_r_file(file, texts(options.part))
    if (what := unread_format(file.path)) and (b"\0" in start or start.startswith(TEXT_STARTS)):
        raise InputError(f"{file.path} is {what}.")
    text = Text.of(file, options.encoding)
    first_line = next(filter(str.strip, text.lines()), "")
    if GCT_START.fullmatch(first_line):
        return [read_gct(text, options)]
    if GEO_START.match(first_line):
        return [read_geo(text, options)]
    return [read_delimited(text, options, is_header)]


def named_table(tables: list[Table], part: str | Sequence[str] | None) -> list[Table]:
    """The table that ``part`` names.

    ``part`` binds only files that have parts, and each takes those it has, so one option serves mixed files.
    """
    names = {loose(name): name for name in texts(part)}
    if not names or not tables[0].part:
        return tables
    chosen = [table for table in tables if {loose(table.part), loose(table.group)} & names.keys()]
    chosen = chosen or [table for table in tables if loose(table.layer) in names]
    if not chosen:
        raise InputError(
            f"{file_of(tables)} has no table {some(names.values())}. "
            f"Name one of {some(t.part for t in tables)} with --part."
        )
    used = {loose(name) for table in chosen for name in (table.part, table.group, table.layer)}
    if absent := [name for key, name in names.items() if key not in used]:
        chosen[0].notices.append(
            f"Found no table {some(absent)} in this file, which has {some(t.part for t in tables)}."
        )
    return chosen


def one_table(tables: list[Table], suits: Callable[[Table], bool], fix: str = "Name one with --part.") -> Table:
    if len(tables) == 1:
        return tables[0]
    suitable = [table for table in tables if suits(table)]
    if len(suitable) != 1:
        raise InputError(
            f"{file_of(tables)} holds the tables {some((t.part for t in suitable or tables), 12)}, and "
            f"{'each' if suitable else 'none'} of them has the columns that are needed. {fix}"
        )
    return suitable[0]


def file_of(tables: list[Table]) -> str:
    return re.sub(r", (worksheet|object) ['\"].*", "", tables[0].origin)
