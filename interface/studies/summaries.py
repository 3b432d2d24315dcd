"""Each kind of study, reduced to what the model and the tests need of it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.models.frequentist.counts import precision_weights
from crossde.models.frequentist.linear_model import Design, LinearFit, fit_contrast
from crossde.models.frequentist.pooled_test import Reported, Samples
from crossde.models.statistics import ContrastStatistics, Statistics, StudyStatistics, general, summarise_study
from crossde.studies.design import design_of
from crossde.studies.study import AnyStudy, ResultTable, Study, gene_ids

NORMAL_DEGREES = 1000  # stand for a normal statistic, whose standard error is taken as known
TYPICAL_SD = 0.7  # of log2 expression within a class, for a table that gives no hint of its size


class Ordered(NamedTuple):
    """A study with its genes and samples sorted, so that not even rounding depends on the layout of its file."""

    genes: pd.Index
    samples: pd.Index
    values: np.ndarray
    design: Design
    library_sizes: np.ndarray | None

    @classmethod
    def of(cls, study: Study) -> "Ordered":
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
        return precision_weights(self.values, self.library_sizes, self.design, with_class)

    def linear_fit(self) -> LinearFit:
        return fit_contrast(self.values, self.design, self.weights())


def is_plain(study: AnyStudy) -> bool:
    """Two classes of equally precise values, and nothing else."""
    return isinstance(study, Study) and all(x is None for x in (study.covariates, study.pair, study.library_sizes))


def centred(expression: pd.DataFrame, by: str) -> pd.DataFrame:
    """Less the study's overall mean (``"study"``), less each gene's own mean (``"gene"``), or as it is."""
    if by == "gene":
        return expression.sub(expression.mean(axis=1), axis=0)
    return expression - expression.mean(axis=None) if by == "study" else expression


def study_statistics(studies: dict[str, AnyStudy], centre: str = "none") -> tuple[pd.Index, Statistics]:
    """For every gene of any study, in sorted order. Plain studies alone keep the three arrays of plain classes."""
    genes = pd.Index(sorted(set().union(*map(gene_ids, studies.values()))), dtype=str)
    summaries = [_summary(study, centre) for study in studies.values()]
    if not all(map(is_plain, studies.values())):
        summaries = [(own, general(summary)) for own, summary in summaries]
    kind = summaries[0][1]
    arrays = [np.zeros((*field.shape[:-2], len(studies), len(genes)), field.dtype) for field in kind]
    for index, (own, summary) in enumerate(summaries):
        columns = genes.get_indexer(own)
        for array, field in zip(arrays, summary, strict=True):
            array[..., index, columns] = field[..., 0, :]
    return genes, type(kind)._make(arrays)


def _summary(study: AnyStudy, centre: str) -> tuple[pd.Index, Statistics]:
    if isinstance(study, ResultTable):
        estimate, error = (study.genes[name].to_numpy()[None] for name in ("estimate", "se"))
        variance, degrees = np.full(error.shape, unscaled_variance(study)), _finite_degrees(study)
        squares = degrees * error**2 / variance
        return study.genes.index, ContrastStatistics.from_linear_models(
            estimate, variance, squares, np.full(error.shape, degrees)
        )
    ordered = Ordered.of(study)
    expression = pd.DataFrame(ordered.values, copy=False)
    if is_plain(study):
        summary = summarise_study(centred(expression, centre).to_numpy(), ordered.design.is_case)
        return ordered.genes, StudyStatistics(*summary[:, :, None])
    fit = ordered.linear_fit()
    # The weights need the values as they were, so the centring comes after them.
    shift = np.asarray(expression.mean(axis=1 if centre == "gene" else None)) if centre != "none" else 0.0
    fields = (fit.estimate, fit.unscaled_variance, fit.residual_squares, fit.degrees, fit.level - shift, fit.samples)
    return ordered.genes, ContrastStatistics.from_linear_models(*(field[None] for field in fields))


def unscaled_variance(table: ResultTable) -> float:
    """An estimate's variance over σ². It weights the table against other studies, and sets the unit of its effects."""
    if table.cases and table.controls:
        return 1 / table.cases + 1 / table.controls
    if np.isfinite(table.degrees):
        return 4 / (table.degrees + 2)
    return float(np.median(table.genes["se"]) / TYPICAL_SD) ** 2


def _finite_degrees(table: ResultTable) -> float:
    return min(table.degrees, NORMAL_DEGREES)


def for_pooled_test(study: AnyStudy, genes: pd.Index) -> Samples | Reported:
    if isinstance(study, ResultTable):
        z = study.genes["z"].reindex(genes).to_numpy()
        return Reported(np.nan_to_num(z), ~np.isnan(z) / unscaled_variance(study), _finite_degrees(study))
    ordered = Ordered.of(study)
    rows = ordered.genes.get_indexer(genes)
    values = ordered.values[rows]
    values[rows < 0] = np.nan
    if is_plain(study):
        return Samples(values, ordered.design.is_case)
    weights = ordered.weights(with_class=False)
    return Samples(values, ordered.design.is_case, ordered.design, None if weights is None else weights[rows])
