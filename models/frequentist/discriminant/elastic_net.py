"""Sparse discriminant directions by optimal scoring (Clemmensen, Hastie, Witten and Ersbøll 2011).

Each solves an elastic net, ‖y − Xβ‖² + ridge ‖β‖² + penalty ‖β‖₁, along its exact path (Zou and Hastie 2005).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_factor, cho_solve

from crossde.models.frequentist.discriminant.scatter import pad, padded_size

_WORKING_SET = 512
_STEPS_PER_SLOT = 50


class Stop(NamedTuple):
    """The path ends at whichever comes first."""

    nonzero: int
    penalty: float


class _Point(NamedTuple):
    beta: Array
    signs: Array  # 0 outside the active set
    level: Array  # half the penalty; the size of every active feature's correlation with the residual
    steps: Array
    done: Array


def _direction(active: Array, signs: Array, ridge: float) -> Array:
    """Solves (A Aᵀ + ridge I) w = signs, through the smaller side of the (slot, sample) matrix A."""
    slots, samples = active.shape
    if slots <= samples:
        return cho_solve(cho_factor(active @ active.T + ridge * jnp.eye(slots)), signs)
    inner = cho_solve(cho_factor(active.T @ active + ridge * jnp.eye(samples)), signs @ active)
    return (signs - active @ inner) / ridge


@partial(jax.jit, static_argnames="slots")
def follow_path(features: Array, y: Array, ridge: float, stop: Stop, slots: int) -> _Point:
    """Follows the elastic net's path until ``stop``.

    ``features`` is (feature, sample). At most ``slots`` of them are active at once.
    """
    usable = jnp.any(features != 0, axis=1)

    def step(point: _Point) -> _Point:
        beta, signs, level = point[:3]
        count = jnp.count_nonzero(signs)
        (index,) = jnp.nonzero(signs, size=slots, fill_value=len(signs))
        active = features.at[index].get(mode="fill", fill_value=0)
        weights = _direction(active, signs.at[index].get(mode="fill", fill_value=0), ridge)
        change = jnp.zeros_like(beta).at[index].set(weights, mode="drop")
        residual = y - beta.at[index].get(mode="fill", fill_value=0) @ active
        correlation, drift = features @ residual, features @ (weights @ active)

        sides = jnp.array([[1.0], [-1.0]])
        closing = 1 - sides * drift
        can_join = (closing > 1e-12) & (signs == 0) & usable
        joins = jnp.where(can_join, jnp.maximum(level - sides * correlation, 0) / closing, jnp.inf)
        leaves = jnp.where(change * signs < 0, jnp.abs(beta / change), jnp.inf)
        side, joining = jnp.unravel_index(joins.argmin(), joins.shape)
        to_join, to_leave, to_end = joins.min(), leaves.min(), jnp.maximum(level - stop.penalty / 2, 0)
        length = jnp.minimum(jnp.minimum(to_join, to_leave), to_end)

        done = (length == to_end) | ((to_join < to_leave) & (count >= jnp.minimum(stop.nonzero, slots)))
        changed = jnp.where(to_join < to_leave, signs.at[joining].set(sides[side, 0]), signs.at[leaves.argmin()].set(0))
        signs = jnp.where(done, signs, changed)
        return _Point((beta + length * change) * (signs != 0), signs, level - length, point.steps + 1, done)

    zeros = jnp.zeros(len(features))
    start = _Point(zeros, zeros, jnp.abs(features @ y).max(), jnp.array(0), jnp.array(False))
    return lax.while_loop(lambda point: ~point.done & (point.steps < _STEPS_PER_SLOT * slots), step, start)


class Solution(NamedTuple):
    beta: np.ndarray
    fitted: np.ndarray
    urgency: np.ndarray  # each feature's absolute correlation with the residual
    exact: bool


def solve(features: np.ndarray, y: np.ndarray, ridge: float, stop: Stop, urgency: np.ndarray | None = None) -> Solution:
    """Follows the path on the most urgent features, and adds others until none of the rest would enter.

    A step on all features would read the whole matrix; this reads it once a round.
    """
    urgency = np.abs(features @ y) if urgency is None else urgency
    working = np.sort(np.argsort(-urgency, kind="stable")[: _WORKING_SET // 2])
    slots = 32 if stop.nonzero >= len(features) else padded_size(stop.nonzero, 32)
    while True:
        chosen = pad(features[working], padded_size(len(working), _WORKING_SET), len(y))
        point = jax.device_get(follow_path(chosen, y, ridge, stop, slots))
        if np.count_nonzero(point.signs) == slots < stop.nonzero:
            slots *= 2
            continue
        fitted = point.beta @ chosen
        urgency = np.abs(features @ (y - fitted))
        missed = np.setdiff1d(np.flatnonzero(urgency > point.level * (1 + 1e-9) + 1e-13), working)
        if not len(missed):
            beta = np.zeros(len(features))
            beta[working] = point.beta[: len(working)]
            return Solution(beta, fitted, urgency, bool(point.done))
        others = np.setdiff1d(np.arange(len(features)), working, assume_unique=True)
        working = np.union1d(working, others[np.argsort(-urgency[others], kind="stable")[: len(working) // 3]])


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
