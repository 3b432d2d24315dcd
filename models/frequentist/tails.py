"""Tails and quantiles. ``t_to_z`` and ``quantile_between`` take JAX arrays too."""

import numpy as np
from scipy import special

from crossde.models.frequentist.arrays import Array, compiled, constant, namespace, special_of

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(48)
_LOG_DROP = 36.0  # a tail is integrated until its density has fallen by this much, in logarithms


def t_tail(t: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
    """The area of Student's t above ``t``. Importing scipy.stats for it would add a second to every command."""
    return special.stdtr(degrees, -t)


def t_beyond(tail: np.ndarray | float, degrees: float) -> np.ndarray:
    """The quantile of Student's t that has the area ``tail`` above it."""
    return -special.ndtri(tail) if np.isinf(degrees) else -special.stdtrit(degrees, tail)


@compiled()
def t_to_z(t: Array, degrees: Array) -> Array:
    """The normal score with the same tail area, through its logarithm so that it stays finite."""
    xp = namespace(t, degrees)
    t, degrees = xp.broadcast_arrays(xp.asarray(t, float), xp.asarray(degrees, float))
    if xp is np:  # SciPy is quicker, until its tail underflows
        tail = t_tail(np.abs(t), degrees)
        log_tail, far = np.array(np.log(tail)), (tail < 1e-290) & np.isfinite(t)
        if far.any():
            log_tail[far] = _log_t_tail(np.abs(t[far]), degrees[far])
        return -np.sign(t) * special.ndtri_exp(log_tail)
    known, sign = xp.isfinite(t) & (degrees > 0), xp.where(t < 0, -1, 1)
    log_tail = _log_t_tail(xp.where(known, sign * t, 1), xp.where(known, degrees, 1))
    return xp.where(known, sign * _z_beyond(log_tail), xp.where(degrees > 0, t, xp.nan))


def _log_t_tail(size: Array, degrees: Array) -> Array:
    """The log area above a t of 0 or more, by quadrature, which cannot underflow and has a derivative in the degrees.

    For w² = ν log(1 + t²/ν) and u = w²/ν, the density of w is proportional to exp(−w²/2) √(u / (1 − exp(−u))).
    """
    xp = namespace(size)
    degrees = xp.minimum(degrees, 1e15)

    def log_area(start: Array) -> Array:
        length = 2 * _LOG_DROP / (start + xp.sqrt(start**2 + 2 * _LOG_DROP))
        step = length[..., None] * (_NODES + 1) / 2
        u = xp.maximum((start[..., None] + step) ** 2 / degrees[..., None], 1e-15)
        density = xp.exp(-step * (start[..., None] + step / 2)) * xp.sqrt(-u / xp.expm1(-u))
        return xp.log(length * (density @ constant(xp, _NODE_WEIGHTS))) - start**2 / 2

    ratio = size / xp.sqrt(degrees)
    usual = ratio.clip(1e-8, 1e8)  # beyond these, a square could leave single precision
    log_growth = xp.log1p(usual**2) + 2 * xp.log(xp.maximum(ratio / 1e8, 1))
    start = xp.where(ratio > 1e-8, xp.sqrt(degrees * log_growth), size)
    return log_area(start) - log_area(xp.zeros_like(start)) - np.log(2)


def _z_beyond(log_tail: Array) -> Array:
    """The normal score with this log area above it, by Newton's method, since JAX lacks ``ndtri_exp``."""
    xp = namespace(log_tail)
    z = xp.sqrt(-2 * log_tail)
    for _ in range(6):
        log_area, near = special_of(xp).log_ndtr(-z), xp.minimum(z, 30)
        mills = xp.exp(special_of(xp).log_ndtr(-near) + near**2 / 2) * np.sqrt(2 * np.pi) * 30 / xp.maximum(z, 30)
        z += (log_area - log_tail) * mills
    return z


def z_to_t(z: np.ndarray, degrees: float) -> np.ndarray:
    """The t with the same tail area as z, as far as an area can be held: beyond 37, z is taken to be 37."""
    return np.copysign(t_beyond(special.ndtr(-np.abs(z).clip(max=37)), degrees), z)


def quick_t_to_z(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """``t_to_z`` by Hill's (1970) expansion, for millions of values. From 3 degrees of freedom it errs by under 1%."""
    a = degrees - 0.5
    b, y = 48 * a * a, a * np.log(1 + t * t / degrees)  # log1p would take most of the time
    remainder = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
    return np.copysign((1 + (y + 3 - remainder) / b) * np.sqrt(y), t)


def quantile_between(ordered: Array, level: float, first: Array, last: Array) -> Array:
    """The quantile of ``ordered[first:last]``."""
    xp = namespace(ordered)
    position = level * (last - first - 1)
    low, high = (ordered[first + rounded(position).astype(int)] for rounded in (xp.floor, xp.ceil))
    return low + position % 1 * (xp.where(low == high, 0, high) - xp.where(low == high, 0, low))


def sorted_quantile(ordered: np.ndarray, level: float) -> float:
    return float(quantile_between(ordered, level, 0, len(ordered)))
