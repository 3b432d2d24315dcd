"""One row per gene: blank, damaged and repeated ids, and probes that stand for genes."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers.cells import MISSING_NUMBERS, loose
from crossde.readers.header import has_column
from crossde.readers.ids.id_columns import without_version
from crossde.readers.options import ReadOptions
from crossde.readers.sources import one_table, read_tables
from crossde.readers.table import RowTable, Table

_MONTH = "(jan|feb|m[aä]r|mrz|apr|ma[yi]|jun|jul|aug|sept?|o[ck]t|nov|de[cz])"
# What Excel makes of SEPT7, MARCH1 and 2310009E13.
_DAMAGED = re.compile(
    rf"\d\d?[-./ ]+{_MONTH}([-./ ]\d{{2,4}})?|{_MONTH}[- ]\d\d"
    rf"|\d{{4}}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{{4}}|\d([.,]\d+)?e\+\d+",
    re.IGNORECASE,
)
_DAYS = range(35065, 51136)  # from 1996 to 2039, as spreadsheets count them
_GENE_COLUMNS = (
    "gene symbol",
    "gene_symbol",
    "gene.symbol",
    "genesymbol",
    "symbol",
    "hgnc_symbol",
    "gene",
    "gene_name",
    "gene_assignment",
)
NO_IDS = ("", "NA", "NaN", "nan", "N/A", "#N/A", "---")
_SEVERAL_GENES = r"\s*(?:///|[;,])\s*"


@dataclass(frozen=True)
class ProbeMap:
    origin: str
    cells: pd.DataFrame
    gene: int

    @classmethod
    def read(cls, path: str, options: ReadOptions) -> "ProbeMap":
        is_header = has_column(*([options.gene_column] if options.gene_column else _GENE_COLUMNS))
        tables = read_tables(path, options.for_side_file, is_header)
        table = one_table(tables, lambda table: is_header(table.names), "Keep the map alone.")
        if isinstance(table, RowTable):
            table.may_be_ragged = True
        gene = _gene_column(table, options.gene_column)
        columns = sorted({*range(min(len(table.names), 5)), gene})  # the probes are near the left
        return cls(table.origin, table.text(columns), columns.index(gene))

    def without_versions(self) -> "ProbeMap":
        cells = self.cells.map(without_version)
        cells.iloc[:, self.gene] = self.cells.iloc[:, self.gene]
        return replace(self, cells=cells)

    def genes_of(self, ids: pd.Index) -> pd.Series:
        """The set of genes of each of the ``ids`` that the map lists."""
        columns = [self.cells.iloc[:, index] for index in range(self.cells.shape[1]) if index != self.gene]
        probes = max(columns, key=lambda column: ids.isin(column).sum())
        listed = probes.isin(ids) & (probes != "")
        genes: dict[str, set[str]] = {}
        for probe, cell in zip(probes[listed], self.cells.iloc[:, self.gene][listed], strict=True):
            named = {gene for gene in _genes_in(cell) if loose(gene) not in MISSING_NUMBERS}
            genes.setdefault(probe, set()).update(named)
        return pd.Series(genes, dtype=object)


def _genes_in(cell: str) -> list[str]:
    if " // " not in cell:
        return re.split(_SEVERAL_GENES, cell)
    # Affymetrix's gene_assignment has "accession // symbol // title // …" for each transcript.
    return [fields[1].strip() for entry in cell.split("///") if len(fields := entry.split("//")) > 1]


def _gene_column(table: Table, name: str | None) -> int:
    if len(table.names) < 2:
        raise InputError(f"{table.origin} has one column. A probe map needs one of probes and one of genes.")
    if name is not None:
        return table.position(name)
    named = [index for candidate in _GENE_COLUMNS for index in table.positions(candidate)]
    if not named and len(table.names) > 2:
        raise InputError(
            f"{table.origin} has the columns {some(table.names, 12)}. Name that of the genes with --gene-column."
        )
    return named[0] if named else 1


def map_for(ids: pd.Index, maps: list[ProbeMap]) -> tuple[ProbeMap, pd.Series] | None:
    """The map that lists most of the ids, and the genes of each. None if no map is for this platform."""
    probe_map, genes = max(((one, one.genes_of(ids)) for one in maps), key=lambda pair: len(pair[1]))
    # Control probes are common to platforms, and some ids are both a probe and a gene.
    as_genes = ids.isin(probe_map.cells.iloc[:, probe_map.gene]).sum()
    return None if len(genes) <= as_genes or len(genes) < 0.02 * len(ids) else (probe_map, genes)


def genes_for_probes(
    ids: pd.Index, found: tuple[ProbeMap, pd.Series] | None, notices: list[str], noun: str = "probe"
) -> np.ndarray | None:
    """Each id's only gene, or "", by what ``map_for`` found."""
    if found is None:
        notices.append(f"Kept the ids as they are, since no probe map lists them: {some(ids[:3])}.")
        return None
    probe_map, genes = found
    counts = genes.map(len).reindex(ids, fill_value=0).to_numpy()
    said = (
        f"Mapped {counted((counts == 1).sum(), noun)} to genes by {probe_map.origin}. Left out "
        f"{(counts == 0).sum():,} without a gene and {(counts > 1).sum():,} with several."
    )
    notices.append(Notice(said, "probes", noun, probe_map.origin))
    return genes.map(lambda named: min(named) if len(named) == 1 else "").reindex(ids, fill_value="").to_numpy(object)


