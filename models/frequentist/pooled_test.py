"""A test of each gene's pooled effect whose false discovery rate does not assume independent genes.

The studies' moderated t statistics are pooled with the weights of the model's pooled effect. Weights learnt from the
data would favour whichever study chance has spread widest.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist import agreement
from crossde.models.frequentist.correlated_fdr import q_values
from crossde.models.frequentist.linear_model import Design
from crossde.models.frequentist.moderated import LinearModelT, TwoSampleT, in_single_precision
from crossde.models.frequentist.shuffling import Shuffles
from crossde.models.frequentist.tails import t_to_z, z_to_t
from crossde.models.frequentist.unequal_spread import equalised

# Ranks cap a study's evidence. From this size on, two studies can still carry one gene among a whole genome.
SMALLEST_RANKED_CLASS = 6
SHUFFLES = 500
_NOMINAL_LEVEL = 0.05
_BATCHES_AT_ONCE = 4
_VALUES_PER_BATCH = 200_000  # they stay in the processor's cache


class PooledTest(NamedTuple):
    """The result of ``pooled_test``. ``z``, ``p``, ``q`` and ``carrier`` are (gene,)."""

    z: np.ndarray  # for no effect at all; positive means higher in the cases
    p: np.ndarray  # two-sided, for an effect no larger than the least that counts
    q: np.ndarray
    carrier: np.ndarray  # the study without which p would be above 0.05, or −1
    following: np.ndarray  # per study: how often it shows the direction that the others find
    corroboration: float  # the p-value of there being effects in one study at most
    least_q: float  # studies with few labellings can give no smaller q, whatever their data
    own_z: np.ndarray  # (study, gene)
    weight: np.ndarray  # (study, gene), and 0 where the study says nothing of the gene
    scores: list[agreement.Scores | None]  # each study's standardised values; None for a table

    def level(self, alpha: float) -> float:
        """The false discovery rate at which to call: the one asked for, or else the least that can be reached."""
        return max(alpha, self.least_q)


class Samples(NamedTuple):
    """A study's values, as (gene, sample) with NaN for missing. Without a design, two plain classes."""

    values: np.ndarray
    is_case: np.ndarray
    design: Design | None = None
    weights: np.ndarray | None = None  # they must not depend on the labels
    may_rank: bool = True

    def t_test(self, shift: np.ndarray | float = 0.0) -> TwoSampleT | LinearModelT:
        values = self.values + shift if np.ndim(shift) else self.values
        if as_scores := self.is_ranked:
            values = equalised(values, self.full_design, self.weights)
        if self.design is None:
            return TwoSampleT.of(values, as_scores)
        return LinearModelT.of(values, self.design, self.weights, as_scores)

    @property
    def is_ranked(self) -> bool:
        smaller = min(self.is_case.sum(), (~self.is_case).sum())
        is_large = smaller >= SMALLEST_RANKED_CLASS and self.full_design.degrees >= 2 * SMALLEST_RANKED_CLASS - 2
        return bool(self.may_rank and is_large)

    @property
    def full_design(self) -> Design:
        return self.design or Design.plain(self.is_case)


class ZScoreTable(NamedTuple):
    """A table of results, per gene. Where it lacks one, ``z`` and ``weight`` are 0."""

    z: np.ndarray
    weight: np.ndarray  # 1/v
    degrees: float


Evidence = tuple[np.ndarray, np.ndarray]  # z, as (labelling, gene); and its weight


