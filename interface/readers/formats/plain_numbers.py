"""The body of a plain delimited file, parsed in bulk by Arrow.

This is only a short cut. On anything irregular it gives up, and the file is read row by row, which explains faults.
"""

import codecs
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from crossde.readers.files import Text

_BLOCK_BYTES = 2**23


class _Irregular(Exception):
    pass


def read_plain(
    text: Text, delimiter: str, first_line: int, width: int, numbers: Sequence[int], texts: Sequence[int]
) -> tuple[np.ndarray, list[list[str]]] | None:
    """From ``first_line`` on: the (row, column) values of ``numbers``, and the cells of each of ``texts``."""
    if text.encoding != "utf-8-sig" or delimiter not in ",\t|" or width < 2 or set(numbers) & set(texts):
        return None
    types = {str(index): pa.float64() for index in numbers} | {str(index): pa.string() for index in texts}
    options = (
        csv.ReadOptions(use_threads=False, column_names=list(map(str, range(width)))),
        csv.ParseOptions(delimiter=delimiter),
        csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=["", "NA"]),
    )
    values, cells = [], [list[str]() for _ in texts]
    try:
        for block in _blocks(text, first_line):
            _require_simple(block, delimiter)
            table = csv.read_csv(pa.BufferReader(block), *options)
            values.append(np.column_stack([table[str(index)].to_numpy() for index in numbers]))
            for own, index in zip(cells, texts, strict=True):
                own += table[str(index)].to_pylist()
    except (_Irregular, pa.ArrowInvalid):
        return None
    found = np.concatenate(values or [np.empty((0, len(numbers)))])
    may_be_blank = (not any(own[row].strip() for own in cells) for row in np.flatnonzero(np.isnan(found).all(axis=1)))
    return None if any(may_be_blank) else (found, cells)


def _blocks(text: Text, first_line: int) -> Iterator[bytes]:
    """Whole lines, without those before ``first_line``."""
    with text.file.opened() as stream:
        skipped = b"".join(stream.readline(_BLOCK_BYTES) for _ in range(first_line - 1))
        if len(skipped.splitlines()) != first_line - 1 or skipped.count(b"\n") != first_line - 1:
            raise _Irregular
        while block := stream.read(_BLOCK_BYTES):
            rest = stream.readline(_BLOCK_BYTES)
            if len(rest) == _BLOCK_BYTES:
                raise _Irregular
            yield block + rest


def _require_simple(block: bytes, delimiter: str) -> None:
    """Quotes may only enclose whole cells of one line, since the two readers differ on all else."""
    edge = re.escape(delimiter).encode()
    quoted = re.findall(rb'"(?<![^%b\r\n]")[^"\r\n]*"(?![^%b\r\n])' % (edge, edge), block)
    if block.count(b'"') != 2 * len(quoted) or b"\0" in block or codecs.BOM_UTF8 in block:
        raise _Irregular
