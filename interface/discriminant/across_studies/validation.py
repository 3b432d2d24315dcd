"""Leave out each study in turn, and gather what that showed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.training import DEFAULT_SIZE, Cohort, Signature, Trainer
from crossde.discriminant.classifier import classifier_of
from crossde.discriminant.findings import Findings
from crossde.discriminant.folds import brier_scores
from crossde.discriminant.model import Model
from crossde.discriminant.parameters import require_whole
from crossde.errors import InputError, counted, some
from crossde.inference.cores import one_blas_thread
from crossde.models.frequentist.roc import auc, auc_interval
from crossde.studies.alignment import align
from crossde.studies.audit import audit
from crossde.studies.study import AnyStudy, Study


@dataclass(frozen=True)
class Matching:
    """The studies are matched and audited as a default fit does it."""

    study_names: None = None
    centre: str = "none"
    min_studies: int = 2
    hidden_factors: int = 0


def across_studies(studies: Sequence[AnyStudy], options: dict[str, Any]) -> Findings:
    """``options`` are those of ``classify``, as they were given."""
    _require_options(options)
    sampled = _with_one_naming(studies)
    with one_blas_thread:
        aligned = align(sampled, Matching())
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
    return Findings(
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
    p = trained.rule.fitted_to(z).probabilities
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
