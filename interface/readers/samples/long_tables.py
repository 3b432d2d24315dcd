"""A table with a row for each sample and gene becomes one with a column for each sample."""

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers import column_names, limits
from crossde.readers.cells import bare, is_among, trimmed
from crossde.readers.options import ReadOptions
from crossde.readers.table import FrameTable, Table

_SAMPLE = re.compile(
    r"\w*(sample|specimen|library|aliquot)(id|name|no)?|(original)?run(id|name)?|r?file(name)?|rawfile"
)
_MELTED = re.compile(r"variable|var[12]")
_DESIGN = re.compile(r"study|dataset|contrast|comparison|time(point)?|visit|batch|tissue|celltype|cluster")
# Of several columns of values, the one with the first of these names is read.
_VALUES = (
    r"npx",
    r"(pg)?(max)?lfq(intensity)?",
    r"(raw|expected|est)?(read)?counts?|numreads",
    r"pgquantity|log2?intensit(y|ies)",
    r"values?|expr(ession)?|abundance|intensity|quantity|signal|(log2?)?(tpm|cpm|[fr]pkm)",
)
_CYCLES = re.compile(r"(mean|d|dd|delta)*c[tq](mean|value)?")
_WIDEST, _MOST_LEVELS, _BLOCK_ROWS = 150, 10**6, 20_000
_LEAST_UNNAMED_GENES = 8
_NO_ID = np.array(["", "NA", "Total", "TOTAL", "Grand Total"], object)
_LEAST_FILLED = 0.1  # the share of all pairs of a sample and a gene that have a row

IdTest = Callable[[Collection[str]], bool]


class _Column(NamedTuple):
    name: str
    position: int
    codes: np.ndarray
    levels: np.ndarray

    def cells_by(self, key: "_Column") -> np.ndarray | None:
        """Its cell for each of the key's levels, or None if a level has several."""
        own = np.zeros(len(key.levels), int)
        own[key.codes] = self.codes
        return self.levels[own] if (own[key.codes] == self.codes).all() else None

    @property
    def is_id(self) -> np.ndarray:
        return ~np.isin(self.levels, _NO_ID)

    @property
    def is_blank(self) -> np.ndarray:
        return ~self.is_id[self.codes]


class _Grid(NamedTuple):
    samples: _Column
    genes: _Column

    @property
    def places(self) -> np.ndarray:
        return self.genes.codes.astype(np.int64) * len(self.samples.levels) + self.samples.codes

    @property
    def is_crossed(self) -> bool:
        """Whether the genes recur in the samples."""
        samples, genes, pairs = len(self.samples.levels), len(self.genes.levels), len(pd.unique(self.places))
        return pairs >= max(1.5 * max(samples, genes), _LEAST_FILLED * samples * genes)

    def clashes(self, values: np.ndarray) -> np.ndarray:
        """The rows that give a second, different value to a sample and gene."""
        rows = pd.DataFrame({"place": self.places, "value": values}).dropna().drop_duplicates()
        return rows.index[rows["place"].duplicated()].to_numpy()


