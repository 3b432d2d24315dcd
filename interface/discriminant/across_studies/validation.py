"""Train a calibrated signature with each study left out in turn, and gather what that showed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import CohortRule
from crossde.discriminant.classifier import classifier_of
from crossde.discriminant.cross_validation import CrossValidation, held_out_sets
from crossde.discriminant.model import Model
from crossde.errors import InputError, counted, require_whole, some
from crossde.inference.cores import one_blas_thread
from crossde.models.frequentist.discriminant import signature
from crossde.models.frequentist.discriminant.cohort import Coherence, Expectation, separation
from crossde.models.frequentist.discriminant.signature import auc, auc_interval, brier_scores
from crossde.settings.definition import Settings
from crossde.studies.alignment import align
from crossde.studies.audit.auditing import audit
from crossde.studies.evidence import Summary, summary_of
from crossde.studies.study import AnyStudy, Study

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
        t = (summary or summary_of(study)).evidence_of(genes).t
        effect = np.where(np.isnan(z[0]), np.nan, sign * t * np.sqrt(variance))
        return cls(study, samples, is_case, z, effect, np.asarray(variance))

    def residuals(self, positions: np.ndarray) -> np.ndarray:
        """These genes about their class means, each with an sd of 1, as (sample, gene)."""
        z = _about_class_means(self.z[:, positions], self.is_case)
        return z / z.std(axis=0).clip(1e-12)


def _about_class_means(z: np.ndarray, is_case: np.ndarray) -> np.ndarray:
    z = np.nan_to_num(z).astype(float)
    return z - np.where(is_case[:, None], z[is_case].mean(axis=0), z[~is_case].mean(axis=0))


class Signature(NamedTuple):
    effects: np.ndarray  # the shared effect of every gene
    positions: np.ndarray  # of its genes, best first
    rule: CohortRule


class Trial(NamedTuple):
    """A study, and the signature that was trained without it."""

    rule: CohortRule
    z: np.ndarray  # (sample, gene of that signature)
    is_case: np.ndarray


def _usual_correlations(trials: list[Trial]) -> np.ndarray:
    """Those of ``CohortRule``. They are medians, so that one odd study does not lower the bar for all."""
    found = [
        [Coherence.of(values, rule.weights) for values in (z, _about_class_means(z, is_case))]
        for rule, z, is_case in trials
    ]
    known = [[one.correlation for one in both] for both in found if both[0].genes > 1]
    return np.median(known or [[0.0, 0.0]], axis=0).clip(0, 1)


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
        trials = self.trials(kept)
        self.has_guessed |= not trials
        separations = [separation(rule.scores(z), is_case) for rule, z, is_case in trials] or [0.0]
        expected = Expectation.of(separations, [cohort.is_case.mean() for cohort in cohorts])
        coverage = np.mean([rule.coverage(z) for rule, z, _ in trials] or [1.0])
        rule = CohortRule(found.rule.weights, np.array(expected), np.array(coverage), _usual_correlations(trials))
        return found._replace(rule=rule)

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

    def trials(self, kept: frozenset[int]) -> list[Trial]:
        """Each study of these folds, left out in turn."""
        if len(kept) == 1:
            return self._within(list(self.folds[min(kept)]))
        trials = []
        for fold in sorted(kept):
            _, positions, rule = self._uncalibrated(kept - {fold})
            trials += [Trial(rule, cohort.z[:, positions], cohort.is_case) for cohort in self.folds[fold]]
        return trials

    def _within(self, cohorts: list[Cohort]) -> list[Trial]:
        """The trials of a single fold: its studies in two groups, or else the two halves of its one study."""
        groups = [cohorts[::2], cohorts[1::2]] if len(cohorts) > 1 else self._halves(cohorts[0])
        if len(groups) < 2:
            return []
        return replace(self, folds=groups, _evidence=[], _trained={}).trials(frozenset((0, 1)))

    def _halves(self, cohort: Cohort) -> list[list[Cohort]]:
        study, halves = cohort.study, []
        donors = None if study.pair is None else study.pair[cohort.samples]
        with suppress(InputError):  # a half is too small for a study
            for held in held_out_sets(cohort.is_case.astype(int), 2, np.random.default_rng(self.seed), donors):
                ids = cohort.samples[held]
                half = Study(study.name, study.expression[ids], study.is_case, case=study.case, control=study.control)
                halves.append([Cohort.of(half, self.genes)])
        return halves


def across_studies(studies: Sequence[AnyStudy], options: dict[str, Any]) -> CrossValidation:
    """``options`` are those of ``classify``, as they were given."""
    _require_options(options)
    sampled = _with_one_naming(studies)
    with one_blas_thread:
        aligned = align(sampled, Settings(centre="none"))
        genes = aligned.genes.union(pd.Index(aligned.left_out["gene"], dtype=str))
        cohorts = [Cohort.of(study, genes, own) for study, own in zip(sampled, aligned.summaries, strict=True)]
        folds = _folds(cohorts, options["folds"], options["seed"])
        size = options["select"] or DEFAULT_SIZE
        trainer = Trainer(folds, genes, size, options["method"] == "diagonal", options["seed"])
        final, in_folds = trainer.calibrated(), [trainer.calibrated(without=fold) for fold in range(len(folds))]
        audited = audit(aligned)

    case, control = sampled[0].case, sampled[0].control
    classes = tuple(sorted((case, control)))
    parts, rows = {}, {}
    for fold, trained in enumerate(in_folds):
        for cohort in folds[fold]:
            parts[cohort.study.name], rows[cohort.study.name] = _tested(cohort, trained, fold + 1, classes)
    predictions = pd.concat([parts[study.name] for study in sampled])
    model = Model(
        method=options["method"],
        classes=classes,
        genes=genes[final.positions],
        converged=True,  # nothing is sampled, and the prior of the effects is climbed for a fixed number of steps
        means=np.zeros(len(final.positions)),
        sds=np.ones(len(final.positions)),
        rule=final.rule,
        seed=options["seed"],
    )
    notices = [*aligned.notices, *audited.warnings, *_remarks(sampled, trainer, final, options["select"])]
    return CrossValidation(
        classifier=classifier_of(model),
        predictions=predictions,
        ranking=_ranking(genes, cohorts, final, in_folds, classes, case),
        labels=predictions["label"],
        converged=True,
        notices=tuple(notices),
        options=options | {"select": len(final.positions), "folds": len(folds), "case": case, "control": control},
        studies=pd.DataFrame([rows[study.name] for study in sampled]).set_index("study"),
    )


def _require_options(options: dict[str, Any]) -> None:
    if options["method"] not in ("shrinkage", "diagonal"):
        raise InputError(
            f"--method {options['method']} is for one study. For several, use shrinkage or diagonal, or leave it out."
        )
    if isinstance(options["select"], str):
        raise InputError(f"--select {options['select']} is for one study. For several, give the number of genes.")
    require_whole("select", options["select"], 1, optional=True)
    if options["repeats"] > 1:
        raise InputError("--repeats is for one study, since a left-out study is the same each time. Leave it out.")


def _with_one_naming(studies: Sequence[AnyStudy]) -> list[Study]:
    """Each study may have its own words for the classes. The first study's stand for all."""
    if tables := [study.name for study in studies if not isinstance(study, Study)]:
        raise InputError(
            f"A classifier needs each sample's values, but {some(tables)} hold only results. Leave those files out."
        )
    first = studies[0]
    if first.case == first.control:
        raise InputError(f"Study {first.name!r} calls both classes {first.case!r}. Give them different names.")
    names = (first.case, first.control)
    return [
        study if (study.case, study.control) == names else replace(study, case=first.case, control=first.control)
        for study in studies
        if isinstance(study, Study)
    ]


