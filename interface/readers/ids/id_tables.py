"""A table that joins kinds of gene id, such as HGNC's, NCBI's or BioMart's: what each of its columns holds."""

import hashlib
import os
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import bare, loose
from crossde.readers.files import File, Text
from crossde.readers.formats.gtf import is_gtf, read_gtf
from crossde.readers.ids.id_columns import SYMBOLS, without_isoform, without_version
from crossde.readers.ids.map_columns import MapColumn, Roles, role_of, roles_of
from crossde.readers.ids.orthologues import HUMAN, are_one_to_one, by_species, side_by_side, support_of
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source, is_path, one_table, read_tables
from crossde.readers.table import RowTable

_SEVERAL = re.compile(r"\s*(?:[|,;]|///)\s*")
_DATABASE = re.compile(r"^(Ensembl:|HGNC:(?=HGNC:)|MGI:(?=MGI:))")
_CODING = re.compile(r"protein.coding( gene)?|gene with protein product", re.IGNORECASE)
_NOT_CODING = re.compile(
    r"LOC\d+|LINC\d+|(MIR(LET)?|SNOR[AD]|SCARNA|RN[UY])\d.*|RN(7S|A5).*|.*-(AS\d*|DT|[IO]T\d+)", re.IGNORECASE
)

Lookup = dict[str, str | None]  # None marks a key that stands for several genes


@dataclass(frozen=True, eq=False)
class IdTable:
    """From each kind of key to the gene's name, which is its symbol if the table has symbols."""

    origin: str
    ids: Lookup
    symbols: Lookup
    earlier: Lookup
    aliases: Lookup
    partner: str | None = None  # for orthologues, what the names are, in words
    home: "IdTable | None" = None  # for orthologues, the table of the species that has those names
    notes: tuple[str, ...] = ()  # what was assumed, by rules that came with checkpoint version 4


def read_id_tables(source: Source, options: ReadOptions) -> list[IdTable]:
    """A table of orthologues gives one for each of its species, and so does each column that may or may not be ids."""
    with limits.within_memory(source if is_path(source) else "the id map"):
        origin, cells = _cells(source, options)
        cells = side_by_side(_current_rows(cells, origin))
        columns = [MapColumn.of(str(name), at, column) for at, (name, column) in enumerate(cells.items())]
        asked = None if options.probe_map or not options.gene_column else loose(options.gene_column)
        chosen = next((column for column in columns if loose(column.name) == asked), None)
        sides = {species: roles_of(own, chosen) for species, own in by_species(columns).items()}
        target = _target(sides, chosen)
        roles = sides.pop(target)
        if not sides and len(columns) == 2 and not chosen and _is_from_and_to(roles, *columns):
            roles = Roles(defaultdict(list, id=columns[:1], symbol=columns[1:]))
        if roles.names is None or not any(roles.names) or len(roles) + sum(map(len, sides.values())) < 2:
            raise InputError(
                f"{origin} is no id map, which needs a column of symbols and one of other ids or earlier symbols. "
                f"It has {some(cells.columns, 12)}. Name them 'symbol' and 'gene_id' or 'prev_symbol', and fill both; "
                "or name that of the symbols with --gene-column."
            )
        if sides and not chosen:
            roles.notes.append(
                f"The names are those in {roles.named_by[0].title}; --gene-column picks another species."
            )
        if asked and not chosen:
            roles.notes.append(f"It has no column {options.gene_column!r}, which --gene-column names.")
        home = _table(origin, roles, roles.names.tolist(), _coding(columns, roles.names))
        partner = "human orthologue" if target == HUMAN else f"orthologue in {roles.named_by[0].title}"
        others = [_orthologues(own, roles.names, columns, home, partner) for own in sides.values() if own.named_by]
        return [home, *others, *(_of_spare(column, roles.names, home) for column in roles.spare)]


