"""Student's t as a normal score. In SciPy, since JAX has no quantile of a log probability."""

import numpy as np
from scipy import special


def t_tail(t: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
    """The area of Student's t above ``t``. Importing scipy.stats for it would add a second to every command."""
    return special.stdtr(degrees, -t)


def t_beyond(tail: np.ndarray | float, degrees: float) -> np.ndarray:
    """The quantile of Student's t that has the area ``tail`` above it."""
    return -special.ndtri(tail) if np.isinf(degrees) else -special.stdtrit(degrees, tail)


def t_to_z(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The normal score with the same tail area, through its logarithm so that it stays finite."""
    t, degrees = np.broadcast_arrays(np.asarray(t, float), np.asarray(degrees, float))
    tail = t_tail(np.abs(t), degrees)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_tail = np.array(np.log(tail))
    # Where the tail underflows, it is the density times Mills's ratio; this expansion of it is good to 1/t⁴.
    far = (tail < 1e-290) & np.isfinite(t)
    size, df = np.abs(t[far]), degrees[far]
    mills = (size / df + 1 / size) * (1 - df / (df + 2) / size / size)
    log_density = -0.5 * np.log(df) - special.betaln(df / 2, 0.5) - (df + 1) * np.log(np.hypot(1, size / np.sqrt(df)))
    log_tail[far] = log_density + np.log(mills)
    return -np.sign(t) * special.ndtri_exp(log_tail)


def z_to_t(z: np.ndarray, degrees: float) -> np.ndarray:
    """The t with the same tail area as z, as far as an area can be held: beyond 37, z is taken to be 37."""
    return np.copysign(t_beyond(special.ndtr(-np.abs(z).clip(max=37)), degrees), z)


def quick_t_to_z(t: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """``t_to_z`` by Hill's (1970) expansion, for millions of values. From 3 degrees of freedom it errs by under 1%."""
    a = degrees - 0.5
    b, y = 48 * a * a, a * np.log(1 + t * t / degrees)  # log1p would take most of the time
    remainder = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y * y + 100 + b)
    return np.copysign((1 + (y + 3 - remainder) / b) * np.sqrt(y), t)
