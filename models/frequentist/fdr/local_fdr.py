"""Efron's local fdr on binned counts (Efron 2004, 2007; Large-Scale Inference, chapters 5 and 6).

Once the tests are counted, every array has one entry per bin. ``null_errors`` adds the standard errors.
"""

from functools import cache
from numbers import Integral
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from crossde.errors import InputError, require_choice
from crossde.models.frequentist.arrays import (
    Array,
    as_floats,
    between,
    checked,
    compiled,
    constant,
    inverse,
    namespace,
    special_of,
    while_loop,
)
from crossde.models.frequentist.fdr.multiplicity import LEAST_TESTS
from crossde.models.frequentist.tails import quantile_between

BINS = 119
FAR_SDS = 10  # robust sds from the median, beyond which a z is not binned
NULLS = ("theoretical", "mle", "central-matching", "split-normal")

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(BINS)
_WINDOW_DESIGN = np.vander(_NODES, 3, increasing=True)


class Rates(NamedTuple):
    fdr: Array
    p0: Array
    delta: Array
    sigma: Array
    sigma_right: Array


def local_fdr(z: Array, null: str = "mle", *, density: str = "spline", df: int = 7) -> Rates:
    """Efron's local false discovery rate: the probability that a test is null, given its z. As R's locfdr.

    ``crossde.fdr.local_fdr`` adds standard errors, power and notices, and sets aside untested rows that share one z.

    Parameters
    ----------
    z : array-like
        A z-value for each of 100 or more tests, of any shape. A NaN keeps its place and is no test.
    null : str
        "theoretical" is N(0, 1). "mle", "central-matching" and "split-normal" are estimated from the central z-values.
    density : "spline" or "polynomial"
        The form of the log density of all z-values.
    df : int
        Its degrees of freedom, from 2 to 40.

    Returns
    -------
    named tuple of arrays
        The ``fdr`` in the shape of ``z``; the share of nulls ``p0``; and the null's mean ``delta`` and sd ``sigma``,
        from which ``sigma_right`` differs only for "split-normal". A failed fit is an error, or NaN if ``z`` is traced.
    """
    require_options(null, density, df)
    (z,) = as_floats(z=z)
    complaint = f"The local fdr needs at least {LEAST_TESTS} tests. Use adjusted p-values, such as BH."
    if z.size < LEAST_TESTS:
        raise InputError(complaint)
    z = checked(z, (~namespace(z).isnan(z)).sum() >= LEAST_TESTS, complaint)
    rates, has_density, has_null = _local_fdr(z, null, density, int(df))
    complaint = f"The {null} null failed: the centre of these z-values is no null majority. Use null='theoretical'."
    return Rates._make(
        checked(checked(part, has_density, no_density(density, df)), has_null, complaint) for part in rates
    )


def require_options(null: str, density: str, df: int) -> None:
    require_choice("null", null, NULLS)
    require_choice("density", density, ("spline", "polynomial"))
    if not (isinstance(df, Integral) and 2 <= df <= 40):
        raise InputError(f"df must be a whole number from 2 to 40, not {df!r}.")


def no_density(density: str, df: int) -> str:
    return (
        f"No {density} with {df} degrees of freedom fits the histogram of these z-values, which has gaps or "
        "spikes. Try a spline with a lower df, or use grenander_fdr or adjusted p-values."
    )


@compiled("null", "density", "df")
def _local_fdr(z: Array, null: str, density: str, df: int) -> tuple[Rates, Array, Array]:
    xp = namespace(z)
    ordered, tests = xp.sort(xp.where(xp.isnan(z), xp.inf, z).ravel()), (~xp.isnan(z)).sum()
    _, spread, first, last = binned_range(ordered, tests)
    histogram = Histogram.of(ordered, first, last, density, df)
    x, (found, fdr, _) = histogram.x, fit_null(histogram, null)
    fdr, lone = along_bins(z, x, fdr), lone_fdr(z, xp.exp(found.log_expected).max(), *found[1:4])
    fdr = xp.where(xp.logical_or(*beyond_bins(z, x)), xp.minimum(fdr, lone), fdr)
    rates = Rates(fdr, found.p0 * (last - first) / tests, *found[1:4])
    return rates, histogram.is_fitted & (spread > 0), null == "theoretical" or is_plausible(histogram, found)


def _median_and_spread(ordered: Array, first: Array, last: Array) -> tuple[Array, Array]:
    low, median, high = (quantile_between(ordered, level, first, last) for level in (0.25, 0.5, 0.75))
    return median, (high - low) / (2 * special.ndtri(0.75))


