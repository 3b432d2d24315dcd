"""What the between-study model takes as given: the grid of true effects, and each study's scale and own effects.

The model is in ``between_studies.py``. This part needs no JAX, so that the quick fit can use it.
"""

import math
from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.mixture_weights import mixture_weights

_SPACING = 1.3  # of neighbouring effects on the grid
_BLUR = 0.15  # an effect varies by at least this share of itself, which fills the gaps of the grid
_LEAST_MEAN, _LEAST_WIDTH, _LEAST_OWN_EFFECT = 0.12, 0.2, 0.5
_LEAST_SIGNAL = 0.1  # a variance of true z-scores that chance alone often gives
_BINS_PER_E_FOLD, _EVEN_BINS_UP_TO = 40, 4.0
_NULL_PRIOR_GENES = 10 / 3  # for each of: no effect on average, and nothing shared
_OTHER_PRIOR_GENES = 0.01
PATCHY_CHANCE = 0.5


class Bins(NamedTuple):
    """Rounded z-scores, 0.1 apart near 0 and 2.5% apart far out, so that densities can be looked up in tables."""

    centres: np.ndarray
    places: np.ndarray  # (study, gene). A gene that the study lacks has the place after the last centre

    @classmethod
    def of(cls, z: np.ndarray) -> "Bins":
        steps = np.rint(_BINS_PER_E_FOLD * np.arcsinh(np.nan_to_num(z) / _EVEN_BINS_UP_TO)).astype(np.int32)
        last = max(int(np.abs(steps).max()), 1)
        centres = _EVEN_BINS_UP_TO * np.sinh(np.arange(-last, last + 1) / _BINS_PER_E_FOLD)
        return cls(centres, np.where(np.isnan(z), len(centres), steps + last))


class OwnEffects(NamedTuple):
    """Each study's true z-scores over all its genes, as a mixture of narrow normals."""

    mean: np.ndarray  # (normal,)
    variance: np.ndarray  # (normal,)
    weights: np.ndarray  # (study, normal)


class EffectGrid(NamedTuple):
    """A node is a pair of mean effect μ and spread between studies. A kind of gene is a distribution over the nodes.

    The last node and the last kind are the unshared genes, for which every study has an effect of its own.
    """

    mean: np.ndarray  # (node,)
    variance: np.ndarray  # (node,)
    presence: np.ndarray  # (node,): the chance that a study has the effect at all
    kinds: np.ndarray  # (node, kind); each column sums to 1
    prior_counts: np.ndarray  # (kind,)
    scale: np.ndarray  # (study,): the z-score that it expects of μ = 1
    own: OwnEffects

    @classmethod
    def of(cls, z: np.ndarray, bins: Bins) -> "EffectGrid":
        """The grid for (study, gene) z-scores, with NaN where a study lacks the gene."""
        scale = _scales(z)
        largest = np.sort(np.max(np.abs(np.nan_to_num(z)), axis=1) / scale)[-2]  # one study alone shares nothing
        means = _either_side(_LEAST_MEAN, largest)
        widths = _LEAST_WIDTH * 2.0 ** np.arange(int(np.log2(max(largest / _LEAST_WIDTH, 2))) + 1)
        # The last spread is that of the patchy genes, whose effect is the same wherever it is present.
        spreads = np.array([0, *widths[widths < largest / 1.5], 0])
        presence = np.array([*np.ones(len(spreads) - 1), PATCHY_CHANCE])
        rows = np.eye(len(spreads))
        null = [np.kron(row, means == 0) for row in rows[:-1]]
        # A mean that is far smaller than the spread could not be told from none, and is taken as none.
        shared = [
            np.kron(row, side)
            for width in widths
            for side in _half_normals(means, width)
            for row in rows[spreads <= 2 * width]
        ]
        kinds = np.pad(np.transpose(null + shared), (0, 1))
        kinds[-1, -1] = 1
        prior_counts = np.full(kinds.shape[1], _OTHER_PRIOR_GENES)
        prior_counts[: len(null)], prior_counts[-1] = _NULL_PRIOR_GENES / len(null), _NULL_PRIOR_GENES
        mean = np.append(np.tile(means, len(spreads)), 0)
        variance = np.append(np.repeat(spreads, len(means)), 0) ** 2 + (_BLUR * mean) ** 2
        presence = np.append(np.repeat(presence, len(means)), 1)
        return cls(mean, variance, presence, kinds, prior_counts, scale, _own_effects(bins))

    @property
    def is_unshared(self) -> np.ndarray:
        return np.arange(len(self.mean)) == len(self.mean) - 1


def normal_density(x: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.exp(-x * x / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def _scales(z: np.ndarray) -> np.ndarray:
    """The sd of each study's true z-scores.

    Where few genes differ, noise would set it. So the studies are compared on the genes that stand out in two of them.
    """
    excess, measured = np.nan_to_num(z * z - 1), ~np.isnan(z)
    weight = measured * (np.partition(excess, -2, axis=0)[-2] + 1) ** 2
    relative = np.maximum(np.sum(weight * excess, axis=1) / weight.sum(axis=1).clip(1e-300), _LEAST_SIGNAL)
    return np.sqrt(relative / relative.mean() * max(excess.sum() / measured.sum(), _LEAST_SIGNAL))


def _either_side(least: float, largest: float) -> np.ndarray:
    above = least * _SPACING ** np.arange(math.ceil(math.log(max(largest / least, 2), _SPACING)) + 1)
    return np.concatenate([-above[::-1], [0], above])


def _half_normals(means: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    """The mass of a half-normal at each of the means: for the genes that go up, and for those that go down."""
    above = means[means > 0]
    edges = [0, *np.sqrt(above[1:] * above[:-1]), math.inf]
    up = np.pad(np.diff([math.erf(edge / width / math.sqrt(2)) for edge in edges]), (len(above) + 1, 0))
    return up, up[::-1]


def _own_effects(bins: Bins) -> OwnEffects:
    """Free weights fit a study's z-scores closely. Whatever the shared kinds fit worse thus counts as unshared."""
    mean = _either_side(_LEAST_OWN_EFFECT, bins.centres[-1])
    variance = (_BLUR * mean) ** 2
    density = normal_density(bins.centres[:, None] - mean, 1 + variance)
    counts = (np.bincount(index, minlength=len(density) + 1)[:-1] for index in bins.places)
    weights = [mixture_weights(density, count, np.full(len(mean), 1e-3), rounds=10) for count in counts]
    return OwnEffects(mean, variance, np.array(weights))
