"""Each study, summarised once: the evidence that tests and forecasts read, and the statistics of the XDE model."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.models.evidence import Evidence
from crossde.models.frequentist.genes.linear_model import Design, LinearFit, fit_contrast, fit_of_classes
from crossde.models.frequentist.genes.moderated import moderated_fit
from crossde.models.frequentist.genes.pooled_test import Samples, ZScoreTable
from crossde.models.frequentist.genes.voom import voom_weights
from crossde.models.statistics import ContrastStatistics, Statistics, StudyStatistics, general, summarise_study
from crossde.studies.design.terms import design_of
from crossde.studies.study import AnyStudy, ResultTable, Study

NORMAL_DEGREES = 1000  # stand for a normal statistic, whose standard error is taken as known
# For a table that gives no hint of its size. Its errors are none, since they are in its own unit.
ASSUMED_CLASS_SIZE = 10


class SortedExpression(NamedTuple):
    """A study with its genes and samples sorted, so that not even rounding depends on the layout of its file."""

    genes: pd.Index
    samples: pd.Index
    values: np.ndarray
    design: Design
    library_sizes: np.ndarray | None

    @classmethod
    def of(cls, study: Study) -> "SortedExpression":
        genes, samples = study.expression.index, study.expression.columns
        rows, columns = genes.argsort(), samples.argsort()
        values = np.ascontiguousarray(study.expression.to_numpy()[np.ix_(rows, columns)])
        if study._history.zero_is_unmeasured:
            values[~(values != 0).any(axis=1)] = np.nan
        sizes = None if study.library_sizes is None else study.library_sizes.to_numpy(float)[columns]
        design = design_of(study.is_case.iloc[columns], study.covariates, study.pair)
        return cls(genes[rows], samples[columns], values, design, sizes)

    def weights(self, with_class: bool = True) -> np.ndarray | None:
        if self.library_sizes is None:
            return None
        return voom_weights(self.values, self.library_sizes, self.design, with_class)


def is_plain(study: AnyStudy) -> bool:
    """Whether the study is two classes of equally precise values, and nothing else."""
    return isinstance(study, Study) and all(x is None for x in (study.covariates, study.pair, study.library_sizes))


def centred(expression: pd.DataFrame, by: str) -> pd.DataFrame:
    """The values less the study's overall mean (``"study"``), less each gene's own (``"gene"``), or as they are."""
    if by == "gene":
        return expression.sub(expression.mean(axis=1), axis=0)
    return expression - expression.mean(axis=None) if by == "study" else expression


class Summary(NamedTuple):
    """One study's evidence and sufficient statistics, for each of its own genes."""

    genes: pd.Index
    evidence: Evidence
    statistics: Statistics

    def evidence_of(self, genes: pd.Index) -> Evidence:
        rows = self.genes.get_indexer(genes)
        return Evidence._make(np.where(rows >= 0, values[rows], np.nan) for values in self.evidence)


def evidence_of(summaries: Iterable[Summary], genes: pd.Index) -> Evidence:
    return Evidence._make(np.stack([summary.evidence_of(genes) for summary in summaries], axis=1))


def study_statistics(studies: dict[str, AnyStudy], centre: str = "none") -> tuple[pd.Index, Statistics]:
    return side_by_side([summary_of(study, centre) for study in studies.values()])


def side_by_side(summaries: list[Summary]) -> tuple[pd.Index, Statistics]:
    """Every gene of any study, sorted, and the studies' statistics for them.

    Plain studies alone keep the three arrays of plain classes.
    """
    genes = pd.Index(sorted(set().union(*(summary.genes.tolist() for summary in summaries))), dtype=str)
    parts = [summary.statistics for summary in summaries]
    if not all(isinstance(part, StudyStatistics) for part in parts):
        parts = [general(part) for part in parts]
    arrays = [np.zeros((*field.shape[:-2], len(parts), len(genes)), field.dtype) for field in parts[0]]
    for index, (summary, part) in enumerate(zip(summaries, parts, strict=True)):
        columns = genes.get_indexer(summary.genes)
        for array, field in zip(arrays, part, strict=True):
            array[..., index, columns] = field[..., 0, :]
    return genes, type(parts[0])._make(arrays)