@compiled()
def binned_range(ordered: Array, tests: Array) -> tuple[Array, Array, Array, Array]:
    """The median and robust sd of the first ``tests`` of ascending z, and the first and last place to be binned."""
    xp, (median, spread) = namespace(ordered), _median_and_spread(ordered, 0, tests)
    first, last = xp.minimum(ordered.searchsorted(median + FAR_SDS * spread * xp.array([-1, 1])), tests)
    return median, spread, xp.minimum(first, last - 1).clip(0), last


def bin_counts(ordered: Array, first: Array, last: Array, edges: Array) -> Array:
    """The number of ``ordered[first:last]`` in each bin, closed on the right.

    One that rounding put just past an edge counts as on it.
    """
    inner = ordered.searchsorted(edges[1:-1] + 1e-7 * (edges[1] - edges[0]), side="right")
    return namespace(ordered).diff(inner.clip(first, last), prepend=first, append=last).astype(float)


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


def fit_intensity(design: Array, weights: Array, totals: Array, start: Array) -> Intensity:
    """Maximise totals·β − Σ weights exp(design β): a Poisson regression, or with quadrature a Poisson process."""
    xp = namespace(totals)
    lengths = 0.5 ** xp.arange(20.0)
    tolerance = xp.maximum(1e-10, (100 * xp.finfo(totals.dtype).eps) ** 2 * (weights @ xp.exp(design @ start)))

    def newton(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        iteration, coefficients, _, _ = carry
        fitted = weights * xp.exp(design @ coefficients)
        gradient, covariance = totals - fitted @ design, inverse((design.T * fitted) @ design)
        step = covariance @ gradient
        # The gain of each step length, written so that it does not cancel near the optimum.
        change = lengths[:, None] * (design @ step)
        gains = lengths * (gradient @ step) - (xp.expm1(change) - change) @ fitted
        best = xp.argmax(xp.nan_to_num(gains, nan=-xp.inf))
        return iteration + 1, coefficients + lengths[best] * step, covariance, gradient @ step

    first = (xp.asarray(0), start, xp.eye(len(start)), xp.asarray(xp.inf, float))
    _, coefficients, covariance, decrement = while_loop(lambda c: (c[0] < 200) & (c[3] > tolerance), newton, first)
    return Intensity(xp.where(xp.abs(decrement) <= tolerance, coefficients, xp.nan), covariance)


class Window(NamedTuple):
    """A normal curve fitted to the z within centre ± half_width, as exp(β·(1, u, u²)) on u in (−1, 1)."""

    centre: Array
    half_width: Array
    fit: Intensity

    @classmethod
    def of(cls, ordered: Array, first: Array, last: Array) -> "Window":
        """Two truncated normal fits to ``ordered[first:last]``: about the median, then about the first fit."""
        xp, (centre, sigma) = namespace(ordered), _median_and_spread(ordered, first, last)
        reach = xp.where(last - first > 500_000, 1.0, 4.3 * xp.exp(-0.26 * xp.log10(last - first)))
        design, weights = constant(xp, _WINDOW_DESIGN), constant(xp, _NODE_WEIGHTS)
        for _ in range(2):
            low = ordered.searchsorted(centre - reach * sigma).clip(first, last)
            high = ordered.searchsorted(centre + reach * sigma, "right").clip(first, last)
            u = (between(ordered, low, high, centre) - centre) / (reach * sigma)
            sums = xp.stack([high - low, u.sum(), xp.einsum("i,i", u, u)])
            start = xp.log(xp.maximum(sums[0], 1) / 2) * xp.array([1, 0, 0])
            window = cls(centre, reach * sigma, fit_intensity(design, weights, sums, start))
            fitted = window.fit.coefficients
            centre, sigma = xp.where(fitted[2] < 0, xp.stack(window.normal(fitted)), xp.stack([centre, sigma]))
        return window

    def normal(self, coefficients: Array) -> tuple[Array, Array]:
        """The mean δ and the sd σ of the fitted curve. σ is NaN unless the curve bends down."""
        variance = -0.5 / coefficients[2]
        return self.centre + self.half_width * coefficients[1] * variance, self.half_width * variance**0.5


class Histogram(NamedTuple):
    """The binned z-values, with the two fits from which every null follows."""

    edges: Array
    counts: Array
    central: Array  # 1 for the bins between the quartiles
    design: Array
    density: Intensity
    window: Window

    @staticmethod
    @compiled("density", "df")
    def of(ordered: Array, first: Array, last: Array, density: str, df: int) -> "Histogram":
        """Of the ascending z-values ``ordered[first:last]``."""
        xp = namespace(ordered)
        edges, design = (
            xp.linspace(ordered[first], ordered[last - 1], BINS + 1),
            constant(xp, density_design(density, df)),
        )
        x, counts = (edges[1:] + edges[:-1]) / 2, bin_counts(ordered, first, last, edges)
        low, high = (quantile_between(ordered, level, first, last) for level in (0.25, 0.75))
        fit = fit_intensity(design, np.ones(BINS), counts @ design, xp.log(counts + 0.5) @ design)
        return Histogram(edges, counts, 1.0 * ((x > low) & (x < high)), design, fit, Window.of(ordered, first, last))

    @property
    def x(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def log_f(self) -> Array:
        """The logarithms of the fitted counts."""
        return self.design @ self.density.coefficients

    @property
    def is_fitted(self) -> Array:
        return ~namespace(self).isnan(self.density.coefficients).any() & (self.central.sum() >= 4)


class Null(NamedTuple):
    p0: Array
    delta: Array
    sigma: Array  # on the left, for the split normal
    sigma_right: Array
    log_expected: Array  # (bin,): log p0 f0, on the scale of the counts


class NullFit(NamedTuple):
    estimate: Null
    fdr: Array
    centre: Array  # where left ends and right begins


@compiled("name")
def fit_null(histogram: Histogram, name: str) -> NullFit:
    """One of the ``NULLS``, and the fdr of each bin under it. A failed null is NaN."""
    xp, x, log_f, window = namespace(histogram), histogram.x, histogram.log_f, histogram.window
    null, centre = estimate_null(histogram, name, log_f, window.fit.coefficients), x[xp.argmax(log_f)]
    mle_delta, mle_sigma = window.normal(window.fit.coefficients)
    if name in ("theoretical", "mle"):
        centre = xp.where(xp.isnan(mle_sigma), centre, mle_delta)
    fdr = _level_centre(x, xp.minimum(xp.exp(null.log_expected - log_f), 1.0), centre)
    return NullFit(null, xp.where(xp.abs(x - mle_delta) <= mle_sigma, 1.0, fdr) if name == "mle" else fdr, centre)


def estimate_null(histogram: Histogram, name: str, log_f: Array, window_coefficients: Array) -> Null:
    """As a function of the two fits, so that its derivatives in them give its standard errors."""
    x, mode = histogram.x, histogram.x[histogram.log_f.argmax()]
    if name == "theoretical":
        return _theoretical(x, log_f, histogram.central)
    if name == "mle":
        return _maximum_likelihood(x, log_f, histogram.window, window_coefficients)
    return _central_matching(x - mode, log_f, histogram.central, mode, split=name == "split-normal")


@compiled()
def is_plausible(histogram: Histogram, null: Null) -> Array:
    """Whether an empirical null is a majority that explains the central bins."""
    xp, edges, tests = namespace(histogram), histogram.edges, histogram.counts.sum()
    f, below = xp.exp(histogram.log_f), special_of(xp).ndtr
    explained = xp.minimum(xp.exp(null.log_expected), f) @ histogram.central / (f @ histogram.central)
    beyond = below((edges[0] - null.delta) / null.sigma) + below((null.delta - edges[-1]) / null.sigma_right)
    return xp.isfinite(beyond) & (null.p0 >= 0.5) & (explained >= 0.8) & ~overshoots(beyond * null.p0 * tests, tests)


def overshoots(expected_beyond: Array, tests: Array) -> Array:
    """Whether a null expects many values beyond the most extreme one observed, and so describes no real nulls."""
    return expected_beyond > 20 + 0.02 * tests


@compiled()
def along_bins(z: Array, x: Array, values: Array, shift: float = 0.0) -> Array:
    """At each z, the line through ``values``, which stand ``shift`` bins from the midpoints ``x``.

    Equal bins allow arithmetic in place of a search.
    """
    xp, width = namespace(z), (x[-1] - x[0]) / (len(x) - 1)
    position = xp.clip((z - (x[0] + shift * width)) / width, 0, len(x) - 1)
    below, slopes = position.astype(int), xp.append(xp.diff(values), 0)
    return values.take(below, mode="clip") + slopes.take(below, mode="clip") * (position - below)


def beyond_bins(z: Array, x: Array) -> tuple[Array, Array]:
    """Which z lie below all the bins, and which above."""
    reach = 0.51 * (x[-1] - x[0]) / (len(x) - 1)
    return z < x[0] - reach, z > x[-1] + reach


def lone_fdr(z: Array, peak: Array, delta: Array, sigma: Array, sigma_right: Array) -> Array:
    """Beyond the bins, a value is one test in a bin of its own, to be set against the nulls expected there."""
    xp = namespace(z)
    return peak * xp.exp(-0.5 * xp.clip((z - delta) / xp.where(z < delta, sigma, sigma_right), -1e3, 1e3) ** 2)


def _theoretical(x: Array, log_f: Array, central: Array) -> Null:
    xp = namespace(log_f)
    shape, f = special_of(xp).log_softmax(-0.5 * x**2), xp.exp(log_f)
    nulls = (central @ f) / (central @ xp.exp(shape))
    return Null(nulls / f.sum(), xp.zeros(()), xp.ones(()), xp.ones(()), xp.log(nulls) + shape)


def _maximum_likelihood(x: Array, log_f: Array, window: Window, coefficients: Array) -> Null:
    xp, (delta, sigma) = namespace(log_f), window.normal(coefficients)
    peak = coefficients[0] - coefficients[1] ** 2 / (4 * coefficients[2])
    log_nulls = peak + xp.log(np.sqrt(2 * np.pi) * sigma / window.half_width)
    shape = special_of(xp).log_softmax(-0.5 * ((x - delta) / sigma) ** 2)
    return Null(xp.exp(log_nulls - special_of(xp).logsumexp(log_f)), delta, sigma, sigma, log_nulls + shape)


def _central_matching(offset: Array, log_f: Array, central: Array, mode: Array, split: bool) -> Null:
    """A parabola through log f in the central bins; or two half parabolas that meet at the mode."""
    xp = namespace(log_f)
    design = xp.stack([xp.ones_like(offset), xp.maximum(offset, 0) ** 2 if split else offset, offset**2], axis=1)
    coefficients = inverse((design.T * central) @ design) @ ((design.T * central) @ log_f)
    _, second, bend = coefficients
    log_expected, sigma = design @ coefficients, xp.sqrt(-0.5 / bend)
    p0 = xp.exp(special_of(xp).logsumexp(log_expected) - special_of(xp).logsumexp(log_f))
    if split:
        return Null(p0, mode, sigma, xp.sqrt(-0.5 / (bend + second)), log_expected)
    return Null(p0, mode + second * sigma**2, sigma, sigma, log_expected)


def _level_centre(x: Array, fdr: Array, centre: Array) -> Array:
    """Set fdr to 1 between the outermost bins that reach 1 on either side of the centre."""
    xp = namespace(fdr)
    reaching = xp.where(fdr == 1, x, centre)
    return xp.where((x >= xp.minimum(reaching.min(), centre)) & (x <= xp.maximum(reaching.max(), centre)), 1.0, fdr)


class Power(NamedTuple):
    """Averages over the non-null cases, whose counts are (1 − fdr) f. An Efdr is 1 where there are none."""

    efdr: Array
    efdr_left: Array
    efdr_right: Array
    cdf: Array  # of fdr, at CDF_LEVELS


CDF_LEVELS = np.arange(1, 100) / 100


@compiled()
def power(x: Array, f: Array, fdr: Array, centre: Array) -> Power:
    xp, non_null = namespace(f), (1 - fdr) * f

    def mean_fdr(weight: Array) -> Array:
        return xp.where(weight.sum() > 0, weight @ fdr / weight.sum(), 1.0)

    below = (fdr <= CDF_LEVELS[:, None]) @ non_null
    cdf = xp.where(below[-1] > 0, below / below[-1], 0.0)
    return Power(mean_fdr(non_null), mean_fdr(non_null * (x <= centre)), mean_fdr(non_null * (x >= centre)), cdf)


@compiled()
def stretched_efdr(x: Array, null: Array, non_null: Array, multiplier: Array) -> Array:
    """The Efdr if every non-null z were √multiplier times as large, as with that many times the samples."""
    xp = namespace(x)
    stretched = xp.interp(x, xp.sqrt(multiplier) * x, non_null)
    stretched = stretched * non_null.sum() / stretched.sum()
    return xp.nansum(stretched * null / (null + stretched)) / non_null.sum()  # 0 if all have left the bins
