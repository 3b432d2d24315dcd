"""One container for either generation of ArviZ."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from crossde.inference.diagnostics import import_arviz


def to_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    """An ``InferenceData`` under ArviZ 0.x, which rejects a ``DataTree``; and a ``DataTree`` under 1.x."""
    arviz, copies = import_arviz(), {name: group.copy() for name, group in groups.items()}
    return arviz.InferenceData(**copies) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(copies)
