"""The studies' correlation, free for each pair or through a few factors, and the genes' normal posteriors under it.

With factors, a gene's z in study p is λ_p · f + √d_p e_p, where f and e_p are standard normal, and d_p = 1 − |λ_p|².
Given f the studies are independent, so no matrix over all the studies is ever made for a gene.
"""

from typing import NamedTuple

import numpy as np

from crossde.models.priors import wishart_degrees

_STEP = 1e-5


class FreeForm(NamedTuple):
    """The coordinates are the inverse tanh of the studies' partial correlations. They may have leading axes."""

    studies: int

    @property
    def size(self) -> int:
        return self.studies * (self.studies - 1) // 2

    @property
    def prior_precision(self) -> float:
        return 2 * self.studies

    def matrix(self, partials: np.ndarray) -> np.ndarray:
        partial = np.zeros((*partials.shape[:-1], self.studies, self.studies))
        partial[(..., *np.tril_indices(self.studies, -1))] = partials
        log_sech = -np.log(np.cosh(partial))
        factor = (np.tanh(partial) + np.eye(self.studies)) * np.exp(np.cumsum(log_sech, axis=-1) - log_sech)
        return factor @ factor.swapaxes(-1, -2)

    def partials_of(self, correlation: np.ndarray) -> np.ndarray:
        factor = np.linalg.cholesky(correlation)
        length_left = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = np.tril_indices(self.studies, -1)
        return np.arctanh(factor[below] / length_left[below])

    def log_prior(self, partials: np.ndarray, nu: float | None) -> np.ndarray:
        """Barnard's density. Each partial correlation enters the determinant, and the Jacobian by its column."""
        degrees, log_sech = wishart_degrees(nu, self.studies), -np.log(np.cosh(partials))
        inverse = np.linalg.inv(self.matrix(partials) + 1e-12 * np.eye(self.studies))
        total = np.sum((degrees + 1 + np.tril_indices(self.studies, -1)[1]) * log_sech, axis=-1)
        return -total - degrees / 2 * np.log(np.diagonal(inverse, axis1=-2, axis2=-1)).sum(axis=-1)

    def at(self, partials: np.ndarray) -> "FreePrior":
        correlation, steps = self.matrix(partials), _STEP * np.eye(self.size)
        slopes = (self.matrix(partials + steps) - self.matrix(partials - steps)) / (2 * _STEP)
        inverse = np.linalg.inv(correlation)
        of_moments = (0.5 * inverse @ slopes @ inverse).reshape(self.size, -1)
        return FreePrior(inverse, np.linalg.slogdet(correlation)[1], of_moments, of_moments @ correlation.ravel())


class FreePrior(NamedTuple):
    """What every share of the genes needs of the correlation."""

    inverse: np.ndarray
    log_det: float
    of_moments: np.ndarray  # (partial, study²): a gene's gradient is this times E[zzᵀ], less ``offset``
    offset: np.ndarray

    def given(self, precision: np.ndarray, information: np.ndarray) -> "FreePosterior":
        """The posterior of z under normal sites, whose parameters are (study, gene)."""
        studies = np.arange(len(self.inverse))
        matrices = np.repeat(self.inverse[:, :, None], precision.shape[1], axis=2)
        matrices[studies, studies] += precision
        covariance, log_det = inverted(matrices)
        mean = np.einsum("pqg,qg->pg", covariance, information)
        return FreePosterior(mean, covariance[studies, studies], log_det + self.log_det, self, covariance)


