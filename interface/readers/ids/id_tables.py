"""A table that joins kinds of gene id, such as HGNC's, NCBI's or BioMart's: what each of its columns holds."""

import hashlib
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.cells import MISSING_NUMBERS, bare
from crossde.readers.files import File, Text
from crossde.readers.formats.gtf import is_gtf, read_gtf
from crossde.readers.ids.id_columns import SYMBOLS, are_transcripts, kind_of, without_version
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source, is_path, one_table, read_tables
from crossde.readers.table import RowTable

# For names as ``bare`` gives them, less the species. Of several columns of symbols, the official one counts first.
_ROLES = {
    "official": r"(approved|hgnc|mgi|hugo|marker)symbol|symbolfromnomenclatureauthority",
    "symbol": r"(gene)?symbols?|(external|associated)?genename|gene|",
    "earlier": r"prev(ious)?(gene)?symbols?|oldsymbols?",
    "alias": r"alias(es|symbols?)?|(gene|external|marker)?synonyms?(pipeseparated)?",
    "transcript": r"(ensembl)?(transcript|tx)(stable)?(id|name)?(version)?|targetid|refseq.*|ucsc(stable)?id",
    "id": r"(ensembl)?gene(stable)?id(version)?|ensembl(gene)?(id)?(suppliedbyensembl)?|dbxrefs"
    r"|(entrez|ncbi)(gene)?(formerlyentrezgene)?(id)?(suppliedbyncbi)?|(hgnc|mgi)(accession)?id"
    r"|uniprot(kbswissprot)?(ids?)?|.*probe(set)?(id)?",
}
_SPECIES = {
    "human": r"human|hsapiens|hgnc(?=symbol)",
    "mouse": r"mouse|mmusculus|mgi(?=symbol)",
    "rat": r"(norway)?rat(?!io)(bnnhsdmcwi)?|rnorvegicus",
    "zebrafish": r"zebrafish|drerio",
}
_GROUP = re.compile(r"dbclasskey|homologeneid")  # MGI's table has a row for each member of a group of orthologues
_SEVERAL = re.compile(r"\s*(?:[|,;]|///)\s*")
_DATABASE = re.compile(r"^(Ensembl:|HGNC:(?=HGNC:)|MGI:(?=MGI:))")
_NO_ID = MISSING_NUMBERS | {"newentry"}

Lookup = dict[str, str | None]  # None marks a key that stands for several genes


@dataclass(frozen=True, eq=False)
class IdTable:
    """From each kind of key to the gene's name, which is its symbol if the table has symbols."""

    origin: str
    ids: Lookup
    symbols: Lookup
    earlier: Lookup
    aliases: Lookup
    species: str | None = None  # for orthologues, that of the names


def read_id_tables(source: Source, options: ReadOptions) -> list[IdTable]:
    """A table of orthologues gives one for each of its species."""
    with limits.within_memory(source if is_path(source) else "the id map"):
        origin, cells = _cells(source, options)
        species = _by_species(_current_rows(cells, origin))
        target = "human" if "human" in species else next(iter(species))
        roles = {name: _roles(columns) for name, columns in species.items()}
        if len(species) == 1 and sum(map(len, roles[target].values())) < 2 and cells.shape[1] == 2:
            roles[target] = {"id": [cells.iloc[:, 0]], "symbol": [cells.iloc[:, 1]]}
        names = _names(roles[target])
        if names is None or not any(names) or sum(len(found) for own in roles.values() for found in own.values()) < 2:
            raise InputError(
                f"{origin} is no id map, which needs a column of symbols and one of other ids or earlier symbols. "
                f"It has {some(cells.columns, 12)}. Name them 'symbol' and 'gene_id' or 'prev_symbol', and fill both."
            )
        tables = [_table(origin, roles.pop(target), names)]
        for own in roles.values():
            if (theirs := _names(own)) is not None:
                tables.append(_table(origin, own, names, _lack_one_partner(theirs, names), target or "one species'"))
        return tables


def _cells(source: Source, options: ReadOptions) -> tuple[str, pd.DataFrame]:
    if is_path(source) and is_gtf((file := File.at(Path(source))).start()):
        return str(source), read_gtf(Text.of(file, options.encoding))
    tables = read_tables(source, options.for_side_file)
    table = one_table(tables, lambda table: any(map(_role, filter(None, table.names))), "Keep the map alone.")
    if isinstance(table, RowTable):
        table.may_be_ragged = True
    cells = table.text()
    if re.match(r"ENS[A-Z]*\d{6}|[NX][MR]_\d|\d+$", table.names[0]) and is_path(source):  # there is no header
        first = pd.DataFrame([table.names], columns=cells.columns, dtype=object)
        cells = pd.concat([first, cells], ignore_index=True).set_axis([""] * len(table.names), axis=1)
    return table.origin if is_path(source) else "the table given as id_map", cells


def _current_rows(cells: pd.DataFrame, origin: str) -> pd.DataFrame:
    columns = {bare(str(name)): column for name, column in cells.items()}
    if "status" in columns:
        return cells[~columns["status"].str.contains("withdrawn", case=False).astype(bool)]
    if "taxid" in columns and len(cells):
        # NCBI's files of one species hold a few genes of its subspecies too.
        is_main = columns["taxid"] == columns["taxid"].mode()[0]
        if is_main.mean() < 0.9:
            raise InputError(
                f"{origin} holds several species, with the tax_id {some(columns['taxid'].unique())}. "
                "Give the gene_info file of one."
            )
        return cells[is_main]
    return cells


