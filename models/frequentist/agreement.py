"""Classical measures of whether studies agree. Arrays are (study, gene) unless marked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.linear_model import Design, fit_contrast
from crossde.models.frequentist.tails import t_to_z

NOMINAL_Z = 1.959964  # of p = 0.05
_LEAST_Z_IN_SIGNATURE = 2.0


class Scores(NamedTuple):
    """A study's values, free of its labels: each gene's residuals, over their norm."""

    values: np.ndarray  # (gene, sample)
    design: Design


def higgins_i2(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """The share of the estimates' scatter that their errors do not explain. NaN for a gene in one study."""
    weight, estimate = np.nan_to_num(se**-2.0), np.nan_to_num(estimate)
    mean = np.sum(weight * estimate, axis=0) / weight.sum(axis=0).clip(1e-300)
    q, degrees = np.sum(weight * (estimate - mean) ** 2, axis=0), np.count_nonzero(weight, axis=0) - 1
    return np.where(degrees > 0, (1 - degrees / q.clip(1e-300)).clip(0), np.nan)


def pooled_without_each(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Stouffer's z of the other studies, and 0 where there are none."""
    terms, others = np.sqrt(weight) * z, weight.sum(axis=0) - weight
    return (terms.sum(axis=0) - terms) / np.sqrt(np.where(others > 1e-9, others, np.inf))


def shares_following(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Per study, the share of genes that go the others' way, among its genes with p < 0.05 in the others together."""
    others = pooled_without_each(z, weight)
    counts = (weight > 0) & (np.abs(others) > NOMINAL_Z)
    return np.sum(counts & (z * others > 0), axis=1) / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)


def corroboration_p(z: np.ndarray, weight: np.ndarray, scores: Sequence[Scores | None]) -> float:
    """A p-value for the hypothesis that at most one study has any effect. ``scores`` is None for a table of results.

    A study's signature weights the genes by how far they stand out there. Another study's samples are scored with it
    and the scores are compared between its classes, so the test holds however the genes are correlated.
    """
    signatures = np.sign(z) * (np.abs(z) - _LEAST_Z_IN_SIGNATURE).clip(0)
    found = np.transpose([_signature_z(signatures, *study) for study in zip(z, weight, scores, strict=True)])
    # (signature, study): no study is tested with its own signature.
    precision = ~np.isnan(found) * weight.max(axis=1) * (1 - np.eye(len(z)))
    # Whichever study is the one with effects, the rest must follow some signature.
    without_one = pooled_without_each(np.nan_to_num(found).T, precision.T)
    signatures_tried = len(z) if len(z) > 2 else 1
    return min(signatures_tried * float(special.ndtr(-without_one.max(axis=1).min())), 1.0)


def _signature_z(signatures: np.ndarray, z: np.ndarray, weight: np.ndarray, scores: Scores | None) -> np.ndarray:
    """Each signature's z-score in one study. NaN if the two have no gene in common."""
    if scores is None:  # a table does not show how its genes move together
        norm = np.sqrt(signatures**2 @ (weight > 0))
        return signatures @ z / np.where(norm > 0, norm, np.nan)
    return separation_z(signatures @ scores.values, scores.design)


def separation_z(scores: np.ndarray, design: Design) -> np.ndarray:
    """Student's t between the classes, as a z-score, for each row of the (signature, sample) scores."""
    fit = fit_contrast(scores, design)
    squares = np.where(fit.estimate != 0, fit.residual_squares.clip(1e-12 * fit.estimate**2), np.nan)
    degrees = np.where(fit.degrees > 0, fit.degrees, np.nan)
    return t_to_z(fit.estimate / np.sqrt(squares / degrees * fit.unscaled_variance), degrees)
