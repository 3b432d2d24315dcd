"""A competitive test of gene sets that allows for correlated genes.

Each sample gets a score for each set: the mean of the set's standardised genes, less that of all genes. The scores are
then tested as genes are, so their variance is measured between samples, and shuffles keep the sets' overlap too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from crossde.models.evidence import pooled_without_each
from crossde.models.frequentist.genes.agreement import NOMINAL_Z, Scores
from crossde.models.frequentist.genes.correlated_fdr import step_up
from crossde.models.frequentist.genes.linear_model import fit_contrast
from crossde.models.frequentist.genes.pooled_test import PooledTest, Samples, ZScoreTable, pooled_test
from crossde.models.frequentist.tails import t_to_z

ASSUMED_CORRELATION = 0.05  # of two genes of a set, where no study has samples to show it
_PRIOR_DEGREES = 2
_LEAST_GENES = 3  # of a set, for a study to give it a score


class SetTest(NamedTuple):
    """The result of ``set_test``, for each gene set."""

    z: np.ndarray  # positive means that its genes go up in the cases more than others do
    p: np.ndarray
    q: np.ndarray
    own_z: np.ndarray  # (study, set), and NaN where the study has too few of its genes
    holds: np.ndarray  # no one study or cluster carries it, and no study opposes it
    least_q: float
    effect: np.ndarray  # (study, set): the mean effect of its genes less the typical gene's, in sds
    se: np.ndarray

    def called(self, alpha: float) -> np.ndarray:
        """At that false discovery rate, or else at the least that can be reached."""
        return self.q <= max(alpha, self.least_q)


def set_test(
    members: sparse.csr_array, genes: PooledTest, generator: np.random.Generator, each: Callable = map
) -> SetTest:
    """Tests each gene set. ``members`` is (set, gene), with 1 for a gene of a set, or −1 if it counts against it."""
    measured = genes.weight > 0
    sizes = (abs(members) @ measured.T.astype(np.float32)).T.astype(float)
    sizes[(sizes < _LEAST_GENES) | (sizes == measured.sum(axis=1, keepdims=True))] = np.nan
    excess = np.array(
        [_over_average(members, z[:, None], has)[:, 0] for z, has in zip(genes.own_z, measured, strict=True)]
    )
    scored = {
        study: _scored(members, scores, measured[study], sizes[study])
        for study, scores in enumerate(genes.scores)
        if scores is not None
    }
    correlation, degrees = _borrowed(list(scored.values()), members.shape[0])
    as_tables = np.nan_to_num(excess * np.sqrt(sizes / (1 + (sizes - 1) * correlation)))
    if scored and (tables := len(genes.scores) - len(scored)):  # they share the error of one estimate
        as_tables = t_to_z(as_tables, (degrees / tables).clip(1, 1e6))
    studies = [
        scored[study].samples if study in scored else ZScoreTable(z, weight.max() * ~np.isnan(size), np.inf)
        for study, (z, weight, size) in enumerate(zip(as_tables, genes.weight, sizes, strict=True))
    ]
    test = pooled_test(studies, 0.0, generator, each, clusters=genes.clusters, lowest=genes.correlation)

    everywhere, total = measured.sum(axis=0) > 0, np.diff(members.indptr)
    balance = (members @ measured.T.astype(np.float32)).T / sizes  # the mean of the signs
    z = _beyond_random_sets(
        test.z,
        _over_average(members, genes.z[:, None], everywhere)[:, 0],
        total,
        members.sum(axis=1) / total,
        genes.z[everywhere],
    )
    own_z = np.array(
        [
            _beyond_random_sets(of_sets, over, size, net, own[has])
            for of_sets, over, size, net, own, has in zip(
                test.own_z, excess, sizes, balance, genes.own_z, measured, strict=True
            )
        ]
    )
    p = 2 * special.ndtr(-np.abs(z))
    order, q = np.argsort(p, kind="stable"), np.empty(len(p))
    q[order] = np.maximum.accumulate(np.maximum(step_up(p[order]), test.q[order]))
    along = np.sign(z) * np.nan_to_num(own_z)
    without_each = pooled_without_each(*test.clusters.by_row(along, test.weight, test.correlation))
    holds = (without_each.min(axis=0) > NOMINAL_Z) & (along.min(axis=0) > -NOMINAL_Z)
    # Other genes that differ move the mean, which would make all sets differ between such studies and the rest.
    skew = [[own[has].mean() - _typical(own[has])] for own, has in zip(genes.own_z, measured, strict=True)]
    unit = np.array([[np.median(weight[weight > 0]) ** -0.5] for weight in genes.weight])
    se = unit * np.sqrt((1 + (sizes - 1) * correlation) / sizes)
    own_z, effect = np.where(test.weight > 0, own_z, np.nan), np.where(se > 0, unit * (excess + balance * skew), np.nan)
    return SetTest(z, p, q, own_z, holds, test.least_q, effect, se)


def _typical(z: np.ndarray) -> float:
    """The centre of the genes that do not stand out."""
    centre = np.quantile(z, 0.5, method="nearest")
    for _ in range(3):
        centre = z[np.abs(z - centre) <= NOMINAL_Z].mean()
    return float(centre)


class _Scored(NamedTuple):
    samples: Samples
    correlation: np.ndarray  # per set: the mean correlation of its genes within a class, that the scores imply
    degrees: int


def _over_average(members: sparse.csr_array, values: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """The mean of each set's measured genes less that of all genes, as (set, column)."""
    centred = (values - values[measured].mean(axis=0)) * measured[:, None]
    return members @ centred / (abs(members) @ measured.astype(np.float32)).clip(1)[:, None]