class FreePosterior(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray
    log_det: np.ndarray  # of the prior's covariance over the posterior's
    prior: FreePrior
    covariance: np.ndarray  # (study, study, gene)

    def scores(self, _slope: np.ndarray, _bend: np.ndarray) -> np.ndarray:
        """The genes' gradients, as (coordinate, gene). Those of the sites stand for those of the cells."""
        moments = (self.covariance + self.mean[:, None] * self.mean).reshape(-1, self.mean.shape[1])
        return self.prior.of_moments @ moments - self.prior.offset[:, None]

    def between(self, sds: np.ndarray) -> np.ndarray:
        """What the correlations add to the variance of a sum over studies, whose terms have these sds."""
        return np.einsum("pg,pqg,qg->g", sds, self._off_diagonal(), sds)

    def standard_draws(self, generator: np.random.Generator, number: int) -> np.ndarray:
        """Draws with the posterior's correlation and unit variance, as (gene, study, draw)."""
        studies = len(self.mean)
        factor = np.linalg.cholesky(self._off_diagonal().T + (1 + 1e-9) * np.eye(studies)).astype(np.float32)
        return factor @ generator.standard_normal((studies, number), np.float32)

    def _off_diagonal(self) -> np.ndarray:
        sd = np.sqrt(self.variance)
        return (self.covariance / sd / sd[:, None]) * (1 - np.eye(len(sd)))[:, :, None]


def inverted(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Inverse and log determinant of each (row, column, gene) matrix, by the sweep operator, in place."""
    log_det, product = np.zeros(matrices.shape[-1]), np.empty(matrices.shape)
    for index in range(len(matrices)):
        row = matrices[index].copy()
        scaled = row / row[index]
        matrices -= np.multiply(scaled[:, None], row, out=product)
        matrices[index] = matrices[:, index] = scaled
        matrices[index, index] = -1 / row[index]
        log_det += np.log(row[index])
    return np.negative(matrices, out=matrices), log_det


_CLEAR = 1.25  # a factor is kept if its eigenvalue is this many times the largest that chance gives
_ROUNDS = 15
_LEAST_OWN = 0.01


class FactorForm(NamedTuple):
    """The coordinates are the inverse tanh of each study's partial correlation with each factor, given the earlier.

    They may have leading axes.
    """

    studies: int
    factors: int

    @classmethod
    def enough_for(cls, correlation: np.ndarray, genes: float, most: int) -> "FactorForm":
        """The fewest factors, up to ``most``, that leave no clear pattern in a correlation over so many genes."""
        studies = len(correlation)
        by_chance = (1 + np.sqrt(studies / genes)) ** 2
        for factors in range(1, most):
            if _principal_factors(correlation, factors)[1] < _CLEAR * by_chance:
                return cls(studies, factors)
        return cls(studies, most)

    @property
    def size(self) -> int:
        return self.studies * self.factors

    @property
    def prior_precision(self) -> float:
        return 2

    def matrix(self, partials: np.ndarray) -> np.ndarray:
        loadings = _loadings(self._by_study(partials))
        return np.where(np.eye(self.studies, dtype=bool), 1, loadings @ loadings.swapaxes(-1, -2))

    def partials_of(self, correlation: np.ndarray) -> np.ndarray:
        loadings = _principal_factors(correlation, self.factors)[0]
        return np.arctanh(loadings / np.sqrt(1 - np.cumsum(loadings**2, axis=1) + loadings**2)).ravel()

    def log_prior(self, partials: np.ndarray, _nu: float | None) -> np.ndarray:
        """The sum of log d, which keeps each d off 0 and is the same however the factors are rotated."""
        return -2 * np.log(np.cosh(partials)).sum(axis=-1)

    def at(self, partials: np.ndarray) -> "FactorPrior":
        rows, steps = self._by_study(partials), _STEP * np.eye(self.factors)
        slopes = (_loadings(rows[:, None] + steps) - _loadings(rows[:, None] - steps)) / (2 * _STEP)
        own = np.prod(np.cosh(rows) ** -2.0, axis=1, keepdims=True)
        return FactorPrior(_loadings(rows), own, np.concatenate([slopes, (-2 * own * np.tanh(rows))[..., None]], 2))

    def _by_study(self, partials: np.ndarray) -> np.ndarray:
        return partials.reshape(*partials.shape[:-1], self.studies, self.factors)


def _loadings(partials: np.ndarray) -> np.ndarray:
    log_sech = -np.log(np.cosh(partials))
    return np.tanh(partials) * np.exp(np.cumsum(log_sech, axis=-1) - log_sech)


def _principal_factors(correlation: np.ndarray, factors: int) -> tuple[np.ndarray, float]:
    """The (study, factor) loadings by Lawley's iteration, and the next eigenvalue in units of the own variances."""
    own = np.full(len(correlation), 0.5)
    for _ in range(_ROUNDS):
        sd = np.sqrt(own)
        values, vectors = np.linalg.eigh(correlation / np.outer(sd, sd))
        loadings = sd[:, None] * (vectors * np.sqrt((values - 1).clip(1e-3)))[:, : -factors - 1 : -1]
        loadings /= np.sqrt(np.sum(loadings**2, axis=1, keepdims=True) / (1 - _LEAST_OWN)).clip(1)
        own = 1 - np.sum(loadings**2, axis=1)
    return loadings, float(values[-factors - 1])


class FactorPrior(NamedTuple):
    """What every share of the genes needs of the correlation."""

    loadings: np.ndarray  # (study, factor)
    own: np.ndarray  # (study, 1): d
    slopes: np.ndarray  # (study, coordinate, factor + 1): the derivatives of the loadings, and last that of d

    def given(self, precision: np.ndarray, information: np.ndarray) -> "FactorPosterior":
        """The posterior of z under normal sites, whose parameters are (study, gene)."""
        loadings, own, factors = self.loadings, self.own, self.loadings.shape[1]
        products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
        follows = 1 / (1 + precision * own)  # how far z follows the factors, rather than its own site
        weight, pull = precision * follows, information * follows
        covariance, log_det = inverted((products.T @ weight).reshape(factors, factors, -1) + np.eye(factors)[..., None])
        of_factors = np.einsum("jkg,kg->jg", covariance, loadings.T @ pull)
        common, common_variance = loadings @ of_factors, products @ covariance.reshape(factors**2, -1)
        return FactorPosterior(
            mean=follows * common + own * pull,
            variance=follows * (follows * common_variance + own),
            log_det=log_det - np.log(follows).sum(axis=0),
            prior=self,
            factor_mean=of_factors,
            factor_covariance=covariance,
            common_variance=common_variance,
            follows=follows,
            weight=weight,
            residual=pull - weight * common,
        )

    def information(self, precision: np.ndarray, log_sigma2: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Fisher's information on the log scales, the powers and the partials, if the sites were normal data.

        Each gene stands for ``counts`` genes. A coordinate of study p adds e_p vᵀ + v e_pᵀ to the covariance, and the
        information on two of them is ½ tr(M A M B), where M is the inverse of the data's covariance.
        """
        loadings, own, (studies, factors) = self.loadings, self.own[:, 0], self.loadings.shape
        given, diagonal = self.given(precision, 0 * precision), np.arange(studies)
        weight, covariance, half_log = given.weight.T, given.factor_covariance.T, log_sigma2.T / 2
        weighted = weight[:, :, None] * loadings
        with_factors = weighted @ covariance  # MΛ
        inverse = -with_factors @ weighted.swapaxes(1, 2)
        inverse[:, diagonal, diagonal] += weight
        among_factors, counted = np.eye(factors) - covariance, counts[:, None, None] * inverse

        # First for v = Λ_k, v = e_p, and the power's v: the correlation's column p, times half of log σ².
        found = np.zeros((studies, factors + 2, studies, factors + 2))
        flat = with_factors.reshape(len(counts), -1)
        crossed = (flat.T * counts @ flat).reshape(studies, factors, studies, factors).transpose(0, 3, 2, 1)
        found[:, :-2, :, :-2] = np.tensordot(counted, among_factors, (0, 0)).transpose(0, 2, 1, 3) + crossed
        by_column = counted.transpose(1, 2, 0)
        found[:, :-2, :, -2] = 2 * (by_column @ with_factors.swapaxes(0, 1)).transpose(1, 2, 0)
        found[:, -2, :, -2] = 2 * np.einsum("gpq,gpq->pq", counted, inverse)
        of_powers = (with_factors @ loadings.T + inverse * own) * half_log[:, None]  # M v, as (gene, row, study)
        to_factors = loadings.T @ of_powers
        found[:, :-2, :, -1] = (by_column @ to_factors.transpose(2, 0, 1)).transpose(1, 2, 0) + (
            of_powers.T @ (counts[:, None, None] * with_factors).swapaxes(0, 1)
        ).transpose(1, 2, 0)
        found[:, -2, :, -1] = 2 * np.einsum("gpq,gpq->pq", counted, of_powers)
        among_powers = (loadings @ to_factors + own[:, None] * of_powers) * half_log[:, :, None]
        found[:, -1, :, -1] = np.einsum("gpq,gpq->pq", counted, among_powers)
        found[:, -1, :, -1] += np.einsum("g,gpq,gqp->pq", counts, of_powers, of_powers)
        found[:, -2, :, :-2] = found[:, :-2, :, -2].transpose(2, 0, 1)
        found[:, -1, :, :-1] = found[:, :-1, :, -1].transpose(2, 0, 1)

        basis = np.zeros((studies, factors + 2, factors + 2))  # (study, coordinate, v)
        basis[:, 0, :-2], basis[:, 0, -2], basis[:, 1, -1] = loadings, own, 1
        basis[:, 2:, :-2], basis[:, 2:, -2] = self.slopes[..., :-1], self.slopes[..., -1] / 2
        places = np.arange(basis[..., 0].size).reshape(studies, -1)
        order = np.concatenate([places[:, 0], places[:, 1], places[:, 2:].ravel()])
        for _ in range(2):
            found = (basis @ found.reshape(studies, factors + 2, -1)).reshape(places.size, -1)[order].T
        return found


class FactorPosterior(NamedTuple):
    """Arrays are (study, gene) unless marked."""

    mean: np.ndarray
    variance: np.ndarray
    log_det: np.ndarray  # (gene,): of the prior's covariance over the posterior's
    prior: FactorPrior
    factor_mean: np.ndarray  # (factor, gene)
    factor_covariance: np.ndarray  # (factor, factor, gene)
    common_variance: np.ndarray  # of λ · f
    follows: np.ndarray
    weight: np.ndarray  # the precision of what a site says of λ · f
    residual: np.ndarray  # the inverse of the correlation, times the mean

    def scores(self, slope: np.ndarray, bend: np.ndarray) -> np.ndarray:
        """The genes' gradients, as (coordinate, gene).

        ``slope`` and ``bend`` are the derivatives of each cell's likelihood in its cavity's mean, over the likelihood.
        """
        studies, factors = self.prior.loadings.shape
        of_loadings, of_own = self.prior.slopes[..., :-1], self.prior.slopes[..., -1:]
        with_loadings = (of_loadings[..., None] * self.prior.loadings[:, None, None]).reshape(studies * factors, -1)
        scores = (of_loadings.reshape(-1, factors) @ self.factor_mean).reshape(studies, factors, -1) * slope[:, None]
        spread = (with_loadings @ self.factor_covariance.reshape(factors**2, -1)).reshape(scores.shape)
        spread *= ((bend - slope * self.residual) / (1 - self.weight * self.common_variance).clip(1e-12))[:, None]
        scores += spread
        scores += of_own / 2 * bend[:, None]
        return scores.reshape(studies * factors, -1)

    def between(self, sds: np.ndarray) -> np.ndarray:
        """What the correlations add to the variance of a sum over studies, whose terms have these sds."""
        through = sds * self.follows / np.sqrt(self.variance)
        total = self.prior.loadings.T @ through
        of_each = np.sum(through**2 * self.common_variance, axis=0)
        return np.einsum("jg,jkg,kg->g", total, self.factor_covariance, total) - of_each

    def standard_draws(self, generator: np.random.Generator, number: int) -> np.ndarray:
        """Draws with the posterior's correlation and unit variance, as (gene, study, draw)."""
        loadings, sd = self.prior.loadings, np.sqrt(self.variance)
        root = np.linalg.cholesky(self.factor_covariance.T + 1e-12 * np.eye(loadings.shape[1]))
        through = ((self.follows / sd).T[:, :, None] * (loadings @ root)).astype(np.float32)
        draws = through @ generator.standard_normal((loadings.shape[1], number), np.float32)
        own_sd = (np.sqrt(self.prior.own * self.follows) / sd).T.astype(np.float32)
        draws += own_sd[:, :, None] * generator.standard_normal((len(loadings), number), np.float32)
        return draws
