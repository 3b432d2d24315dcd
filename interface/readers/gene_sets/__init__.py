"""Gene sets, in whichever layout they come."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted
from crossde.output.notices import Notice, as_notice
from crossde.readers import limits
from crossde.readers.files import File, Text
from crossde.readers.formats.r_files import damage_explained
from crossde.readers.formats.r_objects import R_START, RValue, parse
from crossde.readers.gene_sets.lists import sets_of_lists
from crossde.readers.gene_sets.members import Known, OneSet, is_gene_name, named_columns
from crossde.readers.gene_sets.pairs import sets_of_pairs
from crossde.readers.options import ReadOptions
from crossde.readers.sources import is_path, one_table, read_tables
from crossde.readers.table import Table, as_text

_JSON_START = re.compile(rb'(\xef\xbb\xbf)?\s*\{\s*"')


class SetFile(NamedTuple):
    origin: str
    sets: dict[str, list[str]]  # the genes of each, as written
    signs: np.ndarray  # of all those genes in a row: −1 for one with a negative weight, and otherwise 1
    notices: list[str]


def read_gene_sets(source: Any, known: Known = lambda ids: np.zeros(len(ids), bool), columns: Any = None) -> SetFile:
    """The gene sets in a file, a DataFrame, or a dict. ``columns`` is the option --set-column."""
    notices: list[str] = []
    chosen = named_columns(columns)
    if isinstance(source, Mapping):
        origin, found = "The collection of gene sets", list(_of_mapping(source))
    else:
        origin = str(source) if is_path(source) else "The table of gene sets"
        with limits.within_memory(origin):
            found = _of_source(source, known, chosen, notices)
    sets: dict[str, list[str]] = {}
    weights: dict[str, Any] = {}
    for name, genes, own in found:
        if name in sets and set(sets[name]) != set(genes):
            notices.append(f"It has several sets named {name!r}, so the later ones are numbered.")
            name = next(f"{name} ({count})" for count in itertools.count(2) if f"{name} ({count})" not in sets)
        sets[name], weights[name] = genes, np.ones(len(genes)) if own is None or chosen.get("weight") == "none" else own
    if not any(sets.values()):
        raise InputError(
            f"{origin} holds no gene set. A GMT file has a line for each: its name, a description and its genes, "
            "with tabs between them. A table needs a column of sets and one of genes."
        )
    every = np.concatenate(list(weights.values()))
    if zeros := np.sum(every == 0):
        sets = {name: list(itertools.compress(genes, np.not_equal(weights[name], 0))) for name, genes in sets.items()}
        notices.append(f"Left out {counted(zeros, 'member')} with a weight of 0.")
    notices += _about_weights(every := np.nan_to_num(every[every != 0], nan=1))
    return SetFile(origin, sets, np.sign(every), [_of_file(origin, text) for text in notices])


def _of_file(origin: str, text: str) -> Notice:
    return Notice(f"{origin}: {text}", is_warning=as_notice(text).is_warning)


def _about_weights(weights: np.ndarray) -> list[str]:
    said = ["The sizes of the weights are not used, so each gene of a set counts equally."] * (
        len(np.unique(abs(weights))) > 1
    )
    if negative := np.sum(weights < 0):
        said.append(
            f"The signs of the weights are used, and {negative:,} of {len(weights):,} are negative. A set goes up if "
            "its positive genes go up and its negative ones down; --set-column weight=none ignores the signs."
        )
    return said


def _of_source(source: Any, known: Known, chosen: dict[str, str], notices: list[str]) -> list[OneSet]:
    def has_genes(names: Iterable[str]) -> bool:
        return any(is_gene_name(name) or name == chosen.get("gene") for name in names)

    def table() -> Table:
        tables = read_tables(source, ReadOptions(), has_genes)
        return one_table(tables, lambda one: has_genes(one.names), "Keep the gene sets alone.")

    file = File.at(Path(source)) if is_path(source) else None
    if file and R_START.match(file.start()) and (listed := _of_r_lists(file)):
        return listed
    if file and _JSON_START.match(file.start()):
        return list(_of_json(file))
    if (found := sets_of_lists(file, table, known, has_genes, notices)) is not None:
        return found
    return sets_of_pairs(table(), known, chosen, notices, may_lack_header=file is not None)


def _of_mapping(sets: Mapping[Any, Any]) -> Iterator[OneSet]:
    for name, genes in sets.items():
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise InputError(f"gene_sets: the set {name!r} must be a list of gene ids, not {genes!r}.")
        if isinstance(genes, pd.Series) and genes.dtype.kind in "fi" and not _are_ids(genes.to_numpy(float)):
            genes = genes.to_dict()
        has_weights = isinstance(genes, Mapping) and all(isinstance(weight, Real) for weight in genes.values())
        yield OneSet(str(name), list(map(as_text, genes)), list(dict(genes).values()) if has_weights else None)


def _of_json(file: File) -> Iterator[OneSet]:
    """Each set's name with its genes, or with MSigDB's record of it."""
    try:
        sets = json.loads("".join(Text.of(file).lines()))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file.path} starts like JSON, but is none ({error}). Give the sets as a GMT file.") from None
    return _of_mapping(
        {name: one.get("geneSymbols", one) if isinstance(one, dict) else one for name, one in sets.items()}
    )


def _are_ids(numbers: np.ndarray) -> bool:
    """Whether these are Entrez ids, and not weights."""
    return not ((numbers <= 0) | (numbers % 1 > 0)).any() and np.nanmax(numbers, initial=0) > 1


def _of_r_lists(file: File) -> list[OneSet]:
    """The sets of R's named lists of vectors, and of GSEABase's collections. Other objects are read as tables."""
    found = []
    with damage_explained(file):
        lists = [one for one in parse(file).values() if one.kind == "VEC" and "data.frame" not in one.classes]
        members = [member for one in lists for member in one.members()]
        for name, value in members:
            if {"setName", "geneIds"} <= value.attributes.keys():
                name, value = as_text(value.attributes["setName"].strings()[0]), value.attributes["geneIds"]
            if value.kind == "NILVALUE":
                found.append(OneSet(name, []))
            elif name and (vector := value.vector()) is not None:
                found.append(_of_r_vector(name, value, vector))
            else:
                what = f"{name!r} is no vector of genes" if name else "a member has no name"
                raise InputError(
                    f"in its list, {what}. Save one named list with a vector of gene ids for each set, or one data "
                    "frame with the columns 'set' and 'gene'."
                )
    return found


def _of_r_vector(name: str, value: RValue, vector: np.ndarray) -> OneSet:
    if vector.dtype == float and "names" in value.attributes and not _are_ids(vector):
        pairs = dict(zip(map(as_text, value.attributes["names"].strings()), vector, strict=True))
        return OneSet(name, list(pairs), list(pairs.values()))
    return OneSet(name, list(filter(None, map(as_text, vector))))
