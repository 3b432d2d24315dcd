"""Which studies share samples, donors or a baseline: as declared, and as far as it can be seen."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from crossde.errors import counted, some
from crossde.readers.column_names import is_unit_name
from crossde.studies.audit.same_samples import SharedSamples, examples, first_few, same_samples
from crossde.studies.design.terms import pair_name
from crossde.studies.groups.descriptors import descriptor_text
from crossde.studies.groups.sheet import STUDY_ACCESSION
from crossde.studies.study import AnyStudy, Study, with_samples

# Studies with fewer equal samples are too much their own to count as one. It is likelier a slip, so the audit warns.
_LEAST_SAMPLES, _LEAST_SHARE = 2, 0.1
_MOST_IN_LABEL = 3
_ALLOWED = "They count as dependent, and as one study in what is said of further studies."

_Pairs = dict[tuple[str, str], list[tuple[str, str]]]  # for two studies, the samples that go together


class Sharing(NamedTuple):
    labels: pd.Series  # by study: its cluster's name
    clusters: np.ndarray | None  # a number for each study, which dependent ones share. None if all are independent
    sources: dict[str, pd.Series]  # by study and sample: those with equal numbers are shuffled together
    equal: SharedSamples
    notices: list[str]
    warnings: list[str]


def sharing_of(studies: Mapping[str, AnyStudy], column: str) -> Sharing:
    """``column`` is the setting ``cluster``. It overrules the donors' ids, but not equal samples."""
    sampled = with_samples(dict(studies))
    notices: list[str] = []
    declared = descriptor_text(studies, column, "--cluster", notices).dropna() if column else pd.Series()
    warnings = list(_shared_accessions([name for name in studies if name not in sampled], declared))
    if column and (blank := [name for name in studies if name not in declared]):
        notices.append(f"Took each study without a {column!r} as a cluster of its own: {some(blank, 12)}.")
    groups = [list(names) for names in declared.groupby(declared, sort=False).groups.values()]
    pairs: _Pairs = {}
    for names in groups:
        pairs |= _by_donor({name: sampled[name] for name in names if name in sampled})
    for (_, split), parts in _splits(sampled).items():
        found = {two: same for two, same in _by_donor(parts).items() if not all(name in declared for name in two)}
        if found:
            are_same, notice = _donors_of_split({name: parts[name] for name in itertools.chain(*found)}, split)
            pairs |= found if are_same else {}
            notices.append(notice)

    equal, seen = same_samples(sampled), []
    for (first, second), same in equal.pairs.items():
        is_declared = first in declared and declared[first] == declared.get(second)
        size = np.sqrt(len(sampled[first].is_case) * len(sampled[second].is_case))
        if is_declared or len(same) >= max(_LEAST_SAMPLES, _LEAST_SHARE * size):
            pairs[first, second] = [*pairs.get((first, second), ()), *same]
            said = f"Studies {first!r} and {second!r} seem to share {examples(same)}. {_ALLOWED}"
            seen += [said] * (not is_declared)
    warnings += first_few(seen, "seem to share samples", "They count as dependent too.")

    numbers = _components(list(studies), [*pairs, *(two for names in groups for two in itertools.pairwise(names))])
    labels = numbers.groupby(numbers).transform(lambda own: _label(own.index, declared))
    clusters = None if numbers.is_unique else numbers.to_numpy()
    return Sharing(labels, clusters, _sources(sampled, pairs), equal, notices, warnings)


def _components(nodes: list, links: Iterable[tuple]) -> pd.Series:
    """A number for each node, which is equal for all that are linked, however indirectly."""
    places = {node: place for place, node in enumerate(nodes)}
    ends = np.array([[places[node] for node in link] for link in links], int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes)))
    return pd.Series(connected_components(graph, directed=False)[1], nodes)


def _label(names: pd.Index, declared: pd.Series) -> str:
    parts = list(dict.fromkeys(declared.get(name, name) for name in names))
    return " + ".join(parts if len(parts) <= _MOST_IN_LABEL else [parts[0], f"{len(parts) - 1} more"])


