"""From named studies to the arrays that the model sees: genes matched by name, centred and summarised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.models.statistics import StudyStatistics, summarise_study
from crossde.readers import limits
from crossde.studies.study import Study

MIN_GENES = 20
VARIANCE_FLOOR_QUANTILE = 0.01
LARGEST_LOG_VALUE = 100


class Matching(Protocol):
    """The settings that decide how studies are matched."""

    @property
    def study_names(self) -> Sequence[str] | None: ...
    @property
    def centre(self) -> str: ...
    @property
    def min_studies(self) -> int: ...


@dataclass(frozen=True)
class Aligned:
    named: dict[str, Study]
    genes: pd.Index  # sorted, so that the order of rows in the files cannot matter
    genes_as_read: pd.Index  # the same genes, in the order they first appear
    statistics: StudyStatistics
    zero_variance: np.ndarray  # (study, gene)
    studies: pd.DataFrame  # what was read, a row per study
    left_out: pd.DataFrame
    notices: tuple[str, ...]


def checked_studies(studies: Sequence[Study], names: Sequence[str] | None = None, least: int = 2) -> dict[str, Study]:
    """By name, which ``names`` replaces if given."""
    studies = [studies] if isinstance(studies, Study) else list(studies)
    if not all(isinstance(study, Study) for study in studies):
        raise InputError("studies must be a list of crossde.Study, such as crossde.read_studies returns.")
    if len(studies) < least:
        raise InputError(
            f"A comparison across studies needs at least two, but got {some(s.name for s in studies) or 'none'}. "
            "Add another study."
        )
    limits.require_at_most(len(studies), limits.STUDIES, "studies", "The list of studies")
    index = pd.Index(names or [study.name for study in studies])
    if len(index) != len(studies):
        raise InputError(
            f"study_names has {counted(len(index), 'name')} for {len(studies)} studies. Give one for each."
        )
    if index.has_duplicates:
        raise InputError(
            f"More than one study is named {some(index[index.duplicated()].unique())}. "
            "Give each file once, rename the files, or set study_names."
        )
    if len(clashing := index[index.isin([f"sd_{name}" for name in index])]):
        raise InputError(f"The study name {some(clashing)} would give its columns the names of another's. Rename it.")
    return dict(zip(index, studies, strict=True))


def centred(expression: pd.DataFrame, by: str) -> pd.DataFrame:
    """Less the study's overall mean (``"study"``), less each gene's own mean (``"gene"``), or as it is."""
    if by == "gene":
        return expression.sub(expression.mean(axis=1), axis=0)
    return expression - expression.mean(axis=None) if by == "study" else expression


def study_statistics(studies: dict[str, Study], centre: str = "none") -> tuple[pd.Index, StudyStatistics]:
    """For every gene of any study, in sorted order."""
    genes = pd.Index(sorted(set().union(*(study.expression.index for study in studies.values()))), dtype=str)
    arrays = np.zeros((3, 2, len(studies), len(genes)))
    for index, study in enumerate(studies.values()):
        # Sorted and contiguous, so that not even rounding depends on the layout of the file.
        ordered = study.expression.sort_index().sort_index(axis=1)
        ordered = pd.DataFrame(np.ascontiguousarray(ordered), ordered.index, ordered.columns)
        summary = summarise_study(centred(ordered, centre).to_numpy(), study.is_case[ordered.columns].to_numpy())
        arrays[:, :, index, genes.get_indexer(ordered.index)] = summary
    return genes, StudyStatistics(*arrays)


def align(studies: Sequence[Study], settings: Matching) -> Aligned:
    named = checked_studies(studies, settings.study_names)
    if settings.min_studies > len(named):
        raise InputError(f"min_studies is {settings.min_studies}, but there are only {len(named)} studies. Lower it.")
    genes, everything = study_statistics(named, settings.centre)
    _require_overlap(named, everything.measured, settings.min_studies)

    measured_in = everything.measured.sum(axis=0)
    fitted = measured_in >= settings.min_studies
    statistics = StudyStatistics(*(np.ascontiguousarray(array[..., fitted]) for array in everything))
    statistics, zero_variance = _floor_variance(statistics, list(named))
    reasons = [
        f"has values for both classes in {count} of the {settings.min_studies} studies needed"
        for count in measured_in[~fitted]
    ]
    left_out = pd.DataFrame(
        {"gene": genes[~fitted], "studies": measured_in[~fitted], "reason": pd.Index(reasons, dtype=str)}
    )

    notices = [f"{name}: {notice}" for name, study in named.items() for notice in study.notices]
    for (name, study), floored in zip(named.items(), zero_variance.sum(axis=1), strict=True):
        if (largest := study.expression.max(axis=None)) > LARGEST_LOG_VALUE:
            notices.append(
                f"{name}: Values reach {largest:,.0f}, which does not look like a log scale. "
                "They were used as they are, but the model needs logarithms: take log2 first."
            )
        if floored:
            notices.append(
                f"{name}: In {counted(floored, 'gene')} a class has zero variance. That was raised to the "
                "study's first percentile; the column no_spread marks them."
            )
    as_read = pd.Index(np.concatenate([study.expression.index for study in named.values()])).unique()
    as_read = as_read[as_read.isin(genes[fitted])]
    return Aligned(
        named, genes[fitted], as_read, statistics, zero_variance, _describe(named, statistics), left_out, tuple(notices)
    )


def relabelled(aligned: Aligned, settings: Matching, generator: np.random.Generator) -> Aligned:
    """The same genes, with the labels shuffled within each study."""
    shuffled = {}
    for name, study in aligned.named.items():
        labels = study.is_case.sort_index()
        shuffled[name] = replace(study, is_case=pd.Series(generator.permutation(labels.to_numpy()), labels.index))
    genes, everything = study_statistics(shuffled, settings.centre)
    fitted = StudyStatistics(*(np.ascontiguousarray(array[..., genes.isin(aligned.genes)]) for array in everything))
    statistics, zero_variance = _floor_variance(fitted, list(shuffled))
    return replace(aligned, named=shuffled, statistics=statistics, zero_variance=zero_variance)


def _require_overlap(studies: dict[str, Study], measured: np.ndarray, min_studies: int) -> None:
    fitted = measured.sum(axis=0) >= min_studies
    shared = measured.sum(axis=0) >= 2
    for name, in_study in zip(studies, measured, strict=True):
        if not in_study.any():
            raise InputError(
                f"Study {name!r} has no gene with values in both classes. Check its file, or leave it out."
            )
        if not (in_study & shared).any():
            examples = "; ".join(f"{other} has {some(s.expression.index[:3])}" for other, s in studies.items())
            raise InputError(
                f"Study {name!r} shares no gene id with the others: {examples}. Use one kind of id in all."
            )
    for name, in_study in zip(studies, measured, strict=True):
        if (count := (in_study & fitted).sum()) < MIN_GENES:
            raise InputError(
                f"Study {name!r} has only {counted(count, 'gene')} measured in {min_studies} or more studies. "
                f"The model learns each study's variances from its genes, and needs {MIN_GENES}. "
                "Add genes, or check the ids."
            )


def _floor_variance(statistics: StudyStatistics, names: list[str]) -> tuple[StudyStatistics, np.ndarray]:
    """A class whose values are all equal would let its variance fall to 0, and the posterior be improper."""
    count, mean, sum_squares = statistics
    degrees = (count - 1).clip(1)
    variance = sum_squares / degrees
    rounding = 1e-20 * (mean**2 + np.mean(variance, axis=(0, 2), keepdims=True))
    flat = (count >= 2) & (variance <= rounding)
    flat |= np.all(count == 1, axis=0) & ((mean[0] - mean[1]) ** 2 <= rounding[0])
    sum_squares = sum_squares.copy()
    for study, name in enumerate(names):
        varying = variance[:, study][(count[:, study] >= 2) & ~flat[:, study]]
        if not len(varying):
            raise InputError(
                f"Study {name!r}: no gene varies within a class. Check for copied columns, or leave it out."
            )
        floor = np.quantile(varying, VARIANCE_FLOOR_QUANTILE) * degrees[:, study]
        sum_squares[:, study] = np.where(flat[:, study], floor, sum_squares[:, study])
    return StudyStatistics(count, mean, sum_squares), flat.any(axis=0)


def _describe(studies: dict[str, Study], statistics: StudyStatistics) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "study": name,
            "genes": len(study.expression),
            "fitted_genes": int(measured.sum()),
            "cases": int(study.is_case.sum()),
            "controls": int((~study.is_case).sum()),
            "missing_values": int(study.expression.isna().to_numpy().sum()),
            "case": study.case,
            "control": study.control,
        }
        for (name, study), measured in zip(studies.items(), statistics.measured, strict=True)
    )
