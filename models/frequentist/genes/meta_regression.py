"""Does a gene's effect depend on the kind of study? A meta-regression, with the studies as the units.

It is Knapp and Hartung's test, with what all genes show of the studies added: how much each study scatters, how closely
those of a cluster go together, and a prior for each gene's residual variance. Arrays are (study, gene).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.genes.correlated_fdr import step_up
from crossde.models.frequentist.genes.moderated import Variances

SHUFFLES = 200
LEAST_DEGREES = 2  # of the studies' scatter about their groups
_ROUNDS = 4
_LARGEST_CORRELATION = 0.9
_FURTHEST = 2.5  # sds from the gene's mean. One odd study is no evidence of its kind, so it is pulled in to there
_MOST_SCATTER = 10  # times its noise, that a gene counts for in the explained share
_BATCH, _TIE = 20, 1 + 1e-6


class Descriptor(NamedTuple):
    columns: np.ndarray  # (study, column): an indicator for each group, or 1 and the number
    is_number: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Descriptor":
        if values.dtype.kind == "f":
            return cls(np.column_stack([np.ones(len(values)), values - values.mean()]), True)
        return cls(1.0 * (values[:, None] == np.unique(values)), False)

    def with_curve(self, units: int) -> list["Descriptor"]:
        """What is tested. A response may rise and fall again, so a number also gets a parabola in its ranks."""
        values, places, counts = np.unique(self.columns[:, -1], return_inverse=True, return_counts=True)
        if not self.is_number or len(values) < 3 or units - 3 < LEAST_DEGREES:
            return [self]
        ranks = (np.cumsum(counts) - counts / 2)[places] / len(places)
        return [self, Descriptor(np.linalg.qr(np.vander(ranks, 3, increasing=True))[0], True)]


class Dependence(NamedTuple):
    """``p`` to ``degrees`` are (gene,), and NaN for a gene that too few studies or groups measured."""

    # "kinds" of study are compared, and with "few kinds" without shuffles. With one study in each group it is only the
    # "studies". With "nothing" there is no test.
    compares: str
    p: np.ndarray
    q: np.ndarray
    slope: np.ndarray  # per unit of a number
    slope_se: np.ndarray
    degrees: np.ndarray
    explained: float  # the share of the variation between studies, beyond their errors
    explained_p: float


def dependence(
    estimate: np.ndarray,
    se: np.ndarray,
    descriptor: Descriptor,
    clusters: np.ndarray | None,
    alpha: float,
    generator: np.random.Generator,
) -> Dependence:
    """``clusters`` has a number for each study, which dependent ones share."""
    known, (studies, width) = se > 0, descriptor.columns.shape
    y, variance = np.where(known, estimate, 0), np.where(known, se**2, np.inf)
    clusters = np.arange(studies) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    units, labellings = _units(descriptor, clusters)
    nothing = np.full(y.shape[1], np.nan)
    if studies == width and not descriptor.is_number:
        fit = _regressed(y, variance**-0.5, descriptor.columns, clusters, 0.0)
        p = np.where(fit.tested > 0, special.chdtrc(fit.tested.clip(1), fit.between), np.nan)
        return Dependence("studies", p, _q_values(p, 0), nothing, nothing, nothing, np.nan, np.nan)
    if units.max() + 1 - width < LEAST_DEGREES:
        return Dependence("nothing", nothing, nothing, nothing, nothing, nothing, np.nan, np.nan)

    weight, residual, correlation = _weights(y, variance, clusters)
    level = np.argsort(np.argsort(np.sum(1 / variance, axis=0) / known.sum(axis=0).clip(1))) / y.shape[1]
    orders = np.array([np.arange(studies), *(_shuffled(units, generator) for _ in range(SHUFFLES))])
    noise = np.sum(weight * np.where(known, variance, 0), axis=0) / known.sum(axis=0).clip(1)
    forms, root = descriptor.with_curve(units.max() + 1), np.sqrt(weight)
    tests = [_tested(_regressed(residual, root, form.columns, clusters, correlation), level) for form in forms]
    simes, shares = np.stack(
        [_under_shuffles(*one, residual, weight, orders) for one in zip(tests, forms, strict=True)], axis=1
    )
    simes, shares, can_shuffle = simes.min(axis=0), shares.max(axis=0), labellings * alpha >= 1
    p = np.minimum(len(tests) * np.fmin.reduce([test.p for test in tests]), 1)
    q = _q_values(p, np.mean(simes[1:] <= simes[0] * _TIE) if can_shuffle else 0)
    line = tests[0]
    is_sloped = line.fit.usable & descriptor.is_number
    return Dependence(
        "kinds" if can_shuffle else "few kinds",
        p,
        q,
        np.where(is_sloped, line.fit.last, np.nan),
        np.where(is_sloped, line.fit.last_se * np.sqrt(line.variance(line.fit.within)), np.nan),
        line.degrees,
        float(np.fmax.reduce([_explained(_regressed(y, root, form.columns, clusters, 0.0), noise) for form in forms])),
        float(np.mean(shares >= shares[0] - (_TIE - 1))),
    )


def _units(descriptor: Descriptor, clusters: np.ndarray) -> tuple[np.ndarray, float]:
    """What is shuffled: whole clusters if each has one value, and else studies. And the number of distinct tests."""
    values = np.unique(descriptor.columns, axis=0, return_inverse=True)[1]
    is_by_cluster = len(np.unique([clusters, values], axis=1).T) == clusters.max() + 1
    units = clusters if is_by_cluster else np.arange(len(clusters))
    sizes = np.bincount(values[np.unique(units, return_index=True)[1]])
    # Groups of one size can swap their names, as a number can change its sign, and give the same test.
    swaps = [2] if descriptor.is_number and len(sizes) > 2 else np.unique(sizes, return_counts=True)[1]
    log_count = math.lgamma(sizes.sum() + 1) - sum(math.lgamma(size + 1) for size in (*sizes, *swaps))
    return units, math.exp(min(log_count, 30)) * (1 + 1e-9)


def _shuffled(units: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For each study, the one whose value it gets."""
    return generator.permutation(np.unique(units, return_index=True)[1])[units]


