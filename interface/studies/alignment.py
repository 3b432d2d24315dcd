"""From named studies to the arrays that the model sees: genes matched by name, centred and summarised."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.models.evidence import Evidence
from crossde.models.frequentist.genes.dependence import Clusters
from crossde.models.frequentist.genes.shuffling import shuffled_together
from crossde.models.statistics import Statistics, class_degrees, general, of_genes
from crossde.output.notices import Notice, of_study
from crossde.readers import limits
from crossde.settings.definition import Settings
from crossde.studies.design.hidden_factors import factor_columns, without_hidden_factors
from crossde.studies.design.terms import design_in_words, design_of
from crossde.studies.evidence import Summary, evidence_of, is_plain, side_by_side, summary_of
from crossde.studies.groups import sheet as sheets
from crossde.studies.groups.clusters import Sharing, sharing_of
from crossde.studies.groups.descriptors import descriptor
from crossde.studies.matching.overlap import likely_cause
from crossde.studies.study import AnyStudy, ResultTable, Study, gene_ids, with_samples

MIN_GENES = 20
VARIANCE_FLOOR_QUANTILE = 0.01
LARGEST_LOG_VALUE = 100
_TABLE = "table of results"
_MOST_EXAMPLES = 6


@dataclass(frozen=True)
class Aligned:
    named: dict[str, AnyStudy]  # without their hidden factors
    as_given: dict[str, AnyStudy]
    genes: pd.Index  # sorted, so that the order of rows in the files cannot matter
    genes_as_read: pd.Index  # the fitted genes, in the order they first appear in the files
    summaries: list[Summary]  # of each study, with the genes that were left out too
    evidence: Evidence
    statistics: Statistics
    zero_variance: np.ndarray  # (study, gene)
    studies: pd.DataFrame  # what was read, a row per study
    left_out: pd.DataFrame  # the genes in too few studies; known_genes.py adds those that the readers left out
    notices: tuple[str, ...]
    sharing: Sharing  # as found among all the studies
    by: pd.Series | None = None  # each study's value of the setting ``by``: floats for a number, and else text
    clusters: np.ndarray | None = None  # (study,): those with equal numbers are dependent. None if none are

    @property
    def dependence(self) -> Clusters:
        """The clusters as the tests take them. Where there are none, each study is its own."""
        if self.clusters is None:
            return Clusters.of(np.arange(len(self.named)))
        has_others = pd.Index(self.clusters).duplicated(keep=False)
        sources = [
            self.sharing.sources.get(name) if has else None for name, has in zip(self.named, has_others, strict=True)
        ]
        return Clusters.of(self.clusters, [None if own is None else own.to_numpy() for own in sources])

    def of_studies(self, names: Sequence[str], genes: pd.Index) -> "Aligned":
        """Some of the studies, for any of their genes. It serves the tests: no variance is floored for XDE."""
        places = pd.Index(list(self.named)).get_indexer(names)
        summaries = [self.summaries[place] for place in places]
        known, everything = side_by_side(summaries)
        genes = known[is_kept := known.isin(genes)]
        return replace(
            self,
            named={name: self.named[name] for name in names},
            as_given={name: self.as_given[name] for name in names},
            genes=genes,
            genes_as_read=genes,
            summaries=summaries,
            evidence=evidence_of(summaries, genes),
            statistics=of_genes(everything, is_kept),
            zero_variance=np.zeros((len(names), len(genes)), bool),
            studies=self.studies.iloc[places],
            by=None,
            clusters=None if self.clusters is None else self.clusters[places],
        )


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


def with_study_sheet(studies: Sequence[AnyStudy], sheet: Any, settings: Settings) -> Sequence[AnyStudy]:
    """The studies with their rows of a sheet of studies, if one is given."""
    if sheet is None:
        return studies
    return list(sheets.described(checked_studies(studies, settings.study_names), sheet).values())


def align(studies: Sequence[AnyStudy], settings: Settings) -> Aligned:
    as_given = sheets.described(checked_studies(studies, settings.study_names))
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

    notices: list[str] = [
        *(of_study(name, text) for name, study in named.items() for text in study.notices),
        *factor_notices,
    ]
    for (name, study), floored in zip(named.items(), zero_variance.sum(axis=1), strict=True):
        if isinstance(study, Study) and (largest := study.expression.max(axis=None)) > LARGEST_LOG_VALUE:
            said = f"Values reach {largest:,.0f}, which does not look like a log scale."
            fix = "They were used as they are, but the model needs logarithms: take log2 first."
            notices.append(of_study(name, Notice(said, "no logarithms", detail=fix)))
        if floored:
            said = f"In {counted(floored, 'gene')} a class has zero variance."
            fix = "That was raised to the study's first percentile; the column no_spread marks them."
            notices.append(of_study(name, Notice(said, "zero variance", detail=fix)))
    as_read = pd.Index(np.concatenate([gene_ids(study) for study in named.values()])).unique()
    as_read = as_read[as_read.isin(genes[fitted])]
    described = _describe(named, statistics).assign(**factor_columns(list(named), factors))
    by = descriptor(as_given, settings.by, notices) if settings.by else None
    sharing = sharing_of(as_given, settings.cluster)
    if sharing.clusters is not None:
        described["cluster"] = list(sharing.labels)
    return Aligned(
        named=named,
        as_given=as_given,
        genes=genes[fitted],
        genes_as_read=as_read,
        summaries=summaries,
        evidence=evidence_of(summaries, genes[fitted]),
        statistics=statistics,
        zero_variance=zero_variance,
        studies=described if by is None else described.assign(group=by.to_numpy()),
        left_out=left_out,
        notices=(*notices, *sharing.notices),
        sharing=sharing,
        by=by,
        clusters=sharing.clusters,
    )


def relabelled(aligned: Aligned, settings: Settings, generator: np.random.Generator) -> Aligned:
    """The aligned studies with the same genes, and the labels shuffled within each. Every study must have samples."""
    studies = with_samples(aligned.as_given)
    linked = {name: study for name, study in studies.items() if name in aligned.sharing.sources}
    labels = _labels_together(linked, aligned.sharing.sources, generator) if linked else {}
    given: dict[str, AnyStudy] = {
        name: replace(study, is_case=labels[name] if name in labels else shuffled_labels(study, generator))
        for name, study in studies.items()
    }
    named = without_hidden_factors(given, settings.hidden_factors)[0]
    summaries = [summary_of(study, settings.centre) for study in named.values()]
    genes, everything = side_by_side(summaries)
    statistics, zero_variance = _floor_variance(of_genes(everything, genes.isin(aligned.genes)), list(named))
    aligned = replace(aligned, named=named, as_given=given, statistics=statistics, zero_variance=zero_variance)
    return replace(aligned, summaries=summaries, evidence=evidence_of(summaries, aligned.genes))


def shuffled_labels(study: Study, generator: np.random.Generator) -> pd.Series:
    """The labels shuffled within pairs or batches. Covariates stay with their samples."""
    labels = study.is_case.sort_index()
    if is_plain(study):
        return pd.Series(generator.permutation(labels.to_numpy()), labels.index)
    design = design_of(labels, study.covariates, study.pair)
    while (shuffled := replace(design, is_case=design.shuffled(generator, 1)[0])).is_confounded:
        pass  # this ends, since the true labels are one of the shuffles
    return pd.Series(shuffled.is_case, labels.index)


def _labels_together(
    studies: dict[str, Study], sources: dict[str, pd.Series], generator: np.random.Generator
) -> dict[str, pd.Series]:
    """As ``shuffled_labels``, but a donor or a shared sample is shuffled in all its studies together."""
    designs = [design_of(one.is_case[sources[name].index], one.covariates, one.pair) for name, one in studies.items()]
    while True:
        drawn = [x[0] for x in shuffled_together(designs, [sources[name].to_numpy() for name in studies], generator, 1)]
        if not any(replace(design, is_case=x).is_confounded for design, x in zip(designs, drawn, strict=True)):
            return {name: pd.Series(x, sources[name].index) for name, x in zip(studies, drawn, strict=True)}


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
