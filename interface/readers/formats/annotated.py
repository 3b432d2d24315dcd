"""AnnData, from a file or in memory."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, notify, some
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.formats.pseudobulk import RAW, AnnLayer, Observations
from crossde.readers.options import CellOptions, ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.table import FrameTable, as_text


def is_anndata(source: object) -> bool:
    """Whether this is an AnnData, judged without importing anndata."""
    return all(hasattr(source, name) for name in ("obs", "var", "layers", "X"))


def read_h5ad(file: File, options: ReadOptions) -> FrameTable:
    try:
        import anndata
    except ImportError:
        raise InputError(
            f'{file.path} is HDF5, which is read as AnnData. That needs an extra: pip install "crossde[anndata]"'
        ) from None
    import h5py

    if file.packing:
        raise InputError(f"{file.path} is an HDF5 file inside {file.packing}. Decompress it first.")
    try:
        with warnings.catch_warnings(), h5py.File(file.path) as content:
            warnings.simplefilter("ignore")  # about repeated names, which are dealt with later
            sizes: dict[str, int] = {}
            content.visititems(lambda name, item: sizes.update({name: getattr(item, "nbytes", 0)}))
            unpacked = sum(sizes.values())
            limits.require_unpacked_size(unpacked, file.size, unpacked, file.path)
            if options.cells is not None and isinstance(content.get("obs"), h5py.Group):
                described = sum(size for name, size in sizes.items() if name.startswith(("obs/", "var", "raw/var")))
                limits.require_at_most(described, limits.IN_MEMORY_BYTES, "bytes of annotation", file.path)
                if (rows := _on_disk(content, str(file.path))).are_cells:
                    return _summed(rows, _layer(rows, options), options.cells)
            limits.require_unpacked_size(unpacked, file.size, limits.FILE_BYTES, file.path)
            data = anndata.read_h5ad(file.path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the library raises whatever a damaged file leads it to
        raise InputError(f"{file.path} is no AnnData file, or is damaged ({error}). Write it again.") from None
    rows = _in_memory(data, str(file.path))
    return _samples(rows, _layer(rows, options))


def anndata_table(data: Any, options: ReadOptions, origin: str) -> FrameTable:
    rows = _in_memory(data, origin)
    if options.cells is not None and rows.are_cells:
        return _summed(rows, _layer(rows, options), options.cells)
    return _samples(rows, _layer(rows, options))


def _layer(rows: Observations, options: ReadOptions) -> str | None:
    """The other names may be meant for other files."""
    asked = texts(options.part)
    present = [name for name in asked if name in rows.layers]
    if len(set(present)) > 1:
        notify(f"{rows.origin} is one study, so of the layers {some(present)} that --part names, the last counts.")
    return next(reversed(present or asked), None)


def _in_memory(data: Any, origin: str) -> Observations:
    matrices = {"X": data.X, **{name: data.layers[name] for name in data.layers if name is not None}}
    layers = {name: AnnLayer(values, data.var) for name, values in matrices.items() if values is not None}
    if getattr(data, "raw", None) is not None:
        layers.setdefault(RAW, AnnLayer(data.raw.X, data.raw.var))
    return Observations(origin, data.obs, layers)


def _on_disk(content: Any, origin: str) -> Observations:
    import anndata

    read = (getattr(anndata, "io", None) or anndata.experimental).read_elem  # it moved in version 0.11
    var = read(content["var"])
    matrices = {"X": content.get("X"), **content.get("layers", {})}
    layers = {name: AnnLayer(values, var) for name, values in matrices.items() if values is not None}
    if "raw/X" in content:
        layers.setdefault(RAW, AnnLayer(content["raw/X"], read(content["raw/var"])))
    return Observations(origin, read(content["obs"]), layers)


def _samples(rows: Observations, layer: str | None) -> FrameTable:
    layer = layer or "X"
    if layer not in rows.layers:
        raise InputError(f"{rows.origin} has no layer {layer!r}. Name one of {some(rows.layers)} with --part.")
    values, var = rows.layers[layer]
    limits.require_shape(len(var), len(rows.obs), rows.origin)
    values = values[:]
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    return _table(values, rows.obs, var, origin=rows.origin, read_as=f"AnnData, layer {layer}", part=layer)


def _summed(rows: Observations, part: str | None, options: CellOptions) -> FrameTable:
    layer, values, obs, notices = rows.pseudobulk(part, options)
    read_as = f"AnnData of cells, layer {layer}"
    return _table(values, obs, rows.layers[layer].var, origin=rows.origin, read_as=read_as, part=layer, notices=notices)


def _table(values: np.ndarray, obs: pd.DataFrame, var: pd.DataFrame, **details: Any) -> FrameTable:
    """Genes in rows, after the columns of ``var``; ``obs`` annotates the samples."""
    frame = pd.concat([var.reset_index(drop=True), pd.DataFrame(values.T, columns=obs.index)], axis=1)
    return FrameTable.of(frame.set_axis(var.index), annotations=obs.astype(object).map(as_text), **details)
