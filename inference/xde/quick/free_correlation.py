"""The studies' correlation with a free value for each pair, and the genes' normal posteriors under it."""

from typing import NamedTuple

import numpy as np

from crossde.models.priors import wishart_degrees

_STEP = 1e-5


class Free(NamedTuple):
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
