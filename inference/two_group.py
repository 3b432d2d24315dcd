"""NUTS for the two-group mixture, started from each of its competing modes."""

import jax
import numpy as np
from jax import Array
from scipy import optimize

from crossde.inference import nuts
from crossde.models.two_group import EMPIRICAL, PEAK_BEYOND_LEAST, NullPrior, binned_two_group

COMPETING_LOG_DENSITY = 6.0


def _steps(counts: Array | np.ndarray, null: NullPrior) -> tuple[Array, Array, Array]:
    """Rough posterior sds, in units of which NUTS moves, so that its first steps suit any number of tests."""
    error = 2 / counts.sum() ** 0.5
    return (error**-2 + null.delta_sd**-2) ** -0.5, (error**-2 + null.log_sigma_sd**-2) ** -0.5, error


def _sites(position: Array, midpoints: Array, counts: Array, null: NullPrior) -> dict[str, Array]:
    of_delta, of_sigma, of_side = _steps(counts, null)
    return {
        "delta": of_delta * position[0],
        "sigma": of_sigma * position[1],
        "side": of_side * position[2:4],
        "peak": null.least_effect + PEAK_BEYOND_LEAST + 0.2 * position[4:6],
        "inner_width": -1.8 + 0.4 * position[6:8],
        "outer_width": -0.7 + 0.4 * position[8:10],
        "narrowing": 2 + 0.5 * position[10],
        "bumps": 0.5 * position[11:15].reshape(2, -1),
        "lean": 0.3 * position[15],
    }


TARGET = nuts.Target(
    binned_two_group,
    _sites,
    judged=("delta", "sigma", "pi0"),
    also_kept=("weights", "null_weights", "narrowing", "skew"),
)
_search_objective = jax.jit(jax.value_and_grad(TARGET.potential))


def _modes(data: tuple[np.ndarray, np.ndarray, NullPrior], centre: float, spread: float) -> list[np.ndarray]:
    """The modes that compete, best first.

    One wide null can pass for a narrower null with many non-nulls on one side, and chains do not cross between them.
    """
    (of_delta, of_sigma, of_side), found = _steps(*data[1:]), []
    is_free = data[2].delta_sd >= EMPIRICAL.delta_sd
    for shift, scale, left, right, lean in (
        (0, 1, 0.1, 0.1, 5),
        (0, 1, 0.1, 0.1, -5),
        (0, 0.8, 0.4, 0.4, 0),
        (-0.4, 0.7, 0.1, 1.0, 0),
        (0.4, 0.7, 1.0, 0.1, 0),
    ):
        of_null = is_free * np.array([(centre + shift * spread) / of_delta, np.log(scale * spread) / of_sigma])
        start = np.concatenate([of_null, np.array([left, right]) / of_side, np.zeros(11), [lean]])
        with jax.enable_x64(True):
            result = optimize.minimize(
                lambda x: jax.device_get(_search_objective(x, data)), start, jac=True, method="BFGS", tol=1e-2
            )
        found.append((result.fun, result.x))
    found.sort(key=lambda mode: mode[0])
    return [position for height, position in found if height <= found[0][0] + COMPETING_LOG_DENSITY]


def sample(
    midpoints: np.ndarray, counts: np.ndarray, centre: float, spread: float, seed: int, null: NullPrior = EMPIRICAL
) -> nuts.NutsRun:
    data = (midpoints, counts, NullPrior._make(map(np.float64, null)))
    generator, modes = np.random.default_rng(seed), _modes(data, centre, spread)
    starts = [modes[chain % len(modes)] + generator.standard_normal(len(modes[0])) for chain in range(nuts.CHAINS)]
    return nuts.sample(TARGET, data, starts, generator)