def _weights(y: np.ndarray, variance: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights, the residuals about each gene's mean, and the correlation within a cluster.

    None of it knows the descriptor, so that shuffling it is an exact test. The weights are relative to the gene's usual
    error, and how far its studies really scatter is left to the regression.
    """
    known = np.isfinite(variance)
    count = known.sum(axis=0)
    usual = count.clip(1) / np.sum(1 / variance, axis=0).clip(1e-300)
    tau2, scatter = usual.copy(), np.ones((len(y), 1))
    for _ in range(_ROUNDS):
        weight = 1 / (scatter * (variance + tau2))
        share = weight / weight.sum(axis=0).clip(1e-300)
        residual = known * (y - np.sum(share * y, axis=0))
        scores = residual * np.sqrt(weight / (1 - share).clip(1e-9))
        size = (np.sum(scores**2, axis=0) + LEAST_DEGREES) / (count + LEAST_DEGREES)
        tau2 = ((usual + tau2) * size - usual).clip(0)
        scores /= np.sqrt(size)
        residual *= _FURTHEST / np.abs(scores).clip(_FURTHEST)
        scatter *= (np.sum(scores**2, axis=1, keepdims=True) + 1) / (
            np.sum(known * (count > 1), axis=1, keepdims=True) + 1
        )
        scatter /= np.exp(np.log(scatter).mean())
    residual -= known * np.sum(share * residual, axis=0)
    together = (clusters[:, None] == clusters) & ~np.eye(len(y), dtype=bool)
    products, pairs = (scores @ scores.T)[together].sum(), (1.0 * known @ known.T)[together].sum()
    # Residuals about a mean are anticorrelated, by about 1 / the number of clusters.
    correlation = np.clip(products / max(pairs, 1) + 1 / (clusters.max() + 1), 0, _LARGEST_CORRELATION) * (pairs > 0)
    return weight * (usual + tau2) / usual, residual, float(correlation)


class _Regression(NamedTuple):
    between: np.ndarray  # the sum of squares that the descriptor explains
    within: np.ndarray
    tested: np.ndarray  # the degrees of freedom of the first
    degrees: np.ndarray  # and of the second
    last: np.ndarray  # the coefficient of the last column
    last_se: np.ndarray  # if the weights were precisions

    @property
    def usable(self) -> np.ndarray:
        return (self.degrees > 0) & (self.tested > 0)


def _regressed(y: np.ndarray, root: np.ndarray, x: np.ndarray, clusters: np.ndarray, correlation: float) -> _Regression:
    """Generalised least squares for every gene. ``root`` is that of the weights."""
    columns = np.concatenate(
        [np.ones((1, *y.shape)), np.broadcast_to(x.T[1:, :, None], (x.shape[1] - 1, *y.shape)), [y]]
    )
    columns *= root
    if correlation:  # taking out a part of each cluster's mean makes its studies independent
        members = 1.0 * (clusters == np.arange(clusters.max() + 1)[:, None])
        size = (members @ (root > 0)).clip(1)
        part = (1 - np.sqrt((1 - correlation) / (1 + (size - 1) * correlation))) / size
        columns = (columns - (root > 0) * (part * (members @ columns))[:, clusters]) / np.sqrt(1 - correlation)
    by_gene = np.ascontiguousarray(columns.transpose(2, 0, 1))
    products = np.ascontiguousarray((by_gene @ by_gene.mT).transpose(1, 2, 0))
    norms, rank, squares = np.einsum("ccg->cg", products).copy(), np.zeros(y.shape[1]), list[np.ndarray]()
    for column in range(x.shape[1]):
        pivot = np.where(products[0, 0] > 1e-9 * norms[column], products[0, 0], np.inf)  # unless its group is absent
        last, products = products[0, -1] / pivot, products[1:, 1:] - products[1:, :1] * (products[:1, 1:] / pivot)
        rank, squares = rank + np.isfinite(pivot), [*squares, products[-1, -1].clip(0)]
    between, degrees = (squares[0] - squares[-1]).clip(0), np.count_nonzero(root, axis=0) - rank
    return _Regression(between, squares[-1], rank - 1, degrees, last, pivot**-0.5)


class _Test(NamedTuple):
    """An F test whose residual variance is moderated across genes, as limma's is."""

    fit: _Regression
    prior_squares: np.ndarray
    degrees: np.ndarray

    def variance(self, within: np.ndarray) -> np.ndarray:
        return (self.prior_squares + within).clip(1e-300) / self.degrees

    def ratio(self, between: np.ndarray, within: np.ndarray) -> np.ndarray:
        return between / self.fit.tested.clip(1) / self.variance(within)

    @property
    def p(self) -> np.ndarray:
        return special.fdtrc(self.fit.tested.clip(1), self.degrees, self.ratio(self.fit.between, self.fit.within))


def _tested(fit: _Regression, level: np.ndarray) -> _Test:
    (degrees,), (prior,) = Variances.by_level(fit.within, fit.degrees * fit.usable, level).prior(fit.within[None])
    total = np.where(fit.usable, fit.degrees + degrees, np.nan)
    return _Test(fit, degrees * prior, total)


def _under_shuffles(
    test: _Test, form: Descriptor, residual: np.ndarray, weight: np.ndarray, orders: np.ndarray
) -> np.ndarray:
    """For each order of the studies: Simes's statistic, and the explained share, in sds of all orders."""
    total, usable, simes, shares = np.sum(weight * residual**2, axis=0), test.fit.usable, [], []
    for first in range(0, len(orders), _BATCH):
        between = _between(residual, weight, form, orders[first : first + _BATCH])
        ratio = test.ratio(between, (total - between).clip(0))[:, usable]
        simes += list(_simes(ratio, test.fit.tested[usable], test.degrees[usable]))
        shares += list(np.sum(between[:, usable] / total[usable].clip(1e-300), axis=1))
    return np.array([simes, (np.array(shares) - np.mean(shares)) / max(np.std(shares), 1e-300)])


def _between(residual: np.ndarray, weight: np.ndarray, descriptor: Descriptor, orders: np.ndarray) -> np.ndarray:
    """The (order, gene) sums of squares that shuffled descriptors explain, as if the studies were independent."""
    x = descriptor.columns[orders].mT[:, int(descriptor.is_number) :]
    flat, shape = x.reshape(-1, len(weight)) / np.abs(x).max(), (*x.shape[:2], -1)  # free of a number's unit
    squares = flat**2 @ weight
    if descriptor.is_number:
        squares -= (flat @ weight) ** 2 / weight.sum(axis=0).clip(1e-300)
    return np.reshape((flat @ (weight * residual)) ** 2 / squares.clip(1e-12), shape).sum(axis=1)


def _simes(ratio: np.ndarray, tested: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Of each row of F ratios. They only need ordering, so Paulson's normal approximation will do."""
    first, second, root = 2 / (9 * tested), 2 / (9 * degrees), np.cbrt(ratio)
    z = np.sort(((1 - second) * root - (1 - first)) / np.sqrt(first + second * root**2), axis=1)
    lengths = np.unique(np.geomspace(1, max(z.shape[1], 1), 100).astype(int))[: z.shape[1]]
    return np.min(special.ndtr(-z[:, -lengths]) / lengths, axis=1, initial=1)


def _q_values(p: np.ndarray, least: float) -> np.ndarray:
    q, order = np.full(len(p), np.nan), np.argsort(p, kind="stable")[: np.count_nonzero(~np.isnan(p))]
    if len(order):
        q[order] = step_up(p[order]).clip(least)
    return q


def _explained(fit: _Regression, noise: np.ndarray) -> float:
    """As the R² of a meta-regression, over all genes. Each counts by its scatter in units of its noise."""
    usable = fit.usable
    total = (fit.between + fit.within)[usable] / (fit.tested + fit.degrees)[usable]
    scale = np.maximum(total / _MOST_SCATTER, noise[usable])
    gained, beyond_noise = (total - fit.within[usable] / fit.degrees[usable]) / scale, (total - noise[usable]) / scale
    return float(np.clip(gained.sum() / beyond_noise.sum(), 0, 1)) if beyond_noise.sum() > 0 else np.nan
