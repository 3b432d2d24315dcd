"""NUTS for the two-group mixture, started from each of its competing modes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from crossde.inference import nuts
from crossde.models.two_group import EFFECTS, two_group

COMPETING_LOG_DENSITY = 6.0


def _sites(position: Array, midpoints: Array, counts: Array) -> dict[str, Array]:
    """NUTS moves in units of a rough posterior sd, so that its first steps suit any number of tests."""
    error = 2 / jnp.sqrt(counts.sum())
    return {
        "delta": error * position[0],
        "sigma": error * position[1],
        "side": error * position[2:4],
        "shape": 0.3 * position[4:].reshape(2, -1),
    }


TARGET = nuts.Target(two_group, _sites, judged=("delta", "sigma", "pi0"), also_kept=("weights",))


@jax.jit
@jax.value_and_grad
def _search_objective(position: Array, midpoints: Array, counts: Array) -> Array:
    # The length of each shape vector does not matter to the data, and would shrink to 0 at the mode.
    lengths = jnp.sum(_sites(position, midpoints, counts)["shape"] ** 2, axis=1)
    return TARGET.potential(position, (midpoints, counts)) + jnp.sum((lengths - len(EFFECTS)) ** 2)


def _modes(midpoints: np.ndarray, counts: np.ndarray, centre: float, spread: float) -> list[np.ndarray]:
    """The modes that compete, best first.

    One wide null can pass for a narrower null with many non-nulls on one side, and chains do not cross between them.
    """
    error, found = 2 / np.sqrt(counts.sum()), []
    for shift, scale, left, right in (
        (0, 1, 0.1, 0.1),
        (0, 0.8, 0.4, 0.4),
        (-0.4, 0.7, 0.1, 1.0),
        (0.4, 0.7, 1.0, 0.1),
    ):
        leading = np.array([centre + shift * spread, np.log(scale * spread), left, right]) / error
        start = np.concatenate([leading, np.tile(6 / np.arange(1, len(EFFECTS) + 1), 2)])
        with jax.enable_x64(True):
            result = optimize.minimize(
                lambda x: jax.device_get(_search_objective(x, midpoints, counts)),
                start,
                jac=True,
                method="BFGS",
                tol=1e-2,
            )
        found.append((result.fun, result.x))
    found.sort(key=lambda mode: mode[0])
    return [position for height, position in found if height <= found[0][0] + COMPETING_LOG_DENSITY]


def sample(midpoints: np.ndarray, counts: np.ndarray, centre: float, spread: float, seed: int) -> nuts.NutsRun:
    generator, modes = np.random.default_rng(seed), _modes(midpoints, counts, centre, spread)
    starts = [modes[chain % len(modes)] + generator.standard_normal(len(modes[0])) for chain in range(nuts.CHAINS)]
    return nuts.sample(TARGET, (midpoints, counts), starts, generator)
