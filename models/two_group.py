"""The two-group mixture for z-values: a nearly normal null, and on each side a hump of effects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from crossde.errors import InputError
from crossde.models.data_sites import is_predicting, latent_key

# The alternative's normal components on one side, in null sds from the null's centre.
EFFECTS = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.75, 5.75, 7.0, 8.5])
_SPACING = np.gradient(EFFECTS)
_SMOOTHING = np.where(EFFECTS > 4, 0.45 * _SPACING, 0.0)  # the sd that fills the wider gaps
_BUMPS = np.exp(-0.5 * ((EFFECTS - np.array([[2.25], [4.25]])) / 0.6) ** 2)  # let a hump be lopsided or flat

MEANS = np.concatenate([[0.0], -EFFECTS, EFFECTS])
_OWNERS = np.append(0, np.arange(len(MEANS)))
_EFFECT_SDS = np.concatenate([[0, 0], _SMOOTHING, _SMOOTHING])  # the true effects' part in each normal's sd
_FARTHEST = 15  # robust sds. One value beyond them would stretch the null to reach it
_SHOULDER = 0.3  # the share of the nulls in the smaller of their normals


class NullPrior(NamedTuple):
    delta_sd: Any
    log_sigma_sd: Any
    least_effect: Any
    lean_sd: Any


# Beside a null of unknown place and width, a smaller effect cannot be told from the null's own shoulder.
EMPIRICAL = NullPrior(1.0, 0.5, 1.5, 0.8)
THEORETICAL = NullPrior(1e-4, 1e-4, 1.0, 1e-4)
PEAK_BEYOND_LEAST = 1.6


def split(weights: Any) -> Any:
    """The weight of each normal, from a weight for each of MEANS. The null has two normals."""
    return weights[..., _OWNERS] * np.concatenate([[1 - _SHOULDER, _SHOULDER], np.ones(len(MEANS) - 1)])


def normals(narrowing: Any, skew: Any) -> tuple[Any, Any]:
    """The means and sds of the mixture's normals, in null sds. ``narrowing`` is 1 if a non-null is as noisy as a null.

    ``skew`` is the distance between the null's two. Whatever it is, the null keeps a mean of 0 and an sd of 1.
    """
    is_null, skew = _OWNERS == 0, skew[..., None]
    means = MEANS[_OWNERS] + skew * is_null * (np.arange(len(_OWNERS)) - _SHOULDER)
    of_null = 1 - _SHOULDER * (1 - _SHOULDER) * skew**2
    return means, (is_null * of_null + ~is_null * (narrowing[..., None] ** 2 + _EFFECT_SDS**2)) ** 0.5


class Mixture(NamedTuple):
    delta: Any
    sigma: Any
    means: Array  # (normal,), in null sds from the null's centre
    sds: Array  # (normal,), in null sds
    weights: Array  # (normal,)
    null_weights: Array  # (normal,), the part of each weight that counts as null


def two_group(z: Any, null: str = "empirical", *, latent: bool = False) -> None:
    """The two-group mixture behind ``crossde.fdr.bayes_fdr``, as a NumPyro function.

    The data are the site ``z``, whose log likelihood is per test, and which ``Predictive`` draws afresh. The null has
    the mean ``delta``, the sd ``sigma`` and the share ``pi0``. Judge convergence by these: only the square of ``side``
    matters, so chains may differ in its sign. The cost grows with the tests; ``bayes_fdr`` bins them, and is faster.

    Parameters
    ----------
    z : array-like, (test,)
        The z-values. None may be missing, or lie more than 15 robust sds from their median.
    null : "empirical" or "theoretical"
        A nearly normal null whose mean and sd are learnt, or N(0, 1).
    latent : bool
        For ``Predictive`` with posterior draws. It also draws each test's ``is_null``, whose mean is the local fdr,
        and its ``effect``: how far its expected z lies from the null's centre, or 0 for a null. The new ``z`` then
        repeats these same tests, where otherwise it is of new ones.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from numpyro.infer import MCMC, NUTS, Predictive, init_to_median
    >>> from crossde.models import two_group
    >>> z = np.random.default_rng(0).normal(size=500) + 4 * (np.arange(500) < 50)
    >>> mcmc = MCMC(NUTS(two_group, init_strategy=init_to_median), num_warmup=300, num_samples=300, progress_bar=False)
    >>> mcmc.run(jax.random.key(0), z)
    >>> drawn = Predictive(two_group, mcmc.get_samples())(jax.random.key(1), z, latent=True)
    >>> drawn["is_null"].mean(axis=0).shape
    (500,)
    """
    if null not in ("empirical", "theoretical"):
        raise InputError(f"null must be 'empirical' or 'theoretical', not {null!r}.")
    z = z if isinstance(z, jax.core.Tracer) else _checked(z)
    if null == "empirical":
        mixture = _sample_mixture(*_sample_null(EMPIRICAL), EMPIRICAL)
    else:
        mixture = _sample_mixture(0.0, 1.0, THEORETICAL)
    normal = dist.Normal(mixture.delta + mixture.sigma * mixture.means, mixture.sigma * mixture.sds)
    with numpyro.plate("test", len(z)):
        if latent:
            numpyro.sample("z", _draw_tests(latent_key(), z, mixture, normal))
        else:
            marginal = dist.MixtureSameFamily(dist.Categorical(logits=_log(mixture.weights)), normal)
            numpyro.sample("z", marginal, obs=None if is_predicting() else z)


def binned_two_group(midpoints: Array, counts: Array, null: NullPrior = EMPIRICAL) -> None:
    """The same model for the counts of z-values in equal bins, given that they lie in one of them."""
    delta, sigma, means, sds, weights, _ = _sample_mixture(*_sample_null(null), null)
    # Binning adds width²/12 to each variance (Sheppard), which saves a normal integral per bin.
    sd = jnp.sqrt((sigma * sds) ** 2 + (midpoints[1] - midpoints[0]) ** 2 / 12)
    density = (weights / sd) @ jnp.exp(-0.5 * ((midpoints - delta - sigma * means[:, None]) / sd[:, None]) ** 2)
    numpyro.factor("counts", counts @ jnp.log(density + 1e-300) - counts.sum() * jnp.log(density.sum()))


def _checked(z: Any) -> np.ndarray:
    values = np.asarray(z, float)
    if values.ndim != 1 or not values.size:
        raise InputError(f"z must be a vector with a value for each test, not of the shape {values.shape}.")
    if not np.isfinite(values).all():
        raise InputError(f"Of the z-values, {np.sum(~np.isfinite(values)):,} are missing or infinite. Drop them.")
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    reach = _FARTHEST * max((high - low) / 1.349, 1)
    if far := np.count_nonzero(np.abs(values - median) > reach):
        raise InputError(
            f"Of the z-values, {far:,} lie more than {reach:.1f} from their median, where the model has no effects. "
            "They are surely not null. Leave them out, as bayes_fdr does."
        )
    return values


def _log(weights: Array) -> Array:
    """A weight of 0 would make the gradient NaN."""
    return jnp.log(jnp.maximum(weights, 1e-30))


def _draw_tests(key: Array, z: Any, mixture: Mixture, normal: dist.Normal) -> dist.Normal:
    """Record each test's group and effect given its z, and return the distribution of a repeat of it."""
    part_key, group_key, effect_key = jax.random.split(key, 3)
    part = jax.random.categorical(part_key, _log(mixture.weights) + normal.log_prob(z[:, None]))
    is_null = jax.random.bernoulli(group_key, mixture.null_weights[part] / mixture.weights[part])
    mean, sd, true_share = normal.loc[part], normal.scale[part], (_EFFECT_SDS / mixture.sds)[part] ** 2
    noise = sd * jnp.sqrt(1 - true_share)
    expected = mean + true_share * (z - mean) + noise * jnp.sqrt(true_share) * jax.random.normal(effect_key, z.shape)
    numpyro.deterministic("is_null", is_null)
    numpyro.deterministic("effect", jnp.where(is_null, 0, expected - mixture.delta))
    return dist.Normal(expected, noise)


