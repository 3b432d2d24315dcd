"""From studies to a calibrated signature, for any choice of the studies that are left out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import CohortRule
from crossde.discriminant.folds import held_out_sets
from crossde.errors import InputError
from crossde.models.frequentist import signature
from crossde.models.frequentist.cohort_mixture import Expectation, separation
from crossde.studies.study import Study
from crossde.studies.summaries import Summary, own_estimates, summary_of

DEFAULT_SIZE = 100


class Cohort(NamedTuple):
    """One study on the genes of all. Its samples are sorted by id, and the case is the second of the sorted classes."""

    study: Study
    samples: pd.Index
    is_case: np.ndarray
    z: np.ndarray  # (sample, gene), ``standardised``
    effect: np.ndarray  # per gene, in sds within a class; NaN where the study has none
    variance: np.ndarray  # of the effect

    @classmethod
    def of(cls, study: Study, genes: pd.Index, summary: Summary | None = None) -> "Cohort":
        samples, sign = study.expression.columns.sort_values(), 1 if study.case > study.control else -1
        is_case = study.is_case[samples].to_numpy() == (sign > 0)
        values = study.expression.reindex(index=genes, columns=samples).to_numpy().T
        z = signature.standardised(np.ascontiguousarray(values)).astype(np.float32)
        variance = sum(1 / np.sum(~np.isnan(values[own]), axis=0).clip(1) for own in (is_case, ~is_case))
        estimate, error, _, _ = own_estimates(study, summary or summary_of(study), genes)
        effect = np.where(np.isnan(z[0]), np.nan, sign * estimate / error * np.sqrt(variance))
        return cls(study, samples, is_case, z, effect, np.asarray(variance))

    def residuals(self, positions: np.ndarray) -> np.ndarray:
        """These genes about their class means, each with an sd of 1, as (sample, gene)."""
        z = np.nan_to_num(self.z[:, positions]).astype(float)
        z -= np.where(self.is_case[:, None], z[self.is_case].mean(axis=0), z[~self.is_case].mean(axis=0))
        return z / z.std(axis=0).clip(1e-12)


class Signature(NamedTuple):
    effects: np.ndarray  # the shared effect of every gene
    positions: np.ndarray  # of its genes, best first
    rule: CohortRule


@dataclass(eq=False)
class Trainer:
    """A fold is one study, or several where there are many. A signature that folds share is trained once."""

    folds: Sequence[Sequence[Cohort]]
    genes: pd.Index
    size: int
    diagonal: bool
    seed: int
    has_guessed: bool = False  # some signature's studies were too small to calibrate it
    _evidence: list[np.ndarray] = field(default_factory=list)
    _trained: dict[frozenset[int], Signature] = field(default_factory=dict)

    def calibrated(self, without: int | None = None) -> Signature:
        """Trained on the other folds, and calibrated by leaving out each of those in turn."""
        kept = frozenset(range(len(self.folds))) - {without}
        cohorts = [cohort for fold in sorted(kept) for cohort in self.folds[fold]]
        found = self._uncalibrated(kept)
        trials = self._left_out_in_turn(kept) if len(kept) > 1 else self._within(cohorts)
        self.has_guessed |= not trials
        separations, coverages = zip(*trials or [(0.0, 1.0)], strict=True)
        expected = Expectation.of(separations, [cohort.is_case.mean() for cohort in cohorts])
        return found._replace(rule=CohortRule(found.rule.weights, np.array(expected), np.mean(coverages)))

    def _uncalibrated(self, kept: frozenset[int]) -> Signature:
        if not self._evidence:
            logs = ((signature.log_likelihood(one.effect, one.variance) for one in fold) for fold in self.folds)
            self._evidence = [reduce(np.add, fold) for fold in logs]
        if kept not in self._trained:
            effects = signature.shared_effects(reduce(np.add, (self._evidence[fold] for fold in sorted(kept))))
            positions = np.argsort(-np.abs(effects), kind="stable")[: min(self.size, np.count_nonzero(effects))]
            residuals = [cohort.residuals(positions) for fold in sorted(kept) for cohort in self.folds[fold]]
            weights = signature.weights_of(effects[positions], None if self.diagonal else np.vstack(residuals))
            self._trained[kept] = Signature(effects, positions, CohortRule(weights, np.empty(0), np.empty(0)))
        return self._trained[kept]

    def _left_out_in_turn(self, kept: frozenset[int]) -> list[tuple[float, float]]:
        """For each study, how far apart its classes score, and how much of the signature it has."""
        trials = []
        for fold in sorted(kept):
            _, positions, rule = self._uncalibrated(kept - {fold})
            for cohort in self.folds[fold]:
                z = cohort.z[:, positions]
                trials.append((separation(rule.scores(z), cohort.is_case), rule.coverage(z)))
        return trials

    def _within(self, cohorts: list[Cohort]) -> list[tuple[float, float]]:
        """The trials of a single fold: its studies in two groups, or else the two halves of its one study."""
        groups = [cohorts[::2], cohorts[1::2]] if len(cohorts) > 1 else self._halves(cohorts[0])
        if len(groups) < 2:
            return []
        return replace(self, folds=groups, _evidence=[], _trained={})._left_out_in_turn(frozenset((0, 1)))

    def _halves(self, cohort: Cohort) -> list[list[Cohort]]:
        study, halves = cohort.study, []
        donors = None if study.pair is None else study.pair[cohort.samples]
        with suppress(InputError):  # a half is too small for a study
            for held in held_out_sets(cohort.is_case.astype(int), 2, np.random.default_rng(self.seed), donors):
                ids = cohort.samples[held]
                half = Study(study.name, study.expression[ids], study.is_case, case=study.case, control=study.control)
                halves.append([Cohort.of(half, self.genes)])
        return halves
