"""AnnData, from a file or in memory."""

import re
import warnings
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, notify, some
from crossde.readers import limits
from crossde.readers.cells import bare
from crossde.readers.files import File
from crossde.readers.formats.layers import RAW, AnnLayer, choose
from crossde.readers.formats.pseudobulk import Observations
from crossde.readers.options import CellOptions, ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.table import FrameTable, as_text

_MAY_BE_LOG1P = re.compile(rf"x|{RAW}|.*log1p.*|log|.*lognorm.*|norm\w*log")  # R's "logcounts" are log2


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
            if options.cells is not None and "encoding-type" in content.attrs:  # older files are read whole
                described = sum(size for name, size in sizes.items() if name.startswith(("obs/", "var", "raw/var")))
                limits.require_at_most(described, limits.IN_MEMORY_BYTES, "bytes of annotation", file.path)
                if (rows := _on_disk(content, str(file.path))).are_cells:
                    return _table(rows, options, options.cells)
            limits.require_unpacked_size(unpacked, file.size, limits.FILE_BYTES, file.path)
            data = anndata.read_h5ad(file.path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the library raises whatever a damaged file leads it to
        raise InputError(f"{file.path} is no AnnData file, or is damaged ({error}). Write it again.") from None
    return anndata_table(data, options, str(file.path))


def anndata_table(data: Any, options: ReadOptions, origin: str) -> FrameTable:
    rows = _in_memory(data, origin)
    return _table(rows, options, options.cells if options.cells is not None and rows.are_cells else None)


def _layer(rows: Observations, options: ReadOptions) -> str | None:
    """The other names may be meant for other files."""
    asked = texts(options.part) or ["X"] * options.keeps_scaled
    present = [name for name in asked if name in rows.layers]
    if len(set(present)) > 1:
        notify(f"{rows.origin} is one study, so of the layers {some(present)} that --part names, the last counts.")
    return next(reversed(present or asked), None)


def _in_memory(data: Any, origin: str) -> Observations:
    matrices = {"X": data.X, **{name: data.layers[name] for name in data.layers if name is not None}}
    layers = {name: AnnLayer(values, data.var) for name, values in matrices.items() if values is not None}
    if getattr(data, "raw", None) is not None:
        layers.setdefault(RAW, AnnLayer(data.raw.X, data.raw.var))
    return Observations(origin, data.obs, layers, _recorded_base(getattr(data, "uns", {}).get("log1p")))


def _on_disk(content: Any, origin: str) -> Observations:
    from anndata.io import read_elem as read

    var = read(content["var"])
    matrices = {"X": content.get("X"), **content.get("layers", {})}
    layers = {name: AnnLayer(values, var) for name, values in matrices.items() if values is not None}
    if "raw/X" in content:
        layers.setdefault(RAW, AnnLayer(content["raw/X"], read(content["raw/var"])))
    log1p = read(content["uns/log1p"]) if "uns/log1p" in content else None
    return Observations(origin, read(content["obs"]), layers, _recorded_base(log1p))


def _recorded_base(log1p: Any) -> float | None:
    """scanpy's log1p leaves an entry in uns, with no base if the logarithm is the natural one."""
    if log1p is None:
        return None
    base = log1p.get("base") if hasattr(log1p, "get") else None
    return float(base) if isinstance(base, Real) and float(base) > 1 else np.e


def _table(rows: Observations, options: ReadOptions, cells: CellOptions | None) -> FrameTable:
    """Genes in rows, after the columns of ``var``; ``obs`` annotates the samples. With ``cells``, those are summed."""
    name, notices = choose(rows.layers, _layer(rows, options), cells is not None, rows.origin)
    layer, obs = rows.layers[name], rows.obs
    if cells is not None:
        values, obs, merging = rows.pseudobulk(name, cells)
        notices = [*notices, *merging]
    else:
        limits.require_shape(len(layer.var), len(obs), rows.origin)
        values = layer.values[:]
        values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    frame = pd.concat([layer.var.reset_index(drop=True), pd.DataFrame(values.T, columns=obs.index)], axis=1)
    return FrameTable.of(
        frame.set_axis(layer.var.index),
        origin=rows.origin,
        read_as=f"AnnData{' of cells' * (cells is not None)}, layer {name}",
        part=name,
        annotations=obs.astype(object).map(as_text),
        log_base=layer.log_base(rows.log_base if _MAY_BE_LOG1P.fullmatch(bare(name)) else None),
        notices=notices,
    )
