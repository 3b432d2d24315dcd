"""The between-study model's likelihood, as tables over rounded z-scores and the nodes of the grid."""

from typing import NamedTuple

import numpy as np

from crossde.models.effect_grid import EffectGrid, normal_density


class StudyDensities(NamedTuple):
    """Densities of one study's z-score, each over that under the study's own effects. Rows are the bins' centres."""

    with_effect: np.ndarray  # (bin, node), times the chance that the effect is present
    without_effect: np.ndarray  # (bin, node), times the chance that it is not
    own_mean: np.ndarray  # (bin,): the expected true z-score, if the study has an effect of its own
    own_square: np.ndarray  # (bin,): and its expected square

    @classmethod
    def of(cls, grid: EffectGrid, centres: np.ndarray, study: int) -> "StudyDensities":
        z, scale, (mean, variance, weights) = centres[:, None], grid.scale[study], grid.own
        parts = weights[study] * normal_density(z - mean, 1 + variance)
        total, pull = parts.sum(axis=1, keepdims=True), variance / (1 + variance)
        shares, given = parts / total, mean + pull * (z - mean)
        return cls(
            grid.presence * normal_density(z - scale * grid.mean, 1 + scale**2 * grid.variance) / total,
            (1 - grid.presence) * (normal_density(z, 1.0) / total),
            np.sum(shares * given, axis=1),
            np.sum(shares * (given**2 + pull), axis=1),
        )

    def ratio(self, stray: float) -> np.ndarray:
        """The likelihood ratio, as (bin, node). An unshared gene's is 1."""
        ratio = (1 - stray) * (self.with_effect + self.without_effect) + stray
        ratio[:, -1] = 1
        return ratio


def with_row_for_absent(table: np.ndarray) -> np.ndarray:
    """The table with a last row of zeros, which the genes that a study lacks look up.

    Single precision halves the time.
    """
    return np.concatenate([table, np.zeros((1, *table.shape[1:]))], dtype=np.float32)


def log_tables(densities: list[StudyDensities], stray: np.ndarray) -> list[np.ndarray]:
    return [with_row_for_absent(np.log(one.ratio(chance))) for one, chance in zip(densities, stray, strict=True)]


def likelihood(tables: list[np.ndarray], index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (gene, node) likelihood, scaled to at most 1 in each row; and the logarithm of each row's divisor."""
    total = tables[0].take(index[0], axis=0)
    for table, bins in zip(tables[1:], index[1:], strict=True):
        total += table.take(bins, axis=0)
    largest = total.max(axis=1)
    total -= largest[:, None]
    # The floor keeps products out of the subnormal numbers, which are a hundred times slower.
    return np.exp(np.maximum(total, -40, out=total), out=total), largest
