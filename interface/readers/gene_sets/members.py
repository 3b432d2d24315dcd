"""What all layouts of gene sets have in common."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError
from crossde.readers.cells import bare
from crossde.readers.per_study import texts

Known = Callable[[pd.Index], np.ndarray]  # whether each id is that of a fitted gene
_ROLES = ("set", "gene", "weight")
_GENE_COLUMN = re.compile(
    r"(db|human|target)?(gene(symbol|name|id)?s?|(hgnc)?symbols?|(entrez|ensembl|ncbi)(gene)?(id)?)|targets?|members?"
)
_ACCESSION = re.compile(r"\d+|[A-Za-z]+:[\w-]*\d+|R-[A-Z]{3}-\d+(\.\d+)?|WP\d+|[A-Za-z]{1,6}_?\d{4,}|M\d+")


class OneSet(NamedTuple):
    name: str
    genes: list[str]
    weights: Sequence[float] | None = None


def is_gene_name(column: str) -> bool:
    return bool(_GENE_COLUMN.fullmatch(bare(column)))


def are_accessions(names: Iterable[str]) -> bool:
    """Whether these are numbers such as GO:0006915 or M5890, which tell a reader nothing."""
    return most(_ACCESSION.fullmatch(name) for name in names if name)


def most(facts: Iterable[object], share: float = 0.8) -> bool:
    found = list(map(bool, facts))
    return sum(found) > share * len(found)


def named_columns(given: Any) -> dict[str, str]:
    """The column of each role in --set-column. One without a role is that of the sets."""
    chosen = {}
    for text in [f"{role}={name}" for role, name in given.items()] if isinstance(given, Mapping) else texts(given):
        role, name = text.split("=", 1) if "=" in text else ("set", text)
        if role not in _ROLES or not name:
            raise InputError(f"--set-column must be NAME, gene=NAME, weight=NAME or weight=none, not {text!r}.")
        chosen[role] = name
    return chosen