def _target(sides: dict[str, Roles], chosen: MapColumn | None) -> str:
    """The species whose names all genes get: the user's, the human, one in capitals as the human is, or the first."""

    def merit(species: str) -> tuple[bool, ...]:
        first = next(iter(sides[species].named_by), None)
        if first is None:
            return (False,)
        is_upper = first.kind == SYMBOLS and first.share(str.isupper) > 0.5
        return True, first.position == (chosen and chosen.position), species == HUMAN, is_upper

    return max(sides, key=merit)


def _is_from_and_to(roles: Roles, first: MapColumn, second: MapColumn) -> bool:
    """Whether nothing but their order says what two columns are."""
    is_unclear = len(roles) < 2 or not roles.named_by or (first.key, second.key) == ("from", "to")
    return not second.holds_titles and (
        is_unclear or (roles.named_by[0] is second and not roles.of["earlier"] and bool(roles.spare))
    )


def _coding(columns: list[MapColumn], names: pd.Series) -> set[str]:
    """The genes that code for proteins: by a column of types, or else as far as their symbols show it."""
    for column in columns:
        if len(column.distinct) < 100 and (coding := list(filter(_CODING.fullmatch, column.distinct))):
            return set(names[column.cells.isin(coding)])
    return {name for name in names.unique() if not _NOT_CODING.fullmatch(name)}


def _orthologues(roles: Roles, names: pd.Series, columns: list[MapColumn], home: IdTable, partner: str) -> IdTable:
    own, notes = roles.names, []
    assert own is not None
    column, support = support_of(columns) or (None, None)
    for ids in roles.of["id"] if column else ():  # a gene without a symbol is a rival too
        own = own.where(own != "", ids.cells)
    wins, is_claim = are_one_to_one(own, names, support), (own != "") & (names != "")
    if column:
        settled = (wins & ~are_one_to_one(own, names, None)).groupby(own).any().sum()
        said = f"For {counted(settled, 'gene')} with rival claims, the pair with most support in {column.title} won."
        notes += [said] * bool(settled)
    is_overruled = ~wins & own.isin(own[wins])
    is_lost = is_claim & ~wins | (own == "") & names.isin(names[is_claim & ~wins]) & ~names.isin(names[wins])
    genes = ["" if no else None if lost else name for name, no, lost in zip(names, is_overruled, is_lost, strict=True)]
    table = _table(home.origin, roles, genes, set(), is_home=False)
    return replace(table, partner=partner, home=home, notes=(*home.notes, *table.notes, *notes))


def _of_spare(column: MapColumn, names: pd.Series, home: IdTable) -> IdTable:
    table = _table(home.origin, Roles(defaultdict(list, id=[column])), names.tolist(), set())
    return replace(table, notes=(*home.notes, f"The ids were found in {column.title}."))


def _cells(source: Source, options: ReadOptions) -> tuple[str, pd.DataFrame]:
    if is_path(source) and is_gtf((file := File.at(Path(source))).start()):
        return str(source), read_gtf(Text.of(file, options.encoding))
    tables = read_tables(source, options.for_side_file)
    table = one_table(tables, lambda table: any(map(role_of, filter(None, table.names))), "Keep the map alone.")
    if isinstance(table, RowTable):
        table.may_be_ragged = True
    cells = table.text()
    if is_path(source) and any(re.match(r"ENS[A-Z]*\d{6}|[NX][MR]_\d|\d+$", name) for name in table.names):  # no header
        first = pd.DataFrame([table.names], columns=cells.columns, dtype=object)
        cells = pd.concat([first, cells], ignore_index=True).set_axis([""] * len(table.names), axis=1)
    return table.origin if is_path(source) else "the table given as id_map", cells


