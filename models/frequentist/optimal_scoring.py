"""Sparse discriminant directions by optimal scoring (Clemmensen, Hastie, Witten and Ersbøll 2011)."""

from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.elastic_net import Solution, Stop, solve

_TOLERANCE = 1e-4  # on the scores, which have unit variance


class Direction(NamedTuple):
    scores: np.ndarray  # θ, a number per class
    solution: Solution
    rss: float
    cost: float
    rounds: int = 1
    converged: bool = True


def sparse_directions(
    features: np.ndarray, membership: np.ndarray, count: int, ridge: float, stop: Stop, max_rounds: int
) -> list[Direction]:
    """Sparse discriminant directions, by optimal scoring.

    ``features`` is (feature, sample), with rows centred and of unit length; ``membership`` is (sample, class).
    """
    counts = membership.sum(axis=0)
    shares, taken = counts / counts.sum(), [np.ones(len(counts))]

    def orthonormal(scores: np.ndarray) -> np.ndarray | None:
        rest = scores - np.array(taken) @ (shares * scores) @ np.array(taken)
        length = np.sqrt(shares @ rest**2)
        return rest / length if length > 1e-8 * np.abs(scores).max() else None

    def regress(scores: np.ndarray, urgency: np.ndarray | None = None) -> Direction:
        response = membership @ scores
        solution = solve(features, response, ridge, stop, urgency)
        rss, beta = float(np.sum((response - solution.fitted) ** 2)), solution.beta
        return Direction(scores, solution, rss, rss + ridge * beta @ beta + stop.penalty * np.abs(beta).sum())

    def alternate(current: Direction) -> Direction:
        step, last_move = 1.0, np.zeros(len(counts))
        for rounds in range(1, max_rounds + 1):
            optimal = orthonormal(current.solution.fitted @ membership / counts)
            move = 0 * last_move if optimal is None else optimal - current.scores
            # With a fixed number of loadings the update has jumps, and would cycle across one for ever.
            step, last_move = step / 2 if shares @ (move * last_move) < 0 else step, move
            if step * np.abs(move).max() < _TOLERANCE:
                return current._replace(rounds=rounds, converged=current.solution.exact)
            scores = current.scores + step * move
            current = regress(scores / np.sqrt(shares @ scores**2), current.solution.urgency)
        return current._replace(rounds=max_rounds, converged=False)

    directions = []
    for _ in range(count):
        # In place of a random start: of the contrasts of one class with the rest, the one that is fitted best.
        starts = [scores for scores in map(orthonormal, np.eye(len(counts))) if scores is not None]
        starts = starts[:1] if len(taken) == len(counts) - 1 else starts
        directions.append(alternate(min(map(regress, starts), key=lambda direction: direction.cost)))
        taken.append(directions[-1].scores)
    return directions
