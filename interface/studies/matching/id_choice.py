"""Where files have several columns of gene ids, the ones through which they match each other."""

import itertools
import re
from collections.abc import Sequence
from functools import cache

import pandas as pd

from crossde.errors import InputError
from crossde.readers.ids.id_columns import IdColumn, RowNames
from crossde.studies.matching.id_map import IdMap
from crossde.studies.matching.id_spelling import spelling_key

_LEAST_SHARED = 0.1  # of the shorter list, for two columns to hold one kind of id
_MOST_CANDIDATES = 6


def _candidates(study: RowNames | pd.Index) -> list[IdColumn]:
    return study.candidates[:_MOST_CANDIDATES] if isinstance(study, RowNames) else [IdColumn("", 0, study.to_series())]


def known_columns(studies: Sequence[RowNames | pd.Index], id_map: IdMap) -> list[IdColumn] | None:
    """Each file's first column that the map knows about as well as any. None if it knows no column of some file."""
    chosen = []
    for own in map(_candidates, studies):
        shares = {
            column: id_map.share_known(pd.Index(column.cells, dtype=str))
            for column in own
            if column is own[0] or not column.holds_row_numbers
        }
        if (best := max(shares.values())) < _LEAST_SHARED:
            return None
        chosen.append(next(column for column, share in shares.items() if share >= best / 2))
    return chosen


def matching_columns(studies: Sequence[RowNames | pd.Index], origins: Sequence[str]) -> list[IdColumn]:
    """Each study's column of ids.

    Each file's own choice stands, unless another choice lets more of the studies be compared.
    """
    candidates = list(map(_candidates, studies))
    first = [own[0] for own in candidates]
    if len(candidates) < 2 or all(len(own) == 1 for own in candidates):
        return first

    @cache
    def keys(column: IdColumn) -> set[str]:
        return {spelling_key(part) for gene in column.distinct for part in re.split(r"\|", gene) if part}

    @cache
    def shared(one: IdColumn, other: IdColumn) -> float:
        if one is not other and one.holds_row_numbers and other.holds_row_numbers:
            return 0.0
        return len(keys(one) & keys(other)) / max(min(len(keys(one)), len(keys(other))), 1)

    def around(anchor: IdColumn) -> list[IdColumn]:
        """For each study, its first column that matches the anchor about as well as any does."""
        chosen = []
        for own in candidates:
            best = max(shared(anchor, column) for column in own)
            chosen.append(next(one for one in own if best < _LEAST_SHARED or shared(anchor, one) >= best / 2))
        return chosen

    def comparable(choice: list[IdColumn]) -> int:
        return sum(shared(*pair) >= _LEAST_SHARED for pair in itertools.combinations(choice, 2))

    choice = first
    if comparable(first) < len(first) * (len(first) - 1) // 2:
        choices = [first, *(around(anchor) for own in candidates for anchor in own)]
        choice = max(choices, key=lambda one: (comparable(one), sum(a is b for a, b in zip(one, first, strict=True))))
    for one, other in itertools.pairwise(range(len(choice))):
        for rivals in itertools.product(candidates[one], candidates[other]):
            is_other = rivals[0] is not choice[one] and rivals[1] is not choice[other]
            if is_other and all(map(_is_good, rivals)) and shared(*rivals) > 0.5:
                _require_same_pairs((choice[one], choice[other]), rivals, origins[one], origins[other])
    return choice


def _is_good(column: IdColumn) -> bool:
    return column.has_id_name and not column.holds_row_numbers and len(column.distinct) >= 0.9 * len(column.cells)


def _require_same_pairs(chosen: Sequence[IdColumn], rivals: Sequence[IdColumn], origin: str, other: str) -> None:
    first, second = (
        pd.Series(rival.cells.to_numpy(), ids.cells.to_numpy()).loc[lambda names: ~names.index.duplicated(keep=False)]
        for ids, rival in zip(chosen, rivals, strict=True)
    )
    both = first.index.intersection(second.index)
    differ = (first[both].map(spelling_key) != second[both].map(spelling_key)) & first[both].isin(second)
    if len(both) and differ.mean() > 0.2:
        raise InputError(
            f"{origin} and {other} match both through {chosen[0].title} and through {rivals[0].title}, but those pair "
            f"different rows: {both[differ][0]!r} is {first[both[differ][0]]!r} in one and {second[both[differ][0]]!r} "
            "in the other. Name the right column with --id-column."
        )
