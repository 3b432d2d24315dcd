"""A test of each gene's pooled effect whose false discovery rate does not assume independent genes.

The studies' moderated t statistics are pooled with the weights of the model's pooled effect. Weights learnt from the
data would favour whichever study chance has spread widest.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.evidence import pooled_without_each, stouffer_sum
from crossde.models.frequentist.genes import agreement
from crossde.models.frequentist.genes.correlated_fdr import q_values
from crossde.models.frequentist.genes.dependence import Clusters, Weighted
from crossde.models.frequentist.genes.linear_model import Design
from crossde.models.frequentist.genes.moderated import LinearModelT, TwoSampleT, in_single_precision
from crossde.models.frequentist.genes.shuffling import Shuffles
from crossde.models.frequentist.genes.unequal_spread import equalised
from crossde.models.frequentist.tails import t_to_z, z_to_t

# Ranks cap a study's evidence. From this size on, two studies can still carry one gene among a whole genome.
SMALLEST_RANKED_CLASS = 6
FEWEST_RANKED_DEGREES = 2 * SMALLEST_RANKED_CLASS - 2  # of the residuals, so pairs must be eleven
SHUFFLES = 500
_NOMINAL_LEVEL = 0.05
_BATCHES_AT_ONCE = 4
_VALUES_PER_BATCH = 200_000  # they stay in the processor's cache


class PooledTest(NamedTuple):
    """The result of ``pooled_test``. ``z``, ``p``, ``q`` and ``carrier`` are (gene,)."""

    z: np.ndarray  # for no effect at all; positive means higher in the cases
    p: np.ndarray  # two-sided, for an effect no larger than the least that counts
    q: np.ndarray
    carrier: np.ndarray  # the study without which p would rise furthest above 0.05, or −1. A cluster goes by its first
    p_without: np.ndarray  # (cluster or lone study, gene): p without it. Above 1 if the effect then turns round
    following: np.ndarray  # per study: how often it shows the direction that the others find
    least_q: float  # studies with few labellings can give no smaller q, whatever their data
    own_z: np.ndarray  # (study, gene)
    weight: np.ndarray  # (study, gene), and 0 where the study says nothing of the gene
    scores: list[agreement.Scores | None]  # each study's standardised values; None for a table
    clusters: Clusters
    correlation: np.ndarray  # (study, study), of the noise. If in doubt, on the high side, which is safe for sums
    least_correlation: np.ndarray  # the same on the low side, which is safe for differences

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
        is_large = smaller >= SMALLEST_RANKED_CLASS and self.full_design.degrees >= FEWEST_RANKED_DEGREES
        return bool(self.may_rank and is_large)

    @property
    def full_design(self) -> Design:
        return self.design or Design.plain(self.is_case)


class ZScoreTable(NamedTuple):
    """A table of results, per gene. Where it lacks one, ``z`` and ``weight`` are 0."""

    z: np.ndarray
    weight: np.ndarray  # 1/v
    degrees: float
    se: np.ndarray | float = 1.0


def pooled_test(
    studies: Iterable[Samples | ZScoreTable],
    min_effect: float,
    generator: np.random.Generator,
    each: Callable = map,
    min_change: float = 0.0,
    clusters: Clusters | None = None,
    lowest: np.ndarray | float = 0.0,
    times: int = SHUFFLES,
) -> PooledTest:
    """Tests each gene's effect, pooled over the studies.

    The studies have the same genes, in one order. ``each`` may spread the shuffles over threads. An effect
    counts only beyond both ``min_effect``, in sds, and ``min_change``, in the data's units. The noise within
    ``clusters`` is taken to correlate as the data show, but no less than ``lowest``. The labels are shuffled so many
    ``times``.
    """
    observed: list[Weighted] = []
    scores: list[agreement.Scores | None] = []
    beyond_least, nulls = [], []
    true_labels: dict[int, np.ndarray] = {}
    for study in studies:
        if isinstance(study, ZScoreTable):
            observed.append((study.z[None], study.weight))
            scores.append(None)
            nulls.append(partial(_independent_null, study, int(generator.integers(2**63))))
        else:
            t_test, design = study.t_test(), study.full_design
            observed.append(t_test.contrast(study.is_case[None], design.is_lopsided)[:2])
            true_labels[len(scores)] = study.is_case[None]
            single = in_single_precision(t_test)
            scores.append(agreement.Scores(single.of_unit_norm(), design))
            # A ranked study's classes have nearly one spread by now, so its shuffles need no correction.
            nulls.append(partial(_shuffled_null, single, design.is_lopsided and not study.is_ranked))
        if min_effect or min_change:
            beyond_least.append(_beyond(min_effect, min_change, study))
    (own_z,), weight = _by_study(observed)
    clusters = clusters or Clusters.of(np.arange(len(weight)))
    of_residuals = clusters.of_residuals(scores)
    (known,) = clusters.of_contrasts(of_residuals, scores, true_labels)
    least_correlation, correlation = clusters.correlations(own_z, weight, known)
    correlation = np.maximum(correlation, lowest)
    observed = list(clusters.merged(observed.__getitem__, correlation))
    beyond_least = beyond_least and list(clusters.merged(beyond_least.__getitem__, correlation))
    z = stouffer_sum(observed)[0]
    above, below = stouffer_sum(beyond_least) if beyond_least else (z, z)
    p = _p_value(above, below)
    shuffles = Shuffles.of([own and own.design for own in scores], times, generator, clusters)
    size, total = max(_VALUES_PER_BATCH // len(z), 10), len(shuffles.tests)
    batches = [range(first, min(first + size, total)) for first in range(0, total, size)]
    rounds = (batches[first : first + _BATCHES_AT_ONCE] for first in range(0, len(batches), _BATCHES_AT_ONCE))

    def pooled(batch: range) -> np.ndarray:
        labels = {study: own[batch] for study, own in enumerate(shuffles.labels) if own is not None}
        within = clusters.of_contrasts(of_residuals, scores, labels)
        return stouffer_sum(clusters.merged(lambda study: nulls[study](shuffles.labels[study], batch), within))

    shuffled = (z for some in rounds for z in each(pooled, some))
    (row_z,), row_weight = _by_study(observed)
    firsts = np.array([*(own[0] for own in clusters.members), -1])
    p_without = _without_each(beyond_least or observed, z)
    needed = p_without * (row_weight > 0)
    return PooledTest(
        z,
        p,
        q_values(p, shuffled, shuffles.tests, shuffles.counts),
        firsts[np.where((needed.max(axis=0) > _NOMINAL_LEVEL) & (p <= _NOMINAL_LEVEL), needed.argmax(axis=0), -1)],
        p_without,
        agreement.shares_following(own_z, weight, pooled_without_each(row_z, row_weight)[clusters.rows]),
        shuffles.least_p,
        own_z,
        weight,
        scores,
        clusters,
        correlation,
        least_correlation,
    )


def _p_value(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The two-sided p-value of a statistic whose mean is at the nearer end of the null interval, as in TREAT.

    See McCarthy and Smyth (2009).
    """
    return np.minimum(special.ndtr(-np.maximum(above, -below)) + special.ndtr(np.minimum(above, -below)), 1)


