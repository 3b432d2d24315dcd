"""Gene sets in terms of the fitted genes."""

import itertools
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from crossde.errors import InputError, counted, some
from crossde.output.notices import parted
from crossde.readers.gene_sets import SetFile, read_gene_sets
from crossde.readers.ids.id_columns import kind_of
from crossde.studies.alignment import Aligned
from crossde.studies.matching.id_spelling import spelling_key

LEAST_GENES, MOST_GENES = 10, 500
_LEAST_MATCHING = 0.05  # of the file's genes or of the fitted ones, whichever are fewer


class GeneSets(NamedTuple):
    names: list[str]
    members: sparse.csr_array  # (set, fitted gene): 1, or −1 for a gene with a negative weight
    notices: list[str]
    warnings: Sequence[str] = ()

    def listed(self, genes: pd.Index, *, negative: bool = False) -> dict[str, list[str]]:
        """Each set's genes; or the negative ones, of each set that has any."""
        rows = sparse.csr_array(self.members < 0) if negative else self.members
        ids, ends = genes.to_numpy(object)[rows.indices].tolist(), itertools.pairwise(rows.indptr)
        return {name: ids[first:last] for name, (first, last) in zip(self.names, ends, strict=True) if last > first}


def matched_sets(sources: Any, aligned: Aligned, columns: Any = None) -> GeneSets:
    """The gene sets matched to the fitted genes. ``sources`` is a path, a DataFrame or a dict, or a list of those."""
    places_of = _finder(aligned)
    files = [
        read_gene_sets(source, lambda ids: places_of(ids) >= 0, columns)
        for source in (sources if isinstance(sources, list | tuple) else [sources])
    ]
    parts = [_matched(file, aligned.genes, places_of) for file in files]
    uses = Counter(name for part in parts for name in part.names)
    names = [
        name if uses[name] == 1 else f"{name} ({Path(file.origin).name})"
        for file, part in zip(files, parts, strict=True)
        for name in part.names
    ]
    if len(set(names)) < len(names):
        raise InputError(f"The gene sets {some(file.origin for file in files)} hold one file twice. Give each once.")
    members = sparse.vstack([part.members for part in parts], format="csr")
    return GeneSets(names, members, *parted(notice for part in parts for notice in part.notices))


def _matched(file: SetFile, genes: pd.Index, places_of: Callable[[pd.Index], np.ndarray]) -> GeneSets:
    codes, written = pd.factorize(np.array(list(itertools.chain.from_iterable(file.sets.values())), object))
    ids = pd.Index([gene.strip() for gene in written], dtype=str)
    places = places_of(ids)
    found = np.count_nonzero(places >= 0)
    if found < _LEAST_MATCHING * min(len(ids), len(genes)):
        raise InputError(
            f"{file.origin}: only {found:,} of its {counted(len(ids), 'gene')} are among the fitted ones. "
            + _cause(ids, genes)
        )
    rows, columns = np.repeat(np.arange(len(file.sets)), list(map(len, file.sets.values()))), places[codes]
    known = columns >= 0
    members = sparse.csr_array(
        (file.signs[known].astype(np.float32), (rows[known], columns[known])), shape=(len(file.sets), len(genes))
    )
    members.data = np.sign(members.data)  # a gene that is listed twice counts once
    notices = list(file.notices)
    if both_ways := np.sum(members.data == 0):
        notices.append(f"{file.origin}: Left out {counted(both_ways, 'member')} listed with both signs in one set.")
    members.eliminate_zeros()
    sizes, most = np.diff(members.indptr), min(MOST_GENES, len(genes) // 2)
    is_kept = (sizes >= LEAST_GENES) & (sizes <= most)
    left_out = (
        f"{(sizes < LEAST_GENES).sum():,} with fewer than {LEAST_GENES} of them, and "
        f"{(sizes > most).sum():,} with more than {most:,}"
    )
    if not is_kept.any():
        raise InputError(
            f"{file.origin}: {found:,} of its genes are among the fitted ones, but no set can be tested. There are "
            f"{left_out}. Give sets of a size between those."
        )
    notice = (
        f"{file.origin}: {found:,} of its {counted(len(ids), 'gene')} are among the fitted ones. Testing "
        f"{counted(is_kept.sum(), 'set')}" + ("." if is_kept.all() else f"; left out {left_out}.")
    )
    return GeneSets(list(itertools.compress(file.sets, is_kept)), members[is_kept], [*notices, notice])


def _finder(aligned: Aligned) -> Callable[[pd.Index], np.ndarray]:
    genes, id_maps = aligned.genes, {study._history.id_map: None for study in aligned.as_given.values()}
    keys = pd.Series(np.arange(len(genes)), [spelling_key(gene) for gene in genes.tolist()])
    keys = keys[~keys.index.duplicated(keep=False)]

    def places_of(ids: pd.Index) -> np.ndarray:
        """Each id's place among the fitted genes, or −1: as the id map names it, as it is, or as they spell it."""
        places = np.full(len(ids), -1)
        for id_map in filter(None, id_maps):
            places = np.where(places >= 0, places, genes.get_indexer(id_map.symbols_of(ids).fillna("")))
        places = np.where(places >= 0, places, genes.get_indexer(ids))
        places[places < 0] = keys.reindex([spelling_key(gene) for gene in ids[places < 0].tolist()], fill_value=-1)
        return places

    return places_of


def _cause(ids: pd.Index, genes: pd.Index) -> str:
    theirs, ours = f"{kind_of(ids)} ({some(ids[:3])})", f"{kind_of(genes)} ({some(genes[len(genes) // 2 :][:3])})"
    if kind_of(ids) != kind_of(genes):
        return (
            f"It has {theirs}, and the studies have {ours}. Join them with --id-map, or use sets with the studies' ids."
        )
    return f"It has {theirs}, and the studies {ours}. If they are of different species, give orthologues with --id-map."
