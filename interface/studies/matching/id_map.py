"""From gene ids of any kind to current symbols, through the tables of ``--id-map``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from crossde.readers.ids.id_columns import without_isoform, without_version
from crossde.readers.ids.id_tables import IdTable, Lookup, published_tables, read_id_tables, species_named
from crossde.readers.options import ReadOptions
from crossde.readers.sources import Source
from crossde.studies.matching.id_spelling import spelling_key

_LEAST_KNOWN = 0.1  # of the shorter list; numbers and short symbols match a few by chance
_ACCESSION = re.compile(r"ENS[A-Z]*\d{6,}")


class Outcome(Enum):
    ID = "by its id"
    CURRENT = "by its current symbol"
    EARLIER = "by an earlier symbol"
    ALIAS = "by an alias"
    ISOFORM = "by the protein that it is an isoform of, or by the one gene of its group"
    RESPELLED = "by another spelling of its symbol"
    KEPT = "not listed, and kept as it is"
    UNKNOWN = "not listed, and lost"
    AMBIGUOUS = "stands for several genes"
    NO_ORTHOLOGUE = "has no one-to-one orthologue"


class Named(NamedTuple):
    symbol: str  # "" if it is lost
    outcome: Outcome


class Translation(NamedTuple):
    named: dict[str, Named]
    tables: list[IdTable]  # those that were used; none if no table is for these ids


_AS_IDS = (Outcome.ID, Outcome.ISOFORM)
_AS_SYMBOLS = (Outcome.CURRENT, Outcome.EARLIER, Outcome.ALIAS, Outcome.RESPELLED)
_UNKNOWN = Named("", Outcome.UNKNOWN)


@dataclass(frozen=True, eq=False)
class _Step:
    """The way through one table."""

    table: IdTable

    @cached_property
    def _respelled(self) -> Lookup:
        found: Lookup = {}
        for lookup in (self.table.earlier, self.table.symbols):
            own: Lookup = {}
            for symbol, gene in lookup.items():
                key = spelling_key(symbol)
                own[key] = gene if own.get(key, gene) == gene else None
            found |= own
        return found

    @cached_property
    def genes(self) -> int:
        return len({*self.table.symbols.values(), *self.table.ids.values()})

    def listed(self, ids: Sequence[str]) -> int:
        """How many ids the table has in their own letter case, which alone tells mouse symbols from human ones."""
        return sum(self.find(gene).outcome not in (Outcome.UNKNOWN, Outcome.RESPELLED) for gene in ids)

    def has_names(self, symbols: Sequence[str], least: int) -> bool:
        """For orthologues: whether so many of the symbols are those that the table leads to."""
        return self.table.home is not None and sum(map(self.table.home.symbols.__contains__, symbols)) >= least

    def find(self, gene: str) -> Named:
        table = self.table
        for lookup, key, outcome in (
            (table.symbols, gene, Outcome.CURRENT),
            (table.ids, without_version(gene).removesuffix(".0"), Outcome.ID),
            (table.earlier, gene, Outcome.EARLIER),
            (table.aliases, gene, Outcome.ALIAS),
        ):
            if key in lookup:
                return self._named(lookup[key], outcome)
        if (key := spelling_key(gene)) in table.ids:
            return self._named(table.ids[key], Outcome.ID)
        if key in self._respelled:
            return self._named(self._respelled[key], Outcome.RESPELLED)
        if (protein := without_isoform(gene)) in table.ids:
            return self._named(table.ids[protein], Outcome.ISOFORM)
        if ";" in gene:  # a group, such as of proteins that the peptides cannot tell apart
            members = [self.find(part.strip()) for part in gene.split(";")]
            if genes := {one.symbol for one in members if one.outcome in (*_AS_IDS, Outcome.AMBIGUOUS)}:
                return self._named(genes.pop() or None if len(genes) == 1 else None, Outcome.ISOFORM)
        # In a compound id, such as TP53|7157, an accession is surer than a symbol.
        parts = [part for part in (*_ACCESSION.findall(gene), *gene.split("|")) if part and part != gene]
        found = [named for named in map(self.find, parts) if named.symbol]
        return min(found, key=lambda named: named.outcome not in _AS_IDS, default=_UNKNOWN)

    @staticmethod
    def _named(symbol: str | None, outcome: Outcome) -> Named:
        return Named("", Outcome.AMBIGUOUS) if symbol is None else Named(symbol, outcome)

    def through(self, ids: Sequence[str]) -> dict[str, Named]:
        found = {gene: self.find(gene) for gene in ids}
        if self.table.partner:
            return {gene: one if one.symbol else Named("", Outcome.NO_ORTHOLOGUE) for gene, one in found.items()}
        outcomes = [one.outcome for one in found.values()]
        are_symbols = sum(map(outcomes.count, _AS_SYMBOLS)) > sum(map(outcomes.count, _AS_IDS))
        present = {one.symbol for one in found.values() if one.outcome is not Outcome.ALIAS}
        for gene, one in found.items():
            # A symbol may be newer than the table. An alias beside its gene's own row is likely another gene's.
            if (are_symbols and one is _UNKNOWN) or (one.outcome is Outcome.ALIAS and one.symbol in present):
                found[gene] = Named(gene, Outcome.KEPT)
        return found


class IdMap:
    """The tables of ``--id-map`` together. ``notices`` name the editions that were downloaded."""

    def __init__(self, sources: Sequence[Source], options: ReadOptions) -> None:
        self.tables: list[IdTable] = []
        self.notices: list[str] = []
        for source in sources:
            if species := species_named(source):
                tables, notice = published_tables(species)
                self.notices.append(notice)
            else:
                tables = read_id_tables(source, options)
            self.tables += tables
        self._steps = list(map(_Step, self.tables))

    def symbols_of(self, ids: pd.Index) -> pd.Series:
        """Each id's current symbol, indexed by ``ids``, with NaN for one that a study would lose.

        Give a whole list at once, since its kind of id and its species are judged from all of it. If no table is for
        these ids, they stay as they are.
        """
        named = self.translation(ids.astype(str)).named
        symbols = [(named[gene].symbol or None) if gene in named else gene for gene in ids.astype(str)]
        return pd.Series(symbols, ids, dtype=object)

    def share_known(self, ids: pd.Index) -> float:
        judged = ids[:: max(1, len(ids) // 500)].tolist()
        return max(sum(bool(step.find(gene).symbol) for gene in judged) for step in self._steps) / max(len(judged), 1)

    def translation(self, ids: pd.Index) -> Translation:
        distinct = [gene for gene in ids.unique().tolist() if gene]
        if (entry := self._entry(distinct)) is None:
            return Translation({}, [])
        named, used = entry.through(distinct), [entry]
        # All studies end on the same tables in the same order, so that a gene cannot get two names.
        within = [step for step in reversed(self._steps) if not step.table.partner]
        within.sort(key=lambda step: bool(step.table.earlier or step.table.aliases))
        across = [step for step in self._steps if step.table.partner and not entry.table.partner]
        for step in (*within, *across, *(within if across else ())):
            symbols = list({one.symbol for one in named.values()} - {""})
            listed = 0 if step is used[-1] else step.listed(symbols)
            # Many species spell their symbols as humans do, so those of the names' own species must stay.
            if 2 * listed > min(len(symbols), step.genes) and not step.has_names(symbols, listed):
                further = step.through(symbols)
                named = {gene: _then(one, further.get(one.symbol)) for gene, one in named.items()}
                used.append(step)
        return Translation(named, [step.table for step in dict.fromkeys(used)])

    def _entry(self, ids: list[str]) -> _Step | None:
        """The table that knows most of the ids."""
        stride = max(1, len(ids) // 2000) if min(step.genes for step in self._steps) > 2000 else 1
        listed = {step: stride * step.listed(ids[::stride]) for step in self._steps}
        if max(listed.values()) < _LEAST_KNOWN * len(ids):
            listed = {step: stride * sum(step.find(gene) is not _UNKNOWN for gene in ids[::stride]) for step in listed}
        # Orthologues that are listed by Ensembl id alone could not be found from their symbols afterwards.
        best = max(listed, key=lambda step: listed[step] * (4 if step.table.partner and not step.table.symbols else 1))
        return best if listed[best] >= max(_LEAST_KNOWN * min(len(ids), best.genes), 1) else None


def _then(first: Named, second: Named | None) -> Named:
    """The outcome of two steps. The second is the one to report only if it lost or renamed a symbol."""
    if second is None or (second.symbol == first.symbol and first.outcome is not Outcome.KEPT):
        return first
    is_plain = second.outcome in (Outcome.ID, Outcome.CURRENT) and first.outcome is not Outcome.KEPT
    return Named(second.symbol, first.outcome) if is_plain else second
