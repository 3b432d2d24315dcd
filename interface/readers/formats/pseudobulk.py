"""Single cells of an AnnData become one sample for each unit and label."""

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import MISSING_LABELS, bare, loose
from crossde.readers.column_names import LEAST_CELLS, are_barcodes, cells_need_unit, is_library_name, is_unit_name
from crossde.readers.formats.layers import AnnLayer, title
from crossde.readers.formats.matrix_pieces import sums
from crossde.readers.options import CellOptions
from crossde.readers.table import as_text

FEW_CELLS = 10
_MANY_ROWS, _VERY_MANY_ROWS = 200, 50_000
_MOSTLY_ZEROS = 0.75  # bulk counts stay near half, even with every annotated gene
_MANY_REPEATS, _MOST_KINDS, _LEAST_GENES = 15, 90, 50
_CELL_COLUMN = re.compile(
    r"ngenes(bycounts)?|n(feature|count)(rna|sct)|(pctcounts|percent)(mt|mito)|(leiden|louvain).*|seuratclusters"
    r"|.*doublet.*"
)


class Pseudobulk(NamedTuple):
    values: np.ndarray  # samples × genes
    obs: pd.DataFrame
    notices: list[str]


@dataclass(frozen=True, eq=False)
class Observations:
    """An AnnData whose values have not been read."""

    origin: str
    obs: pd.DataFrame
    layers: dict[str, AnnLayer]
    log_base: float | None  # as uns records it

    @property
    def are_cells(self) -> bool:
        if not self.layers or len(self.obs) < LEAST_CELLS:
            return False
        if len(self.obs) >= _VERY_MANY_ROWS or are_barcodes(self.obs.index):
            return True
        # Counts with few zeros may be repeated runs, and get the warning that those get.
        may_be_runs = all(one.holds_counts and np.mean(one.first == 0) < 0.3 for one in self.layers.values())
        if not may_be_runs and self._repeat_each_donor():
            return True
        if len(self.obs) < _MANY_ROWS:
            return any(map(_are_shallow, self.layers.values()))
        return any(_CELL_COLUMN.fullmatch(bare(str(name))) for name in self.obs) or any(
            np.mean(layer.first == 0) > _MOSTLY_ZEROS or _are_shallow(layer) for layer in self.layers.values()
        )

    def _repeat_each_donor(self) -> bool:
        """Whether a donor has many rows that no column tells apart, as a cell type or a time would."""
        levels = {name: column.nunique() for name, column in self.obs.items() if column.dtype.kind != "f"}
        groups = [name for name, count in levels.items() if count <= min(_MOST_KINDS, len(self.obs) / 2)]
        has_unit = any(is_unit_name(str(name)) or is_library_name(str(name)) for name in groups if levels[name] > 2)
        return has_unit and self.obs.groupby(groups, observed=True, dropna=False).size().median() >= _MANY_REPEATS

    def pseudobulk(self, layer: str, options: CellOptions) -> Pseudobulk:
        unit, label = next(iter(self._columns(options.units)), None), self._columns([options.label, *options.apart])
        if unit is None:
            refusal = cells_need_unit(self.origin, self.obs, len(self.obs))
            raise InputError(f"{refusal} Its obs has no column {some(options.units)}.") if options.units else refusal
        group, names = self._groups(unit, label)
        values, var, where = self.layers[layer].values, self.layers[layer].var, title(layer)
        limits.require_shape(len(var), len(names), self.origin)
        total, sizes = sums(values, group, len(var)), np.bincount(group[group >= 0])
        merged = (
            f"of {counted(sizes.sum(), 'cell')} for each {' and '.join(map(repr, [unit, *label]))}, which gives "
            f"{counted(len(names), 'sample')} of {sizes.min():,} to {sizes.max():,} cells"
        )
        if self.layers[layer].holds_counts or options.are_counts:
            notices = [f"Summed the counts in {where} {merged}; --part picks another layer."]
        else:
            total /= sizes[:, None]
            notices = [
                f"Averaged the values in {where} {merged}, since they are no raw counts. Sums of counts are better: "
                "store them in a layer, or add --transform tmm if these are estimated counts."
            ]
        if unknown := np.count_nonzero(group < 0):
            notices.append(f"Left out {counted(unknown, 'cell')} without a {unit!r}.")
        if few := [f"{name} ({size})" for name, size in zip(names, sizes, strict=True) if size < FEW_CELLS]:
            notices.append(
                f"These samples have fewer than {FEW_CELLS} cells, so their values are noisy: {some(few, 20)}. "
                "They are kept; leave them out with --where."
            )
        obs = self._shared(group, [unit, *label], self._columns(options.design), notices)
        return Pseudobulk(total, obs.set_axis(names), notices)

    def _columns(self, wanted: Any) -> list[str]:
        present = {loose(str(name)): name for name in self.obs} | {name: name for name in self.obs}
        found = (present.get(name, present.get(loose(name))) for name in wanted if name)
        return [name for name in dict.fromkeys(found) if name is not None]

    def _groups(self, unit: str, label: list[str]) -> tuple[np.ndarray, pd.Index]:
        """Each cell's sample, or -1; and the samples' ids."""
        text = pd.DataFrame({at: self.obs[name].astype(object).map(as_text) for at, name in enumerate([unit, *label])})
        keys = text.apply(lambda column: column.map({value: loose(value) for value in column.unique()}))
        known = ~keys[0].isin(MISSING_LABELS).to_numpy()
        if not known.any():
            raise InputError(f"{self.origin}: the column {unit!r} is empty. Name the donors' column with --unit.")
        group = np.full(len(known), -1)
        group[known] = keys[known].groupby(list(keys), sort=False).ngroup()
        first = np.flatnonzero(known)[np.unique(group[known], return_index=True)[1]]
        parts = text.iloc[first, : 1 if keys[0].iloc[first].is_unique else None]
        return group, pd.Index(["_".join(row) for row in parts.to_numpy()], dtype=str)

    def _shared(self, group: np.ndarray, keys: list[str], design: list[str], notices: list[str]) -> pd.DataFrame:
        """The columns of ``obs`` that describe samples, and the means of numeric covariates that describe cells."""
        obs, group = self.obs[group >= 0], group[group >= 0]
        shared = {}
        for name, column in obs.items():
            by_sample = column.groupby(group)
            if name in keys or by_sample.nunique().max() <= 1:
                shared[name] = by_sample.first()
            elif name in design and column.dtype.kind == "f":
                shared[name] = by_sample.mean()
                notices.append(f"The column {name!r} differs among the cells of a sample, which has their mean.")
            elif name in design:
                raise InputError(
                    f"{self.origin}: the column {name!r} differs among the cells of one {keys[0]!r} and label, so "
                    "their sum has no value for it. Leave it out of --covariate and --pair."
                )
        return pd.DataFrame(shared)


def _are_shallow(layer: AnnLayer) -> bool:
    """Whether these are counts of which most are 0, and most others 1 or 2."""
    x = layer.first
    return x.shape[1] >= _LEAST_GENES and layer.holds_counts and np.mean(x == 0) > 0.5 and np.median(x[x > 0]) <= 2