def _sample_null(null: NullPrior) -> tuple[Array, Array]:
    delta = numpyro.sample("delta", dist.Normal(0.0, null.delta_sd))
    return delta, numpyro.sample("sigma", dist.LogNormal(0.0, null.log_sigma_sd))


def _sample_mixture(delta: Any, sigma: Any, null: NullPrior) -> Mixture:
    """Each side's effects form one hump.

    With free weights, those nearest the null would be decided by its shoulders, where they can pass for a narrower
    null; in a hump they follow from the tail, where the non-nulls can be seen.
    """
    # Correlated nulls are often skewed. The skewness goes with the cube of this, so it is most likely near 0.
    # A shoulder as far out as the least effect is an effect, and past 2 sds the null's normals would have no width.
    farthest = ((sigma / null.least_effect) ** 4 + 2.0**-4) ** -0.25
    skew = numpyro.deterministic("skew", farthest * jnp.tanh(null.lean_sd * numpyro.sample("lean", dist.Normal())))
    # Squared, each side's share of non-nulls while that is small. It is most likely near 0, which NUTS crosses freely.
    side = numpyro.sample("side", dist.Normal(0.0, 0.35).expand([2]).to_event())
    peak = numpyro.sample("peak", dist.Normal(null.least_effect + PEAK_BEYOND_LEAST, 0.9).expand([2]).to_event())
    inner = numpyro.sample("inner_width", dist.LogNormal(-1.8, 0.9).expand([2]).to_event())
    outer = numpyro.sample("outer_width", dist.LogNormal(-0.7, 1.0).expand([2]).to_event())
    bumps = numpyro.sample("bumps", dist.Normal(0.0, 0.8).expand([2, len(_BUMPS)]).to_event())
    narrowing = numpyro.sample("narrowing", dist.Beta(4.0, 1.0))

    # A hump that peaked at the least effect could hide in pure noise.
    nearest = null.least_effect + 0.5
    offset = EFFECTS - (nearest + jax.nn.softplus(3 * (peak - nearest)) / 3)[:, None]
    falling = -0.5 * (jnp.minimum(offset, 0) / (0.17 + inner[:, None])) ** 2
    trailing = -2.5 * jnp.log1p((jnp.maximum(offset, 0) / (0.25 + outer[:, None])) ** 2 / 4)
    hump = jax.nn.softmax(
        jnp.where(null.least_effect <= EFFECTS, falling + trailing + bumps @ _BUMPS + np.log(_SPACING), -1e3), axis=1
    )
    # The divisor keeps the nulls a majority. Otherwise any large component could claim to be the null.
    shares = side**2 / (1 + 2 * jnp.sum(side**2))
    weights = jnp.concatenate([1 - shares.sum()[None], (shares[:, None] * hump).ravel()])
    # A component that is hardly further from z = 0 than the null's centre is no finding, and counts as null.
    further = (jnp.abs(delta + sigma * MEANS) - jnp.abs(delta)) / jnp.maximum(sigma, 1)
    numpyro.deterministic("weights", weights)
    null_weights = numpyro.deterministic("null_weights", weights * jnp.clip(2 * (null.least_effect - further), 0, 1))
    numpyro.deterministic("pi0", null_weights.sum())
    return Mixture(delta, sigma, *normals(narrowing, skew), split(weights), split(null_weights))


def log_densities(z: np.ndarray, draws: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of π0 times the null's density, and of the rest of the mixture, each as (draw, z)."""
    sigma = draws["sigma"][:, None]
    score, (means, sds) = (z - draws["delta"][:, None]) / sigma, normals(draws["narrowing"], draws["skew"])
    parts = split(np.stack([draws["null_weights"], draws["weights"] - draws["null_weights"]]))
    densities = np.full((2, *score.shape), 1e-300)
    for index, mean in enumerate(means.T[..., None]):
        if parts[..., index].any():
            sd = sds[:, index, None]
            densities += parts[..., index, None] / sd * np.exp(-0.5 * np.minimum(((score - mean) / sd) ** 2, 1200))
    null, rest = np.log(densities / (np.sqrt(2 * np.pi) * sigma))
    return null, rest