def _by_species(cells: pd.DataFrame) -> dict[str, list[pd.Series]]:
    """The columns of each species, under their bare names. In BioMart's export, those of the first name none."""
    group = next((name for name in cells if _GROUP.fullmatch(bare(name))), None)
    if group and "Common Organism Name" in cells:
        cells = cells.loc[:, ~cells.columns.duplicated()]
        organism = cells["Common Organism Name"].str.split(",").str[0]
        mouse, human = (cells[organism == one].set_index(group).add_prefix(f"{one} ") for one in ("mouse", "human"))
        cells = mouse.join(human, how="inner").reset_index(drop=True)
    found: dict[str, list[pd.Series]] = defaultdict(list)
    for name, column in cells.items():
        key = re.sub(r"homolog(ue)?|ortholog(ue)?", "", bare(name))
        species = next((one for one, word in _SPECIES.items() if re.search(f"^({word})|({word})$", key)), "")
        key = re.sub(_SPECIES[species], "", key) if species else key
        if _role(key) or kind_of(pd.Index(column[:1000][column[:1000] != ""])).startswith("Ensembl"):
            found[species].append(column.rename(key))
    named = [one for one in found if one]
    # 'HGNC symbol' beside 'Gene name' is of the same species, but 'Human gene name' is not.
    words = [re.sub("hgnc|mgi", "", bare(name)) for name in cells]
    implied = [one for one in named if not any(re.search(_SPECIES[one], word) for word in words)]
    if len(named) + ("" in found and implied != named) < 2:
        return {"": [column.rename(bare(name)) for name, column in cells.items()]}
    if "" in found and len(implied) == 1:
        found[implied[0]] += found.pop("")
    elif "" in found and "human" in named and len(named) > 1:
        del found[""]  # they could be of any species
    elif "" in found and named != ["human"] and _are_human(found[""]):
        found["human"] = found.pop("")
    return found


def _are_human(columns: Sequence[pd.Series]) -> bool:
    return any(column.str.match(r"ENSG\d").mean() > 0.5 or column.str.isupper().mean() > 0.8 for column in columns)


def _role(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, bare(name))), None)


def _roles(columns: Sequence[pd.Series]) -> dict[str, list[pd.Series]]:
    """What each column holds. The cells settle what a vague name, such as 'gene', leaves open."""
    found = defaultdict(list)
    for column in columns:
        column = column.where(~column.str.lower().isin(_NO_ID), "")
        filled, role = pd.Index(column[column != ""]), _role(str(column.name))
        kind = kind_of(filled)
        if not len(filled) or (not column.name and list(filled[:3]) in (["0", "1", "2"], ["1", "2", "3"])):
            continue
        if are_transcripts(filled):
            role = "transcript"
        elif kind.startswith("Ensembl") or (column.name in ("", "gene") and kind != SYMBOLS):
            role = role if role in ("official", "symbol") and column.name not in ("", "gene") else "id"
        if role:
            found[role].append(column)
    return found


def _names(roles: dict[str, list[pd.Series]]) -> pd.Series | None:
    """Each row's symbol, or its gene id in a table without symbols."""
    columns = [*roles.get("official", ()), *roles.get("symbol", ())]
    if not columns:
        return roles["id"][0].map(without_version) if roles.get("id") else None
    names = columns[0]
    for column in columns[1:]:
        names = names.where(names != "", column)
    return names


def _lack_one_partner(own: pd.Series, other: pd.Series) -> pd.Series:
    """The rows of orthologues that are not one to one."""
    pairs = pd.DataFrame({"own": own, "other": other})[(own != "") & (other != "")].drop_duplicates()
    return own.isin(pairs["own"][pairs["own"].duplicated()]) | other.isin(pairs["other"][pairs["other"].duplicated()])


def _table(
    origin: str,
    roles: dict[str, list[pd.Series]],
    names: pd.Series,
    is_ambiguous: pd.Series | None = None,
    species: str | None = None,
) -> IdTable:
    doubts = [False] * len(names) if is_ambiguous is None else is_ambiguous.tolist()
    genes = [None if doubt else name for name, doubt in zip(names.tolist(), doubts, strict=True)]

    def lookup(*wanted: str, are_lists: bool = True) -> Lookup:
        found: Lookup = {}
        for column in (column for role in wanted for column in roles.get(role, ())):
            for cell, gene in zip(column.tolist(), genes, strict=True):
                if not cell or gene == "":
                    continue
                for key in _SEVERAL.split(cell) if are_lists and not cell.isalnum() else (cell,):
                    key = without_version(_DATABASE.sub("", key) if ":" in key else key.removesuffix(".0"))
                    found[key] = gene if found.get(key, gene) == gene else None
        found.pop("", None)
        return found

    symbols = lookup("official", "symbol", are_lists=False)
    if species is None and symbols:
        symbols |= {name: name for name in genes if name}
    return IdTable(origin, lookup("id", "transcript"), symbols, lookup("earlier"), lookup("alias"), species)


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
