"""How many genes are called once the labels are shuffled, when every call is wrong."""

from collections.abc import Callable, Iterator

import numpy as np

from crossde.inference.xde.gene_summary import GeneSummary
from crossde.studies.alignment import Aligned, relabelled
from crossde.xde.results import calls
from crossde.xde.settings import Settings


def calls_when_shuffled(
    aligned: Aligned, settings: Settings, refit: Callable[[Aligned, int], GeneSummary]
) -> Iterator[int]:
    """One count for each of ``settings.permutations`` shuffles within the studies. ``refit`` also takes a seed."""
    for number in range(settings.permutations):
        generator = np.random.default_rng([settings.seed, number])
        shuffled = relabelled(aligned, settings, generator)
        test = calls.tested(shuffled, settings)
        if not (test.q <= test.level(settings.alpha)).any():  # the posterior can only take genes off the list
            yield 0
            continue
        yield int(calls.called(test, refit(shuffled, int(generator.integers(2**62))), settings.alpha).sum())
