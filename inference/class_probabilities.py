"""Predictions of the Bayesian LDA. In NumPy, so that applying a saved model compiles nothing.

A new sample and the K class means span K + 1 directions. Everything follows from their inner products under
(ridge · I + W)⁻¹, which are computed for each draw of the hyperparameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.bayesian_lda import Basis
from crossde.models.bayesian_lda import mean_precision


class Hyperparameters(NamedTuple):
    """Posterior draws of the hyperparameters, each as (draw,)."""

    dof: np.ndarray
    scale: np.ndarray
    tau: np.ndarray


class Predictor:
    def __init__(self, basis: Basis, draws: Hyperparameters) -> None:
        self.basis, self.draws = basis, draws
        self.features = np.count_nonzero(basis.scale)
        self.ridge = draws.dof * draws.scale
        self.metric = 1 / (self.ridge[:, None] + basis.eigenvalues)  # (draw, axis)
        self.between = np.einsum("da,ka,la->dkl", self.metric, basis.means, basis.means, optimize=True)
        self.wishart_dof = draws.dof + self.features + basis.counts.sum() - 2

    def restricted_to(self, kept: np.ndarray) -> "Predictor":
        """The predictor on the ``kept`` features alone. The others must have no weight."""
        centre, scale, axes = (array[..., kept] for array in self.basis[:3])
        return Predictor(self.basis._replace(centre=centre, scale=scale, axes=axes), self.draws)

    def linear_weights(self) -> np.ndarray:
        """The (class, feature) weights of a linear rule that comes close to this one; for plots."""
        return (self.basis.means * self.metric.mean(axis=0)) @ self.basis.axes * self.basis.scale

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """The (sample, class) probabilities, averaged over the draws."""
        return np.array([self._given_hyperparameters(self._inner_products(row)).mean(axis=0) for row in x])

    def intervals(self, x: np.ndarray, level: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Central credible intervals of the probabilities.

        They are widened to hold the prediction, which can lie outside when the draws are very skewed.
        """
        ends = np.array(
            [np.quantile(self.probability_draws(row, seed), [0.5 - level / 2, 0.5 + level / 2], axis=0) for row in x]
        )
        prediction = self.probabilities(x)
        return np.minimum(ends[:, 0], prediction), np.maximum(ends[:, 1], prediction)

    def probability_draws(self, row: np.ndarray, seed: int) -> np.ndarray:
        """What the probabilities would be if the class shares, means and Σ were known, as (draw, class).

        The new sample informs those too, so each draw first adds it to a class drawn from the prediction.
        The mean of these draws is then the prediction itself.
        """
        generator, gram = np.random.default_rng(seed), self._inner_products(row)
        draws, classes = len(gram), len(self.basis.counts)
        chances = self._given_hyperparameters(gram)
        joined = np.eye(classes)[np.argmax(np.log(chances + 1e-300) + generator.gumbel(size=chances.shape), axis=1)]
        covariance, distances = self._posterior(gram, joined)

        # Whitened by a drawn Σ, the offsets from the estimated means lie in the first min(K, p) coordinates.
        values, vectors = np.linalg.eigh(distances)
        root = (vectors * np.sqrt(values.clip(0))[:, None, :])[..., ::-1]
        offsets = root @ _wishart_root(generator, self.wishart_dof + 1, classes)
        spread, used = np.linalg.cholesky(covariance), min(classes, int(self.features))
        near = offsets + spread @ generator.standard_normal((draws, classes, classes))
        far = spread @ _wishart_root(generator, np.full(draws, self.features - used), classes)
        squares = np.sum(near[..., :used] ** 2, axis=-1) + np.sum(far**2, axis=-1)
        shares = generator.gamma(1 + self.basis.counts + joined)
        return special.softmax(np.log(shares) - squares / 2, axis=1)

    def _inner_products(self, row: np.ndarray) -> np.ndarray:
        """The inner products of the K class means and, last, the new sample, as (draw, K + 1, K + 1)."""
        standard = (row - self.basis.centre) * self.basis.scale
        inside = self.basis.axes @ standard
        gram = np.pad(self.between, ((0, 0), (0, 1), (0, 1)))
        gram[:, -1, :-1] = gram[:, :-1, -1] = self.metric @ (self.basis.means * inside).T
        gram[:, -1, -1] = self.metric @ inside**2 + max(standard @ standard - inside @ inside, 0) / self.ridge
        return gram

    def _posterior(self, gram: np.ndarray, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The class means' covariance in units of Σ; and the inner products of the sample's offsets from them,
        under the inverse of Σ's posterior scale. ``joined`` marks the class that the sample was added to, if any.
        """
        counts, identity = self.basis.counts, np.eye(gram.shape[-1])
        covariance = np.linalg.inv(mean_precision(counts, self.draws.tau) + joined[:, None, :] * identity[:-1, :-1])
        weights = np.concatenate([np.broadcast_to(np.diag(counts), covariance.shape), joined[..., None]], axis=-1)
        estimates = covariance @ weights  # each mean, as a combination of the K + 1 vectors
        scatter = weights.sum(axis=1)[:, None, :] * identity - weights.mT @ estimates
        offsets = identity[-1] - estimates
        return covariance, offsets @ gram @ np.linalg.solve(identity + scatter @ gram, offsets.mT)

    def _given_hyperparameters(self, gram: np.ndarray) -> np.ndarray:
        """The (draw, class) probabilities, from each class's multivariate t density."""
        covariance, distances = self._posterior(gram, np.zeros((len(gram), len(self.basis.counts))))
        widening = 1 + np.einsum("dkk->dk", covariance)
        decay = (self.wishart_dof[:, None] + 1) / 2 * np.log1p(np.einsum("dkk->dk", distances) / widening)
        return special.softmax(np.log1p(self.basis.counts) - self.features / 2 * np.log(widening) - decay, axis=1)


def _wishart_root(generator: np.random.Generator, dof: np.ndarray, size: int) -> np.ndarray:
    """Bartlett's lower-triangular root, whose later columns are 0 if the Wishart is singular."""
    remaining = dof[:, None] - np.arange(size)
    diagonal = np.sqrt(2 * generator.gamma(remaining.clip(0) / 2))
    root = np.tril(generator.standard_normal((len(dof), size, size)), -1) + diagonal[:, None, :] * np.eye(size)
    return root * (remaining > 0)[:, None, :]