def _current_rows(cells: pd.DataFrame, origin: str) -> pd.DataFrame:
    columns = {bare(str(name)): column for name, column in cells.items()}
    if "status" in columns:
        return cells[~columns["status"].str.contains("withdrawn", case=False).astype(bool)]
    species = columns.get("taxid", columns.get("orthologspecies"))
    if species is not None and len(cells):
        # NCBI's files of one species hold a few genes of its subspecies too.
        is_main = species == species.mode()[0]
        if is_main.mean() < 0.9:
            raise InputError(
                f"{origin} holds several species, with the {species.name} {some(species.unique())}. "
                "Give the file of one."
            )
        return cells[is_main]
    return cells


def _table(origin: str, roles: Roles, genes: list[str | None], coding: set[str], *, is_home: bool = True) -> IdTable:
    """``genes`` has each row's name: "" to skip the row, and None if it is in doubt."""
    notes = list(roles.notes)

    def lookup(*wanted: str, are_lists: bool = True) -> Lookup:
        found: Lookup = {}
        rivals: dict[str, set[str | None]] = defaultdict(set)
        for column in (column for role in wanted for column in roles.of[role]):
            for cell, gene in zip(column.cells.tolist(), genes, strict=True):
                if not cell or gene == "":
                    continue
                for key in _SEVERAL.split(cell) if are_lists and not cell.isalnum() else (cell,):
                    key = without_version(_DATABASE.sub("", key) if ":" in key else key.removesuffix(".0"))
                    if found.setdefault(key := without_isoform(key) if are_lists else key, gene) != gene:
                        rivals[key] |= {found[key], gene}
        # NCBI links a gene's Ensembl id also to the small RNAs that lie inside it.
        settled = {key: own & coding for key, own in rivals.items() if key.startswith("ENS") and len(own & coding) == 1}
        found |= dict.fromkeys(rivals) | {key: own.pop() for key, own in settled.items()}
        if settled:
            notes.append(
                f"Of its Ensembl ids, {len(settled):,} stand for a coding gene and others, and go to the coding one."
            )
        found.pop("", None)
        return found

    symbols = lookup("official", "symbol", are_lists=False)
    if is_home and symbols:
        symbols |= {name: name for name in genes if name}
    ids, earlier, aliases = lookup("id", "transcript"), lookup("earlier"), lookup("alias")
    return IdTable(origin, ids, symbols, earlier, aliases, notes=tuple(notes))


ADDRESSES = {
    "human": "https://storage.googleapis.com/public-download-files/hgnc/tsv/tsv/hgnc_complete_set.txt",
    "mouse": "https://ftp.ncbi.nlm.nih.gov/gene/DATA/GENE_INFO/Mammalia/Mus_musculus.gene_info.gz",
}


def species_named(source: Source) -> str | None:
    """A file that happens to bear the name of a species goes first."""
    is_species = is_path(source) and str(source).lower() in ADDRESSES and not Path(source).is_file()
    return str(source).lower() if is_species else None


def published_tables(species: str) -> tuple[list[IdTable], str]:
    """The tables, and a notice that says which edition they are. The cached one serves until it is deleted."""
    from crossde.readers.downloads import cached_copy  # requests is slow to import, and rarely needed

    address = os.environ.get(f"CROSSDE_{species.upper()}_IDS") or ADDRESSES[species]
    name = f"{species}-ids-{hashlib.sha256(address.encode()).hexdigest()[:8]}.txt"
    path = cached_copy(address, None, name, then="give its path to --id-map")
    try:
        tables = read_id_tables(path, ReadOptions())
    except InputError as error:
        path.unlink()  # a proxy's error page must not stay in the cache
        raise InputError(
            f"What {address} sent is no table of gene ids, and was deleted. Try again, or get the table by hand and "
            f"give its path to --id-map. The fault was: {error}"
        ) from None
    day = datetime.fromtimestamp(path.stat().st_mtime, UTC).date()
    notice = (
        f"The id map {species!r} is {address}, as downloaded on {day}, with the SHA-256 "
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}. Delete {path} to get a newer one."
    )
    return [replace(table, origin=f"the id map {species!r}") for table in tables], notice