@dataclass(frozen=True, eq=False)
class LongTable:
    table: Table
    columns: list[_Column]
    grids: list[_Grid]  # the likeliest first
    values: list[int]  # the columns that may hold them
    is_named: bool  # by the user

    @classmethod
    def find(
        cls, table: Table, options: ReadOptions, are_samples: IdTest | None = None, are_genes: IdTest | None = None
    ) -> "LongTable | None":
        """The tests say whether cells are ids that a sheet or a classifier knows."""
        if names := next((names for names in options.long if names and all(map(table.positions, names))), None):
            sample, gene, value = map(table.position, names)
            if len({sample, gene, value}) < 3:
                raise InputError(f"--long must name three different columns, not {some(names)}.")
            coded = _coded(table, sorted(set(range(len(table.names))) - {value}))
            grids = [_Grid(coded[sample], coded[gene])] if {sample, gene} <= coded.keys() else []
            return cls(table, list(coded.values()), grids, [value], True) if grids else None
        if () in options.long or not 3 <= len(table.names) <= _WIDEST:
            return None
        return cls._detected(table, options, are_samples or (lambda _: False), are_genes or (lambda _: False))

    @classmethod
    def _detected(
        cls, table: Table, options: ReadOptions, are_samples: IdTest, are_genes: IdTest
    ) -> "LongTable | None":
        names = {at: bare(name) for at, name in enumerate(table.names) if not is_among(name, options.ignore_columns)}
        keys = [at for at, name in names.items() if table.is_text(at) or _is_key_name(name)]
        no_value = (column_names.STATISTIC, column_names.ROW_NUMBER, column_names.ANNOTATION)
        numeric = [at for at in names if at not in keys and not any(kind.fullmatch(names[at]) for kind in no_value)]
        keys = [at for at in keys if not _DESIGN.fullmatch(names[at])]
        has_value = len(numeric) == 1 or any(re.fullmatch(kind, names[at]) for at in numeric for kind in _VALUES)
        first = {at: set(map(trimmed, table.preview[at])) for at in keys}
        as_gene = {
            at: 3 * (at in table.positions(options.id_column or "\0") or are_genes(first[at]))
            + column_names.gene_likeness(names[at])
            for at in keys
        }
        as_sample = {at: 2 * are_samples(first[at]) + bool(_SAMPLE.fullmatch(names[at])) for at in keys}
        pairs = [
            (sample, gene)
            for sample, gene in itertools.permutations(keys, 2)
            if 1.5 * min(len(first[sample]), len(first[gene])) <= len(table.preview[0])
            and (as_sample[sample] or (has_value and not any(as_sample.values())))
            and (as_gene[gene] or (has_value and not as_sample[gene] and not any(as_gene.values())))
        ]
        if not pairs or not numeric:
            return None
        coded = _coded(table, list(names))
        has_row_ids = any(len(coded[at].levels) == len(coded[at].codes) for at in keys if at in coded)
        grids = [
            grid
            for sample, gene in pairs
            if {sample, gene} <= coded.keys()
            and (as_gene[gene] or (len(coded[gene].levels) >= _LEAST_UNNAMED_GENES and not has_row_ids))
            and (grid := _Grid(coded[sample], coded[gene])).is_crossed
        ]
        # Where nothing else tells the two apart, the genes are the more numerous.
        grids.sort(key=lambda one: (-as_sample[one[0].position], -as_gene[one[1].position], -len(one.genes.levels)))
        if not grids:
            return None
        values = [at for at in numeric if at not in coded or all(coded[at].cells_by(key) is None for key in grids[0])]
        return cls(table, list(coded.values()), grids, values, False) if values else None

    def widened(self, design: Sequence[str] = ()) -> Table:
        """The ``design`` columns tell apart the samples that share an id, as a donor's two visits do."""
        table, value = self.table, self._value()
        values = table.numbers([value])[:, 0]
        grid = min(self.grids, key=lambda one: len(one.clashes(values)))
        values[is_blank := grid.samples.is_blank | grid.genes.is_blank] = np.nan
        for column in (one for one in self.columns if is_among(one.name, design)):
            if len(grid.clashes(values)) and all(column.cells_by(key) is None for key in grid):
                grid = grid._replace(samples=_together(grid.samples, column))
        self._require_one_value(grid, values, value)
        samples, genes = grid
        limits.require_shape(len(genes.levels), len(samples.levels), table.origin)
        matrix = np.full((len(genes.levels), len(samples.levels)), np.nan)
        matrix.flat[grid.places[~np.isnan(values)]] = values[~np.isnan(values)]
        others = [one for one in self.columns if one.position not in (value, genes.position)]
        of_samples = {one.name: cells for one in others if (cells := one.cells_by(samples)) is not None}
        of_genes = {one.name: cells for one in others if (cells := one.cells_by(genes)) is not None}
        of_genes = {genes.name: genes.levels} | {name: of_genes[name] for name in of_genes if name not in of_samples}
        is_sample, is_gene = samples.is_id, genes.is_id
        wide = pd.DataFrame(matrix[:, is_sample], columns=samples.levels[is_sample])
        frame = pd.concat([pd.DataFrame(of_genes, dtype=object), wide], axis=1)[is_gene].reset_index(drop=True)
        return FrameTable.of(
            frame,
            origin=table.origin,
            read_as=f"{table.description}, long",
            annotations=pd.DataFrame(of_samples, samples.levels, dtype=object)[is_sample],
            notices=[*table.notices, *self._notices(grid, value, is_blank)],
            **{name: getattr(table, name) for name in ("part", "group", "layer", "in_list")},
        )

    def _notices(self, grid: _Grid, value: int, is_blank: np.ndarray) -> list[str]:
        names = self.table.names
        said = f"Read it as a long table, with the samples in {grid.samples.name!r}, the genes in {grid.genes.name!r} "
        said += f"and the values in {names[value]!r}"
        if unused := [names[at] for at in self.values if at != value]:
            said += f", not in {some(unused)}"
        notices: list[str] = [f"{said}." if self.is_named else f"{said}; --long SAMPLE,GENE,VALUE names others."]
        if is_blank.any():
            notices.append(f"Left out {counted(is_blank.sum(), 'row')} without a sample or a gene.")
        pairs = grid.samples.is_id.sum() * grid.genes.is_id.sum()
        if absent := pairs - len(pd.unique(grid.places[~is_blank])):
            said = f"Took {counted(absent, 'value')} without a row as missing. If they are counts of 0, add their rows."
            notices.append(Notice(said, "absent rows"))
        return notices

    def _value(self) -> int:
        names = {at: bare(self.table.names[at]) for at in self.values}
        named = ([at for at in names if re.fullmatch(kind, names[at])] for kind in _VALUES)
        best = next(filter(None, named), self.values)
        if len(best) > 1:
            raise self._refusal(
                f"its values could be in {some((self.table.names[at] for at in best), 12)}. Name the column with "
                f"{self._option(best[0])}, or add --long none if those are samples"
            )
        if _CYCLES.fullmatch(names[best[0]]) and not self.is_named:
            raise self._refusal(
                f"{self.table.names[best[0]]!r} seems to count PCR cycles, which fall as expression rises, so every "
                f"sign would be reversed. Give −ΔCt instead, or take them as they are with {self._option(best[0])}"
            )
        return best[0]

    def _require_one_value(self, grid: _Grid, values: np.ndarray, value: int) -> None:
        if not len(clashes := grid.clashes(values)):
            return
        sample, gene = (key.levels[key.codes[clashes[0]]] for key in grid)
        rows = grid.places == grid.places[clashes[0]]
        differing = [one.name for one in self.columns if one.position != value and len(set(one.codes[rows])) > 1]
        raise self._refusal(
            f"the sample {sample!r} has several values of {self.table.names[value]!r} for {gene!r}"
            f"{f', in rows that differ in {some(differing)}' * bool(differing)}. Summarise such rows first, as for the "
            "peptides of a protein, or name other columns with --long SAMPLE,GENE,VALUE"
        )

    def _option(self, value: int) -> str:
        return f'--long "{self.grids[0].samples.name},{self.grids[0].genes.name},{self.table.names[value]}"'

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"{self.table.origin} is a long table, with a row for each sample and gene, but {cause}.")


