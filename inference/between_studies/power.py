"""The chance that a further study of a given size confirms a gene, and how many of a list it will confirm.

A study confirms a gene if it shows the gene's direction at p < 0.05, two-sided. As in the forecast, the further study
is like a random one of the fitted studies, but its true z-scores grow with the root of its size.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.between_studies.forecast import Further, Observed, node_chances
from crossde.inference.between_studies.learning import Learnt, log_tables
from crossde.models.effect_grid import Bins
from crossde.models.frequentist.genes.agreement import NOMINAL_Z

RANGE = 0.8
_SHIFT = 0.1  # of the threshold, to see how a lean of all z-scores changes a count


class Count(NamedTuple):
    """How many genes of a list are confirmed."""

    chances: np.ndarray  # of 0, 1, ... up to all
    expected: float

    def quantile(self, share: float) -> int:
        return int(np.searchsorted(np.cumsum(self.chances), share))

    @property
    def range(self) -> tuple[int, int]:
        return self.quantile((1 - RANGE) / 2), self.quantile((1 + RANGE) / 2)


class Power(NamedTuple):
    """Some genes' posterior. The methods take the further study's ``weight``, n₀n₁/(n₀ + n₁), for each study it may be
    like: a design with pairs is worth more beside a study without them."""

    learnt: Learnt
    nodes: np.ndarray  # (gene, node)
    is_up: np.ndarray  # (gene,)
    weights: np.ndarray  # (study,)
    further: Further
    stretch: np.ndarray  # (study, node): t over z, since ranks and few samples keep a large effect's z small

    @classmethod
    def of(cls, learnt: Learnt, observed: Observed, genes: np.ndarray, is_up: np.ndarray) -> "Power":
        """``genes`` are places in ``observed``."""
        bins, further, stretch = Bins.of(observed.z[:, genes]), Further.of(learnt), []
        tables = log_tables([learnt.ratios(study, bins.centres) for study in range(len(observed.z))])
        nodes = node_chances(learnt, tables, bins.places)
        for z, t, means in zip(observed.z, observed.estimate / observed.se, further.mean, strict=True):
            z, t = (np.sort(np.abs(values[np.isfinite(z + t)])) for values in (z, t))
            stretch.append(np.interp(np.abs(means), z, np.sqrt((1 + t**2) / (1 + z**2))))
        return cls(learnt, nodes, is_up, np.nanmedian(observed.weight, axis=1), further, np.array(stretch))

    def _tables(self, weight: np.ndarray, threshold: float = NOMINAL_Z) -> np.ndarray:
        """As (2, study, node): the chances of a z-score above the threshold, and below its negative."""
        grid, new, root = self.learnt.grid, self.further, np.sqrt(weight / self.weights)[:, None]
        signs = np.array([1, -1])[:, None, None]

        def beyond(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
            return special.ndtr((signs * mean - threshold) / np.sqrt(1 + variance))

        sizes, scale = root * grid.own_sizes, root * self.stretch
        straying = np.sum(grid.own_weights * beyond(sizes, sizes**2).mean(axis=0), axis=1, keepdims=True)
        following = beyond(scale * new.mean, scale**2 * (new.shared_variance + new.own_variance))
        return (1 - new.stray) * following + new.stray * straying

    def _by_size(self, weights: np.ndarray) -> np.ndarray:
        return np.stack([self._tables(weight).mean(axis=1) for weight in weights], axis=-1)

    @property
    def _nodes_of_list(self) -> np.ndarray:
        """As (2, node): the shares of all the genes that are at the node and go up, and that go down."""
        sides = (self.is_up, ~self.is_up)
        return np.array([self.nodes[side].sum(axis=0, dtype=float) for side in sides]) / len(self.nodes)

    def of_some(self, genes: np.ndarray) -> "Power":
        return self._replace(nodes=self.nodes[genes], is_up=self.is_up[genes])

    def of_list(self, weights: np.ndarray) -> np.ndarray:
        """The mean of ``of_genes``."""
        return np.einsum("dns,dn->s", self._by_size(weights), self._nodes_of_list)

    def of_genes(self, weights: np.ndarray) -> np.ndarray:
        """As (gene, size), for ``weights`` as (size, study)."""
        up, down = self._by_size(weights).astype(np.float32)
        found = np.empty((len(self.nodes), len(weights)), np.float32)
        found[self.is_up], found[~self.is_up] = self.nodes[self.is_up] @ up, self.nodes[~self.is_up] @ down
        return found.clip(0, 1)

    def confirmed(self, weight: np.ndarray, correlation: float) -> Count:
        """A beta-binomial, whose share varies as the studies differ and as chance moves the whole list one way.

        ``correlation`` is the mean one of the genes' noise, each turned to its own direction.
        """
        genes, studies, of_list = len(self.nodes), len(self.weights), self._nodes_of_list
        shares, more, fewer = (
            np.einsum("dsn,dn->s", self._tables(weight, NOMINAL_Z + shift), of_list) for shift in (0, -_SHIFT, _SHIFT)
        )
        share, slope = shares.mean().clip(1e-9, 1 - 1e-9), np.mean(more - fewer) / (2 * _SHIFT)
        variance = share * (1 - share) / 2  # one study says nothing of how they differ, and no range is wider than this
        if studies > 1:  # so few show it only roughly, as in a prediction interval by Student's t
            wider = special.stdtrit(studies - 1, (1 + RANGE) / 2) / special.ndtri((1 + RANGE) / 2)
            variance = min(variance, shares.var(ddof=1) * (1 + 1 / studies) * wider**2 + correlation * slope**2)
        prior, counts = share * (1 - share) / max(variance, 1e-9) - 1, np.arange(genes + 1)
        logs = special.betaln(counts + share * prior, genes - counts + (1 - share) * prior)
        logs -= special.betaln(counts + 1, genes - counts + 1)
        return Count(special.softmax(logs), float(share * genes))


def usual_power(observed: Observed, weight: np.ndarray) -> np.ndarray:
    """The textbook's, which takes each gene's pooled effect in sds as true in every study."""
    pooled = np.nansum(np.sqrt(observed.weight * weight[:, None]) * observed.estimate / observed.se, axis=0)
    return special.ndtr(np.abs(pooled) / np.nansum(observed.weight, axis=0).clip(1e-30) - NOMINAL_Z)
