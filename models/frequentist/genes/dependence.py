"""Studies whose noise is correlated, since they share samples, donors or a baseline.

Each cluster of them is merged into one row, which is then independent of the others (Lin and Sullivan 2009). Where
the shared samples are known, their residuals show the correlation. Else it is read from the z-scores, which is all that
a table has. Each shuffle has its own, so that the true labels are treated as the others are.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from crossde.models.evidence import Evidence
from crossde.models.frequentist.genes.agreement import Scores

Weighted = tuple[np.ndarray, np.ndarray]  # z, as (labelling, gene); and its weight, which is 0 without a z

_COMPARED_GENES = 4000
_WINDOW = 1.5  # the sd of the bell by which genes count. Those far from z = 0 show real effects, and not the noise
_ERROR = 1.5  # that of a correlation near 0, times the root of the number of genes, through that window


class Clusters(NamedTuple):
    rows: np.ndarray  # (study,): its cluster, numbered from 0 in the order of first appearance
    sources: Sequence[np.ndarray | None]  # per study, (sample,): equal numbers are one sample, or one donor's

    @classmethod
    def of(cls, labels: np.ndarray, sources: Sequence[np.ndarray | None] | None = None) -> "Clusters":
        _, first, places = np.unique(labels, return_index=True, return_inverse=True)
        return cls(np.argsort(np.argsort(first))[places], sources or [None] * len(labels))

    @property
    def members(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.rows == row) for row in range(self.rows.max() + 1)]

    def of_residuals(self, scores: Sequence[Scores | None]) -> np.ndarray:
        """The (study, study) correlation of a shared source's residuals, in the mean gene. NaN where none is known."""
        found = np.full((len(scores), len(scores)), np.nan)
        linked = {
            study: (sources, own.within_classes(slice(None, None, max(1, len(own.values) // _COMPARED_GENES))))
            for study, (sources, own) in enumerate(zip(self.sources, scores, strict=True))
            if sources is not None and own is not None
        }
        for (first, (sources, x)), (second, (others, y)) in itertools.combinations(linked.items(), 2):
            _, here, there = np.intersect1d(sources, others, return_indices=True)
            size = np.linalg.norm(x[:, here], axis=1) * np.linalg.norm(y[:, there], axis=1)
            if (varies := size > 1e-6).any():
                products = np.sum(x[:, here] * y[:, there], axis=1)
                found[first, second] = found[second, first] = np.mean(products[varies] / size[varies])
        return found

    def of_contrasts(
        self, of_residuals: np.ndarray, scores: Sequence[Scores | None], labels: Mapping[int, np.ndarray]
    ) -> np.ndarray:
        """From ``of_residuals``, that of the z-scores under each study's ``labels``, as (labelling, study, study)."""
        contrasts = [
            (study, sources, own.design.adjusted(labels[study]))
            for study, (sources, own) in enumerate(zip(self.sources, scores, strict=True))
            if sources is not None and own is not None
        ]
        if not contrasts:
            return of_residuals[None]
        by_source = np.zeros((len(contrasts[0][2]), len(scores), 1 + max(own.max() for _, own, _ in contrasts)))
        for study, sources, contrast in contrasts:
            by_source[:, study, sources] = contrast / np.linalg.norm(contrast, axis=1, keepdims=True).clip(1e-30)
        return (of_residuals * (by_source @ by_source.swapaxes(1, 2))).clip(0, 1)

    def correlations(self, z: np.ndarray, weight: np.ndarray, known: np.ndarray) -> np.ndarray:
        """As (2, study, study): the ``known`` ones, and for their NaNs the two of ``noise_correlations``."""
        found = np.tile(np.eye(len(z)), (2, 1, 1))
        for own in self.members:
            if len(own) > 1:
                found[:, own[:, None], own] = noise_correlations(z[own], weight[own])
        return np.where(np.isnan(known), found, known)

    def merged(self, of_study: Callable[[int], Weighted], correlation: np.ndarray) -> Iterator[Weighted]:
        """Each row's z and effective weight. Where the correlation is NaN, each labelling's z-scores give it."""
        for own in self.members:
            if len(own) == 1:
                yield of_study(own[0])
                continue
            z, weight = (np.stack(x, -2) for x in zip(*(np.broadcast_arrays(*of_study(i)) for i in own), strict=True))
            within = np.where(np.eye(len(own)), 1, correlation[..., own[:, None], own])
            if np.isnan(within).any():
                within = np.where(np.isnan(within), noise_correlations(z, weight)[1], within)
            root = np.sqrt(weight)
            variance = _variance_of_sum(root, within).clip(1e-30)
            yield np.sum(root * z, axis=-2) / np.sqrt(variance), weight.sum(axis=-2) ** 2 / variance

    def by_row(self, z: np.ndarray, weight: np.ndarray, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``merged`` for (study, gene) arrays."""
        of_rows, weights = zip(*self.merged(lambda study: (z[study], weight[study]), correlation), strict=True)
        return np.array(of_rows), np.array(weights)

    def estimates(self, own: Evidence, correlation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's mean estimate, by its studies' weights, and the standard error of that. NaN where it has none."""
        weight, estimate, se = np.nan_to_num([own.weight, own.estimate, own.se]) * ~np.isnan(own.z)
        rows = []
        for at in self.members:
            share = weight[at] / np.where(weight[at].any(axis=0), weight[at].sum(axis=0), np.nan)
            variance = _variance_of_sum(share * se[at], correlation[np.ix_(at, at)])
            rows.append([np.sum(share * estimate[at], axis=0), np.sqrt(variance)])
        mean, error = np.stack(rows, axis=1)
        return mean, error


def _variance_of_sum(sd: np.ndarray, correlation: np.ndarray) -> np.ndarray:
    return np.sum(sd * (correlation.astype(sd.dtype) @ sd), axis=-2)


def noise_correlations(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """From (..., study, gene) z-scores, a low and a high estimate of their noise's (..., study, study) correlation.

    Effects that the studies share raise the high one, which is safe for their sum. Effects that they do not share lower
    the low one, which is safe for their differences.
    """
    genes = slice(None, None, max(1, z.shape[-1] // _COMPARED_GENES))
    z = z[..., genes]
    bell = np.exp(-np.minimum(z * z / (2 * _WINDOW**2), 30)) * (weight[..., genes] > 0)

    def summed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first @ second.swapaxes(-1, -2)).astype(float)

    count = summed(bell, bell).clip(1e-9)
    across, own = summed(bell * z, bell * z) / count, summed(bell * z * z, bell) / count
    # The bell adds 1/window² to the precision of normal scores. Taking that away again leaves the covariance.
    excess = (own * own.swapaxes(-1, -2) - across**2) / _WINDOW**2
    divisor = (1 - (own + own.swapaxes(-1, -2) - excess) / _WINDOW**2).clip(1e-3)
    variance, covariance = ((own - excess) / divisor).clip(1e-9), across / divisor
    other = variance.swapaxes(-1, -2)
    found = (covariance / np.sqrt(variance * other)).clip(0, 1)
    high = np.where(divisor > 1e-3, found + _ERROR * (1 - found**2) / np.sqrt(2 * count), 1).clip(0, 1)
    low = (1 - (variance + other) / 2 + covariance).clip(0, found)
    return np.maximum([low, high], np.eye(z.shape[-2]))