def _by_study(evidence: list[Weighted]) -> tuple[np.ndarray, np.ndarray]:
    """z as (row, study, gene), and the weight that its rows share as (study, gene)."""
    return np.stack([z for z, _ in evidence], axis=1), np.stack([np.atleast_2d(weight)[0] for _, weight in evidence])


def _without_each(evidence: list[Weighted], z: np.ndarray) -> np.ndarray:
    rows, weight = _by_study(evidence)
    above, below = (pooled_without_each(row, weight) for row in rows[[0, -1]])
    without = _p_value(above, below)
    return np.where(z * (above + below) < 0, 2 - without, without)


def _beyond(min_effect: float, min_change: float, study: Samples | ZScoreTable) -> Weighted:
    """The z of the cases lowered by the least effect, and of the cases raised by it."""
    if isinstance(study, ZScoreTable):
        weight, degrees = study.weight, np.asarray(study.degrees)
        t = z_to_t(study.z, study.degrees)
        shift = np.fmax(min_effect * _overstatement(degrees) * np.sqrt(weight), min_change / study.se)
        z = [t_to_z(t + sign * shift, degrees) for sign in (-1, 1)]
    else:
        labels = study.is_case[None]
        _, weight, variance, degrees = study._replace(may_rank=False).t_test().contrast(labels)
        shift = np.fmax(min_effect * _overstatement(degrees) * np.sqrt(variance), min_change).T * study.is_case
        z = [study.t_test(sign * shift).contrast(labels, study.full_design.is_lopsided).z[0] for sign in (-1, 1)]
    # The shift is in estimated sds, whose error adds to the variance.
    return np.stack(z) / np.sqrt(1 + min_effect**2 * weight / (2 * degrees)), weight


def _overstatement(degrees: np.ndarray) -> np.ndarray:
    """The factor by which an effect in estimated sds is too large, as in Hedges' g."""
    return 1 / (1 - 3 / (4 * degrees.clip(2) - 1))


def _shuffled_null(study: TwoSampleT | LinearModelT, by_welch: bool, labels: np.ndarray, batch: range) -> Weighted:
    """A study's z under shuffled labels.

    A shuffle moves all genes of a sample together, which keeps their correlation.
    """
    chosen = labels[batch.start : batch.stop]
    _, distinct, places = np.unique([row.tobytes().hex() for row in chosen], return_index=True, return_inverse=True)
    if len(distinct) == len(chosen):
        return study.contrast(chosen, by_welch)[:2]
    z, weight = study.contrast(chosen[distinct], by_welch)[:2]  # a small study has few labellings
    return z[places], weight[places] if len(weight) > 1 else weight


def _independent_null(table: ZScoreTable, seed: int, _: object, batch: range) -> Weighted:
    """Null z-scores for a table of results, drawn independently, since it does not show how its genes move together."""
    return np.random.default_rng([seed, batch.start]).standard_normal((len(batch), len(table.z))), table.weight
