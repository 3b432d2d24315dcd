"""A table of orthologues: which species each column is of, and which pairs of genes are one to one."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from crossde.readers.cells import bare
from crossde.readers.ids.id_columns import SYMBOLS
from crossde.readers.ids.map_columns import MapColumn, role_of

HUMAN = "human"
_WORDS = {
    HUMAN: r"human|hsapiens|homosapiens",
    "mouse": r"mouse|mmusculus|musmusculus",
    "rat": r"(norway)?rat(bnnhsdmcwi)?|rnorvegicus",
    "zebrafish": r"zebrafish|drerio",
}
_OTHER_WORDS = re.compile(
    r"chicken|pig|cow|cattle|dog|sheep|.*macaque|chimp(anzee)?|(fruit)?fly|drosophila.*|worm|yeast"
)
_PREFIXES = {"ENS": HUMAN, "ENSMUS": "mouse", "ENSRNO": "rat", "ENSDAR": "zebrafish"}
_AUTHORITIES = {"hgnc": HUMAN, "mgi": "mouse"}
_HOMOLOGUE = re.compile(r"(homo|ortho)log(ue)?s?")
_GROUP = re.compile(r"dbclasskey|homologeneid")  # MGI's table has a row for each member of a group of orthologues
_SUPPORT = re.compile(r"(n|num|numberof)?(support(ing)?|evidence)(n|count|databases|sources)?|dioptscore")
_DATABASES = re.compile("inparanoid|orthodb|orthomcl|eggnog|panther|treefam|phylomedb", re.IGNORECASE)


def side_by_side(cells: pd.DataFrame) -> pd.DataFrame:
    """A row for each pair, if the table has a row for each gene of a group."""
    group = next((name for name in cells if _GROUP.fullmatch(bare(name))), None)
    if not group or "Common Organism Name" not in cells:
        return cells
    cells = cells.loc[:, ~cells.columns.duplicated()]
    organism = cells["Common Organism Name"].str.split(",").str[0]
    mouse, human = (cells[organism == one].set_index(group).add_prefix(f"{one} ") for one in ("mouse", HUMAN))
    return mouse.join(human, how="inner").reset_index(drop=True)


class _Marked(NamedTuple):
    column: MapColumn  # its key lacks the tag
    tag: str  # what its name has beside its role, such as 'Mouse' in 'Mouse gene name', or '1' in 'Gene.name.1'
    species: str  # as its own name or ids show it, or ""

    @property
    def holds_symbols(self) -> bool:
        role, column = role_of(self.column.key), self.column
        return role in ("official", "symbol") and column.kind == SYMBOLS and not column.holds_titles

    @property
    def is_upper(self) -> bool:
        return self.column.share(lambda cell: cell.split()[0].isupper()) > 0.5


def by_species(columns: Sequence[MapColumn]) -> dict[str, list[MapColumn]]:
    """The columns of each species. Only the key ``HUMAN`` is sure to be the name of one."""
    seen: Counter[str] = Counter()
    marked = []
    for column in columns:
        if not column.distinct.empty and (one := _marked(column, seen[column.name] * bool(column.name))):
            marked.append(one)
        seen[column.name] += 1
    # HGNC's own table gives the mouse's MGI ids, and is no table of orthologues for that.
    real = {one.species for one in marked if one.species and one.column.kind != "HGNC or MGI ids"}
    sure = [one for one in marked if one.species in real]
    for one in marked:
        # Numbers, x and y are what R and pandas add to a repeated name. Other words, such as 'old', prove no species.
        may_differ = re.fullmatch(r"(\d*|[xy]|.*homologue)'*", one.tag) or _nearest(one, sure)
        if one.holds_symbols and not one.species and may_differ:
            sure.append(one._replace(species=_species_of_symbols(one, sure)))
    if len({one.species for one in sure}) < 2:
        return {"": list(columns)}
    found, settled = defaultdict(list), {one.column.position: one.species for one in sure}
    for one in marked:
        if species := settled.get(one.column.position) or (not one.species and _nearest(one, sure)):
            found[species].append(one.column)
    return found


def _marked(column: MapColumn, repeat: int) -> _Marked | None:
    words = [bare(word) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", column.name)]
    is_homologue = any(map(_HOMOLOGUE.fullmatch, words))
    words = [word for word in words if not _HOMOLOGUE.fullmatch(word)]
    if len(words) > 2 and words[1].isdecimal():  # Gene1Symbol is the first gene's symbol
        words[:2] = words[1::-1]
    cuts = [(words[:at], words[at:]) for at in range(len(words))]
    cuts += [(words[at:], words[:at]) for at in range(len(words) - 1, 0, -1)]
    readings = [("".join(tag), "".join(key)) for tag, key in cuts if role_of("".join(key))]
    readings += [("".join(words), "")] * bool(_species_named("".join(words)) or not words)
    prefix = re.fullmatch(r"Ensembl ids in (ENS[A-Z]*)[GTP]", column.kind)
    if not readings and not prefix:
        return None
    tag, key = next((one for one in readings if _species_named(one[0])), readings[0] if readings else ("", column.key))
    species = _PREFIXES.get(prefix[1], "") if prefix else ""
    species = (
        species or _species_named(tag) or next((one for word, one in _AUTHORITIES.items() if key.startswith(word)), "")
    )
    species = species or (prefix[1] if prefix else "")
    return _Marked(replace(column, key=key), tag + "homologue" * is_homologue + "'" * repeat, species)


def _species_named(tag: str) -> str:
    known = next((species for species, words in _WORDS.items() if re.fullmatch(words, tag)), "")
    return known or (tag if _OTHER_WORDS.fullmatch(tag) else "")


def _nearest(one: _Marked, others: Sequence[_Marked]) -> str:
    alike = [other for other in others if other.tag == one.tag]
    return min(alike, key=lambda other: abs(other.column.position - one.column.position)).species if alike else ""


def _species_of_symbols(one: _Marked, sure: Sequence[_Marked]) -> str:
    """That of the columns which are named alike, unless the letter case forbids it."""
    cases = {other.species: other.is_upper for other in sure if other.holds_symbols}
    cases |= {HUMAN: True, "mouse": False, "rat": False, "zebrafish": False}
    alike = {other.species for other in sure if other.tag == one.tag}
    # Invented or rewritten symbols can have any case, so it counts only against a rival, or against other symbols.
    has_symbols = {other.species for other in sure if other.holds_symbols}
    fitting = [other for other in sure if cases.get(other.species, one.is_upper) == one.is_upper]
    if found := _nearest(one, fitting) or (len(alike) == 1 and _nearest(one, sure) if not alike & has_symbols else ""):
        return found
    if fitting and "homologue" not in one.tag and not any(_species_named(other.tag) for other in fitting):
        return fitting[0].species
    named = {other.species for other in fitting if other.species not in has_symbols}
    return named.pop() if len(named) == 1 else f"column {one.column.position}"


def support_of(columns: Sequence[MapColumn]) -> tuple[MapColumn, pd.Series] | None:
    """The column that lists or counts the databases behind each pair, as HCOP's does; and each row's count."""
    for column in columns:
        lists_databases = column.share(lambda cell: "," in cell and _DATABASES.search(cell)) > 0.3
        if lists_databases or _SUPPORT.fullmatch(column.key):
            counts = pd.to_numeric(column.cells, errors="coerce")
            if counts.isna().all():
                counts = column.cells.map(lambda cell: len(set(re.split(r"\s*[,;|]\s*", cell)) - {""}))
            return column, counts.fillna(0)
    return None


def are_one_to_one(own: pd.Series, other: pd.Series, support: pd.Series | None) -> pd.Series:
    """Whether each row's pair is the only one of both its genes, or better supported than any other of either."""
    rows = pd.DataFrame({"own": own, "other": other, "support": 1 if support is None else support})
    pairs = rows[(own != "") & (other != "")].groupby(["own", "other"], as_index=False)["support"].max()
    wins = pd.Series(True, pairs.index)
    for side in ("own", "other"):
        is_best = pairs["support"] == pairs.groupby(side)["support"].transform("max")
        wins &= is_best & (is_best.groupby(pairs[side]).transform("sum") == 1)
    winners = set(zip(pairs["own"][wins], pairs["other"][wins], strict=True))
    return pd.Series([pair in winners for pair in zip(own, other, strict=True)], own.index, dtype=bool)