def made_wide(
    table: Table, options: ReadOptions, are_samples: IdTest | None = None, are_genes: IdTest | None = None
) -> Table:
    """The table itself, unless it is long. A fault is kept for later, since a file's other tables may be meant."""
    long = LongTable.find(table, options, are_samples, are_genes)
    try:
        wide = long.widened(options.design_columns) if long else table
    except InputError as error:
        return replace(table, no_study=str(error))
    if long and not long.is_named and (names := next(filter(None, options.long), None)):
        wide.notices.append(f"It lacks {some(name for name in names if not table.positions(name))}, of --long.")
    return wide


def _is_key_name(name: str) -> bool:
    return bool(_SAMPLE.fullmatch(name) or _MELTED.fullmatch(name) or column_names.gene_likeness(name))


def _coded(table: Table, columns: Sequence[int]) -> dict[int, _Column]:
    """The columns as numbered levels, which takes little memory. One with very many levels is given up."""
    levels: dict[int, dict[str, int]] = {at: {} for at in columns}
    codes: dict[int, list[np.ndarray]] = {at: [np.zeros(0, np.int32)] for at in columns}
    rows = (cells for _, cells in table.rows(columns))
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        for at, cells in zip(columns, zip(*block, strict=True), strict=True):
            if (own := levels.get(at)) is not None:
                codes[at].append(np.array([own.setdefault(cell, len(own)) for cell in cells], np.int32))
                if len(own) > _MOST_LEVELS:
                    del levels[at], codes[at]
    found = {}
    for at, own in levels.items():
        tidied, distinct = pd.factorize(np.array([trimmed(cell) for cell in own], object))
        found[at] = _Column(
            table.names[at] or f"column {at + 1}", at, tidied.astype(np.int32)[np.concatenate(codes[at])], distinct
        )
    return found


def _together(first: _Column, second: _Column) -> _Column:
    codes, pairs = pd.factorize(first.codes.astype(np.int64) * len(second.levels) + second.codes)
    ids, more = first.levels[pairs // len(second.levels)], second.levels[pairs % len(second.levels)]
    merged, levels = pd.factorize(np.where(np.isin(ids, _NO_ID), "", ids + "_" + more))
    return _Column(f"{first.name} + {second.name}", first.position, merged[codes], levels)
