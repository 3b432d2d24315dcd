"""Gene sets, from a GMT file or from a table of set and gene."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers.cells import bare
from crossde.readers.files import File, Text
from crossde.readers.options import ReadOptions
from crossde.readers.sources import is_path, one_table, read_tables, suffix_of
from crossde.readers.table import as_text

_SET_COLUMN = re.compile(r"(gene)?set(name|id)?|gs(name|id)|(go)?term(name|id)?|pathway(name|id)?|goid|ont|source")
_GENE_COLUMN = re.compile(r"gene(symbol|name|id)?s?|(hgnc)?symbol|(entrez|ensembl)(gene)?(id)?|target|member")


class SetFile(NamedTuple):
    origin: str
    sets: dict[str, list[str]]  # the genes of each, as written
    notices: list[str]


def read_gene_sets(source: Any) -> SetFile:
    """The gene sets in a file, a DataFrame, or a dict of each set's genes."""
    notices: list[str] = []
    if isinstance(source, Mapping):
        origin, pairs = "The collection of gene sets", _of_mapping(source)
    elif is_path(source) and _is_gmt(Path(source)):
        text = Text.of(File.at(Path(source)))
        origin, pairs, notices = str(source), _of_gmt(text), text.notices
    else:
        origin, pairs = str(source) if is_path(source) else "The table of gene sets", _of_table(source, notices)
    sets: dict[str, list[str]] = {}
    for name, genes in pairs:
        if name in sets and set(sets[name]) != set(genes):
            notices.append(f"{origin} has several sets named {name!r}, so the later ones are numbered.")
            name = next(f"{name} ({count})" for count in itertools.count(2) if f"{name} ({count})" not in sets)
        sets[name] = genes
    if not any(sets.values()):
        raise InputError(
            f"{origin} holds no gene set. A GMT file has a line for each: its name, a description and its genes, "
            "with tabs between them. A table needs a column of sets and one of genes."
        )
    return SetFile(origin, sets, notices)


def _is_gmt(path: Path) -> bool:
    """Whether the file is a GMT: by its name, or else by lines of tab-separated cells that differ in number."""
    if ".gmt" in path.name.lower():
        return True
    if suffix_of(path) not in ("", "txt", "tsv", "tab"):
        return False
    tabs = [line.rstrip().count("\t") for line in itertools.islice(Text.of(File.at(path)).lines(), 50) if line.strip()]
    return bool(tabs) and max(tabs) >= 4 and (len(set(tabs)) > 2 or len(tabs) == 1)


def _of_mapping(sets: Mapping[Any, Any]) -> Iterator[tuple[str, list[str]]]:
    for name, genes in sets.items():
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise InputError(f"gene_sets: the set {name!r} must be a list of gene ids, not {genes!r}.")
        yield str(name), [gene if isinstance(gene, str) else as_text(gene) for gene in genes]


def _of_gmt(text: Text) -> Iterator[tuple[str, list[str]]]:
    for number, line in enumerate(text.lines(), 1):
        if not line.strip():
            continue
        name, *rest = (line.replace('"', "") if '"' in line else line).rstrip().split("\t")
        if not rest and len(name.replace(",", " ").split()) > 2 and number == 1:
            raise InputError(f"{text.path}, line 1, has no tabs. Save the GMT file with tabs between its cells.")
        yield name.strip() or f"line {number}", rest[1:]


def _of_table(source: Any, notices: list[str]) -> Iterator[tuple[str, list[str]]]:
    def column(names: Iterable[str], pattern: re.Pattern[str]) -> int | None:
        return next((at for at, name in enumerate(names) if pattern.fullmatch(bare(name))), None)

    tables = read_tables(source, ReadOptions(), lambda names: column(names, _GENE_COLUMN) is not None)
    table = one_table(tables, lambda one: column(one.names, _GENE_COLUMN) is not None, "Keep the gene sets alone.")
    cells, sets, genes = table.text(), column(table.names, _SET_COLUMN), column(table.names, _GENE_COLUMN)
    named = [at for at, name in enumerate(table.names) if name or not isinstance(source, pd.DataFrame)]
    if None in (sets, genes) and len(named) == 2:
        if (sets, genes) == (None, None):  # there is no header, and the sets are the column with fewer values
            cells = pd.concat([pd.DataFrame([table.names]), cells.set_axis(range(cells.shape[1]), axis=1)])
            sets = min(named, key=lambda at: cells.iloc[:, at].nunique())
        sets, genes = (sum(named) - genes, genes) if genes is not None else (sets, sum(named) - (sets or 0))
    if sets is None or genes is None:
        raise InputError(
            f"{table.origin} is no GMT file, and it is unclear which of its columns {some(table.names, 8)} hold the "
            "sets and the genes. Name them 'set' and 'gene', with a row for each gene of each set."
        )
    if len(named) > 2:
        notices.append(
            f"{table.origin}: the sets are in {table.names[sets]!r}, and the genes in {table.names[genes]!r}."
        )
    for name, own in cells.iloc[:, genes].groupby(cells.iloc[:, sets].str.strip().to_numpy(), sort=False):
        if name:
            yield name, own.tolist()