def _scored(members: sparse.csr_array, genes: Scores, measured: np.ndarray, size: np.ndarray) -> _Scored:
    design, scores = genes.design, _over_average(members, genes.values, measured) * np.sqrt(size)[:, None]
    some = genes.values[measured][:: max(measured.sum() // 1000, 1)].astype(float)
    inflation = fit_contrast(scores, design).residual_squares / fit_contrast(some, design).residual_squares.mean()
    is_plain = not design.block.any() and not design.covariates.size
    # The prior of the variances follows the level, so the level is made to tell the size. Scores need no ranks.
    scores -= scores.mean(axis=1, keepdims=True)  # or, where all sizes are equal, it would follow rounding errors
    samples = Samples(scores + np.log(size)[:, None], design.is_case, None if is_plain else design, may_rank=False)
    return _Scored(samples, (inflation - 1) / (size - 1), design.degrees)


def _borrowed(studies: list[_Scored], sets: int) -> tuple[np.ndarray, np.ndarray]:
    """For tables of results: each set's correlation, shrunk towards that of all sets, and its degrees of freedom."""
    correlation = np.array([study.correlation for study in studies]).reshape(-1, sets)
    degrees = np.array([study.degrees for study in studies])[:, None] * ~np.isnan(correlation)
    if not degrees.any():
        return np.full(sets, ASSUMED_CORRELATION), np.full(sets, np.inf)
    weighted, total = np.nansum(degrees * correlation, axis=0), degrees.sum(axis=0) + _PRIOR_DEGREES
    return ((weighted + _PRIOR_DEGREES * weighted.sum() / degrees.sum()) / total).clip(0), total


def _beyond_random_sets(
    z: np.ndarray, excess: np.ndarray, size: np.ndarray, balance: np.ndarray, of_genes: np.ndarray
) -> np.ndarray:
    """The weaker of z and the score against sets of random genes, which is the harder test where many genes differ."""
    among_random = np.abs(excess) / np.sqrt(of_genes.var() * (1 / size - balance**2 / len(of_genes)) + 1e-300)
    return np.where(z * excess > 0, np.sign(z) * np.minimum(np.abs(z), among_random), 0.0)