def _sources(studies: dict[str, Study], pairs: _Pairs) -> dict[str, pd.Series]:
    linked = [name for name in studies if any(name in two for two in pairs)]
    samples = [(name, sample) for name in linked for sample in sorted(studies[name].is_case.index)]
    links = (((first, one), (second, other)) for (first, second), same in pairs.items() for one, other in same)
    numbers = _components(samples, links).set_axis(pd.MultiIndex.from_tuples(samples)) if linked else pd.Series()
    return {name: numbers[name] for name in linked}


def _splits(studies: dict[str, Study]) -> dict[tuple, dict[str, Study]]:
    """The parts that --split made, by their file and its column."""
    found: dict[tuple, dict[str, Study]] = defaultdict(dict)
    for name, study in studies.items():
        if part := study._history.part:
            found[part[:2]][name] = study
    return found


def _donors(study: Study) -> pd.Series | None:
    donors = study._history.units if study.pair is None else study.pair
    return None if donors is None else donors.reindex(study.is_case.index).dropna().astype(str)


def _by_donor(studies: dict[str, Study]) -> _Pairs:
    """The samples of one donor and one class."""
    keyed = {
        name: {(donor, study.is_case[sample]): sample for sample, donor in donors.sort_index().items()}
        for name, study in studies.items()
        if (donors := _donors(study)) is not None
    }
    pairs = {
        (first, second): [(sample, keyed[second][key]) for key, sample in keyed[first].items() if key in keyed[second]]
        for first, second in itertools.combinations(keyed, 2)
    }
    return {two: same for two, same in pairs.items() if same}


def _donors_of_split(parts: dict[str, Study], split: str) -> tuple[bool, str]:
    """Whether equal ids in the parts are taken for one donor, and a notice.

    Replicates 1, 2 and 3 of one cell line are seldom those of another, but donors 1, 2 and 3 of two tissues often are.
    """
    donors = [own for own in map(_donors, parts.values()) if own is not None]
    column, names = pair_name(donors[0]), some(parts, 12)
    found = f"The parts {names} have values of {column!r} in common, such as {some(sorted(set(donors[0])), 3)}."
    if not is_unit_name(column) and all(map(_count_up, donors)):
        return False, (
            f"{found} These merely count up, so the parts were taken as independent. If they do share donors, give "
            "them one value in a column of --study-sheet, and name that with --cluster."
        )
    return True, (
        f"{found} Each was taken for one donor, who is shuffled in all parts together. {_ALLOWED} If the parts have "
        f"different donors under the same names, add --cluster {split}."
    )


def _count_up(ids: pd.Series) -> bool:
    """Whether they are numbered from 0 or 1, as rep1 and rep2 are, or lettered from A."""
    ends = ids.drop_duplicates().str.extract(r"(\d+|(?<![A-Za-z])[A-Za-z])$")[0]
    if ends.hasnans:
        return False
    return max(int(end) if end.isdecimal() else ord(end.lower()) - ord("a") + 1 for end in ends) <= 2 * len(ends)


def _shared_accessions(tables: list[str], declared: pd.Series) -> Iterator[str]:
    by_accession = defaultdict(list)
    for name in tables:
        for accession in dict.fromkeys(STUDY_ACCESSION.findall(name.upper())):
            by_accession[accession].append(name)
    shared = {
        accession: names
        for accession, names in by_accession.items()
        if len(names) > 1 and not all(name in declared for name in names)
    }
    if shared:
        names = list(dict.fromkeys(itertools.chain(*shared.values())))
        yield (
            f"The names of {counted(len(names), 'table')} share an accession, {some(shared, 12)}: {some(names, 4)}. "
            "They are taken as independent. If they share samples, donors or a baseline, as time points and doses "
            "do, chance alone can make hundreds of genes replicable. Give those one value in a column of "
            "--study-sheet, and name that with --cluster."
        )
