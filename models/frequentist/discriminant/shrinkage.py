"""James–Stein shrinkage of frequencies, variances and correlations, for LDA and CAT scores.

After Hausser and Strimmer (2009), Opgen-Rhein and Strimmer (2007), Schäfer and Strimmer (2005), and
Ahdesmäki and Strimmer (2010).
"""

from typing import NamedTuple

from crossde.models.frequentist.arrays import Array, compiled, namespace, scan
from crossde.models.frequentist.discriminant.scatter import ClassMoments, Spectrum, class_moments, inverse_root


class Intensities(NamedTuple):
    """Shrinkage intensities, from 0 for none to 1. As input, NaN asks for the analytic estimate."""

    correlation: Array
    variance: Array
    frequency: Array


class Shrunk(NamedTuple):
    moments: ClassMoments
    intensities: Intensities
    frequencies: Array  # (class,)
    variances: Array  # (feature,), pooled
    weights: Array  # (class, feature), the coefficients of the linear rule
    cat: Array  # (class, feature), each centroid against the pooled mean


def _intensity(given: Array, noise: Array, distance: Array) -> Array:
    """The estimator's variance over its squared distance from the target."""
    xp = namespace(given, noise)
    estimate = xp.where(distance > 0, xp.clip(noise / xp.where(distance > 0, distance, 1), 0, 1), 1)
    return xp.where(xp.isnan(given), estimate, given)


def shrink_frequencies(counts: Array, given: Array) -> tuple[Array, Array]:
    shares, uniform = counts / counts.sum(), 1 / len(counts)
    noise = (1 - shares @ shares) / (counts.sum() - 1)
    intensity = _intensity(given, noise, ((shares - uniform) ** 2).sum())
    return intensity * uniform + (1 - intensity) * shares, intensity


def shrink_variances(moments: ClassMoments, varies: Array, given: Array) -> tuple[Array, Array]:
    """The (feature,) variances, with the divisor n − 1, shrunk toward their median; and the intensity."""
    xp = namespace(moments)
    samples, squares, fourth_powers = moments.counts.sum(), moments.within, moments.fourth_powers
    variances = squares / (samples - 1)
    median = xp.nanmedian(xp.where(varies, variances, xp.nan))
    noise = samples / (samples - 1) ** 3 * xp.sum(fourth_powers - squares**2 / samples, where=varies)
    intensity = _intensity(given, noise, xp.sum((variances - median) ** 2, where=varies))
    return xp.where(varies, intensity * median + (1 - intensity) * variances, 0), intensity


def _correlation_intensity(spectrum: Spectrum, samples: Array, features: Array, given: Array) -> Array:
    """The shrinkage intensity of the correlations.

    Both sums run over pairs of features, yet neither needs the pairs. Columns of z have unit length.
    """
    xp = namespace(spectrum)
    fourth_powers = xp.sum(spectrum.moments.fourth_powers * spectrum.scale**4)
    correlations = spectrum.values @ spectrum.values - features
    products = samples * (xp.sum(spectrum.row_squares**2) - fourth_powers)
    return _intensity(given, (products - correlations) / (samples - 1), xp.where(features > 1, correlations, 0))


def _correlation_power(spectrum: Spectrum, intensity: Array, power: float, rows: Array) -> Array:
    """``rows @ (λI + (1 − λ)R)^power``. Without shrinkage, a singular R is inverted within its span."""
    xp = namespace(rows)
    outside = xp.where(intensity > 0, xp.where(intensity > 0, intensity, 1) ** power, 0)
    return outside * rows + spectrum.apply(lambda d: (intensity + (1 - intensity) * d) ** power - outside, rows)


@compiled("diagonal")
def shrink(x: Array, membership: Array, given: Intensities, diagonal: bool) -> Shrunk:
    xp = namespace(x)
    spectrum = None if diagonal else Spectrum.of(x, membership)
    moments = class_moments(x, membership) if spectrum is None else spectrum.moments
    samples, varies = moments.counts.sum(), moments.varies
    frequencies, frequency = shrink_frequencies(moments.counts, given.frequency)
    variances, variance = shrink_variances(moments, varies, given.variance)
    variances *= (samples - 1) / (samples - len(frequencies))
    scale = inverse_root(variances, varies)
    solved = whitened = (moments.means - frequencies @ moments.means) * scale
    correlation = xp.ones(())
    if spectrum is not None:
        correlation = _correlation_intensity(spectrum, samples, varies.sum(), given.correlation)
        solved, whitened = (_correlation_power(spectrum, correlation, power, solved) for power in (-1.0, -0.5))
    cat = whitened * xp.sqrt(samples * frequencies / (1 - frequencies))[:, None]
    return Shrunk(moments, Intensities(correlation, variance, frequency), frequencies, variances, solved * scale, cat)


@compiled()
def class_variances(x: Array, membership: Array, given: Array) -> Array:
    """The shrunk (class, feature) variances, each class with an intensity of its own."""
    varies = class_moments(x, membership).varies

    def of_class(_: None, member: Array) -> tuple[None, tuple[Array, Array]]:
        return None, shrink_variances(class_moments(x * member[:, None], member[:, None]), varies, given)

    return scan(of_class, None, membership.T)[1][0]