def summary_of(study: AnyStudy, centre: str = "none") -> Summary:
    if isinstance(study, ResultTable):
        estimate, error, z = (study.genes[name].to_numpy() for name in ("estimate", "se", "z"))
        constants = (
            study._history.test_degrees or study.degrees,
            min(study.degrees, NORMAL_DEGREES),
            unscaled_variance(study),
        )
        degrees, finite, variance = (np.full(len(z), value, float) for value in constants)
        fields: tuple = (estimate, variance, finite * error**2 / variance, finite)
        evidence = Evidence(estimate, error, z, degrees, finite, 1 / variance)
        return Summary(study.genes.index, evidence, ContrastStatistics.from_linear_models(*np.array(fields)[:, None]))
    ordered = SortedExpression.of(study)
    expression = pd.DataFrame(ordered.values, copy=False)
    if is_plain(study):
        classes = summarise_study(centred(expression, centre).to_numpy(), ordered.design.is_case)
        return Summary(ordered.genes, _moderated(fit_of_classes(*classes)), StudyStatistics(*classes[:, :, None]))
    fit = fit_contrast(ordered.values, ordered.design, ordered.weights())
    # The weights need the values as they were, so the centring comes after them.
    shift = np.asarray(expression.mean(axis=1 if centre == "gene" else None)) if centre != "none" else 0.0
    fields = (fit.estimate, fit.unscaled_variance, fit.residual_squares, fit.degrees, fit.level - shift, fit.samples)
    return Summary(ordered.genes, _moderated(fit), ContrastStatistics.from_linear_models(*np.array(fields)[:, None]))


def evidence_of_statistics(statistics: Statistics) -> Evidence:
    """For a stored run, whose studies are no longer at hand."""
    data, studies = general(statistics), []
    estimates = np.where(data.measured, data.mean[1] - data.mean[0], np.nan)
    for estimate, weight, squares, degrees in zip(
        estimates, data.contrast_weight, data.sum_squares.sum(axis=0), data.degrees, strict=True
    ):
        ones = np.ones(len(estimate))
        fields = {"unscaled_variance": 1 / weight.clip(1e-300), "residual_squares": squares, "degrees": degrees}
        studies.append(_moderated(LinearFit(estimate=estimate, level=ones, samples=ones, mean_weight=ones, **fields)))
    return Evidence._make(np.stack(studies, axis=1))


def _moderated(fit: LinearFit) -> Evidence:
    test = moderated_fit(fit)
    own = np.where(np.isnan(fit.estimate), np.nan, [fit.degrees, fit.unscaled_variance])
    return Evidence(fit.estimate, test.standard_error, test.z, test.degrees, own[0], 1 / own[1])


def unscaled_variance(table: ResultTable) -> float:
    """An estimate's variance over σ². It weights the table against other studies, and sets the unit of its effects."""
    if table.cases and table.controls:
        return 1 / table.cases + 1 / table.controls
    if np.isfinite(table.degrees):
        return 4 / (table.degrees + 2)
    return 2 / ASSUMED_CLASS_SIZE


def for_pooled_test(study: AnyStudy, own: Evidence, genes: pd.Index) -> Samples | ZScoreTable:
    """A table's evidence as it is. Samples are tested afresh, in a way that their labels cannot have shaped."""
    if isinstance(study, ResultTable):
        weight = np.where(np.isnan(own.z), 0, own.weight)
        return ZScoreTable(np.nan_to_num(own.z), weight, float(np.nanmax(own.sample_degrees)), own.se)
    ordered = SortedExpression.of(study)
    rows = ordered.genes.get_indexer(genes)
    values = ordered.values[rows]
    values[rows < 0] = np.nan
    if is_plain(study):
        return Samples(values, ordered.design.is_case)
    weights = ordered.weights(with_class=False)
    return Samples(values, ordered.design.is_case, ordered.design, None if weights is None else weights[rows])
