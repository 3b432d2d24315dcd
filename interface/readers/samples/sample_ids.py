"""Which column of a sample sheet holds the ids of a file's samples, and how it spells them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import pandas as pd

from crossde.readers import column_names
from crossde.readers.cells import bare, loose, trimmed

_ID_NAME = re.compile(r"|.*(sample|run|accession|gsm|library|file|array|barcode|assay).*|id|names?|unnamed0|x")
_FILE_ENDING = re.compile(r"(\.(sorted|sort|dedup|markdup|bam|sam|cram|cel|txt|tsv|idat|raw|fastq|fq|gz))+$")
_MOST_NAMES_SEARCHED = 5000
_MOST_JOINED_COLUMNS = 6


class Match(NamedTuple):
    ids: pd.Series  # the sheet's column of sample ids
    spelling: dict[str, str]  # for each name that was found, how the sheet spells it
    rivals: tuple["Match", ...] = ()  # other columns that are as good
    remark: str = ""  # what a user should know of the choice


def as_r_name(name: str) -> str:
    """A name as R's read.csv spells it, which turns 01-a into X01.a."""
    return re.sub(r"^x(?=[\d._])", "", re.sub(r"[^\w]", ".", loose(name)))


def _as_file_name(name: str) -> str:
    return _FILE_ENDING.sub("", re.split(r"[/\\]", loose(name))[-1])


def best_match(columns: list[pd.Series], names: Collection[str]) -> Match:
    """The match with the column that holds most of ``names``: exactly, in another spelling, or as a part of each."""
    distinct = set(names) - {""}
    found = [match for column in columns if (match := _by_spelling(column, distinct)).spelling]
    if len(distinct) <= _MOST_NAMES_SEARCHED and max((len(match.spelling) for match in found), default=0) < 2:
        found = [match for column in columns if (match := _as_parts(column, distinct)).spelling] or found
        if max((len(match.spelling) for match in found), default=0) < 2:
            made = itertools.chain(_joined_columns(columns, distinct), _within_cells(columns, distinct))
            found = [match for match in made if 2 * len(match.spelling) >= max(len(distinct), 4)] or found
    if not found:
        return Match(columns[0], {})
    # Each rule narrows the candidates, unless none would be left.
    most, every = max(len(match.spelling) for match in found), found
    found = [one for one in found if 2 * len(one.spelling) >= most and not _holds_row_numbers(one.ids)] or found
    found = [one for one in found if len(one.spelling) == max(len(other.spelling) for other in found)]
    best, *rivals = [one for one in found if _ID_NAME.fullmatch(bare(str(one.ids.name)))] or found
    if any(not one.ids.equals(best.ids) and 2 * len(one.spelling) >= most for one in every) or _holds_row_numbers(
        best.ids
    ):
        best = best._replace(remark=f"Joined the sheet on {column_title(best.ids)}. {best.remark}".strip())
    return best._replace(rivals=tuple(rivals))


def column_title(column: pd.Series) -> str:
    return f"the column {column.name!r}" if column.name else "its row names"


def _holds_row_numbers(column: pd.Series) -> bool:
    return bool(column_names.ROW_NUMBER.fullmatch(bare(str(column.name)))) and all(map(str.isdecimal, column))


def _by_spelling(column: pd.Series, names: set[str]) -> Match:
    best, ids = Match(column, {}), set(column) - {""}
    keys: tuple[Callable[[str], str], ...] = (trimmed, loose, as_r_name, _as_file_name)
    for key in keys:
        by_key, uses = {key(one): one for one in ids}, Counter(map(key, names))
        found = {name: by_key[key(name)] for name in names if key(name) in by_key and uses[key(name)] == 1}
        if len(by_key) == len(ids) and len(found) > len(best.spelling):
            best = Match(column, found, remark=_shortened(found) if key is _as_file_name else "")
        if len(best.spelling) == min(len(ids), len(names)):
            break
    return best


def _shortened(spelling: dict[str, str]) -> str:
    name = min(spelling)
    return f"Matched the samples by a part of their names, such as {spelling[name]!r} for {name!r}."


def _as_parts(column: pd.Series, names: set[str]) -> Match:
    """Matches ids inside names such as "LFQ intensity n01" or "GSM1_liver".

    A mere number would be found in too many.
    """
    ids = {loose(one): one for one in column if len(one) > 1 and not one.isdecimal()}
    if len(ids) < max(len(column) / 2 + 1, 2):
        return Match(column, {})
    by_rest: dict[str, dict[str, str]] = defaultdict(dict)
    for name in names:
        if parts := [part for part in _runs_of_words(loose(name)) if part in ids]:
            longest = max(parts, key=len)
            by_rest[bare(loose(name).replace(longest, ""))][name] = ids[longest]
    found = {name: one for group in by_rest.values() for name, one in group.items()}
    if len(set(found.values())) < len(found):  # several quantities for each sample
        rests = [rest for rest in sorted(by_rest) if not column_names.STATISTIC.fullmatch(rest)]
        preferred = [rest for quantity in column_names.QUANTITIES for rest in rests if quantity.search(rest)]
        found = by_rest[(preferred or rests)[0]] if preferred or len(rests) == 1 else {}
    if len(found) < 2 or len(set(found.values())) < len(found):
        return Match(column, {})
    return Match(column, found, remark=_shortened(found))


def _joined_columns(columns: list[pd.Series], names: set[str]) -> Iterator[Match]:
    """Matches names that are made of two columns, as an array's is of its slide and its position."""
    words = {word for name in names for word in re.findall(r"[^\W_]+", as_r_name(name))}
    parts = [column for column in columns if not words.isdisjoint(map(loose, column))]
    for first, second in itertools.permutations(parts[:_MOST_JOINED_COLUMNS], 2):
        ids = (first + "_" + second).rename(f"{first.name} + {second.name}")
        match = max(_by_spelling(ids, names), _as_parts(ids, names), key=lambda one: len(one.spelling))
        yield match._replace(remark=f"Matched the samples by the columns {first.name!r} and {second.name!r} together.")


def _within_cells(columns: list[pd.Series], names: set[str]) -> Iterator[Match]:
    """Matches names inside a sheet's longer text, such as "Library name: n01". Each must be there once, and alone."""
    by_key = {loose(name): name for name in names if len(name) > 1 and not name.isdecimal()}
    for column in columns:
        if len(column) > _MOST_NAMES_SEARCHED or len(set(column)) < max(2, len(names) / 2):
            continue
        inside = [[part for part in _runs_of_words(loose(cell)) if part in by_key] for cell in column]
        longest = [max(parts, key=len, default="") for parts in inside]
        found = [name for name in longest if name]
        is_alone = all(part in name for parts, name in zip(inside, longest, strict=True) for part in parts)
        if found and is_alone and len(set(found)) == len(found):
            ids = pd.Series([by_key.get(name, "") for name in longest], column.index, object, column.name)
            said = f"Found the samples' names within {column_title(column)}, as in {column[ids != ''].iloc[0]!r}."
            yield Match(ids, {by_key[name]: by_key[name] for name in found}, remark=said)


def _runs_of_words(name: str) -> Iterator[str]:
    words = list(re.finditer(r"[^\W_]+", name))[-30:]
    for index, first in enumerate(words):
        yield from (name[first.start() : last.end()] for last in words[index:])
