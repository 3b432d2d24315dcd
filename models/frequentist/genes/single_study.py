"""Two-sample statistics, as (study, gene) arrays. Positive means higher in the cases; NaN means undefined."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from crossde.models.statistics import Statistics, StudyStatistics, general

SAM_GROUPS = 100


def degrees_of_freedom(data: Statistics) -> Array:
    degrees = general(data).degrees
    return jnp.where(data.measured & (degrees > 0), degrees, jnp.nan)


@jax.jit
def student_t(data: Statistics) -> Array:
    variance = data.sum_squares.sum(axis=0) / degrees_of_freedom(data)
    return _difference_over(data, jnp.sqrt(variance / data.contrast_weight))


@jax.jit
def welch_t(data: StudyStatistics) -> Array:
    return _difference_over(data, _welch_error(data))


@jax.jit
def hedges_g(data: Statistics) -> tuple[Array, Array]:
    """The unbiased standardised difference and its variance (Hedges and Olkin 1985)."""
    degrees = degrees_of_freedom(data)
    correction = jnp.where(degrees > 1, 1 - 3 / (4 * degrees - 1), jnp.nan)
    g = correction * student_t(data) / jnp.sqrt(data.contrast_weight)
    return g, 1 / data.contrast_weight + g**2 / (2 * (degrees + 2))


def sam_d(data: StudyStatistics) -> Array:
    """Welch's t with a constant s₀ added to each standard error (Tusher, Tibshirani and Chu 2001)."""
    error = _welch_error(data)
    difference = jnp.asarray(data.mean[1] - data.mean[0])
    fudge = [_fudge_factor(d[s > 0], s[s > 0]) for d, s in zip(np.asarray(difference), np.asarray(error), strict=True)]
    return _difference_over(data, error + jnp.array(fudge)[:, None])


def _fudge_factor(difference: np.ndarray, error: np.ndarray) -> float:
    """SAM's s₀: of 0 and every fifth percentile of the errors, the one that makes the spread of d most even.

    In NumPy, since the groups have sizes that depend on the data.
    """
    distinct = len(np.unique(error))
    if distinct < 25:
        return np.nan
    groups = SAM_GROUPS if distinct > 500 else distinct // 5 - 1
    edges = np.unique(np.round(np.quantile(error, np.linspace(0, 1, groups + 1)), 8))
    group = np.where((error < edges[0]) | (error > edges[-1]), -1, np.digitize(error, edges[:-1]))
    candidates = np.array([0, *np.quantile(error, np.linspace(0, 1, 21))])
    d = difference / (error + candidates[:, None])
    members = (d[:, group == index] for index in np.unique(group[group > 0]))
    spread = np.array([np.median(np.abs(x - np.median(x, axis=1, keepdims=True)), axis=1) for x in members])
    return candidates[np.argmin(spread.std(axis=0) / spread.mean(axis=0))]


def _welch_error(data: StudyStatistics) -> Array:
    count = jnp.where(data.count > 1, data.count, jnp.nan)
    return jnp.sqrt(jnp.sum(data.sum_squares / (count * (count - 1)), axis=0))


def _difference_over(data: Statistics, error: Array) -> Array:
    # Equal values leave a sum of squares of rounding errors, which is no spread.
    has_spread = error > 1e-12 * jnp.abs(data.mean).max(axis=0)
    return jnp.where(has_spread, (data.mean[1] - data.mean[0]) / error, jnp.nan)
