"""A test of each gene's pooled effect whose false discovery rate does not assume independent genes.

The studies' moderated t statistics are pooled with the weights of the model's pooled effect. Weights learnt from the
data would favour whichever study chance has spread widest.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.correlated_fdr import q_values
from crossde.models.frequentist.moderated import Unlabelled

# Ranks cap a study's evidence. From this size on, two studies can still carry one gene among a whole genome.
SMALLEST_RANKED_CLASS = 6
SHUFFLES = 500
_VALUES_PER_BATCH = 200_000  # they stay in the processor's cache


class PooledTest(NamedTuple):
    """Per gene."""

    z: np.ndarray  # for no effect at all; positive means higher in the cases
    p: np.ndarray  # two-sided, for an effect no larger than the least that counts
    q: np.ndarray


def pooled_test(
    values: Iterable[np.ndarray], is_case: Sequence[np.ndarray], min_effect: float, generator: np.random.Generator
) -> PooledTest:
    """``values`` has a (gene, sample) array per study, with the same genes in each and NaN for missing."""
    studies, beyond_least = [], []
    for x, labels in zip(values, is_case, strict=True):
        as_scores = min(labels.sum(), (~labels).sum()) >= SMALLEST_RANKED_CLASS
        studies.append(Unlabelled.of(x, as_scores))
        if min_effect:
            beyond_least.append(_beyond(min_effect, x, labels, as_scores))
    z = _pooled_z(studies, [labels[None] for labels in is_case])[0]
    above, below = _stouffer(beyond_least) if min_effect else (z, z)
    # Both tails of a statistic whose mean is at the nearer end of the null interval (McCarthy and Smyth 2009).
    p = special.ndtr(-np.maximum(above, -below)) + special.ndtr(np.minimum(above, -below))
    p = np.minimum(p, 1)
    return PooledTest(z, p, q_values(p, _shuffled_z(studies, is_case, generator)))


def _beyond(
    min_effect: float, values: np.ndarray, is_case: np.ndarray, as_scores: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The z of the cases lowered by the least effect, and of the cases raised by it; and their weight."""
    plain = Unlabelled.of(values).contrast(is_case[None])
    overstatement = 1 / (1 - 3 / (4 * plain.degrees.clip(2) - 1))  # of an effect in estimated sds, as in Hedges' g
    shift = (min_effect * overstatement * np.sqrt(plain.variance)).T * is_case
    z = [Unlabelled.of(values + sign * shift, as_scores).contrast(is_case[None]).z[0] for sign in (-1, 1)]
    # The shift is in estimated sds, whose error adds to the variance.
    return np.stack(z) / np.sqrt(1 + min_effect**2 * plain.weight / (2 * plain.degrees)), plain.weight


def _shuffled_z(
    studies: list[Unlabelled], is_case: Sequence[np.ndarray], generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """A shuffle moves all genes of a sample together, which keeps their correlation."""
    shuffled = [generator.permuted(np.tile(labels, (SHUFFLES, 1)), axis=1) for labels in is_case]
    size = max(_VALUES_PER_BATCH // len(studies[0].count), 10)
    for first in range(0, SHUFFLES, size):
        yield _pooled_z(studies, [labels[first : first + size] for labels in shuffled])


def _pooled_z(studies: list[Unlabelled], is_case: list[np.ndarray]) -> np.ndarray:
    return _stouffer(study.contrast(labels)[:2] for study, labels in zip(studies, is_case, strict=True))


def _stouffer(z_and_weights: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    total, total_weight = np.zeros(()), np.zeros(())
    for z, weight in z_and_weights:
        total, total_weight = total + np.sqrt(weight) * z, total_weight + weight
    return total / np.sqrt(np.where(total_weight > 0, total_weight, 1))
