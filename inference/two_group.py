"""NUTS for the two-group mixture. The counts are arguments, so one compiled program serves every data set."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn, potential_energy
from scipy import optimize

from crossde.inference.compilation import available_cores, tuned_jit
from crossde.inference.diagnostics import Diagnosis, diagnose
from crossde.models.two_group import EFFECTS, two_group

CHAINS = 4
WARMUP = 500
BLOCK = 250
CHECKS = (500, 1000, 2000, 4000, 8000)  # draws per chain
MAX_DIVERGENT_SHARE = 0.01
COMPETING_LOG_DENSITY = 6.0
JUDGED = ("delta", "sigma", "pi0")


class MixtureRun(NamedTuple):
    draws: dict[str, np.ndarray]  # each (chain, draw, ...), "diverging" included
    diagnoses: dict[str, Diagnosis]

    @property
    def converged(self) -> bool:
        mixed = all(diagnosis.status == "converged" for diagnosis in self.diagnoses.values())
        return mixed and bool(self.draws["diverging"].mean() <= MAX_DIVERGENT_SHARE)


def _sites(position: Array, counts: Array) -> dict[str, Array]:
    """NUTS moves in units of a rough posterior sd, so that its first steps suit any number of tests."""
    error = 2 / jnp.sqrt(counts.sum())
    return {
        "delta": error * position[0],
        "sigma": error * position[1],
        "side": error * position[2:4],
        "shape": 0.3 * position[4:].reshape(2, -1),
    }


def _potential(position: Array, midpoints: Array, counts: Array) -> Array:
    return potential_energy(two_group, (midpoints, counts), {}, _sites(position, counts))


def _kernel(midpoints: Array, counts: Array) -> NUTS:
    potential = partial(_potential, midpoints=midpoints, counts=counts)
    return NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=0.9, max_tree_depth=9)


@jax.jit
@jax.value_and_grad
def _search_objective(position: Array, midpoints: Array, counts: Array) -> Array:
    # The length of each shape vector does not matter to the data, and would shrink to 0 at the mode.
    lengths = jnp.sum(_sites(position, counts)["shape"] ** 2, axis=1)
    return _potential(position, midpoints, counts) + jnp.sum((lengths - len(EFFECTS)) ** 2)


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


def first_state(key: Array, position: Array, midpoints: Array, counts: Array) -> Any:
    return _kernel(midpoints, counts).init(key, WARMUP, position, (), {})


def advance(state: Any, midpoints: Array, counts: Array) -> tuple[Any, dict[str, Array]]:
    kernel = _kernel(midpoints, counts)
    kernel.init(state.rng_key, WARMUP, state.z, (), {})  # NumPyro builds its step function here

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.diverging)

    def constrain(position: Array) -> dict[str, Array]:
        sites = constrain_fn(two_group, (midpoints, counts), {}, _sites(position, counts), return_deterministic=True)
        return {name: sites[name] for name in (*JUDGED, "weights")}

    state, (positions, diverging) = lax.scan(step, state, length=BLOCK)
    return state, jax.vmap(constrain)(positions) | {"diverging": diverging}


@cache
def _compiled(bins: int) -> tuple[Any, Any]:
    data = (np.zeros(bins), np.zeros(bins))
    arguments = (jax.random.PRNGKey(0), np.zeros(4 + 2 * len(EFFECTS)), *data)
    begin = jax.jit(first_state).lower(*arguments).compile()
    return begin, tuned_jit(advance).lower(begin(*arguments), *data).compile()


def sample(midpoints: np.ndarray, counts: np.ndarray, centre: float, spread: float, seed: int) -> MixtureRun:
    """Chains start scattered about the competing modes, and run until they converge or reach the cap."""
    generator, modes = np.random.default_rng(seed), _modes(midpoints, counts, centre, spread)
    starts = [modes[chain % len(modes)] + generator.standard_normal(len(modes[0])) for chain in range(CHAINS)]
    with jax.enable_x64(True):
        begin, block = _compiled(len(counts))
        keys = jax.random.split(jax.random.PRNGKey(generator.integers(2**31)), CHAINS)
        states = [begin(key, start, midpoints, counts) for key, start in zip(keys, starts, strict=True)]
    blocks: list[list[dict[str, np.ndarray]]] = [[] for _ in range(CHAINS)]

    def extend(chain: int, draws: int) -> dict[str, np.ndarray]:
        with jax.enable_x64(True):  # the setting is per thread
            while len(blocks[chain]) * BLOCK < WARMUP + draws:
                states[chain], drawn = block(states[chain], midpoints, counts)
                blocks[chain].append(jax.device_get(drawn))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[WARMUP:], *blocks[chain])

    with ThreadPoolExecutor(min(CHAINS, available_cores())) as pool:
        for length in CHECKS:
            draws = jax.tree.map(lambda *chains: np.stack(chains), *pool.map(extend, range(CHAINS), [length] * CHAINS))
            run = MixtureRun(draws, {name: diagnose(draws[name]) for name in JUDGED})
            if run.converged:
                break
    return run
