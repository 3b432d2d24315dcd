"""The familiar statistics to compare an XDE fit with, and centring. Positive means higher in the cases."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special, stats

from crossde.errors import InputError, counted, notify, some
from crossde.models.frequentist import tails
from crossde.models.frequentist.genes import cross_study, single_study
from crossde.studies.alignment import checked_studies
from crossde.studies.evidence import centred, study_statistics, summary_of
from crossde.studies.study import AnyStudy, ResultTable, Study, gene_ids

__all__ = [
    "centre_genes",
    "centre_studies",
    "cross_study_scores",
    "linear_models",
    "random_effects",
    "single_study_statistics",
    "stouffer",
]


_STATISTICS: dict[str, Callable] = {
    "t": single_study.student_t,
    "welch": single_study.welch_t,
    "sam": single_study.sam_d,
}


def centre_studies(studies: Sequence[Study]) -> list[Study]:
    """Subtract each study's overall mean, as R's ``studyCenter``. ``fit`` does this itself.

    Parameters
    ----------
    studies : sequence of Study
        The studies, as from ``crossde.read_studies``.

    Returns
    -------
    list of Study
        Centred copies, in the same order.
    """
    return [_centred(study, "study") for study in studies]


def centre_genes(studies: Sequence[Study]) -> list[Study]:
    """Subtract each gene's mean in each study, as R's ``geneCenter``.

    Parameters
    ----------
    studies : sequence of Study
        The studies, as from ``crossde.read_studies``.

    Returns
    -------
    list of Study
        Centred copies, in the same order.
    """
    return [_centred(study, "gene") for study in studies]


def _centred(study: Any, by: str) -> Any:
    if isinstance(study, ResultTable):
        return study
    if study.library_sizes is not None:
        notify(f"{study.name}: Centred values are no counts per million, so they get no precision weights.")
    return replace(study, expression=centred(study.expression, by), library_sizes=None)


def linear_models(studies: Sequence[AnyStudy]) -> pd.DataFrame:
    """Test each gene in each study on its own, under the study's covariates, pairs and precision weights, as limma.

    Parameters
    ----------
    studies : sequence of Study or ResultTable
        One or more, as from ``crossde.read_studies``. A table's rows are as they were read: in log₂, with the cases
        over the controls, and with an error and a p-value that may have been worked out from other columns.

    Returns
    -------
    DataFrame
        A row per ``gene`` and ``study``: the ``estimate`` of the cases less the controls, its moderated standard error
        ``se``, the moderated ``t`` (Smyth 2004), its degrees of freedom ``df``, and the two-sided ``p``.
        Where missing values leave no estimate, those are NaN.
    """
    tables = []
    for name, study in checked_studies(studies, least=1).items():
        own = summary_of(study).evidence_of(genes := gene_ids(study))
        table = pd.DataFrame({"estimate": own.estimate, "se": own.se, "t": own.t, "df": own.degrees}, genes)
        # A table's own test need not be that of its t, as when its degrees of freedom differ by gene.
        is_table = isinstance(study, ResultTable)
        table["p"] = 2 * (stats.norm.sf(np.abs(own.z)) if is_table else stats.t.sf(np.abs(own.t), own.degrees))
        tables.append(table.rename_axis("gene").reset_index().assign(study=name))
    table = pd.concat(tables, ignore_index=True)
    return table[["gene", "study", "estimate", "se", "t", "df", "p"]]


def single_study_statistics(studies: Sequence[AnyStudy], statistic: str = "t") -> pd.DataFrame:
    """Test each gene in each study on its own, as R's ``ssStatistic``.

    Parameters
    ----------
    studies : sequence of Study
        One or more, as from ``crossde.read_studies``.
    statistic : str
        "t" is Student's, "welch" is Welch's, "sam" is SAM's d, and "z" is Hedges' g over its standard error.
        The first and last use a study's covariates, pairs and precision weights. The others need plain classes.

    Returns
    -------
    DataFrame, genes × studies
        Positive means higher in the cases. NaN where a study has too few values of a gene, or zero variance.
    """
    if statistic not in ("t", "welch", "sam", "z"):
        raise InputError(f"statistic must be 't', 'welch', 'sam' or 'z', not {statistic!r}.")
    named = checked_studies(studies, least=1)
    if statistic in ("welch", "sam"):
        named = {name: _as_two_classes(name, study, statistic) for name, study in named.items()}
    genes, data = study_statistics(named)
    with jax.enable_x64(True):
        if statistic == "z":
            g, variance = single_study.hedges_g(data)
            values = np.asarray(g / variance**0.5)
        else:
            values = np.asarray(_STATISTICS[statistic](data))
    table = pd.DataFrame(values.T, genes.rename("gene"), list(named))
    if statistic == "sam" and len(empty := table.columns[table.isna().all()]):
        raise InputError(
            f"SAM estimates its constant from 25 or more genes that vary, which {some(empty)} lacks. Use 't'."
        )
    return table


def _as_two_classes(name: str, study: AnyStudy, statistic: str) -> Study:
    if isinstance(study, ResultTable) or study.covariates is not None or study.pair is not None:
        raise InputError(
            f"{statistic!r} needs the samples of two plain classes, which study {name!r} is not. Use 't' or 'z'."
        )
    return replace(study, library_sizes=None)


def cross_study_scores(statistics: pd.DataFrame, sample_sizes: Sequence[int]) -> pd.DataFrame:
    """Combine the studies' statistics along their first principal component, as R's ``xsScores``.

    Parameters
    ----------
    statistics : DataFrame, genes × studies
        Such as those of ``single_study_statistics``.
    sample_sizes : sequence of int
        The number of samples in each study, in the order of the columns.

    Returns
    -------
    DataFrame
        A row per gene, with scores of ``differential``, ``concordant`` and ``discordant`` expression. The method needs
        a statistic in every study, so other genes get NaN, with a warning.
    """
    sizes = np.asarray(sample_sizes, float)
    if sizes.shape != statistics.shape[1:] or not np.all(sizes > 0):
        raise InputError(f"sample_sizes needs a positive number for each of the {statistics.shape[1]} studies.")
    complete = np.isfinite(statistics.to_numpy(float)).all(axis=1)
    if complete.sum() <= len(sizes):
        raise InputError(
            f"Only {counted(complete.sum(), 'gene')} have a statistic in every study. Use stouffer or random_effects."
        )
    if not complete.all():
        warnings.warn(
            f"No score for {counted((~complete).sum(), 'gene')} without a statistic in every study.", stacklevel=2
        )
    scores = np.full((3, len(statistics)), np.nan)
    scores[:, complete] = cross_study.cross_study_scores(statistics.to_numpy(float)[complete].T, sizes)
    return pd.DataFrame(scores.T, statistics.index, ["differential", "concordant", "discordant"])


def stouffer(studies: Sequence[AnyStudy], *, weighted: bool = True) -> pd.DataFrame:
    """Stouffer's meta-analysis: each study's t under its design, as a normal score, summed over the studies.

    Parameters
    ----------
    studies : sequence of Study
        Two or more, as from ``crossde.read_studies``.
    weighted : bool
        Weight a study of n₀ controls and n₁ cases by √(n₀n₁/(n₀ + n₁)). Otherwise all count equally.

    Returns
    -------
    DataFrame
        A row per gene: the number of ``studies`` that could test it, the combined ``z``, and its two-sided ``p``.
    """
    genes, data = study_statistics(checked_studies(studies))
    with jax.enable_x64(True):
        z = tails.t_to_z(np.asarray(single_study.student_t(data)), np.asarray(single_study.degrees_of_freedom(data)))
    combined = cross_study.stouffer(z, data.contrast_weight if weighted else 1.0)
    return _summary(genes, z, {"z": combined, "p": 2 * special.ndtr(-np.abs(combined))})


def random_effects(studies: Sequence[AnyStudy]) -> pd.DataFrame:
    """Random-effects meta-analysis: Hedges' g, pooled by DerSimonian and Laird's method.

    Parameters
    ----------
    studies : sequence of Study
        Two or more, as from ``crossde.read_studies``.

    Returns
    -------
    DataFrame
        A row per gene: the number of ``studies`` that could test it; the pooled ``effect`` in sds, with its
        ``standard_error``, ``z`` and two-sided ``p``; the between-study variance ``tau2``; and Cochran's ``q``.
    """
    genes, data = study_statistics(checked_studies(studies))
    with jax.enable_x64(True):
        g, variance = jax.device_get(single_study.hedges_g(data))
    effect, error, tau2, q = cross_study.random_effects(g, variance)
    z = effect / error
    columns = {
        "effect": effect,
        "standard_error": error,
        "z": z,
        "p": 2 * special.ndtr(-np.abs(z)),
        "tau2": tau2,
        "q": q,
    }
    return _summary(genes, g, columns)


def _summary(genes: pd.Index, per_study: np.ndarray, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """The table of genes. A gene that no study could assess keeps its row, with 0 studies and NaN."""
    studies = np.sum(~np.isnan(per_study), axis=0)
    columns = {name: np.where(studies > 0, values, np.nan) for name, values in columns.items()}
    return pd.DataFrame({"studies": studies, **columns}, genes.rename("gene"))
