"""The probabilities of ``predict`` in studies that were left out, beside plain logistic calibration.

That calibration standardises the signature's score within each study, and regresses the class on it, over the training
studies as they scored when they were left out in turn. Each study is given to both as it is, without 40% of the
signature's genes, cut to 12 samples, and thinned to other mixes of the classes. For a study in which the
signature fails, the samples of one class are labelled at random. Each signature is also given the studies of other
tissues. Last, one such study is put among those of the collection, and all are left out in turn.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LogisticRegression

import crossde
from benchmarks import real_studies
from crossde.discriminant.across_studies.rule import LEAST_SAMPLES, CohortRule
from crossde.discriminant.across_studies.validation import DEFAULT_SIZE, Cohort, Trainer, Trial
from crossde.models.frequentist.discriminant.signature import standardised

FIRST = ("bladder", "five gliomas", "glioma", "colorectal", "sex")
LATER = ("tuberculosis", "hypoxia", "spread", "ageing_muscle")  # in view only for the last changes to the calibration
TISSUES = {"five gliomas": "glioma", "sex": "colorectal", "spread": "colorectal"}
DRAWS, REMOVED, SMALL, LEAST_THINNED = 10, 0.4, 12, 10


class Case(NamedTuple):
    kind: str
    study: str
    z: np.ndarray  # (sample, gene of the signature)
    is_case: np.ndarray


class Fold(NamedTuple):
    rule: CohortRule
    trials: list[Trial]
    cases: list[Case]


def collection(data: Path, name: str) -> list[crossde.Study]:
    if name == "five gliomas":
        return [study for study in real_studies.read(data, "glioma") if study.name not in real_studies.ODD_GLIOMAS]
    return real_studies.read(data, name)


def renamed(study: crossde.Study) -> crossde.Study:
    """With names for the classes that all studies share, and by which the case sorts last."""
    return crossde.Study(study.name, study.expression, study.is_case, case="yes", control="no", pair=study.pair)


def case_of(kind: str, study: crossde.Study, genes: pd.Index, samples: pd.Index | None = None) -> Case:
    values = study.expression if samples is None else study.expression[samples]
    z = pd.DataFrame(standardised(values.to_numpy().T), columns=values.index).reindex(columns=genes)
    return Case(kind, study.name, z.to_numpy(), study.is_case[values.columns].to_numpy())


def thinned(study: crossde.Study, share: float, most: float, generator: np.random.Generator) -> pd.Index | None:
    """As many samples as give about this share of cases, if those are enough."""
    cases, controls = (study.is_case.index[study.is_case == own] for own in (True, False))
    size = int(min(len(cases) / share, len(controls) / (1 - share), most) + 1e-9)
    counts = round(share * size), size - round(share * size)
    if size < LEAST_THINNED or not min(counts):
        return None
    drawn = [generator.permutation(ids)[:count] for ids, count in zip((cases, controls), counts, strict=True)]
    return pd.Index(np.concatenate(drawn))


def cases_of(study: crossde.Study, genes: pd.Index, generator: np.random.Generator) -> Iterator[Case]:
    yield (whole := case_of("as it is", study, genes))
    cuts = {f"{share:.0%} cases": (share, np.inf) for share in (0.1, 0.5, 0.9)}
    cuts[f"{SMALL} samples"] = (study.is_case.mean(), SMALL)
    for _ in range(DRAWS):
        removed = generator.permutation(len(genes)) < REMOVED * len(genes)
        yield whole._replace(kind="genes removed", z=np.where(removed, np.nan, whole.z))
        for kind, (share, most) in cuts.items():
            if (samples := thinned(study, share, most, generator)) is not None:
                yield case_of(kind, study, genes, samples)
    for own in (True, False):
        if len(samples := study.is_case.index[study.is_case == own]) >= LEAST_THINNED:
            alike = case_of("no difference", study, genes, samples)
            for _ in range(DRAWS):
                yield alike._replace(is_case=generator.permutation(len(samples)) < whole.is_case.mean() * len(samples))


def left_out(studies: list[crossde.Study]) -> Iterator[tuple[crossde.Study, pd.Index, CohortRule, list[Trial]]]:
    """Each study, with the genes, the rule and the inner trials of the signature of the others."""
    genes = pd.Index(sorted({gene for study in studies for gene in study.expression.index}))
    trainer = Trainer([[Cohort.of(renamed(study), genes)] for study in studies], genes, DEFAULT_SIZE, False, 0)
    for index, study in enumerate(studies):
        _, positions, rule = trainer.calibrated(without=index)
        yield study, genes[positions], rule, trainer.trials(frozenset(range(len(studies))) - {index})


def folds_of(data: Path, name: str, others: tuple[str, ...]) -> Iterator[Fold]:
    studies, generator = collection(data, name), np.random.default_rng(0)
    foreign = [other for other in others if other not in TISSUES and other != TISSUES.get(name, name)]
    unrelated = [study for other in foreign for study in collection(data, other) if len(study.is_case) >= LEAST_THINNED]
    for study, genes, rule, trials in left_out(studies):
        cases = list(cases_of(study, genes, generator))
        cases += [case_of("unrelated", unrelated[at], genes) for at in generator.permutation(len(unrelated))[:DRAWS]]
        yield Fold(rule, trials, cases)
    for study, genes, rule, trials in left_out([*studies, unrelated[generator.integers(len(unrelated))]]):
        yield Fold(rule, trials, [case_of("one unrelated among them", study, genes)])


def is_usable(case: Case) -> bool:
    """Whether ``predict`` would take it."""
    return len(case.z) >= LEAST_SAMPLES and not np.isnan(case.z).all()


def logistic(trials: list[Trial]) -> LogisticRegression:
    scores = np.concatenate([np.nan_to_num(stats.zscore(trial.rule.scores(trial.z))) for trial in trials])
    return LogisticRegression().fit(scores[:, None], np.concatenate([trial.is_case for trial in trials]))


def rows_of(fold: Fold) -> Iterator[dict[str, object]]:
    plain = logistic(fold.trials)
    for kind, study, z, is_case in filter(is_usable, fold.cases):
        fit, _, warned = fold.rule.fitted_to(z)
        found = {
            "predict": fit.probabilities,
            "given the mix": fold.rule.fitted_to(z, is_case.mean()).fit.probabilities,
        }
        found["version 3"] = fold.rule._replace(correlations=np.empty(0)).fitted_to(z).fit.probabilities
        found["logistic"] = plain.predict_proba(stats.zscore(fold.rule.scores(z))[:, None])[:, 1]
        row = {name: 2 * np.mean((p - is_case) ** 2) for name, p in found.items()}
        row |= {"guessing": 2 * is_case.var(), "error": np.mean((fit.probabilities > 0.5) != is_case)}
        yield {"kind": kind, "study": study, "warned": warned} | row


def print_tables(data: Path) -> None:
    """Brier scores, as means over each collection's studies and then over the collections."""
    for names, others in ((FIRST, FIRST), (LATER, FIRST + LATER)):
        rows = [
            row | {"collection": name}
            for name in names
            for fold in folds_of(data, name, others)
            for row in rows_of(fold)
        ]
        table = (
            pd.DataFrame(rows).groupby(["kind", "collection", "study"]).mean().groupby(["kind", "collection"]).mean()
        )
        for means in (table, table.groupby("kind").mean()):
            print(means.assign(ratio=means["predict"] / means["logistic"]).round(3).to_string(), flush=True)
