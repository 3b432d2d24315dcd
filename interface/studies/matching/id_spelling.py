"""Gene ids that differ between studies only in how they are spelled."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from crossde.errors import counted
from crossde.readers.ids.id_columns import without_version

_FLOAT = re.compile(r"\d{1,15}\.0+|\de\+0\d")
_PUNCTUATION = re.compile(r"[\W_]")
_JOINTS = (r"\|", r"(?<=\d{6})_|(?<=\d{6}\.\d)_|(?<=\d{6}\.\d\d)_|_(?=ENS)", r":+", r" ?[()]", r" */// *|;", r" ")
_JUDGED_IDS = 500

Renaming = dict[str, str]


def _in_any_case(gene: str) -> str:
    return without_version(gene).upper()


def spelling_key(gene: str) -> str:
    """A key that is equal for all spellings of an id. R makes X01.a of 01-a, and pandas 7157.0 of 7157."""
    if gene.isalnum() and gene[0] not in "Xx":
        return gene.upper()
    if _FLOAT.fullmatch(gene):
        return str(int(float(gene)))
    gene = _PUNCTUATION.sub(".", _in_any_case(gene))
    return gene[1:] if gene[:1] == "X" and gene[1:2].isdigit() else gene


class _Rule(NamedTuple):
    key: Callable[[str], str]
    differ: str


_RULES = (
    _Rule(without_version, "in their version"),
    _Rule(_in_any_case, "in letter case"),
    _Rule(spelling_key, "as R or pandas rewrite them"),
)


class Respelled(NamedTuple):
    renaming: Renaming
    causes: list[str]


def respelled(studies: Sequence[Iterable[str]]) -> list[Respelled]:
    """For each study, the ids to change so that they match the others'. One that could mean two genes stays."""
    current = [{gene: gene for gene in genes} for genes in studies]
    causes: list[list[str]] = [[] for _ in studies]

    def rename(study: int, changes: Renaming, differ: str) -> None:
        if changes:
            current[study] = {old: changes.get(now, now) for old, now in current[study].items()}
            example = min(changes)
            causes[study].append(
                f"{counted(len(changes), 'id')} differing {differ}, as {example!r} to {changes[example]!r}"
            )

    for study, changes in enumerate(_shared_parts([list(genes) for genes in current])):
        rename(study, changes, "by a further part")
    for rule in _RULES:
        for study, changes in enumerate(_same_but_for(rule.key, [list(genes.values()) for genes in current])):
            rename(study, changes, rule.differ)
    return [
        Respelled({old: new for old, new in genes.items() if old != new}, found)
        for genes, found in zip(current, causes, strict=True)
    ]


def _same_but_for(key: Callable[[str], str], studies: list[list[str]]) -> list[Renaming]:
    uses = Counter(gene for genes in studies for gene in genes)
    groups: dict[str, list[str]] = defaultdict(list)
    for gene in uses:
        groups[key(gene)].append(gene)
    members = list(map(set, studies))
    varying = {
        shared: spellings
        for shared, spellings in groups.items()
        if len(spellings) > 1 and all(len(genes.intersection(spellings)) <= 1 for genes in members)
    }
    if key is without_version:  # all lose theirs or none, so that the ids stay of one kind
        alone = {shared: spellings for shared, spellings in groups.items() if len(spellings) == 1}
        chosen = {gene: shared for shared, spellings in (varying | alone).items() for gene in spellings if varying}
    else:
        chosen = {}
        for spellings in varying.values():
            least_damaged = min(spellings, key=lambda gene: (gene.count("."), len(gene), -uses[gene], gene))
            chosen |= dict.fromkeys(spellings, least_damaged)
    return [{gene: chosen[gene] for gene in genes if chosen.get(gene, gene) != gene} for genes in studies]


def _shared_parts(studies: list[list[str]]) -> list[Renaming]:
    """For compound ids such as TP53|7157: the part that the other studies have too, if the whole matches worse."""
    readings = [[{}, *_parts(genes)] for genes in studies]
    if all(len(own) == 1 for own in readings):
        return [{} for _ in studies]
    keys = [
        [{spelling_key(reading.get(gene, gene)) for gene in genes} for reading in own]
        for genes, own in zip(studies, readings, strict=True)
    ]
    for study, own in enumerate(keys):
        others = keys[:study] + keys[study + 1 :]
        shared = [sum(max(len(mine & theirs) for theirs in other) for other in others) for mine in own]
        best = shared.index(max(shared)) if max(shared) > 1.1 * shared[0] else 0
        readings[study], keys[study] = [readings[study][best]], [own[best]]
    return [own[0] for own in readings]


def _parts(genes: list[str]) -> list[Renaming]:
    judged = genes[:: max(1, len(genes) // _JUDGED_IDS)]
    joint = next((one for one in _JOINTS if 2 * sum(bool(re.search(one, gene)) for gene in judged) > len(judged)), None)
    if joint is None:
        return []
    split, found = {gene: list(filter(None, re.split(joint, gene))) for gene in genes}, []
    for place in range(min(max(map(len, split.values())), 8)):
        parts = {gene: pieces[place] for gene, pieces in split.items() if len(pieces) > max(place, 1)}
        uses = Counter([*parts.values(), *genes])
        found.append({gene: part for gene, part in parts.items() if uses[part] == 1})
    return found
