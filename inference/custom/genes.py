"""The genes' posterior under a mixture of normals, averaged over some draws of its weights and covariances."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from crossde.inference.custom.density import Density
from crossde.inference.custom.mode import find_mode
from crossde.inference.xde.checks import r_hat_from_moments
from crossde.inference.xde.gene_summary import GeneSummary, Thresholds, standard_deviation
from crossde.models.normal_layer import Blocks
from crossde.models.normal_mixture import NormalMixture

_SUMMARISED = 40  # the hyperparameters vary little, and all else but the patterns of signs is in closed form
_DRAWS_OF_SIGNS = 200


class Mixtures(NamedTuple):
    """A fitted model without its code. It needs double precision."""

    effect: np.ndarray  # (gene, study), as is se
    se: np.ndarray
    weights: np.ndarray  # (chain, draw, [gene], kind)
    covariances: np.ndarray  # (chain, draw, kind, study, study)

    def each(self) -> Iterator[NormalMixture]:
        """Chain after chain."""
        blocks = Blocks.of(self.se)
        for place in np.ndindex(self.weights.shape[:2]):
            yield NormalMixture(self.weights[place].astype(float), self.covariances[place], self.se, blocks)

    def in_turn(self, generator: np.random.Generator, number: int | None) -> Iterator[tuple[NormalMixture, Array]]:
        """Each with a key: all in order, or so many in a random order, which repeats if need be."""
        mixtures, key = list(self.each()), jax.random.PRNGKey(generator.integers(2**31))
        places = range(len(mixtures)) if number is None else np.resize(generator.permutation(len(mixtures)), number)
        return zip((mixtures[place] for place in places), _keys(key, len(places)), strict=True)

    def log_likelihoods(self) -> np.ndarray:
        values = [_log_likelihood(mixture, self.effect) for mixture in self.each()]
        return np.reshape(values, (*self.weights.shape[:2], -1))

    def replicates(self, generator: np.random.Generator, number: int | None = None) -> Iterator[np.ndarray]:
        """The measured effects of new genes."""
        return (np.asarray(_replicate(mixture, key)) for mixture, key in self.in_turn(generator, number))

    def true_effects(self, generator: np.random.Generator, number: int) -> np.ndarray:
        return np.array([_true_effects(*turn, self.effect) for turn in self.in_turn(generator, number)])


def _keys(key: Array, number: int) -> np.ndarray:
    return np.asarray(jax.random.split(key, number))


_log_likelihood = jax.jit(NormalMixture.log_prob)
_replicate = jax.jit(NormalMixture.sample)


@jax.jit
def _true_effects(mixture: NormalMixture, key: Array, effect: Array) -> Array:
    return mixture.given(effect).drawn(key)


def summarise(
    mixtures: Mixtures, thresholds: Thresholds, generator: np.random.Generator, with_signs: bool = True
) -> tuple[GeneSummary, np.ndarray]:
    """With each gene's R-hat. All is in sds, ``diff`` too; there is no ``bes``."""
    chains, length = mixtures.weights.shape[:2]
    every = -(-chains * length // _SUMMARISED)
    mixtures = mixtures._replace(weights=mixtures.weights[:, ::every], covariances=mixtures.covariances[:, ::every])
    length = mixtures.weights.shape[1]
    signs = with_signs * -(-_DRAWS_OF_SIGNS // (chains * length))
    keys = _keys(jax.random.PRNGKey(generator.integers(2**31)), chains * length)
    totals: list[dict[str, np.ndarray]] = [{} for _ in range(chains)]
    for place, (mixture, key) in enumerate(zip(mixtures.each(), keys, strict=True)):
        of_chain = totals[place // length]
        for name, values in _expectations(mixture, mixtures.effect, key, thresholds, signs).items():
            of_chain[name] = of_chain.get(name, 0) + np.asarray(values) / length
    by_chain = {name: np.stack([one[name] for one in totals]) for name in totals[0]}
    mean = {name: values.mean(axis=0) for name, values in by_chain.items()}
    sds = {f"{name}_sd": standard_deviation(mean[name], mean.pop(f"{name}_squared")) for name in ("effect", "diff")}
    summary = GeneSummary(**mean, **sds, bes=np.full_like(mean["diff"], np.nan))
    return summary, r_hat_from_moments(by_chain["effect"], by_chain["effect_squared"])


def at_the_mode(density: Density, thresholds: Thresholds, generator: np.random.Generator) -> GeneSummary:
    """Enough to list genes: the patterns of signs are left out."""
    data, found = density.data, density.values(find_mode(density, generator).position)
    mixtures = Mixtures(data.effect, data.se, found.weights[None, None], found.covariances[None, None])
    return summarise(mixtures, thresholds, generator, with_signs=False)[0]


@partial(jax.jit, static_argnames="signs")
def _expectations(mixture: NormalMixture, effect: Array, key: Array, least: Thresholds, signs: int) -> dict[str, Array]:
    posterior, measured = mixture.given(effect), ~jnp.isnan(mixture.se)
    weight = jnp.where(measured, mixture.se**-2, 0)
    mean, variance, pooled, of_pooled = posterior.moments(weight / weight.sum(axis=1, keepdims=True).clip(1e-12))
    differs = (jnp.diagonal(mixture.covariances, axis1=1, axis2=2) > 0)[..., None]

    def averaged(values: Array) -> Array:
        chances = posterior.chances.T
        return (values * (chances[:, None] if values.ndim == 3 else chances)).sum(axis=0)

    def not_beyond(mean: Array) -> Array:
        return averaged(jnp.where(of_pooled > 0, ndtr((least.min_effect - mean) / jnp.sqrt(of_pooled)), 1))

    def patterns(key: Array) -> Array:
        true = posterior.drawn(key) * measured
        rising, falling = (true > 0).sum(axis=1), (true < 0).sum(axis=1)
        return jnp.stack([(rising * falling == 0) & (rising + falling >= least.n_conc), rising * falling > 0])

    concordant, discordant = jax.lax.map(patterns, jax.random.split(key, signs)).mean(axis=0, dtype=float)
    return {
        "effect": averaged(pooled),
        "effect_squared": averaged(pooled**2 + of_pooled),
        "not_up": not_beyond(pooled),
        "not_down": not_beyond(-pooled),
        "de": averaged((differs & measured.T).sum(axis=1) >= least.n_diff),
        "concordant": concordant,
        "discordant": discordant,
        "diff": averaged(mean),
        "diff_squared": averaged(mean**2 + variance),
        "de_in_study": averaged(differs),
    }
