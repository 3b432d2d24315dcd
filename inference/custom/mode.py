"""The posterior mode, and the normal distribution that has the posterior's curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from crossde.errors import InputError
from crossde.inference.custom.density import Density

_STARTS = 3  # a mixture can have several modes
_WIDEST_SD = 10.0  # on the unconstrained scale, where the posterior is flat
_NEAR_ENOUGH = 0.1  # posterior sds from the mode
_STEP = 1e-5


class Mode(NamedTuple):
    position: np.ndarray
    root: np.ndarray  # of the covariance
    is_reached: bool

    def draws(self, generator: np.random.Generator, number: int) -> np.ndarray:
        return self.position + generator.standard_normal((number, len(self.position))) @ self.root.T


def find_mode(density: Density, generator: np.random.Generator) -> Mode:
    points = generator.uniform(-1, 1, (_STARTS, density.size))
    for point in points:
        density.values(point)
    if not density.size:
        return Mode(points[0], np.eye(0), True)

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density.with_gradient(position)
        return (value, gradient) if np.isfinite(value + gradient.sum()) else (np.inf, np.zeros_like(position))

    searches = [_descended(objective, point, len(density.data.se)) for point in points]
    if not np.isfinite((best := min(searches, key=lambda search: search.fun)).fun):
        raise InputError(
            "Its density or gradient is not finite at any start. Look for a square root or logarithm of 0, or a prior "
            "that allows impossible values."
        )
    steps = _STEP * np.eye(density.size)
    hessian = np.array([objective(best.x + step)[1] - objective(best.x - step)[1] for step in steps]) / (2 * _STEP)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.abs(curvatures).clip(_WIDEST_SD**-2))
    distance = np.linalg.norm(objective(best.x)[1] @ root)
    return Mode(best.x, root, bool(curvatures[0] > 0 and distance < _NEAR_ENOUGH))


def _descended(objective: Callable, start: np.ndarray, genes: int) -> optimize.OptimizeResult:
    """The curvature grows with the genes, and first steps that ignore that would leap to absurd values."""
    options = {"gtol": 1e-3, "hess_inv0": np.eye(len(start)) * min(1, 10 / genes), "maxiter": 1000}
    with np.errstate(invalid="ignore", over="ignore"):
        return optimize.minimize(objective, start, jac=True, method="BFGS", options=options)
