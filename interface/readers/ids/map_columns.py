"""What each column of an id map holds. Its name proposes, and its cells decide."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from crossde.readers.cells import MISSING_NUMBERS, bare
from crossde.readers.ids.id_columns import SYMBOLS, are_transcripts, kind_of, without_version

# For names as ``bare`` gives them, less the species. Of several columns of symbols, the official one counts first.
_ROLES = {
    "official": r"(approved|hgnc|mgi|hugo|marker)symbol|symbolfromnomenclatureauthority|genenamesprimary",
    "symbol": r"(gene)?symbols?|(external|associated)?genenames?|gene|",
    "earlier": r"prev(ious)?(gene)?symbols?|oldsymbols?",
    "alias": r"alias(es|symbols?)?|(gene(names)?|external|marker)?synonyms?(pipeseparated)?",
    "transcript": r"(ensembl)?(transcript|tx)(stable)?(id|name)?(version)?|targetid|refseq.*|ucsc(stable)?id",
    "id": r"(ensembl)?gene(stable)?id(version)?|ensembl(gene)?(id)?(suppliedbyensembl)?|dbxrefs"
    r"|(entrez|ncbi)(gene)?(formerlyentrezgene)?(id)?(suppliedbyncbi)?|(hgnc|mgi)(accession)?id"
    r"|uniprot(kbswissprot)?(ids?)?|entry(name)?|.*probe(set)?(id)?",
}
_MEASURE = re.compile(r".*(start|end|stop|length|position|location|date|mass|count|score).*")
_SYMBOL = re.compile(r"(?!(\d+\.)?[A-Za-z]+\d{6}|(\d+|[XY])[pq]\d)(?=.*[A-Za-z])[\w.@()'/-]{1,20}")
_FRACTION = re.compile(r"-\d.*|\d*[.,]\d*[1-9]\d*")
_WORD = re.compile(r"\b[a-z]{5,}\b")
_NO_ID = MISSING_NUMBERS | {"newentry"}


def role_of(name: str) -> str | None:
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, bare(name))), None)


@dataclass(frozen=True, eq=False)
class MapColumn:
    name: str
    key: str  # the name in bare form, less any species
    position: int
    cells: pd.Series

    @classmethod
    def of(cls, name: str, position: int, cells: pd.Series) -> "MapColumn":
        return cls(name, bare(name), position, cells.where(~cells.str.lower().isin(_NO_ID), ""))

    @property
    def title(self) -> str:
        return repr(self.name) if self.name else f"column {self.position + 1}"

    @cached_property
    def distinct(self) -> pd.Index:
        return pd.Index(self.cells[self.cells != ""].unique(), dtype=object)

    @cached_property
    def judged(self) -> list[str]:
        return self.distinct[:: max(1, len(self.distinct) // 500)].tolist()

    @cached_property
    def kind(self) -> str:
        return kind_of(self.distinct)

    def share(self, test: Callable[[str], object]) -> float:
        return sum(bool(test(cell)) for cell in self.judged) / max(len(self.judged), 1)

    @property
    def holds_titles(self) -> bool:
        """Whether the cells are such as 'tumor protein p53'."""
        return self.share(lambda cell: " " in cell and _WORD.search(cell)) > 0.3

    @property
    def counts_rows(self) -> bool:
        numbers = [int(cell) for cell in self.distinct if cell.isdecimal() and len(cell) < 10]
        return len(numbers) == len(self.distinct) > 2 and min(numbers) < 10 and max(numbers) < 2 * len(numbers)


@dataclass
class Roles:
    """The columns of one species."""

    of: dict[str, list[MapColumn]] = field(default_factory=lambda: defaultdict(list))
    spare: list[MapColumn] = field(default_factory=list)  # may be ids, which only a study's own ids can show
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(map(len, self.of.values())) + len(self.spare)

    @property
    def named_by(self) -> list[MapColumn]:
        return [*self.of["official"], *self.of["symbol"]] or self.of["id"][:1]

    @cached_property
    def names(self) -> pd.Series | None:
        """Each row's symbol, or its gene id in a table without symbols."""
        if not self.named_by:
            return None
        names = self.named_by[0].cells
        for column in self.named_by[1:]:
            names = names.where(names != "", column.cells)
        return names if self.of["official"] or self.of["symbol"] else names.map(without_version)


def roles_of(columns: Sequence[MapColumn], chosen: MapColumn | None) -> Roles:
    """``chosen`` is the column of the genes' names, if the user gave one."""
    roles, unnamed, doubted = Roles(), [], []
    for column in columns:
        role, is_vague = role_of(column.key), column.key in ("", "gene")
        if column.position == (chosen and chosen.position):
            roles.of["official"].insert(0, column)
        elif column.distinct.empty or (role in (None, "symbol") and column.counts_rows):
            continue
        elif are_transcripts(column.distinct):
            roles.of["transcript"].append(column)
        elif role in ("official", "symbol") and column.holds_titles:
            doubted.append(column)
        elif column.kind.startswith("Ensembl") or (role == "symbol" and column.kind != SYMBOLS):
            roles.of["id"].append(column)
            doubted += [column] * (role in ("official", "symbol") and not is_vague)
        elif role:
            roles.of[role].append(column)
        elif not column.holds_titles and not _MEASURE.fullmatch(column.key):
            unnamed.append(column)
    genes = min((len(one.distinct) for own in roles.of.values() for one in own), default=len(columns[0].cells) / 5)
    unnamed = [
        one for one in unnamed if len(one.distinct) >= max(genes / 2, 2) and one.share(_FRACTION.fullmatch) < 0.5
    ]
    is_by_values = False
    if not roles.of["official"] and not roles.of["symbol"]:
        likely = (one for one in (*unnamed, *roles.of["id"]) if one.kind == SYMBOLS and one.key != "entryname")
        if found := next(
            (one for one in likely if one.share(lambda cell: _SYMBOL.fullmatch(cell.split()[0])) > 0.8), None
        ):
            is_by_values, roles.of["symbol"] = found in unnamed, [found]
            unnamed, roles.of["id"] = ([one for one in own if one is not found] for own in (unnamed, roles.of["id"]))
    kinds = {one.kind for one in roles.of["id"]} - {SYMBOLS}
    roles.spare = [one for one in unnamed if one.kind not in kinds and one.share(lambda cell: " " in cell) < 0.5]
    if chosen is None and roles.named_by and (doubted or is_by_values):
        other = f", and not from {doubted[0].title}, which holds no symbols" if doubted else ", which look like symbols"
        roles.notes.append(f"The names are from {roles.named_by[0].title}{other}; --gene-column picks others.")
    if chosen is None:
        _split_lists(roles)
    return roles


def _split_lists(roles: Roles) -> None:
    """UniProt has a gene's symbol and then its synonyms in one cell, with spaces between them."""
    for at, column in enumerate(roles.of["symbol"]):
        if column.key == "genenames" or column.share(lambda cell: " " in cell) > 0.1:
            # Identical proteins of several genes have a list for each gene, and so no one symbol.
            parts = column.cells.where(~column.cells.str.contains(";"), "").str.partition(" ")
            roles.of["symbol"][at] = replace(column, cells=parts[0])
            if (parts[2] != "").any():
                roles.of["alias"].append(replace(column, cells=parts[2].str.replace(" ", "|")))
                roles.notes.append(f"Took the first name in {column.title} for the symbol, and the others for aliases.")
