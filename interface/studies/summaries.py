"""Each kind of study, reduced to what the model and the tests need of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.models.frequentist.linear_model import Design, LinearFit, fit_contrast, fit_of_classes
from crossde.models.frequentist.moderated import moderated_t
from crossde.models.frequentist.pooled_test import Samples, ZScoreTable
from crossde.models.frequentist.tails import t_to_z
from crossde.models.frequentist.voom import voom_weights
from crossde.models.statistics import ContrastStatistics, Statistics, StudyStatistics, general, summarise_study
from crossde.studies.design import design_of
from crossde.studies.study import AnyStudy, ResultTable, Study

NORMAL_DEGREES = 1000  # stand for a normal statistic, whose standard error is taken as known
TYPICAL_SD = 0.7  # of log2 expression within a class, for a table that gives no hint of its size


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

    def linear_fit(self) -> LinearFit:
        return fit_contrast(self.values, self.design, self.weights())


def is_plain(study: AnyStudy) -> bool:
    """Whether the study is two classes of equally precise values, and nothing else."""
    return isinstance(study, Study) and all(x is None for x in (study.covariates, study.pair, study.library_sizes))


def centred(expression: pd.DataFrame, by: str) -> pd.DataFrame:
    """The values less the study's overall mean (``"study"``), less each gene's own (``"gene"``), or as they are."""
    if by == "gene":
        return expression.sub(expression.mean(axis=1), axis=0)
    return expression - expression.mean(axis=None) if by == "study" else expression


class Summary(NamedTuple):
    """One study's sufficient statistics and linear fit, for each of its own genes."""

    genes: pd.Index
    statistics: Statistics  # of one study
    linear_fit: LinearFit | None  # None for a table of results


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
        estimate, error = (study.genes[name].to_numpy()[None] for name in ("estimate", "se"))
        variance, degrees = np.full(error.shape, unscaled_variance(study)), _finite_degrees(study)
        squares = degrees * error**2 / variance
        statistics = ContrastStatistics.from_linear_models(estimate, variance, squares, np.full(error.shape, degrees))
        return Summary(study.genes.index, statistics, None)
    ordered = SortedExpression.of(study)
    expression = pd.DataFrame(ordered.values, copy=False)
    if is_plain(study):
        classes = summarise_study(centred(expression, centre).to_numpy(), ordered.design.is_case)
        return Summary(ordered.genes, StudyStatistics(*classes[:, :, None]), fit_of_classes(*classes))
    fit = ordered.linear_fit()
    # The weights need the values as they were, so the centring comes after them.
    shift = np.asarray(expression.mean(axis=1 if centre == "gene" else None)) if centre != "none" else 0.0
    fields = (fit.estimate, fit.unscaled_variance, fit.residual_squares, fit.degrees, fit.level - shift, fit.samples)
    return Summary(ordered.genes, ContrastStatistics.from_linear_models(*(field[None] for field in fields)), fit)


def own_estimates(study: AnyStudy, summary: Summary, genes: pd.Index) -> np.ndarray:
    """The estimate, its moderated standard error, z and degrees of freedom, as limma's, in a (4, gene) array.

    NaN where the study has none.
    """
    if isinstance(study, ResultTable):
        columns = study.genes[["estimate", "se", "z"]].assign(df=study.degrees).to_numpy().T
    else:
        assert summary.linear_fit is not None
        estimate, (error, degrees) = summary.linear_fit.estimate, moderated_t(summary.linear_fit)
        columns = np.stack([estimate, error, t_to_z(estimate / error, degrees), degrees])
    rows = summary.genes.get_indexer(genes)
    return np.where(rows >= 0, columns[:, rows], np.nan)


def unscaled_variance(table: ResultTable) -> float:
    """An estimate's variance over σ². It weights the table against other studies, and sets the unit of its effects."""
    if table.cases and table.controls:
        return 1 / table.cases + 1 / table.controls
    if np.isfinite(table.degrees):
        return 4 / (table.degrees + 2)
    return float(np.median(table.genes["se"]) / TYPICAL_SD) ** 2


def _finite_degrees(table: ResultTable) -> float:
    return min(table.degrees, NORMAL_DEGREES)


def for_pooled_test(study: AnyStudy, genes: pd.Index) -> Samples | ZScoreTable:
    if isinstance(study, ResultTable):
        z = study.genes["z"].reindex(genes).to_numpy()
        return ZScoreTable(np.nan_to_num(z), ~np.isnan(z) / unscaled_variance(study), _finite_degrees(study))
    ordered = SortedExpression.of(study)
    rows = ordered.genes.get_indexer(genes)
    values = ordered.values[rows]
    values[rows < 0] = np.nan
    if is_plain(study):
        return Samples(values, ordered.design.is_case)
    weights = ordered.weights(with_class=False)
    return Samples(values, ordered.design.is_case, ordered.design, None if weights is None else weights[rows])
