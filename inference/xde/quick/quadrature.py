"""Integrals over each cell's log σ² or log φ, on a few points that follow its posterior."""

from typing import NamedTuple

import numpy as np
from scipy import special

_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = (np.log(_WEIGHTS) + _POINTS**2 / 2).astype(np.float32)[:, None, None]


class Nodes(NamedTuple):
    """Where each (study, gene) cell's posterior lies, as far as is known."""

    mean: np.ndarray
    sd: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """The (node, study, gene) points, in single precision, which is twice as fast and far finer than the rule."""
        return self.mean.astype(np.float32) + _POINTS.astype(np.float32)[:, None, None] * self.sd.astype(np.float32)

    def following(self, points: np.ndarray, weights: np.ndarray) -> "Nodes":
        """The nodes, moved towards the weights.

        If nearly all weight lies on one point, the rule says little of the spread, so that changes slowly.
        """
        mean = expect(weights, points)
        sd = np.sqrt(expect(weights, np.square(points - mean)) + 0.25 * np.square(mean - self.mean))
        return Nodes(mean, sd.clip(0.6 * self.sd, 1.5 * self.sd))

    def carried(self, old: "GammaPrior", new: "GammaPrior") -> "Nodes":
        """The nodes where a change of the prior should take the posterior, by one step of Newton's method."""
        shapes = [np.exp(prior.log_shape)[:, None] for prior in (old, new)]
        before, after = (np.exp(self.mean + (prior.log_shape - prior.log_mean)[:, None]) for prior in (old, new))
        precision = np.maximum(self.sd**-2 + after - before, np.maximum(after, self.sd**-2 / 4))
        shift = (shapes[1] - after - shapes[0] + before) / precision
        return Nodes((self.mean + shift.clip(-1, 1)).astype(np.float32), (precision**-0.5).astype(np.float32))


def normalised(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights that sum to 1 over the nodes, and the log of the integral up to a constant of the cell."""
    log_weights = log_density + _LOG_WEIGHTS
    top = log_weights.max(axis=0)
    log_weights -= top
    weights = np.exp(log_weights.clip(-30, out=log_weights), out=log_weights)  # denormal numbers are slow
    total = weights.sum(axis=0)
    weights /= total
    return weights, top + np.log(total)


def expect(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("kpg,kpg->pg", weights, values)


class GammaPrior(NamedTuple):
    """The gamma prior of σ² or φ in each study."""

    log_mean: np.ndarray
    log_shape: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return np.exp(self.log_mean)

    @property
    def variance(self) -> np.ndarray:
        return np.exp(2 * self.log_mean - self.log_shape)

    def excess(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The log density of ``points``, the logarithms of ``values``, is minus the shape times this."""
        return values * single(1 / self.mean) - points + single(self.log_mean - 1)

    def log_density(self, excess: np.ndarray) -> np.ndarray:
        return excess * single(-np.exp(self.log_shape))

    def scores(self, weights: np.ndarray, values: np.ndarray, excess: np.ndarray, used: np.ndarray) -> list[np.ndarray]:
        """Each gene's gradient in the log means, and in the log shapes."""
        shape = np.exp(self.log_shape)[:, None]
        of_mean = expect(weights, values) / self.mean[:, None] - 1
        return [
            used * shape * of_mean,
            used * shape * (np.log(shape) - special.digamma(shape) - expect(weights, excess)),
        ]


def single(per_study: np.ndarray) -> np.ndarray:
    return per_study.astype(np.float32)[:, None]
