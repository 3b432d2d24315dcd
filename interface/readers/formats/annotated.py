"""AnnData, from a file or in memory."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.table import FrameTable, as_text


def is_anndata(source: object) -> bool:
    """Without importing the extra."""
    return all(hasattr(source, name) for name in ("obs", "var", "layers", "X"))


def read_h5ad(file: File, layer: str | None) -> FrameTable:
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
        sizes: list[int] = []
        with h5py.File(file.path) as content:
            content.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        limits.require_unpacked_size(sum(sizes), file.size, limits.FILE_BYTES, file.path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about repeated names, which are dealt with later
            data = anndata.read_h5ad(file.path)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the library raises whatever a damaged file leads it to
        raise InputError(f"{file.path} is no AnnData file, or is damaged ({error}). Write it again.") from None
    return anndata_table(data, layer, str(file.path))


def anndata_table(data: Any, layer: str | None, origin: str) -> FrameTable:
    """Genes in rows, after the columns of ``var``; ``obs`` annotates the samples."""
    layers = {"X": data.X, **{name: data.layers[name] for name in data.layers if name is not None}}
    layer = layer or "X"
    if layers.get(layer) is None:
        present = [name for name, values in layers.items() if values is not None]
        raise InputError(f"{origin} has no layer {layer!r}. Name one of {some(present)} with --part.")
    limits.require_shape(data.n_vars, data.n_obs, origin)
    values = layers[layer][:]
    values = values.toarray() if hasattr(values, "toarray") else np.asarray(values)
    frame = pd.DataFrame(values.T, columns=data.obs_names)
    frame = pd.concat([data.var.reset_index(drop=True), frame], axis=1).set_axis(data.var_names)
    annotations = data.obs.astype(object).map(as_text)
    return FrameTable.of(frame, origin=origin, read_as=f"AnnData, layer {layer}", part=layer, annotations=annotations)
