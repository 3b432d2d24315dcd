"""A matrix of cells × genes, in memory or in HDF5, read in pieces so that it is never whole or dense."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

PIECE_VALUES = 10**7
_ALL = slice(None)


class Piece(NamedTuple):
    cells: slice
    genes: slice
    values: Any  # dense or sparse

    @property
    def stored(self) -> np.ndarray:
        return self.values.data if sparse.issparse(self.values) else self.values


def pieces(matrix: Any) -> Iterator[Piece]:
    matrix = getattr(matrix, "group", matrix)  # a backed AnnData wraps its sparse matrices
    if sparse.issparse(matrix):
        matrix = matrix if matrix.format in ("csr", "csc") else matrix.tocsr()
        yield from _compressed(matrix.data, matrix.indices, matrix.indptr, matrix.shape, matrix.format == "csr")
    elif hasattr(matrix, "keys"):
        by_cell = {"csr_matrix": True, "csc_matrix": False}[matrix.attrs["encoding-type"]]
        yield from _compressed(matrix["data"], matrix["indices"], matrix["indptr"][:], matrix.attrs["shape"], by_cell)
    else:
        step = max(1, PIECE_VALUES // max(matrix.shape[1], 1))
        chunk = (getattr(matrix, "chunks", None) or [1])[0]
        if isinstance(chunk, int) and chunk <= 8 * step:  # whole chunks, so that none is decompressed twice
            step = max(chunk, step - step % chunk)
        for start in range(0, matrix.shape[0], step):
            yield Piece(slice(start, start + step), _ALL, np.asarray(matrix[start : start + step]))


def _compressed(data: Any, indices: Any, starts: np.ndarray, shape: Any, by_cell: bool) -> Iterator[Piece]:
    lines, width = shape if by_cell else shape[::-1]
    starts, first = starts.astype(np.int64), 0
    if len(starts) != lines + 1 or (np.diff(starts) < 0).any():
        raise ValueError("the index of a sparse matrix is out of order")
    while first < lines:
        last = max(first + 1, int(np.searchsorted(starts, starts[first] + PIECE_VALUES, "right")) - 1)
        stored, span = slice(starts[first], starts[last]), slice(first, last)
        values = sparse.csr_array(
            (data[stored].astype(float), indices[stored], starts[first : last + 1] - starts[first]),
            shape=(last - first, width),
        )
        values.check_format()  # SciPy trusts the indices, and a damaged one would crash it
        yield Piece(span, _ALL, values) if by_cell else Piece(_ALL, span, values.T)
        first = last


def sums(matrix: Any, group: np.ndarray, genes: int) -> np.ndarray:
    """The (group, gene) sums over cells, in double precision. Cells of the group -1 are left out."""
    cells = np.flatnonzero(group >= 0)
    members = sparse.csc_array((np.ones(len(cells)), (group[cells], cells)), shape=(group.max() + 1, len(group)))
    total = np.zeros((members.shape[0], genes))
    for piece in pieces(matrix):
        part = members[:, piece.cells].tocsr() @ piece.values
        total[:, piece.genes] += part.toarray() if sparse.issparse(part) else part
    return total
