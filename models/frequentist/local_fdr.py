"""Efron's local fdr on binned counts (Efron 2004, 2007; Large-Scale Inference, chapters 5 and 6).

Every array has one entry per bin, so one compiled program serves any number of tests. Standard errors are
those of the delta method for Poisson counts, with JAX's derivatives.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import CubicSpline

BINS = 119
NULLS = ("theoretical", "mle", "central-matching", "split-normal")

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(BINS)
_WINDOW_DESIGN = np.vander(_NODES, 3, increasing=True)


@cache
def density_design(density: str, df: int) -> np.ndarray:
    """An orthonormal basis on the bins: a natural cubic spline with equally spaced knots, or a polynomial."""
    position = np.linspace(-1, 1, BINS)
    if density == "spline":
        basis = CubicSpline(np.linspace(-1, 1, df + 1), np.eye(df + 1), bc_type="natural")(position)
    else:
        basis = np.polynomial.legendre.legvander(position, df)
    return np.linalg.qr(basis)[0]


class Intensity(NamedTuple):
    coefficients: Array  # NaN unless the fit converged
    covariance: Array


@jax.jit
def fit_intensity(design: Array, weights: Array, totals: Array, start: Array) -> Intensity:
    """Maximise totals·β − Σ weights exp(design β): a Poisson regression, or with quadrature a Poisson process."""
    lengths = 0.5 ** np.arange(20)

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        iteration, coefficients, _, _ = carry
        fitted = weights * jnp.exp(design @ coefficients)
        gradient, covariance = totals - fitted @ design, jnp.linalg.inv((design.T * fitted) @ design)
        step = covariance @ gradient
        # The gain of each step length, written so that it does not cancel near the optimum.
        change = lengths[:, None] * (design @ step)
        gains = lengths * (gradient @ step) - (jnp.expm1(change) - change) @ fitted
        best = jnp.argmax(jnp.nan_to_num(gains, nan=-jnp.inf))
        return iteration + 1, coefficients + jnp.asarray(lengths)[best] * step, covariance, gradient @ step

    first = (jnp.asarray(0), start, jnp.eye(len(start)), jnp.asarray(jnp.inf, float))
    _, coefficients, covariance, decrement = lax.while_loop(lambda c: (c[0] < 200) & (c[3] > 1e-10), newton, first)
    return Intensity(jnp.where(jnp.abs(decrement) <= 1e-10, coefficients, jnp.nan), covariance)


def fit_density(design: np.ndarray, counts: np.ndarray) -> Intensity:
    return fit_intensity(design, np.ones(BINS), counts @ design, np.log(counts + 0.5) @ design)


class Window(NamedTuple):
    """A normal curve fitted to the z within centre ± half_width, as exp(β·(1, u, u²)) on u in (−1, 1)."""

    centre: float
    half_width: float
    fit: Intensity

    @classmethod
    def of(cls, centre: float, half_width: float, power_sums: np.ndarray) -> "Window":
        start = np.array([np.log(max(power_sums[0], 1) / 2), 0, 0])
        return cls(centre, half_width, jax.device_get(fit_intensity(_WINDOW_DESIGN, _NODE_WEIGHTS, power_sums, start)))

    def normal(self, coefficients: Array) -> tuple[Array, Array]:
        """The mean δ and the sd σ of the fitted curve. σ is NaN unless the curve bends down."""
        variance = -0.5 / coefficients[2]
        return self.centre + self.half_width * coefficients[1] * variance, self.half_width * variance**0.5


class Null(NamedTuple):
    p0: Array
    delta: Array
    sigma: Array  # on the left, for the split normal
    sigma_right: Array
    log_expected: Array  # (bin,): log p0 f0, on the scale of the counts


class NullFit(NamedTuple):
    estimate: Null
    standard_error: Null  # its last field is the standard error of log fdr
    fdr: Array
    centre: Array  # where left ends and right begins


@jax.jit
def fit_nulls(
    x: Array, design: Array, density: Intensity, central: Array, window: Window
) -> tuple[Array, dict[str, NullFit]]:
    """The fitted counts f, and every null. ``central`` marks the bins between the quartiles; a failed null is NaN."""
    log_f = design @ density.coefficients
    f, mode = jnp.exp(log_f), x[jnp.argmax(log_f)]
    u = (x - window.centre) / window.half_width
    share_inside = jnp.clip(0.5 + (1 - jnp.abs(u)) / (u[1] - u[0]), 0, 1)
    # How each estimate moves per extra test in each bin. Times √f, that is per sd of the bin's count.
    log_f_slopes = jnp.sqrt(f)[:, None] * design @ density.covariance @ design.T
    window_slopes = (jnp.sqrt(f) * share_inside)[:, None] * jnp.vander(u, 3, increasing=True) @ window.fit.covariance

    def with_errors(estimator: Callable[[Array, Array], Null]) -> tuple[Null, Null]:
        null, derivative = jax.linearize(estimator, log_f, window.fit.coefficients)
        slopes = jax.vmap(derivative)(log_f_slopes, window_slopes)
        slopes = slopes._replace(log_expected=slopes.log_expected - log_f_slopes)
        return null, jax.tree.map(lambda slope: jnp.linalg.norm(slope, axis=0), slopes)

    estimators = {
        "theoretical": lambda log_f, _: _theoretical(x, log_f, central),
        "mle": lambda log_f, coefficients: _maximum_likelihood(x, log_f, window, coefficients),
        "central-matching": lambda log_f, _: _central_matching(x - mode, log_f, central, mode, split=False),
        "split-normal": lambda log_f, _: _central_matching(x - mode, log_f, central, mode, split=True),
    }
    mle_delta, mle_sigma = window.normal(window.fit.coefficients)
    fits = {}
    for name, estimator in estimators.items():
        null, error = with_errors(estimator)
        centre = jnp.where(jnp.isnan(mle_sigma), mode, mle_delta) if name in ("theoretical", "mle") else mode
        fdr = _level_centre(x, jnp.minimum(jnp.exp(null.log_expected - log_f), 1.0), centre)
        if name == "mle":
            fdr = jnp.where(jnp.abs(x - mle_delta) <= mle_sigma, 1.0, fdr)
        fits[name] = NullFit(null, error, fdr, centre)
    return f, fits


def _theoretical(x: Array, log_f: Array, central: Array) -> Null:
    shape, f = jax.nn.log_softmax(-0.5 * x**2), jnp.exp(log_f)
    nulls = (central @ f) / (central @ jnp.exp(shape))
    return Null(nulls / f.sum(), jnp.zeros(()), jnp.ones(()), jnp.ones(()), jnp.log(nulls) + shape)


def _maximum_likelihood(x: Array, log_f: Array, window: Window, coefficients: Array) -> Null:
    delta, sigma = window.normal(coefficients)
    peak = coefficients[0] - coefficients[1] ** 2 / (4 * coefficients[2])
    log_nulls = peak + jnp.log(np.sqrt(2 * np.pi) * sigma / window.half_width)
    shape = jax.nn.log_softmax(-0.5 * ((x - delta) / sigma) ** 2)
    return Null(jnp.exp(log_nulls - jax.nn.logsumexp(log_f)), delta, sigma, sigma, log_nulls + shape)


def _central_matching(offset: Array, log_f: Array, central: Array, mode: Array, split: bool) -> Null:
    """A parabola through log f in the central bins; or two half parabolas that meet at the mode."""
    design = jnp.stack([jnp.ones_like(offset), jnp.maximum(offset, 0) ** 2 if split else offset, offset**2], axis=1)
    coefficients = jnp.linalg.inv((design.T * central) @ design) @ ((design.T * central) @ log_f)
    _, second, bend = coefficients
    log_expected, sigma = design @ coefficients, jnp.sqrt(-0.5 / bend)
    p0 = jnp.exp(jax.nn.logsumexp(log_expected) - jax.nn.logsumexp(log_f))
    if split:
        return Null(p0, mode, sigma, jnp.sqrt(-0.5 / (bend + second)), log_expected)
    return Null(p0, mode + second * sigma**2, sigma, sigma, log_expected)


def _level_centre(x: Array, fdr: Array, centre: Array) -> Array:
    """Set fdr to 1 between the outermost bins that reach 1 on either side of the centre."""
    reaching = jnp.where(fdr == 1, x, centre)
    return jnp.where((x >= jnp.minimum(reaching.min(), centre)) & (x <= jnp.maximum(reaching.max(), centre)), 1.0, fdr)


class Power(NamedTuple):
    """Averages over the non-null cases, whose counts are (1 − fdr) f. An Efdr is 1 where there are none."""

    efdr: Array
    efdr_left: Array
    efdr_right: Array
    cdf: Array  # of fdr, at CDF_LEVELS


CDF_LEVELS = np.arange(1, 100) / 100


@jax.jit
def power(x: Array, f: Array, fdr: Array, centre: Array) -> Power:
    non_null = (1 - fdr) * f

    def mean_fdr(weight: Array) -> Array:
        return jnp.where(weight.sum() > 0, weight @ fdr / weight.sum(), 1.0)

    below = (fdr <= CDF_LEVELS[:, None]) @ non_null
    cdf = jnp.where(below[-1] > 0, below / below[-1], 0.0)
    return Power(mean_fdr(non_null), mean_fdr(non_null * (x <= centre)), mean_fdr(non_null * (x >= centre)), cdf)


@jax.jit
def stretched_efdr(x: Array, null: Array, non_null: Array, multiplier: Array) -> Array:
    """The Efdr if every non-null z were √multiplier times as large, as with that many times the samples."""
    stretched = jnp.interp(x, jnp.sqrt(multiplier) * x, non_null)
    stretched = stretched * non_null.sum() / stretched.sum()
    return jnp.nansum(stretched * null / (null + stretched)) / non_null.sum()  # 0 if all have left the bins
