"""Finds a sample that is in two studies, under any id and even if each study was normalised on its own."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import counted
from crossde.models.frequentist.tails import t_tail
from crossde.studies.study import Study

_COMPARED_GENES = 2000
_LEAST_GENES = 20
_FALSE_ALARMS = 0.01  # per audit
_LEAST_CORRELATION = 0.6
_LEAD = 0.3  # over the next most similar sample. Two tumours of one rare kind pass any test, but not this
_COPY_DISTANCE = 0.02  # as a share of the distance between the most similar samples within the studies
_RIDGE = 0.01
_ACCESSION = re.compile(r"(GSM|[SED]R[RSX])\d{4,}")
_MOST_WARNINGS = 10
_BLOCK = 64


class SharedSamples(NamedTuple):
    pairs: dict[tuple[str, str], list[tuple[str, str]]]  # for two studies, the ids that each sample has in them
    searched_all: bool  # every two studies had enough genes in common

    def warnings(self, clusters: pd.Series) -> list[str]:
        """One for each two studies that seem to share samples, and are still taken as independent."""
        found = [
            f"Studies {first!r} and {second!r} seem to share {examples(same)}. The model takes these studies as "
            "independent, and would count that evidence twice. If the studies' records confirm it, leave each out of "
            "one study, by a blank label."
            for (first, second), same in self.pairs.items()
            if clusters[first] != clusters[second]
        ]
        return first_few(found, "seem to share samples")


class _Profiles(NamedTuple):
    """A study's samples, made ready once for all its comparisons. Arrays are (gene, sample)."""

    samples: pd.Index
    known_ids: set[str]  # those that name one sample anywhere
    genes: np.ndarray  # as numbers, which all studies share
    values: np.ndarray
    standardised: np.ndarray  # without each gene's own level and spread, which make any two samples look alike
    nearest: float  # the usual distance from a sample to the one most like it

    @classmethod
    def of(cls, study: Study, ranked: pd.Index) -> "_Profiles":
        table, ranks = study.expression, ranked.get_indexer(study.expression.index)
        rows = np.argsort(ranks)[:_COMPARED_GENES]
        chosen = pd.DataFrame(table.to_numpy()[rows])
        values, sd = chosen.to_numpy(), chosen.std(axis=1).to_numpy()[:, None]
        standardised = (values - chosen.mean(axis=1).to_numpy()[:, None]) / np.where(sd > 1e-9, sd, np.nan)
        distances = (1 - similar for _, similar, _ in _correlations_in_blocks(values, values))
        nearest = np.concatenate([np.where(distance > 1e-9, distance, 1).min(axis=1) for distance in distances])
        ids = distinctive(table.columns)
        return cls(table.columns, ids, ranks[rows], values, standardised, float(np.median(nearest)))


def same_samples(studies: dict[str, Study]) -> SharedSamples:
    if len(studies) < 2:
        return SharedSamples({}, True)
    ranked = _most_measured_first(studies)
    profiles = {name: _Profiles.of(study, ranked) for name, study in studies.items()}
    sizes = np.array([len(study.is_case) for study in studies.values()])
    level = _FALSE_ALARMS / (sizes.sum() ** 2 - np.sum(sizes**2))  # each two samples are tested both ways
    found, searched_all = {}, True
    for (first_name, first), (second_name, second) in itertools.combinations(profiles.items(), 2):
        pairs = {(sample, sample) for sample in first.known_ids & second.known_ids}
        _, rows, other_rows = np.intersect1d(first.genes, second.genes, assume_unique=True, return_indices=True)
        if len(rows) >= _LEAST_GENES:
            limit = _COPY_DISTANCE * min(first.nearest, second.nearest)
            copies = _copies(first.values[rows], second.values[other_rows], limit)
            alike = _share_noise(first.standardised[rows], second.standardised[other_rows], level)
            pairs |= {(first.samples[row], second.samples[column]) for row, column in (*copies, *alike)}
        else:
            searched_all = False
        if pairs:
            found[first_name, second_name] = sorted(pairs)
    return SharedSamples(found, searched_all)


def first_few(warnings: list[str], finding: str, advice: str = "Mend those above, and check again.") -> list[str]:
    """The first few warnings. One control group that twenty studies use would otherwise give 190 warnings."""
    if len(warnings) <= _MOST_WARNINGS + 1:
        return warnings
    rest = f"Another {len(warnings) - _MOST_WARNINGS:,} pairs of studies {finding}. {advice}"
    return [*warnings[:_MOST_WARNINGS], rest]


def examples(pairs: list[tuple[str, str]]) -> str:
    first = ", ".join(repr(one) if one == other else f"{one!r} and {other!r}" for one, other in pairs[:10])
    return f"{counted(len(pairs), 'sample')}: {first}{' and others' if len(pairs) > 10 else ''}"


def _most_measured_first(studies: dict[str, Study]) -> pd.Index:
    """The genes, those in most studies first.

    Ties fall in a fixed random order, since the start of the alphabet holds whole families of genes.
    """
    counts = pd.Series(np.concatenate([study.expression.index for study in studies.values()])).value_counts()
    mixed = counts.sort_index().iloc[np.random.default_rng(0).permutation(len(counts))]
    return mixed.sort_values(ascending=False, kind="stable").index


