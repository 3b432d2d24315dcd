"""Which of an AnnData's matrices holds its expression, and on which scale. A layer's place says nothing."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crossde.errors import InputError, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare
from crossde.readers.formats.matrix_pieces import Piece, pieces

RAW = "raw"
_NOT_EXPRESSION = re.compile(r".*(unspliced|ambiguous|nascent|intron|spanning|ambient|background|mask|binar).*")
# The layers in which counts are sought, in this order. Spliced reads are what a usual count matrix holds.
_COUNTS = (
    r"x",
    r"(raw|umi|rna)?(counts?|umis?)(raw|rna)?",
    r".*count.*",
    RAW,
    r"matrix|total",
    r"spliced|mature",
    ".*",
)
_JUDGED_VALUES, _LARGEST_LOGARITHM = 10**6, 30
_RELATED = 0.2


@dataclass(frozen=True, eq=False)
class AnnLayer:
    values: Any  # cells × genes
    var: pd.DataFrame

    @cached_property
    def _judged(self) -> tuple[tuple[int, ...], np.ndarray]:
        """Which part of the matrix was read, and its values."""
        piece = next(
            (one for one in pieces(self.values) if one.stored.any()), Piece(slice(1), slice(1), np.zeros((1, 1)))
        )
        x = piece.values[:: max(1, int(np.prod(piece.values.shape)) // _JUDGED_VALUES)]
        x = np.nan_to_num(np.asarray(x.toarray() if sparse.issparse(x) else x, float), posinf=0, neginf=0)
        return (piece.cells.start or 0, piece.genes.start or 0, *piece.values.shape), x

    @property
    def first(self) -> np.ndarray:
        """The first values that are not all 0, with every gene if the matrix is small or is stored by cell."""
        return self._judged[1]

    @property
    def holds_counts(self) -> bool:
        return bool(self.first.max() > 1 and not ((self.first < 0) | (self.first % 1 > 0)).any())

    @property
    def is_centred(self) -> bool:
        sds = self.first.std(axis=0)
        means = np.abs(self.first.mean(axis=0))[sds > 0] / sds[sds > 0]
        return bool(len(means) and np.median(means) < 0.5 and (self.first < 0).mean() > 0.2)

    @property
    def has_unit_sds(self) -> bool:
        """Scaling makes them equal far beyond what chance would."""
        sds = self.first.std(axis=0)
        slack = min(0.3 / np.sqrt(len(self.first)), 0.1)
        typical = np.median(sds[sds > 0]) if sds.any() else 0
        return bool(len(sds) >= 10 and 0.8 < typical < 1.1 and np.mean(np.abs(sds[sds > 0] - typical) < slack) > 0.7)

    def follows(self, other: "AnnLayer") -> bool:
        """Whether each gene rises and falls with the other's, as counts do with what was made of them."""
        if self._judged[0] != other._judged[0]:  # they are large and stored differently, so nothing can be said
            return True
        x, y = (one.first - one.first.mean(axis=0) for one in (self, other))
        sizes = np.sqrt((x**2).sum(axis=0) * (y**2).sum(axis=0))
        return not sizes.any() or bool(np.median((x * y).sum(axis=0)[sizes > 0] / sizes[sizes > 0]) > _RELATED)

    def log_base(self, recorded: float | None) -> float | None:
        """The base of log(1 + x): the one that gives all rows the same total, or else the one ``recorded``."""
        x = self.first[self.first.any(axis=1)]
        if self.holds_counts or not x.size or x.min() < 0 or x.max() > _LARGEST_LOGARITHM:
            return None
        totals = {base: (x if base is None else base**x - 1).sum(axis=1) for base in (None, np.e, 2.0, 10.0)}
        even = [base for base, total in totals.items() if len(x) > 3 and total.std() < 1e-4 * total.mean()]
        return even[0] if len(even) == 1 else recorded


class Chosen(NamedTuple):
    name: str
    notices: list[str]


def title(name: str) -> str:
    return {"X": "X", RAW: ".raw"}.get(name, f"the layer {name!r}")


def choose(layers: dict[str, AnnLayer], part: str | None, are_cells: bool, origin: str) -> Chosen:
    """Cells are read from their counts. Samples are read from X, unless it is scaled."""
    if part is not None or not layers:
        if part not in layers:
            raise InputError(f"{origin} has no layer {part or 'X'!r}. Name one of {some(layers)} with --part.")
        return Chosen(str(part), [])
    x = layers.get("X")
    is_scaled = x is not None and (x.is_centred or (x.has_unit_sds and not x.holds_counts))
    name = _counts(layers, origin) if are_cells or is_scaled or x is None else None
    if name is None and (is_scaled or x is None) and RAW in layers and not layers[RAW].is_centred:
        name = RAW
    if name is None and is_scaled and (are_cells or layers["X"].has_unit_sds):
        name = _unscaled(layers)
    if name is None and x is None:
        raise InputError(f"{origin} has neither X nor counts. Name one of the layers {some(layers, 12)} with --part.")
    name = name or "X"
    others = [other for other in layers if other not in (name, "X")]
    notices: list[str] = []
    if is_scaled and name != "X":
        said = f"Read {title(name)}, since X is scaled for each gene and so is no expression; --part X reads it."
        notices.append(Notice(said, since=1 if are_cells and layers[name].holds_counts else 4))
    elif x is not None and is_scaled and (are_cells or x.has_unit_sds):
        fix = f"Name one of {some(others, 12)} with --part" if others else "Give the counts or their logarithms"
        said = f"X is scaled for each gene, so its differences are in sds, and are no log fold changes. {fix}."
        notices.append(Notice(said, is_warning=True))
    if name not in ("X", RAW) and others:
        said = f"Read {title(name)}, and not {some(others, 12)}; --part picks another."
        notices.append(Notice(said, since=1 if bare(name) == "counts" else 4))
    if name != RAW and RAW in layers and len(layers[RAW].var) > len(layers[name].var):
        sizes = f"{len(layers[RAW].var):,} genes, and {title(name)} only {len(layers[name].var):,}"
        notices.append(Notice(f".raw has {sizes}; --part raw reads it.", "more in raw"))
    if name == "X" and are_cells and not layers[name].holds_counts and (whole := _whole(layers, others)):
        notices.append(Notice(f"Passed over {some(whole)}, which seem to hold no gene's whole count.", since=4))
    return Chosen(name, notices)


def _whole(layers: dict[str, AnnLayer], names: list[str]) -> list[str]:
    return [name for name in names if layers[name].holds_counts]


def _unscaled(layers: dict[str, AnnLayer]) -> str | None:
    """The only layer that the scaled X may have been made from."""
    named = {name: one for name, one in layers.items() if not _NOT_EXPRESSION.fullmatch(bare(name))}
    found = [
        name for name, one in named.items() if not (one.is_centred or one.has_unit_sds) and one.follows(layers["X"])
    ]
    return found[0] if len(found) == 1 else None


def _counts(layers: dict[str, AnnLayer], origin: str) -> str | None:
    names = [name for name in layers if not _NOT_EXPRESSION.fullmatch(bare(name))]
    for kind in _COUNTS:
        found = _whole(layers, sorted(name for name in names if re.fullmatch(kind, bare(name))))
        if kind == ".*" and "X" in layers:  # the name says nothing, so the values must
            found = [name for name in found if layers[name].follows(layers["X"])]
        if len(found) > 1:
            raise InputError(f"{origin} has counts in the layers {some(found, 12)}. Name one with --part.")
        if found:
            return found[0]
    return None
