"""What each study says of each gene on its own, and Stouffer's sum of that. It needs no JAX."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.arrays import Array, namespace


class Evidence(NamedTuple):
    """Each study's own result, as limma gives it or as it was read from its table. NaN where it has none.

    The arrays are (study, gene), or (gene,) for one study.
    """

    estimate: np.ndarray  # the cases less the controls, in the data's units
    se: np.ndarray
    z: np.ndarray  # its test, as a normal score
    degrees: np.ndarray  # of that test, which borrows from other genes
    sample_degrees: np.ndarray  # those that the samples alone leave
    weight: np.ndarray  # the estimate's precision in units of the gene's variance: n₀n₁/(n₀ + n₁) for plain classes

    @property
    def t(self) -> np.ndarray:
        return self.estimate / self.se

    def of_study(self, study: int) -> "Evidence":
        return Evidence._make(values[study] for values in self)


def stouffer_sum(z_and_weights: Iterable[tuple[Array, Array]]) -> Array:
    """The sum of √weight × z over the studies, scaled to an sd of 1. A study without a z needs 0 for both.

    The studies come one at a time, so that hundreds of shuffles of each are never held together.
    """
    total: Array = 0.0
    total_weight: Array = 0.0
    for z, weight in z_and_weights:
        total, total_weight = total + namespace(weight).sqrt(weight) * z, total_weight + weight
    xp = namespace(total_weight)
    return total / xp.sqrt(xp.where(total_weight > 0, total_weight, 1))


def pooled(z: Array, weight: Array = 1.0) -> Array:
    """``stouffer_sum`` over the first axis, where NaN is a study without a z. It is 0 where no study has one."""
    xp = namespace(z, weight)
    return stouffer_sum(zip(xp.nan_to_num(z), xp.where(xp.isnan(z), 0, weight), strict=True))


def pooled_without_each(z: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """For each study, the others' ``pooled`` z, and 0 where there are none."""
    total = weight.sum(axis=0)
    others = np.where(total - weight > 1e-9, total - weight, np.inf)
    return (pooled(z, weight) * np.sqrt(total) - np.sqrt(weight) * z) / np.sqrt(others)