def distinctive(samples: pd.Index) -> set[str]:
    """The sample ids that mean the same in any study.

    Accessions and ids such as HG01639 mean one sample anywhere. Those that merely count up, such as S1, do not.
    """
    series: dict[str, dict[str, int]] = defaultdict(dict)
    for sample in samples:
        if numbers := [found for found in re.finditer(r"\d{3,18}", sample) if int(found[0]) >= 100]:
            series[sample[: numbers[-1].start()]][sample] = int(numbers[-1][0])
    found = set(filter(_ACCESSION.fullmatch, samples))
    for members in series.values():
        numbers_used = np.unique(list(members.values()))
        is_sparse = np.median(np.diff(numbers_used)) > 3 if len(numbers_used) > 1 else False
        if is_sparse or (len(members) == 1 and numbers_used[0] >= 1000):
            found |= members.keys()
    return found


def blocks(samples: int) -> list[slice]:
    """The samples, a few at a time. A table of all pairs would grow with the square of their number."""
    return [slice(start, start + _BLOCK) for start in range(0, samples, _BLOCK)]


def _correlations_in_blocks(x: np.ndarray, y: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    for block in blocks(x.shape[1]):
        yield block, *correlations(x[:, block], y, _LEAST_GENES)


def _copies(x: np.ndarray, y: np.ndarray, limit: float) -> Iterator[tuple[int, int]]:
    for block, similar, _ in _correlations_in_blocks(x, y):
        yield from ((block.start + row, column) for row, column in np.argwhere(1 - similar < limit))


def _share_noise(x: np.ndarray, y: np.ndarray, level: float) -> Iterator[tuple[int, int]]:
    """The places in x and y of each two samples that are alike in a way that no other sample shares."""
    partners, top_of_y = np.zeros(x.shape[1], int), np.full((2, y.shape[1]), -1.0)
    best, second, genes = np.zeros((3, x.shape[1]))
    for block, similar, counts in _correlations_in_blocks(x, y):
        similar = np.nan_to_num(similar)
        partners[block] = similar.argmax(axis=1)
        genes[block] = counts[np.arange(len(counts)), partners[block]]
        second[block], best[block] = np.partition(similar, -2, axis=1)[:, -2:].T
        top_of_y = np.partition(np.vstack([top_of_y, similar]), -2, axis=0)[-2:]
    found = (best > _LEAST_CORRELATION) & (best > np.maximum(second, top_of_y[0, partners]) + _LEAD)
    found &= t_tail(best * np.sqrt((genes - 2).clip(1) / (1 - best**2).clip(1e-12)), (genes - 2).clip(1)) < level
    if found.any():
        x, y, rows, columns = np.nan_to_num(x), np.nan_to_num(y), np.flatnonzero(found), partners[found]
        is_sure = np.minimum(_stands_out(x, y, rows, columns), _stands_out(y, x, columns, rows)) < level
        yield from zip(rows[is_sure], columns[is_sure], strict=True)


def _stands_out(x: np.ndarray, y: np.ndarray, of_x: np.ndarray, of_y: np.ndarray) -> np.ndarray:
    """The p-value of Grubbs's test for each of these pairs of samples.

    x's samples are scored with what is peculiar to the one of y.

    The yardstick is the scatter of x's other samples, so the test holds however the genes are correlated.
    """
    # Each sample less what the rest of its study explains, which takes out classes, subtypes and batches.
    left, sizes, right = np.linalg.svd(y, full_matrices=False)
    left *= sizes / (sizes**2 + _RIDGE * np.sum(sizes**2) / y.shape[1])
    n, t = x.shape[1], np.zeros(len(of_x))
    for block in blocks(len(of_x)):
        scores = x.T @ (left @ right[:, of_y[block]])
        scores -= scores.mean(axis=0)
        own = scores[of_x[block], np.arange(scores.shape[1])] * np.sqrt(n / (n - 1))
        t[block] = own / np.sqrt((np.sum(scores**2, axis=0) - own**2).clip(1e-300) / (n - 2))
    return t_tail(t, n - 2)


def correlations(x: np.ndarray, y: np.ndarray, least: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlations of the columns of x with those of y, and the number of rows that each pair shares.

    NaN for fewer than ``least`` rows.
    """
    in_x, in_y = np.isfinite(x), np.isfinite(y)
    x, y = np.where(in_x, x, 0), np.where(in_y, y, 0)
    has_x, has_y = in_x.astype(float), in_y.astype(float)
    count, sum_x, sum_y = has_x.T @ has_y, x.T @ has_y, has_x.T @ y
    squares_x, squares_y = count * ((x**2).T @ has_y), count * (has_x.T @ y**2)
    spread_x, spread_y = squares_x - sum_x**2, squares_y - sum_y**2
    usable = (count >= least) & (spread_x > 1e-12 * squares_x) & (spread_y > 1e-12 * squares_y)
    found = (count * (x.T @ y) - sum_x * sum_y) / np.sqrt(np.where(usable, spread_x * spread_y, np.nan))
    return found.clip(-1, 1), count
