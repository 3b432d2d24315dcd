"""The familiar statistics to compare an XDE fit with, and centring. Positive means higher in the cases."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy import special

from crossde.errors import InputError, counted, some
from crossde.models.frequentist import cross_study, single_study, tails
from crossde.studies.alignment import centred, checked_studies, study_statistics
from crossde.studies.study import Study

__all__ = [
    "centre_genes",
    "centre_studies",
    "cross_study_scores",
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
    """Each study less its overall mean, as R's ``studyCenter``. ``fit`` does this itself."""
    return [replace(study, expression=centred(study.expression, "study")) for study in studies]


def centre_genes(studies: Sequence[Study]) -> list[Study]:
    """Each gene less its mean in each study, as R's ``geneCenter``."""
    return [replace(study, expression=centred(study.expression, "gene")) for study in studies]


def single_study_statistics(studies: Sequence[Study], statistic: str = "t") -> pd.DataFrame:
    """Genes × studies, as R's ``ssStatistic``; NaN where a study has too few values, or no spread.

    ``"t"`` is Student's, ``"welch"`` is Welch's, ``"sam"`` is SAM's d, and ``"z"`` is Hedges' g over
    its standard error.
    """
    if statistic not in ("t", "welch", "sam", "z"):
        raise InputError(f"statistic must be 't', 'welch', 'sam' or 'z', not {statistic!r}.")
    named = checked_studies(studies, least=1)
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


def cross_study_scores(statistics: pd.DataFrame, sample_sizes: Sequence[int]) -> pd.DataFrame:
    """Scores of ``differential``, ``concordant`` and ``discordant`` expression, as R's ``xsScores``.

    ``statistics`` is genes × studies. The method needs every study, so other genes get NaN, with a warning.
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
    with jax.enable_x64(True):
        scores[:, complete] = cross_study.cross_study_scores(statistics.to_numpy(float)[complete].T, sizes)
    return pd.DataFrame(scores.T, statistics.index, ["differential", "concordant", "discordant"])


def stouffer(studies: Sequence[Study], *, weighted: bool = True) -> pd.DataFrame:
    """Each study's t as a normal score, summed with weights √(n₀n₁/(n₀ + n₁)) or equal ones; ``p`` is two-sided."""
    genes, data = study_statistics(checked_studies(studies))
    with jax.enable_x64(True):
        z = tails.t_to_z(np.asarray(single_study.student_t(data)), np.asarray(single_study.degrees_of_freedom(data)))
        combined = np.asarray(cross_study.stouffer(z, np.sqrt(data.contrast_weight) if weighted else np.ones(z.shape)))
    return _summary(genes, z, {"z": combined, "p": 2 * special.ndtr(-np.abs(combined))})


def random_effects(studies: Sequence[Study]) -> pd.DataFrame:
    """Hedges' g pooled by DerSimonian and Laird's method, with the between-study variance and Cochran's Q."""
    genes, data = study_statistics(checked_studies(studies))
    with jax.enable_x64(True):
        g, variance = jax.device_get(single_study.hedges_g(data))
        effect, error, tau2, q = jax.device_get(cross_study.random_effects(g, variance))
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
    """A gene that no study could assess keeps its row, with 0 studies and NaN."""
    studies = np.sum(~np.isnan(per_study), axis=0)
    columns = {name: np.where(studies > 0, values, np.nan) for name, values in columns.items()}
    return pd.DataFrame({"studies": studies, **columns}, genes.rename("gene"))
