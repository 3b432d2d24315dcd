"""From named studies to the arrays that the model sees: genes matched by name, centred and summarised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.models.statistics import Statistics, class_degrees, general, of_genes
from crossde.readers import limits
from crossde.studies.design import design_in_words, design_of
from crossde.studies.hidden_factors import factor_columns, without_hidden_factors
from crossde.studies.overlap import likely_cause
from crossde.studies.study import AnyStudy, ResultTable, Study, gene_ids, with_samples
from crossde.studies.summaries import Summary, is_plain, side_by_side, summary_of

MIN_GENES = 20
VARIANCE_FLOOR_QUANTILE = 0.01
LARGEST_LOG_VALUE = 100
_TABLE = "table of results"
_MOST_EXAMPLES = 6


class Matching(Protocol):
    """The settings that decide how studies are matched."""

    @property
    def study_names(self) -> Sequence[str] | None: ...
    @property
    def centre(self) -> str: ...
    @property
    def min_studies(self) -> int: ...
    @property
    def hidden_factors(self) -> int | str: ...


@dataclass(frozen=True)
class Aligned:
    named: dict[str, AnyStudy]  # without their hidden factors
    as_given: dict[str, AnyStudy]
    genes: pd.Index  # sorted, so that the order of rows in the files cannot matter
    genes_as_read: pd.Index  # the fitted genes, in the order they first appear in the files
    summaries: list[Summary]  # of each study, with the genes that were left out too
    statistics: Statistics
    zero_variance: np.ndarray  # (study, gene)
    studies: pd.DataFrame  # what was read, a row per study
    left_out: pd.DataFrame
    notices: tuple[str, ...]


def checked_studies(
    studies: Sequence[AnyStudy], names: Sequence[str] | None = None, least: int = 2
) -> dict[str, AnyStudy]:
    """The studies by name, which ``names`` replaces if given."""
    studies = [studies] if isinstance(studies, AnyStudy) else list(studies)
    if not all(isinstance(study, AnyStudy) for study in studies):
        raise InputError("studies must be a list of crossde.Study, such as crossde.read_studies returns.")
    if len(studies) < least:
        raise InputError(
            f"A comparison across studies needs at least two, but got {some(s.name for s in studies) or 'none'}. "
            "Add another study. For one alone, crossde.classical.linear_models gives each gene's moderated t."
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


def align(studies: Sequence[AnyStudy], settings: Matching) -> Aligned:
    as_given = checked_studies(studies, settings.study_names)
    named, factors, factor_notices = without_hidden_factors(as_given, settings.hidden_factors)
    if settings.min_studies > len(named):
        raise InputError(f"min_studies is {settings.min_studies}, but there are only {len(named)} studies. Lower it.")
    summaries = [summary_of(study, settings.centre) for study in named.values()]
    genes, everything = side_by_side(summaries)
    _require_overlap(named, everything.measured, settings.min_studies)

    measured_in = everything.measured.sum(axis=0)
    fitted = measured_in >= settings.min_studies
    statistics, zero_variance = _floor_variance(of_genes(everything, fitted), list(named))
    reasons = [
        f"has values for both classes in {count} of the {settings.min_studies} studies needed"
        for count in measured_in[~fitted]
    ]
    left_out = pd.DataFrame(
        {"gene": genes[~fitted], "studies": measured_in[~fitted], "reason": pd.Index(reasons, dtype=str)}
    )

    notices = [f"{name}: {notice}" for name, study in named.items() for notice in study.notices] + factor_notices
    for (name, study), floored in zip(named.items(), zero_variance.sum(axis=1), strict=True):
        if isinstance(study, Study) and (largest := study.expression.max(axis=None)) > LARGEST_LOG_VALUE:
            notices.append(
                f"{name}: Values reach {largest:,.0f}, which does not look like a log scale. "
                "They were used as they are, but the model needs logarithms: take log2 first."
            )
        if floored:
            notices.append(
                f"{name}: In {counted(floored, 'gene')} a class has zero variance. That was raised to the "
                "study's first percentile; the column no_spread marks them."
            )
    as_read = pd.Index(np.concatenate([gene_ids(study) for study in named.values()])).unique()
    as_read = as_read[as_read.isin(genes[fitted])]
    described = _describe(named, statistics).assign(**factor_columns(list(named), factors))
    return Aligned(
        named=named,
        as_given=as_given,
        genes=genes[fitted],
        genes_as_read=as_read,
        summaries=summaries,
        statistics=statistics,
        zero_variance=zero_variance,
        studies=described,
        left_out=left_out,
        notices=tuple(notices),
    )


def relabelled(aligned: Aligned, settings: Matching, generator: np.random.Generator) -> Aligned:
    """The aligned studies with the same genes, and the labels shuffled within each. Every study must have samples."""
    given: dict[str, AnyStudy] = {
        name: replace(study, is_case=shuffled_labels(study, generator))
        for name, study in with_samples(aligned.as_given).items()
    }
    named = without_hidden_factors(given, settings.hidden_factors)[0]
    summaries = [summary_of(study, settings.centre) for study in named.values()]
    genes, everything = side_by_side(summaries)
    statistics, zero_variance = _floor_variance(of_genes(everything, genes.isin(aligned.genes)), list(named))
    return replace(
        aligned, named=named, as_given=given, summaries=summaries, statistics=statistics, zero_variance=zero_variance
    )


def shuffled_labels(study: Study, generator: np.random.Generator) -> pd.Series:
    """The labels shuffled within pairs or batches. Covariates stay with their samples."""
    labels = study.is_case.sort_index()
    if is_plain(study):
        return pd.Series(generator.permutation(labels.to_numpy()), labels.index)
    design = design_of(labels, study.covariates, study.pair)
    while (shuffled := replace(design, is_case=design.shuffled(generator, 1)[0])).is_confounded:
        pass  # this ends, since the true labels are one of the shuffles
    return pd.Series(shuffled.is_case, labels.index)


def _require_overlap(studies: dict[str, AnyStudy], measured: np.ndarray, min_studies: int) -> None:
    fitted = measured.sum(axis=0) >= min_studies
    shared = measured.sum(axis=0) >= 2
    for name, in_study in zip(studies, measured, strict=True):
        if not in_study.any():
            raise InputError(
                f"Study {name!r} has no gene with values in both classes. Check its file, or leave it out."
            )
        if not (in_study & shared).any():
            shown = [other for place, other in enumerate(studies) if place < _MOST_EXAMPLES or other == name]
            examples = "; ".join(f"{other} has {some(gene_ids(studies[other])[:3])}" for other in shown)
            cause = _cause(name, studies) or "Use one kind of id in all; --id-column picks another column."
            raise InputError(f"Study {name!r} shares no gene id with the others: {examples}. {cause}")
    for name, in_study in zip(studies, measured, strict=True):
        if (count := (in_study & fitted).sum()) < MIN_GENES:
            raise InputError(
                f"Study {name!r} has only {counted(count, 'gene')} measured in {min_studies} or more studies. "
                f"The model learns each study's variances from its genes, and needs {MIN_GENES}. "
                + (_cause(name, studies) or "Add genes, or check the ids.")
            )


def _cause(name: str, studies: dict[str, AnyStudy]) -> str | None:
    return likely_cause(name, {other: gene_ids(study) for other, study in studies.items()})


def _floor_variance(statistics: Statistics, names: list[str]) -> tuple[Statistics, np.ndarray]:
    """The statistics with zero variances raised, and where that was done, as (study, gene).

    A class whose values are all equal would let its variance fall to 0, and the posterior be improper.
    """
    mean, sum_squares, degrees = statistics.mean, statistics.sum_squares.copy(), class_degrees(statistics)
    has_variance, degrees = degrees > 0, np.where(degrees > 0, degrees, 1)
    variance = sum_squares / degrees
    rounding = 1e-20 * (mean**2 + np.mean(variance, axis=(0, 2), keepdims=True))
    flat = has_variance & (variance <= rounding)
    flat |= statistics.measured & (general(statistics).degrees == 0) & ((mean[0] - mean[1]) ** 2 <= rounding[0])
    for study, name in enumerate(names):
        varying = variance[:, study][has_variance[:, study] & ~flat[:, study]]
        if not len(varying):
            raise InputError(
                f"Study {name!r}: no gene varies within a class. Check for copied columns, or leave it out."
            )
        floor = np.quantile(varying, VARIANCE_FLOOR_QUANTILE) * degrees[:, study]
        sum_squares[:, study] = np.where(flat[:, study], floor, sum_squares[:, study])
    return statistics._replace(sum_squares=sum_squares), flat.any(axis=0)


def _describe(studies: dict[str, AnyStudy], statistics: Statistics) -> pd.DataFrame:
    rows = []
    for (name, study), measured in zip(studies.items(), statistics.measured, strict=True):
        if isinstance(study, ResultTable):
            cases, controls, missing, design = study.cases, study.controls, 0, _TABLE
        else:
            cases, controls = int(study.is_case.sum()), int((~study.is_case).sum())
            missing = int(np.isnan(study.expression.to_numpy()).sum())
            design = design_in_words(study.covariates, study.pair)
        sizes = (len(gene_ids(study)), int(measured.sum()), cases, controls, missing)
        rows.append((name, *sizes, study.case, study.control, design))
    columns = ["study", "genes", "fitted_genes", "cases", "controls", "missing_values", "case", "control", "design"]
    return with_whole_sizes(pd.DataFrame(rows, columns=columns))


def with_whole_sizes(studies: pd.DataFrame) -> pd.DataFrame:
    """The table of studies with whole numbers for sample sizes, even if a table of results has none."""
    return studies.astype({"cases": "Int64", "controls": "Int64"}) if studies["cases"].hasnans else studies


def result_tables(studies: pd.DataFrame) -> list[str]:
    """The names of the studies that are tables of results. Format version 1 had neither those nor the column."""
    return list(studies["study"][studies["design"] == _TABLE]) if "design" in studies else []