def pooled_test(
    studies: Iterable[Samples | ZScoreTable], min_effect: float, generator: np.random.Generator, each: Callable = map
) -> PooledTest:
    """Tests each gene's effect, pooled over the studies.

    The studies have the same genes, in one order. ``each`` may spread the shuffles over threads.
    """
    observed: list[Evidence] = []
    scores: list[agreement.Scores | None] = []
    beyond_least, nulls = [], []
    for study in studies:
        if isinstance(study, ZScoreTable):
            observed.append((study.z[None], study.weight))
            scores.append(None)
            nulls.append(partial(_independent_null, study, int(generator.integers(2**63))))
        else:
            t_test, design = study.t_test(), study.full_design
            observed.append(t_test.contrast(study.is_case[None], design.is_lopsided)[:2])
            single = in_single_precision(t_test)
            scores.append(agreement.Scores(single.of_unit_norm(), design))
            # A ranked study's classes have nearly one spread by now, so its shuffles need no correction.
            nulls.append(partial(_shuffled_null, single, design.is_lopsided and not study.is_ranked))
        if min_effect:
            beyond_least.append(_beyond(min_effect, study))
    z = _stouffer(observed)[0]
    above, below = _stouffer(beyond_least) if min_effect else (z, z)
    p = _p_value(above, below)
    shuffles = Shuffles.of([own and own.design for own in scores], SHUFFLES, generator)
    size, total = max(_VALUES_PER_BATCH // len(z), 10), len(shuffles.tests)
    batches = [range(first, min(first + size, total)) for first in range(0, total, size)]
    rounds = (batches[first : first + _BATCHES_AT_ONCE] for first in range(0, len(batches), _BATCHES_AT_ONCE))

    def pooled(batch: range) -> np.ndarray:
        return _stouffer(null(labels, batch) for null, labels in zip(nulls, shuffles.labels, strict=True))

    shuffled = (z for some in rounds for z in each(pooled, some))
    own_z, weight = _by_study(observed)
    return PooledTest(
        z,
        p,
        q_values(p, shuffled, shuffles.tests, shuffles.counts),
        _carriers(beyond_least or observed, z, p),
        agreement.shares_following(own_z[0], weight),
        agreement.corroboration_p(own_z[0], weight, scores),
        shuffles.least_p,
        own_z[0],
        weight,
        scores,
    )


def _p_value(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The two-sided p-value of a statistic whose mean is at the nearer end of the null interval, as in TREAT.

    See McCarthy and Smyth (2009).
    """
    return np.minimum(special.ndtr(-np.maximum(above, -below)) + special.ndtr(np.minimum(above, -below)), 1)


def _by_study(evidence: list[Evidence]) -> tuple[np.ndarray, np.ndarray]:
    """z as (row, study, gene), and its weight as (study, gene)."""
    return np.stack([z for z, _ in evidence], axis=1), np.vstack([weight for _, weight in evidence])


def _carriers(evidence: list[Evidence], z: np.ndarray, p: np.ndarray) -> np.ndarray:
    """For each gene, the study without which its pooled p would be above 0.05, or −1.

    Of several, it is the one that matters most. An effect that turns round without a study is carried too.
    """
    rows, weight = _by_study(evidence)
    above, below = (agreement.pooled_without_each(row, weight) for row in rows[[0, -1]])
    without = _p_value(above, below)
    without = np.where(z * (above + below) < 0, 2 - without, without) * (weight > 0)
    return np.where((without.max(axis=0) > _NOMINAL_LEVEL) & (p <= _NOMINAL_LEVEL), without.argmax(axis=0), -1)


def _beyond(min_effect: float, study: Samples | ZScoreTable) -> Evidence:
    """The z of the cases lowered by the least effect, and of the cases raised by it."""
    if isinstance(study, ZScoreTable):
        weight, degrees = study.weight, np.asarray(study.degrees)
        t = z_to_t(study.z, study.degrees)
        z = [t_to_z(t + sign * min_effect * _overstatement(degrees) * np.sqrt(weight), degrees) for sign in (-1, 1)]
    else:
        labels = study.is_case[None]
        _, weight, variance, degrees = study._replace(may_rank=False).t_test().contrast(labels)
        shift = (min_effect * _overstatement(degrees) * np.sqrt(variance)).T * study.is_case
        z = [study.t_test(sign * shift).contrast(labels, study.full_design.is_lopsided).z[0] for sign in (-1, 1)]
    # The shift is in estimated sds, whose error adds to the variance.
    return np.stack(z) / np.sqrt(1 + min_effect**2 * weight / (2 * degrees)), weight


def _overstatement(degrees: np.ndarray) -> np.ndarray:
    """The factor by which an effect in estimated sds is too large, as in Hedges' g."""
    return 1 / (1 - 3 / (4 * degrees.clip(2) - 1))


def _shuffled_null(study: TwoSampleT | LinearModelT, by_welch: bool, labels: np.ndarray, batch: range) -> Evidence:
    """A study's z under shuffled labels.

    A shuffle moves all genes of a sample together, which keeps their correlation.
    """
    chosen = labels[batch.start : batch.stop]
    _, distinct, places = np.unique([row.tobytes().hex() for row in chosen], return_index=True, return_inverse=True)
    if len(distinct) == len(chosen):
        return study.contrast(chosen, by_welch)[:2]
    z, weight = study.contrast(chosen[distinct], by_welch)[:2]  # a small study has few labellings
    return z[places], weight[places] if len(weight) > 1 else weight


def _independent_null(table: ZScoreTable, seed: int, _: object, batch: range) -> Evidence:
    """Null z-scores for a table of results, drawn independently, since it does not show how its genes move together."""
    return np.random.default_rng([seed, batch.start]).standard_normal((len(batch), len(table.z))), table.weight


def _stouffer(z_and_weights: Iterable[Evidence]) -> np.ndarray:
    total: Any = 0.0
    total_weight: Any = 0.0
    for z, weight in z_and_weights:
        total, total_weight = total + np.sqrt(weight) * z, total_weight + weight
    return total / np.sqrt(np.where(total_weight > 0, total_weight, 1))
