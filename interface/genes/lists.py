"""The one place that decides each gene's direction, and the two lists. docs/calls.md gives the reasons for the rules.

XDE takes genes as independent, so its own error rates do not hold on real data. The length of ``called`` is therefore
set by a test that does not need that. The posterior and both fold changes must then confirm each gene's
direction. ``replicable`` is cut by the between-study model's posterior alone.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.genes.between_studies import BetweenStudies
from crossde.inference.between_studies.forecast import Forecast, Observed, forecast
from crossde.inference.cores import thread_pool
from crossde.models.frequentist.genes.agreement import chance_correlations
from crossde.models.frequentist.genes.pooled_test import SHUFFLES, PooledTest, pooled_test
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned
from crossde.studies.evidence import for_pooled_test

# A direction is a toss-up unless it has odds of two to one, and the effect is a posterior sd or more from 0.
LARGEST_LFSR, LEAST_Z = 1 / 3, 1.0
S_VALUE_LIMIT = 0.05  # for a run of format version 1, which has no calls
NOT_SETTLED = (
    "The model of how effects vary between studies had not settled when its search ended, so do not rely on "
    "replicable, prob_general, prob_replicate or the intervals. Check the audit for a study that should be left out."
)


@dataclass(frozen=True)
class Pooling:
    """What the studies say together. It needs nothing of the posterior, so it is computed beside that."""

    test: PooledTest
    model: BetweenStudies
    forecast: Forecast
    chance_correlation: np.ndarray  # (row, row)

    @classmethod
    def of(cls, aligned: Aligned, settings: Settings, test: PooledTest | None = None) -> "Pooling":
        test = test or tested(aligned, settings)
        members, chance = test.clusters.members, chance_correlations(test.scores, test.weight)
        if len(members) < len(chance):
            chance = np.array([[chance[np.ix_(one, other)].mean() for other in members] for one in members])
        model = BetweenStudies.of_test(aligned.evidence, test, chance)
        return cls(test, model, forecast(model.learnt, model.observed, least_change(settings)), chance)

    def called(self, posterior: Mapping[str, Any], settings: Settings) -> np.ndarray:
        test, found, way = self.test, self.forecast, np.sign(self.test.z)
        wrong_way = 1 - np.where(way > 0, posterior["prob_up"], posterior["prob_down"])
        is_confirmed = (wrong_way <= LARGEST_LFSR) & (way * posterior["z"] >= LEAST_Z)
        is_of_one_direction = (way * found.pooled > least_change(settings)) & (way * found.mean > 0)
        return (test.q <= test.level(settings.alpha)) & is_confirmed & is_of_one_direction

    def columns(self, posterior: Mapping[str, Any], names: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
        test, found, called = self.test, self.forecast, self.called(posterior, settings)
        is_up = found.pooled > 0
        return {
            "log_fold_change": found.pooled,
            "log_fold_change_sd": found.pooled_sd,
            "p_value": test.p,
            "q_value": test.q,
            "called": called,
            "replicable": replicable(found, self.model.observed, called, settings),
            "prob_replicate": np.where(is_up, found.next_up, 1 - found.next_up),
            "new_study_lower": found.next_lower,
            "new_study_upper": found.next_upper,
            "carried_by": np.where(test.carrier >= 0, names[test.carrier], ""),
            "prob_general": _general(found),
            "mean_log_fold_change": found.mean,
            "mean_lower": found.mean_lower,
            "mean_upper": found.mean_upper,
            "tau": found.tau,
        }


def _general(found: Forecast) -> np.ndarray:
    return np.where(found.pooled > 0, found.up, found.down)


def replicable(found: Forecast, observed: Observed, called: np.ndarray, settings: Settings) -> np.ndarray:
    is_repeated = np.sum(~np.isnan(observed.z), axis=0) >= 2
    return surest(1 - _general(found), called & is_repeated, settings.alpha)


def least_change(settings: Settings) -> float:
    return math.log2(settings.min_fold_change)


def tested(aligned: Aligned, settings: Settings, shuffles: int = SHUFFLES) -> PooledTest:
    studies = (
        for_pooled_test(study, aligned.evidence.of_study(place), aligned.genes)
        for place, study in enumerate(aligned.named.values())
    )
    generator = np.random.default_rng(settings.seed)
    with thread_pool() as pool:
        return pooled_test(
            studies,
            settings.min_effect,
            generator,
            pool.map,
            least_change(settings),
            aligned.dependence,
            times=shuffles,
        )


def surest(wrong: np.ndarray, eligible: np.ndarray, alpha: float) -> np.ndarray:
    """The longest list of eligible genes whose mean chance of being wrong is at most alpha. It has no toss-up."""
    candidates = eligible & (wrong <= LARGEST_LFSR)
    ordered = np.sort(wrong[candidates])
    at_most = np.searchsorted(ordered, ordered, side="right")  # equal genes are listed together, or not at all
    passing = ordered[np.cumsum(ordered)[at_most - 1] / at_most <= alpha]
    return candidates & (wrong <= passing.max(initial=-1))


def directions(genes: pd.DataFrame) -> pd.Series:
    """From a finished table: 1 for a gene called up, −1 for one called down, and 0 for the rest."""
    listed = genes["called"] if "called" in genes else genes["s_value"] < S_VALUE_LIMIT
    return listed * np.sign(genes["prob_up"] - genes["prob_down"]).astype(int)
