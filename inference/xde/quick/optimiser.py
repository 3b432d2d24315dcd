"""The search for the mode: Fisher scoring, with the information taken from the spread of the genes' own gradients.

With many studies and hundreds of coordinates, that spread is too rough an estimate of the curvature to steer by.
Then the steps follow the information that the model expects, corrected by how the gradient changed in the last steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 150
_SETTLING_STEPS = 3  # for the genes' own approximations
_LONGEST_STEP = 0.5
_STEP = 1e-5


class GeneGradients(NamedTuple):
    """Sums over genes of their gradients, and of those gradients' outer products."""

    total: np.ndarray
    squares: np.ndarray
    genes: int

    @classmethod
    def of(cls, scores: np.ndarray) -> "GeneGradients":
        """From the (coordinate, gene) gradients."""
        return cls(scores.sum(axis=1), scores @ scores.T, scores.shape[1])


class Optimum(NamedTuple):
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
    sweep: Callable[[np.ndarray], list[GeneGradients]],
    log_prior: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    prior_precision: np.ndarray,
    related: np.ndarray | bool = True,
) -> Optimum:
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
            return Optimum(vector, information, bounds, count + 1, True)
        # Heavy tails overstate the information along ridges, which momentum makes up for until it overshoots.
        run = run + 1 if gradient @ velocity >= 0 else 0
        damping = min(1.0, damping * 1.1) if run else damping * 0.7
        velocity = damping * step + run / (run + 4) * velocity
        velocity /= max(1.0, np.abs(velocity).max() / _LONGEST_STEP)
        velocity = (vector + velocity).clip(*bounds) - vector
        vector = (vector + velocity).clip(*bounds)
    return Optimum(vector, information, bounds, MOST_STEPS, False)


_SECANT_SETTLING_STEPS = 2
_LONGEST_SECANT_STEP = 1.0
_LEAST_CAUTION = 1.2  # real data often curve more than the model expects
_REMEMBERED = 20
_FAR = 1000  # in squared posterior sds; so far off, a step says little of the curvature at the mode
_LEAST_CURVATURE = 0.05  # as a share of the expected, which keeps the steps along a ridge bounded
_EXPECTED_SHARE = 0.1  # of the final information; the genes' gradients alone say nothing of some directions
_PASSES = 8

Secant = tuple[np.ndarray, np.ndarray]  # a step, and the fall of the gradient over it


def find_mode_by_secants(
    sweep: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    log_prior: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    prior_precision: np.ndarray,
) -> Optimum:
    """The posterior mode. ``sweep`` gives the (coordinate, gene) gradients, and the expected information.

    The rule of ``find_mode`` must hold both for that information and for the one that the gradients show.
    """
    vector, information, of_prior = start.clip(*bounds), np.diag(prior_precision), np.diag(prior_precision)
    secants: list[Secant] = []
    last, caution = None, _LEAST_CAUTION
    for count in range(MOST_STEPS):
        scores, expected = sweep(vector)
        if count < _SECANT_SETTLING_STEPS:
            continue
        gradient, genes = scores.sum(axis=1) + slope_of(log_prior, vector), scores.shape[1]
        if not (np.isfinite(gradient).all() and np.isfinite(expected).all()):
            break
        information, free = expected + of_prior, movable(vector, gradient, bounds)
        distance = _distance(information, gradient, free)
        if is_close(distance, genes):
            scores -= scores.mean(axis=1, keepdims=True)
            seen = (1 - _EXPECTED_SHARE) * (scores @ scores.T) + _EXPECTED_SHARE * expected + of_prior
            if is_close(_distance(seen, gradient, free), genes):
                return Optimum(vector, seen, bounds, count + 1, True)
        if last is not None:
            step, before = vector - last[0], last[1]
            if step @ gradient < -(step @ before) < 0:  # it overshot so far that it lost height
                vector = last[0] + max(step @ before / (step @ (before - gradient)), 0.1) * step
                last, secants, caution = None, [], 2 * caution
                continue
            caution = max(0.8 * caution, _LEAST_CAUTION)
            is_telling = distance < _FAR and step.any()
            secants = [*secants, _damped(step, before - gradient, information)][-_REMEMBERED:] if is_telling else []
        last = vector, gradient
        curvature = _corrected(caution * information, secants) + _LEAST_CURVATURE * information
        room = (bounds[0] - vector).clip(min=-_LONGEST_SECANT_STEP), (bounds[1] - vector).clip(max=_LONGEST_SECANT_STEP)
        vector = (vector + _step(curvature, gradient, free, room)).clip(*bounds)
    return Optimum(vector, information, bounds, MOST_STEPS, False)


def _distance(information: np.ndarray, gradient: np.ndarray, free: np.ndarray) -> float:
    return gradient[free] @ np.linalg.solve(information[np.ix_(free, free)], gradient[free])


def _damped(step: np.ndarray, fall: np.ndarray, information: np.ndarray) -> Secant:
    """Powell's damping: a fall that shows too little curvature is mixed with the expected one."""
    expected = information @ step
    ratio = (step @ fall) / (step @ expected)
    kept = 1 if ratio >= _LEAST_CURVATURE else (1 - _LEAST_CURVATURE) / (1 - ratio)
    return step, kept * fall + (1 - kept) * expected


def _corrected(information: np.ndarray, secants: list[Secant]) -> np.ndarray:
    """The information after a BFGS update for each secant."""
    added, removed = np.zeros((2, len(secants), len(information)))
    for index, (step, fall) in enumerate(secants):
        expected = information @ step + added @ step @ added - removed @ step @ removed
        added[index], removed[index] = fall / np.sqrt(step @ fall), expected / np.sqrt(step @ expected)
    return information + added.T @ added - removed.T @ removed


def _step(
    curvature: np.ndarray, gradient: np.ndarray, free: np.ndarray, room: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Newton's step. A coordinate that would leave its room stops at the edge, and the others allow for that."""
    step = best = np.zeros(len(gradient))

    def gain(step: np.ndarray) -> float:
        return step @ (gradient - curvature @ step / 2)

    for _ in range(_PASSES):
        aim = step * ~free
        aim[free] = np.linalg.solve(curvature[np.ix_(free, free)], (gradient - curvature @ aim)[free])
        step = aim.clip(*room)
        shortened = step * np.clip(step @ gradient / max(step @ curvature @ step, 1e-300), 0, 1)
        best = max(best, shortened, key=gain)
        if (step == aim).all():
            break
        free = free & (step == aim)
    return best