def _folds(cohorts: list[Cohort], most: int, seed: int) -> list[list[Cohort]]:
    """By name, so that the order of the files cannot matter."""
    ordered = sorted(cohorts, key=lambda cohort: cohort.study.name)
    if len(ordered) > most:
        ordered = [ordered[index] for index in np.random.default_rng(seed).permutation(len(ordered))]
    return [ordered[fold::most] for fold in range(min(most, len(ordered)))]


def _tested(
    cohort: Cohort, trained: Signature, fold: int, classes: tuple[str, ...]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The predictions for a left-out study, and its row of the table of studies."""
    z, is_case, names = cohort.z[:, trained.positions], cohort.is_case, np.array(classes, object)
    p = trained.rule.fitted_to(z).fit.probabilities
    columns = {"repeat": 1, "fold": fold, "study": cohort.study.name, "label": names[is_case.astype(int)]}
    columns |= {"predicted": names[(p > 0.5).astype(int)], f"p_{classes[0]}": 1 - p, f"p_{classes[1]}": p}
    area, share = auc(p, is_case), is_case.mean()
    lower, upper = auc_interval(area, is_case.sum(), (~is_case).sum())
    row = {"study": cohort.study.name, f"n_{classes[0]}": (~is_case).sum(), f"n_{classes[1]}": is_case.sum()}
    row |= {"signature_genes": np.sum(~np.isnan(z[0])), "auc": area, "auc_lower": lower, "auc_upper": upper}
    row |= {"error": np.mean((p > 0.5) != is_case), "baseline_error": min(share, 1 - share)}
    row |= {"brier": brier_scores(np.column_stack([1 - p, p]), is_case.astype(int)).mean()}
    return pd.DataFrame(columns, cohort.samples.rename("sample")), row | {"baseline_brier": 2 * share * (1 - share)}


def _ranking(
    genes: pd.Index,
    cohorts: list[Cohort],
    final: Signature,
    in_folds: list[Signature],
    classes: tuple[str, ...],
    case: str,
) -> pd.DataFrame:
    """A row for each gene, best first. An effect is positive where the user's cases are higher."""
    sign = 1 if case == classes[1] else -1
    effects, weights = np.stack([cohort.effect for cohort in cohorts]), np.zeros(len(genes))
    weights[final.positions] = final.rule.weights
    used = np.bincount(np.concatenate([one.positions for one in in_folds]), minlength=len(genes))
    columns = {
        "score": np.abs(final.effects),
        "higher_in": np.select([final.effects > 0, final.effects < 0], [classes[1], classes[0]], ""),
        "effect": sign * final.effects,
        "weight": sign * weights + 0.0,
        "studies": np.sum(~np.isnan(effects), axis=0),
        "studies_agreeing": np.sum(effects * final.effects > 0, axis=0),
        "in_model": np.isin(np.arange(len(genes)), final.positions),
        "share_of_folds": used / len(in_folds),
    }
    return pd.DataFrame(columns, genes.rename("gene")).sort_values("score", ascending=False, kind="stable")


def _remarks(studies: list[Study], trainer: Trainer, final: Signature, asked: int | None) -> Iterator[str]:
    if asked and asked > len(final.positions):
        yield f"Asked for {asked:,} genes, but only {len(final.positions):,} are usable. All were kept."
    if len(trainer.folds) == 2:
        yield (
            "With one of the two folds left out, the probabilities had to be calibrated within the other, where they "
            "may be too sure. A third study would make the validation firmer."
        )
    if trainer.has_guessed:
        yield "A study was too small to calibrate the probabilities on its own, so they stay near the class shares."
    donors = pd.Series([donor for study in studies if study.pair is not None for donor in study.pair.dropna().unique()])
    if len(shared := donors[donors.duplicated()].unique()):
        yield (
            f"More than one study has {counted(len(shared), 'donor')} of the same name: {some(shared)}. If they are "
            "the same people, a left-out study is not wholly new, and the figures may be too good."
        )
