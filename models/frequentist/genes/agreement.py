"""Classical measures of whether studies agree. Arrays are (study, gene) unless marked."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crossde.models.effect_grid import USUAL_CHANCE_CORRELATION
from crossde.models.frequentist.genes.linear_model import Design, fit_contrast
from crossde.models.frequentist.tails import t_to_z

NOMINAL_Z = 1.959964  # of p = 0.05
_COMPARED_GENES = 1500
_DIRECTIONS = 32  # they give the sd of a list's mean to about an eighth


class Scores(NamedTuple):
    """A study's values, free of its labels: each gene's residuals, over their norm."""

    values: np.ndarray  # (gene, sample)
    design: Design

    def within_classes(self, genes: slice) -> np.ndarray:
        labels = self.design.adjusted(self.design.is_case[None])[0]
        labels = (labels / np.linalg.norm(labels)).astype(self.values.dtype)
        residuals = self.values[genes] - np.outer(self.values[genes] @ labels, labels)
        return residuals / np.linalg.norm(residuals, axis=1, keepdims=True).clip(1e-3)

    def separation_z(self, signatures: np.ndarray) -> np.ndarray:
        """For each (signature, gene) row, a z-score that is positive if the cases lie further along it.

        The samples are the witnesses, not the genes, so it holds however the genes are correlated.
        """
        fit = fit_contrast(signatures @ self.values, self.design)
        squares = np.where(fit.estimate != 0, fit.residual_squares.clip(1e-12 * fit.estimate**2), np.nan)
        degrees = np.where(fit.degrees > 0, fit.degrees, np.nan)
        return t_to_z(fit.estimate / np.sqrt(squares / degrees * fit.unscaled_variance), degrees)


def higgins_i2(estimate: np.ndarray, se: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    """The share of the estimates' scatter that their errors do not explain. NaN for a gene in one study.

    Errors with a (study, study) ``correlation`` explain less.
    """
    weight, estimate = np.nan_to_num(se**-2.0), np.nan_to_num(estimate)
    mean = np.sum(weight * estimate, axis=0) / weight.sum(axis=0).clip(1e-300)
    q, degrees = np.sum(weight * (estimate - mean) ** 2, axis=0), np.count_nonzero(weight, axis=0) - 1
    root = np.sqrt(weight / weight.sum(axis=0).clip(1e-300))
    expected = degrees - np.sum(root * ((correlation - np.eye(len(root))) @ root), axis=0)
    return np.where(degrees > 0, (1 - expected.clip(1e-6) / q.clip(1e-300)).clip(0), np.nan)


def shares_following(z: np.ndarray, weight: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Per study, the share of genes that go the others' way, among its genes with p < 0.05 in the others together."""
    counts = (weight > 0) & (np.abs(others) > NOMINAL_Z)
    return np.sum(counts & (z * others > 0), axis=1) / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan)


def co_movement(scores: Sequence[Scores | None], weight: np.ndarray) -> np.ndarray:
    """A short vector for each gene, such that the cosine of two is about their correlation within the classes.

    It is a random projection of the residuals, kept in bytes. A gene that only tables have gets zeros.
    """
    generator, total = np.random.default_rng(0), np.zeros((weight.shape[1], _DIRECTIONS), np.float32)
    for own, of_genes in zip(scores, weight, strict=True):
        if own is not None:
            directions = generator.standard_normal((own.values.shape[1], _DIRECTIONS), np.float32)
            total += np.sqrt(of_genes, dtype=np.float32)[:, None] * (own.within_classes(slice(None)) @ directions)
    return np.rint(127 * total / np.linalg.norm(total, axis=1, keepdims=True).clip(1e-30)).astype(np.int8)


def mean_correlation(vectors: np.ndarray, signs: np.ndarray) -> float:
    """Over the pairs of some genes, each turned by its sign. ``vectors`` are their rows of ``co_movement``."""
    if (known := np.count_nonzero(vectors.any(axis=1))) < 2:
        return USUAL_CHANCE_CORRELATION
    total = signs @ vectors.astype(float) / 127
    return float(np.clip((total @ total - known) / (known * (known - 1)), 0, 1))


def chance_correlations(scores: Sequence[Scores | None], weight: np.ndarray) -> np.ndarray:
    """The (study, study) sd of the correlation between two studies' z-scores, if no gene differs.

    Its square is the mean, over pairs of genes, of the product of their correlations within the classes of each study.
    ``scores`` is None for a table of results.
    """
    found = np.full((len(scores), len(scores)), USUAL_CHANCE_CORRELATION)
    genes = slice(None, None, max(1, weight.shape[1] // _COMPARED_GENES))
    residuals = {study: own.within_classes(genes) for study, own in enumerate(scores) if own is not None}
    measured = 1.0 * (weight[:, genes] > 0)
    common = (measured @ measured.T).clip(1)
    for first, second in itertools.combinations(residuals, 2):
        size = np.linalg.norm(residuals[first].T @ residuals[second])
        found[first, second] = found[second, first] = size / common[first, second]
    return found
