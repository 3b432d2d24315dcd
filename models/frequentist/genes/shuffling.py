"""The labellings of several studies that stand for "no effect"."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.genes.dependence import Clusters
from crossde.models.frequentist.genes.linear_model import Design

_SAME = 1 - 1e-9  # a correlation with the true labels that makes a labelling those labels


class Shuffles(NamedTuple):
    """Permutations of the labels. Some test whether there is any effect, some count false calls, and most do both.

    The test needs every labelling to be possible. But one that leaves a small study its true labels, or swaps them
    all, keeps its real effects too, and would count those as false calls. For the count it is replaced.
    """

    labels: list[np.ndarray | None]  # per study, (shuffle, sample); None for a table of results
    tests: np.ndarray  # (shuffle,)
    counts: np.ndarray  # (shuffle,)
    least_p: float  # the smallest permutation p-value that any data could give

    @classmethod
    def of(
        cls,
        designs: Sequence[Design | None],
        times: int,
        generator: np.random.Generator,
        clusters: Clusters | None = None,
    ) -> "Shuffles":
        """``times`` random labellings, or every labelling once if there are no more than that."""
        sampled = [design for design in designs if design is not None]
        places = [place for place, design in enumerate(designs) if design is not None]
        rows, of_all = clusters or Clusters.of(np.arange(len(designs)))
        sources = [of_all[place] for place in places]
        if any(own is not None for own in sources):
            drawn = shuffled_together(sampled, sources, generator, times)
        elif len(sampled) == len(designs) and math.prod(map(_count, sampled)) <= times:
            every = [_all_labellings(design) for design in sampled]
            choices = np.indices([len(labels) for labels in every]).reshape(len(every), -1)
            drawn, times = [labels[rows] for labels, rows in zip(every, choices, strict=True)], choices.shape[1]
        else:
            drawn = [design.shuffled(generator, times) for design in sampled]
        likeness = np.array([_likeness(*study) for study in zip(sampled, drawn, strict=True)]).reshape(-1, times)
        keeps = np.abs(likeness) > _SAME
        is_redrawn = keeps.any(axis=0)
        others = {
            row: _replacements(keeps[rows[places] == row].any(axis=0), generator)[is_redrawn]
            for row in dict.fromkeys(rows[places])
        }
        extended = (np.vstack([labels, labels[others[row]]]) for labels, row in zip(drawn, rows[places], strict=True))
        tests = np.arange(times + is_redrawn.sum()) < times
        as_observed = np.abs(likeness.sum(axis=0)) > _SAME * len(designs)
        return cls(
            [None if design is None else next(extended) for design in designs],
            tests,
            np.concatenate([~is_redrawn, ~tests[times:]]),
            float(as_observed.mean()),
        )


def shuffled_together(
    designs: Sequence[Design], sources: Sequence[np.ndarray | None], generator: np.random.Generator, times: int
) -> list[np.ndarray]:
    """Each study's (labelling, sample) labels, in which samples of one source get one label as far as they can.

    Each source draws a lot, and a block's lowest lots are its controls. So each study alone is shuffled fairly.
    """
    lots = generator.random((times, 1 + max((own.max() for own in sources if own is not None), default=0)))
    found = []
    for design, own in zip(designs, sources, strict=True):
        if own is None:
            found.append(design.shuffled(generator, times))
            continue
        drawn = design.block + lots[:, own] + 1e-12 * generator.random((times, len(own)))  # which breaks any ties
        in_order = design.is_case[np.lexsort([design.is_case, design.block])]
        found.append(in_order[drawn.argsort(axis=1).argsort(axis=1)])
    return found


def _blocks(design: Design) -> list[tuple[np.ndarray, int]]:
    """The samples of each block, and how many of them are cases."""
    members = (np.flatnonzero(design.block == block) for block in np.unique(design.block))
    return [(samples, int(design.is_case[samples].sum())) for samples in members]


def _count(design: Design) -> int:
    return math.prod(math.comb(len(samples), cases) for samples, cases in _blocks(design))


def _all_labellings(design: Design) -> np.ndarray:
    choices = itertools.product(*(itertools.combinations(samples, cases) for samples, cases in _blocks(design)))
    return np.array([np.isin(np.arange(len(design.block)), list(itertools.chain(*cases))) for cases in choices])


def _likeness(design: Design, labels: np.ndarray) -> np.ndarray:
    """Each labelling's correlation with the true one, once blocks and covariates are taken out."""
    shuffled, true = design.adjusted(labels), design.adjusted(design.is_case[None])[0]
    return shuffled @ true / (np.linalg.norm(shuffled, axis=1) * np.linalg.norm(true)).clip(1e-300)


def _replacements(keeps: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For each labelling, itself or the one that stands in for it."""
    if keeps.all():  # the design allows no other
        return np.arange(len(keeps))
    return np.where(keeps, generator.choice(np.flatnonzero(~keeps), len(keeps)), np.arange(len(keeps)))
