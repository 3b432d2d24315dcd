"""Fisher scoring, with the information taken from the spread of the genes' own gradients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 150
_SETTLING_STEPS = 3  # for the genes' own approximations
_LONGEST_STEP = 0.5
_STEP = 1e-5


class Scores(NamedTuple):
    """Sums over genes of their gradients, and of those gradients' outer products."""

    total: np.ndarray
    squares: np.ndarray
    genes: int

    @classmethod
    def of(cls, scores: np.ndarray) -> "Scores":
        """From the (coordinate, gene) gradients."""
        return cls(scores.sum(axis=1), scores @ scores.T, scores.shape[1])


class Mode(NamedTuple):
    vector: np.ndarray
    information: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    steps: int
    is_reached: bool

    def draws(self, generator: np.random.Generator, number: int, spread: float = 1.0) -> np.ndarray:
        """Draws from the Laplace approximation, as (draw, coordinate)."""
        noise = generator.standard_normal((len(self.vector), number))
        steps = np.linalg.solve(np.linalg.cholesky(self.information).T, noise).T
        return (self.vector + spread * steps).clip(*self.bounds)


def slope_of(log_prior: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> np.ndarray:
    nudges = _STEP * np.eye(len(vector))
    return (log_prior(vector + nudges) - log_prior(vector - nudges)) / (2 * _STEP)


def movable(vector: np.ndarray, gradient: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Which coordinates are not pressed against a bound."""
    return ~(((vector <= bounds[0]) & (gradient < 0)) | ((vector >= bounds[1]) & (gradient > 0)))


def is_close(distance: float, genes: int) -> bool:
    """Whether a full step of this squared length, in posterior sds, is too short to matter."""
    return distance < max(1.0, 1e-4 * genes)


def find_mode(
    sweep: Callable[[np.ndarray], list[Scores]],
    log_prior: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    prior_precision: np.ndarray,
    related: np.ndarray | bool = True,
) -> Mode:
    """The posterior mode.

    It is reached when a full step would move all coordinates together by about one posterior sd, or very little.
    ``related`` marks the pairs of coordinates whose information is not known to be 0.
    """
    vector, velocity, damping = start.clip(*bounds), np.zeros(len(start)), 1.0
    information, run = np.diag(prior_precision), 0
    for count in range(MOST_STEPS):
        total, squares, genes = map(sum, zip(*sweep(vector), strict=True))
        gradient = total + slope_of(log_prior, vector)
        if not (np.isfinite(gradient).all() and np.isfinite(squares).all()):
            break
        information = related * (squares - np.outer(total, total) / genes) + np.diag(prior_precision)
        free = movable(vector, gradient, bounds)
        step = np.zeros(len(vector))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], gradient[free])
        if count < _SETTLING_STEPS:
            continue
        if is_close(gradient @ step, genes):
            return Mode(vector, information, bounds, count + 1, True)
        # Heavy tails overstate the information along ridges, which momentum makes up for until it overshoots.
        run = run + 1 if gradient @ velocity >= 0 else 0
        damping = min(1.0, damping * 1.1) if run else damping * 0.7
        velocity = damping * step + run / (run + 4) * velocity
        velocity /= max(1.0, np.abs(velocity).max() / _LONGEST_STEP)
        velocity = (vector + velocity).clip(*bounds) - vector
        vector = (vector + velocity).clip(*bounds)
    return Mode(vector, information, bounds, MOST_STEPS, False)
