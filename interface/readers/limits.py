"""Sizes that no real input reaches. They bound the time and memory that a damaged or hostile file can take."""

from collections.abc import Iterator
from contextlib import contextmanager

from crossde.errors import InputError

FILE_BYTES = 8 * 10**9  # on the disk, and after decompression
IN_MEMORY_BYTES = 2 * 10**9  # for the formats that are unpacked whole: R and Excel
LINE_CHARACTERS = 64 * 10**6
COLUMNS = 10**6
ROWS = 50 * 10**6
CELLS = 500 * 10**6
STUDIES = 100
# Real tables shrink less than this, so a bomb is known long before it reaches FILE_BYTES.
EXPANSION = 300
EXPANSION_FROM_BYTES = 200 * 10**6


def require_at_most(amount: int, limit: int, unit: str, origin: object) -> None:
    if amount > limit:
        raise InputError(
            f"{origin} is past the limit of {limit:,} {unit}. Check that it is the right file, or split it."
        )


def require_shape(rows: int, columns: int, origin: object) -> None:
    require_at_most(columns, COLUMNS, "columns", origin)
    require_at_most(rows, ROWS, "rows", origin)
    require_at_most(rows * columns, CELLS, "cells", origin)


def require_unpacked_size(unpacked: int, packed: int, limit: int, origin: object) -> None:
    require_at_most(unpacked, limit, "bytes once decompressed", origin)
    if unpacked > max(EXPANSION_FROM_BYTES, EXPANSION * packed):
        raise InputError(
            f"{origin} grows more than {EXPANSION}-fold when decompressed, which is past the limit. "
            "If it is real data, decompress it first."
        )


@contextmanager
def within_memory(origin: object) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            f"There is not enough memory to read {origin}: every value takes 8 bytes, zeros too, and a few copies are "
            "needed. Use fewer genes or samples, such as sums of single cells by donor, or allow more memory."
        ) from None
