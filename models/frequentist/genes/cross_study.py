"""Classical summaries across studies. Inputs are (study, gene), and a NaN is a study that lacks the gene."""

from typing import NamedTuple

from crossde.errors import InputError
from crossde.models.evidence import pooled
from crossde.models.frequentist.arrays import Array, as_floats, checked, compiled, namespace


def stouffer(z: Array, weight: Array = 1.0) -> Array:
    """Stouffer's method: the sum of √weight × z over the studies, scaled to an sd of 1.

    Parameters
    ----------
    z : array-like, (study, gene) or (study,)
        Normal scores. A NaN is a study that lacks the gene.
    weight : array-like, (study,) or as ``z``
        Each study's precision, such as n₀n₁/(n₀ + n₁) for n₀ controls and n₁ cases. By default all count equally.

    Returns
    -------
    array, (gene,)
        The combined z. NaN for a gene in no study.
    """
    z, weight = _by_study(z=z, weight=weight)
    xp = namespace(z)
    weight = checked(weight, xp.isnan(z) | ((weight >= 0) & (weight < xp.inf)), "Each z needs a weight of 0 or more.")
    z = xp.where(weight > 0, z, xp.nan)
    return xp.where(xp.isnan(z).all(axis=0), xp.nan, pooled(z, weight))[()]


def _by_study(**named: Array) -> tuple[Array, Array]:
    """Values by study, and in their shape a second argument that may be one number, or one for each study."""
    (values, other), (name, other_name) = as_floats(**named), named
    if not values.ndim or not len(values):
        raise InputError(f"{name} needs a row for each study, but has the shape {values.shape}.")
    if other.shape not in ((), values.shape[:1], (len(values), 1), values.shape) or other.ndim > values.ndim:
        raise InputError(
            f"{other_name} has the shape {other.shape}. Give one for each of the {len(values)} studies, or the shape "
            f"of {name}, {values.shape}."
        )
    other = other.reshape(other.shape + (1,) * (values.ndim - other.ndim))
    return values, namespace(values).broadcast_to(other, values.shape)


class RandomEffects(NamedTuple):
    effect: Array
    standard_error: Array
    tau2: Array  # the variance of the true effect between studies
    q: Array  # Cochran's statistic of heterogeneity


def random_effects(effect: Array, variance: Array) -> RandomEffects:
    """Random-effects meta-analysis, by the method of DerSimonian and Laird (1986).

    Parameters
    ----------
    effect : array-like, (study, gene) or (study,)
        Each study's estimate. A NaN, here or in ``variance``, is a study that lacks the gene.
    variance : array-like, (study,) or as ``effect``
        The squares of the estimates' standard errors.

    Returns
    -------
    named tuple of arrays, (gene,)
        The pooled ``effect``, its ``standard_error``, the between-study variance ``tau2``, and Cochran's ``q``.
        A gene in one study has a ``tau2`` of 0. For a gene in none, all are NaN.
    """
    effect, variance = _by_study(effect=effect, variance=variance)
    is_valid = namespace(effect).isnan(effect) | ~(variance <= 0)
    return _random_effects(effect, checked(variance, is_valid, "Each effect needs a variance above 0."))


@compiled()
def _random_effects(effect: Array, variance: Array) -> RandomEffects:
    xp = namespace(effect)
    present = ~xp.isnan(effect) & (variance < xp.inf)
    effect, variance, degrees = xp.where(present, effect, 0), xp.where(present, variance, 1), present.sum(axis=0) - 1

    def pool(tau2: Array) -> tuple[Array, Array, Array]:
        weight = present / (variance + tau2)
        total = xp.where(degrees >= 0, weight.sum(axis=0), 1)
        return xp.sum(weight * effect, axis=0) / total, weight, total

    fixed, weight, total = pool(0.0)
    q = xp.sum(weight * (effect - fixed) ** 2, axis=0)
    # This is Σw − Σw²/Σw, written so that it does not cancel when one study has nearly all the weight.
    per_unit = 2 * xp.sum(weight[1:] * (xp.cumsum(weight, axis=0)[:-1] / total), axis=0)
    tau2 = xp.where(degrees > 0, xp.maximum((q - degrees) / xp.where(degrees > 0, per_unit, 1), 0), 0)
    mean, _, total = pool(tau2)
    return RandomEffects._make(xp.where(degrees >= 0, part, xp.nan)[()] for part in (mean, total**-0.5, tau2, q))


@compiled()
def cross_study_scores(statistic: Array, sample_size: Array) -> tuple[Array, Array, Array]:
    """Scores of differential, concordant and discordant expression (Scharpf et al. 2009), for complete data."""
    xp = namespace(statistic, sample_size)

    def along_first_component(values: Array) -> Array:
        centred = values - values.mean(axis=1, keepdims=True)
        weight = xp.linalg.eigh(centred @ centred.T)[1][:, -1] * xp.sqrt(sample_size)
        return weight @ centred / weight.sum()

    differential = along_first_component(xp.abs(statistic))
    signs_differ = xp.any(statistic > 0, axis=0) & xp.any(statistic < 0, axis=0)
    return (
        differential,
        xp.abs(along_first_component(statistic)),
        xp.where(signs_differ, differential, -differential),
    )
