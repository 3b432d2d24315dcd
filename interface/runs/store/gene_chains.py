"""Gene-level chains, streamed to one growing .npy file each, of shape (draw, chain, gene[, study])."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from crossde.errors import InputError
from crossde.models.statistics import Statistics
from crossde.output.storage import damage_explained

_HEADER_BYTES = 128  # NumPy pads its header so that the first axis can grow in place


@dataclass(frozen=True)
class GeneChainWriter:
    folder: Path
    names: tuple[str, ...]
    chains: int
    shared: bool
    data: Statistics

    @property
    def bytes_per_draw(self) -> int:
        return sum(map(self._row_bytes, self.names))

    def rewind(self, draws: int) -> None:
        """Drop whatever was written after the checkpoint that holds ``draws`` draws."""
        for name in self.names:
            path, size = chain_path(self.folder, name), _HEADER_BYTES + draws * self._row_bytes(name)
            if draws and (not path.exists() or path.stat().st_size < size):
                raise InputError(f"{path} holds fewer than the checkpoint's {draws:,} draws. Restore it, or fit again.")
            self.folder.mkdir(exist_ok=True)
            path.touch()
            self._set_length(name, draws)
            os.truncate(path, size)

    def append(self, block: dict[str, np.ndarray]) -> None:
        for name in self.names:
            values = block[name]
            if values.ndim == 4 and name not in ("delta", "probDelta"):
                values = np.where(self.data.present.T, values, np.nan)
            with chain_path(self.folder, name).open("ab") as file:
                file.write(np.ascontiguousarray(values.swapaxes(0, 1), _dtype(name)).data)

    def commit(self, draws: int) -> None:
        """Make the first ``draws`` draws safe on the disk, before a checkpoint counts on them."""
        for name in self.names:
            self._set_length(name, draws)

    def _set_length(self, name: str, draws: int) -> None:
        header = {"descr": _dtype(name).str, "fortran_order": False, "shape": (draws, *self._row_shape(name))}
        with chain_path(self.folder, name).open("rb+") as file:
            np.lib.format.write_array_header_1_0(file, header)
            assert file.tell() == _HEADER_BYTES
            file.flush()
            os.fsync(file.fileno())

    def _row_shape(self, name: str) -> tuple[int, ...]:
        per_gene = self.shared and name in ("delta", "probDelta")
        return (self.chains, self.data.n_genes, *(() if per_gene else (self.data.n_studies,)))

    def _row_bytes(self, name: str) -> int:
        return math.prod(self._row_shape(name)) * _dtype(name).itemsize


def _dtype(name: str) -> np.dtype:
    return np.dtype(np.int8 if name == "delta" else np.float64)


def chain_path(folder: Path, name: str) -> Path:
    # R's name for Δ, since Delta and delta would be one file on Windows and macOS.
    return folder / f"{'DDelta' if name == 'Delta' else name}.npy"


def open_chain(folder: Path, name: str, draws: int) -> np.ndarray:
    """A kept gene-level chain, as (chain, draw, ...), mapped from the disk rather than read."""
    path = chain_path(folder, name)
    with damage_explained(path):
        stored = np.load(path, mmap_mode="r")
        if len(stored) < draws:
            raise ValueError(f"{len(stored)} of {draws} draws")
    return stored[:draws].swapaxes(0, 1)