def with_genes_for_probes(expression: pd.DataFrame, maps: list[ProbeMap], notices: list[str]) -> pd.DataFrame | None:
    """The table with genes in place of probes, or None if no map is for this platform."""
    genes = genes_for_probes(expression.index, map_for(expression.index, maps), notices)
    return None if genes is None else expression[genes != ""].set_axis(pd.Index(genes[genes != ""], dtype=str))


def one_row_per_gene(
    expression: pd.DataFrame, notices: list[str], *, average: bool = False, by: str | None = None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table without unnamed rows and with repeated ids merged, as by ``merged_repeats``; and the merged ids."""
    # One NA can be a gene's name, but not several.
    is_unnamed = expression.index.duplicated(keep=False) & expression.index.isin(NO_IDS)
    if (blank := (expression.index == "") | is_unnamed).any():
        notices.append(Notice(f"Left out {counted(blank.sum(), 'row')} without a gene id.", "no id"))
        expression = expression[~blank]
    return merged_repeats(expression, notices, average=average, by=by)


def _damaged(ids: pd.Index) -> list[str]:
    """A date may also be saved as its day's number, which stands out only where few ids are numbers."""
    numbers = [gene for gene in ids if gene.isdecimal()]
    days = [gene for gene in numbers if len(gene) == 5 and int(gene) in _DAYS]
    are_days = 2 * len(days) > len(numbers) and 4 * len(numbers) < len(ids)
    return [*filter(_DAMAGED.fullmatch, ids), *(days if are_days else ())]


def merged_repeats(
    expression: pd.DataFrame, notices: list[str], *, average: bool = False, by: str | None = None
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The table with one row for each id, and the ids that had several. No rule sees the labels.

    The row with the highest mean is kept, or the highest in the column ``by``, or the rows' ``average``.
    """
    if damaged := _damaged(expression.index.unique()):
        said = (
            f"Found {counted(len(damaged), 'gene id')} that a spreadsheet seems to have turned into dates or numbers: "
            f"{some(damaged, 20)}. They were not repaired, since 1-Mar can be MARCH1 or MARC1; "
            "restore them from the source."
        )
        notices.append(Notice(said, "dates"))
    repeated = tuple(expression.index[expression.index.duplicated()].unique())
    if not repeated:
        return expression, ()
    rule = "Averaged the rows" if average else "Kept one row" if by else "Kept the row with the highest mean"
    said = f"{rule} for {counted(len(repeated), 'repeated id')}: {some(repeated, 20)}."
    notices.append(Notice(said, "repeated ids", rule))
    if average:
        return expression.groupby(level=0, sort=False).mean(), repeated
    # The sd settles a tie, so that the order of the rows cannot.
    priority = expression[by] if by else expression.mean(axis=1)
    order = np.lexsort((-expression.std(axis=1).round(12).to_numpy(), -priority.round(12).to_numpy()))
    return expression.iloc[np.sort(order[~expression.index[order].duplicated()])], repeated
