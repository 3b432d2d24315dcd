"""Genes without data, which bring a data set to one of a few sizes, so that a compiled kernel serves others too.

Their ν, Δ and δ follow the prior, and they have no σ² or φ. The posterior of everything else stays as it is.
"""

import math

import numpy as np

from crossde.inference.xde.names import GENE_PARAMETERS
from crossde.models.statistics import Statistics

_LEAST_PADDED = 1000
_SIZES_PER_DOUBLING = 3  # which adds an eighth to the work, on average


def padded_size(genes: int) -> int:
    if genes < _LEAST_PADDED:
        return genes
    size = 2 ** (math.ceil(_SIZES_PER_DOUBLING * math.log2(genes) - 1e-9) / _SIZES_PER_DOUBLING)
    return 64 * math.ceil(size / 64)


def padded(data: Statistics, size: int) -> Statistics:
    return type(data)._make(np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - data.n_genes)]) for x in data)


def padded_sites(sites: dict[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
    """Starting values for ``size`` genes, in which the dummy genes are copies of others."""
    rows = np.arange(size) % len(sites["nu"])
    return sites | {name: sites[name][rows] for name in GENE_PARAMETERS}
