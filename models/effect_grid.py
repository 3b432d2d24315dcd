"""What the between-study model takes as given: its kinds of gene, its priors, and each study's own effects.

The model is in ``between_studies.py``. This part needs no JAX, so that the quick fit can use it. A mean effect μ is
measured by the pooled z-score that it would give, if every study measured the gene.
"""

import math
from typing import NamedTuple

import numpy as np

from crossde.models.evidence import pooled
from crossde.models.frequentist.mixture_weights import mixture_modes

# Every choice of the model, with its reason.
SPREADS = (0.2, 0.6)  # the sd of a gene's effect between studies, over its mean: it holds everywhere, or mostly
USUAL_STRAY = 0.02
_PRIOR_SHARE = 0.03  # a prior counts as this share of the genes, since thousands are not thousands of witnesses
_PRIOR_GENES = 1.0  # and as one more, which is all that the prior gives to chance and to the unshared genes
_RARE_PRIOR_GENES = 0.1  # of each general kind; more would let chance list a gene where none differs
USUAL_CHANCE_CORRELATION = 0.2  # as studies with samples show it; for a table, which does not
_CHANCE_SDS = 4  # agreement between studies is put down to chance up to so many of its sds

# These set only how finely the sums are taken.
SPACING = 1.2  # of neighbouring sizes of μ
_LEAST_SIZE, _CHANCE_NODES = 0.4, 6
_BINS_PER_E_FOLD, _EVEN_BINS_UP_TO = 40, 4.0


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


class EffectGrid(NamedTuple):
    """A node is one value of μ with one spread. A kind of gene is a distribution over the nodes, symmetric about 0.

    The general kinds come first. Then come those with no mean effect: genes that lean together by chance, genes that
    differ nowhere, and last the unshared genes, for which every study has an effect of its own.
    """

    lean: np.ndarray  # (node,): what the studies share, whether by μ or by chance
    mean: np.ndarray  # (node,): μ
    spread: np.ndarray  # (node,): the sd between studies that grows with μ
    varies: np.ndarray  # (node,): 1 if each study adds its own variance, as it does unless the gene differs nowhere
    kinds: np.ndarray  # (node, kind); each column sums to 1
    prior_counts: np.ndarray  # (kind,)
    scale: np.ndarray  # (study,): the z-score that its size alone would give to μ = 1
    own_sizes: np.ndarray  # (size,)
    own_weights: np.ndarray  # (study, size): its true z-scores over all genes, as a mixture of N(±size, size²)

    @classmethod
    def of(cls, z: np.ndarray, weight: np.ndarray, chance_correlation: np.ndarray | float) -> "EffectGrid":
        """``z`` is (study, gene), with NaN where a study lacks the gene. The rest is as for ``between_studies``."""
        share = weight / weight.sum()
        of_pairs = np.outer(share, share) * np.square(chance_correlation) * (1 - np.eye(len(z)))
        # Chance adds to the variance of the pooled z whatever it adds to the studies' correlations.
        chance_lean = max(math.sqrt(_CHANCE_SDS * math.sqrt(2 * of_pairs.sum())), _LEAST_SIZE)
        largest = max(np.abs(pooled(z, weight[:, None])).max() * SPACING, 6 * chance_lean)
        sizes, widths = _up_to(largest, _LEAST_SIZE, SPACING), _up_to(largest / 2, 2 * chance_lean, 2)
        edges = [0, *np.sqrt(sizes[1:] * sizes[:-1]), math.inf]
        halves = np.diff([[math.erf(edge / width / math.sqrt(2)) / 2 for width in widths] for edge in edges], axis=0)
        general = np.kron(np.eye(len(SPREADS)), np.vstack([halves, halves]))
        chance, mass = np.polynomial.hermite_e.hermegauss(_CHANCE_NODES)
        kinds = np.pad(general, ((0, _CHANCE_NODES + 2), (0, 3)))
        kinds[len(general) : -2, -3], kinds[-2:, -2:] = mass / mass.sum(), np.eye(2)
        mean = np.pad(np.tile([*sizes, *-sizes], len(SPREADS)), (0, _CHANCE_NODES + 2))
        return cls(
            np.concatenate([mean[: len(general)], chance_lean * chance, [0, 0]]),
            mean,
            np.abs(mean) * np.pad(np.repeat(SPREADS, 2 * len(sizes)), (0, _CHANCE_NODES + 2)),
            1.0 * (np.arange(len(mean)) != len(mean) - 2),
            kinds,
            np.array([_RARE_PRIOR_GENES] * general.shape[1] + [_PRIOR_GENES, prior_genes(z), _PRIOR_GENES]),
            np.sqrt(share),
            *_own_effects(Bins.of(z)),
        )

    @property
    def own_squares(self) -> np.ndarray:
        """The mean square of a true z-score of each size."""
        return 2 * self.own_sizes**2


def prior_genes(z: np.ndarray) -> float:
    return _PRIOR_GENES + _PRIOR_SHARE * z.shape[1]


def normal_density(x: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.exp(-x * x / (2 * variance)) / np.sqrt(2 * np.pi * variance)


def own_densities(z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """As (z, size). Each has a flat top, as the z-scores of ranks and of few samples have."""
    return (normal_density(z[:, None] - sizes, 1 + sizes**2) + normal_density(z[:, None] + sizes, 1 + sizes**2)) / 2


def _up_to(largest: float, least: float, ratio: float) -> np.ndarray:
    return least * ratio ** np.arange(math.ceil(math.log(max(largest / least, 1), ratio)) + 1)


def _own_effects(bins: Bins) -> tuple[np.ndarray, np.ndarray]:
    """Fitted to each study alone. Whatever the other kinds fit worse than this thus counts as unshared."""
    sizes = np.append(0, _up_to(bins.centres[-1], _LEAST_SIZE, math.sqrt(2))) / math.sqrt(2)
    counts = np.array([np.bincount(index, minlength=len(bins.centres) + 1)[:-1] for index in bins.places])
    prior_counts = np.full((len(counts), len(sizes)), _RARE_PRIOR_GENES)
    return sizes, mixture_modes(own_densities(bins.centres, sizes), counts, prior_counts)
