"""Gene-level summaries, accumulated while sampling so that memory does not grow with the draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crossde.inference.xde.arithmetic import inner
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics


class Thresholds(NamedTuple):
    min_effect: float = 0.0
    n_diff: int = 1
    n_conc: int = 2


class GeneTotals(NamedTuple):
    """Sums over one chain's draws, per gene, except where marked (study, gene)."""

    effect: Any
    effect_squared: Any
    de: Any
    concordant: Any
    discordant: Any
    diff: Any  # (study, gene)
    diff_squared: Any  # (study, gene)
    bes: Any  # (study, gene)
    de_in_study: Any  # (study, gene)

    @classmethod
    def zeros(cls, studies: int, genes: int) -> "GeneTotals":
        return cls._make([np.zeros(genes)] * 5 + [np.zeros((studies, genes))] * 4)

    @classmethod
    def of_draw(cls, parameters: Parameters, data: Statistics, thresholds: Thresholds) -> "GeneTotals":
        shift, log_sigma2 = parameters.shift, parameters.sigma2.log_values
        effect = inner(data.contrast_weight, 2 * shift * jnp.exp(-0.5 * log_sigma2)) / _total_weight(data)

        def studies_with(condition: Array) -> Array:
            return inner(data.measured.astype(shift.dtype), condition)

        rising, falling = studies_with(shift > 0), studies_with(shift < 0)
        discordant = rising * falling > 0
        return cls(
            effect=effect,
            effect_squared=effect**2,
            de=studies_with(jnp.broadcast_to(parameters.delta, shift.shape)) >= thresholds.n_diff,
            concordant=~discordant & (rising + falling >= thresholds.n_conc),
            discordant=discordant,
            diff=2 * shift,
            diff_squared=4 * shift**2,
            bes=shift / parameters.Delta.sd(log_sigma2),
            de_in_study=parameters.delta,
        )


def pooling_weights(data: Statistics) -> Array:
    """(study, gene): each study's share in a gene's pooled effect."""
    return data.contrast_weight / _total_weight(data)


def _total_weight(data: Statistics) -> Array:
    return data.contrast_weight.sum(axis=0).clip(1e-12)  # after a shuffle, no study may measure the gene


def standard_deviation(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(mean_square - mean**2, 0.0))


def s_values(lfsr: np.ndarray) -> np.ndarray:
    """The mean local false sign rate of all genes whose rate is at most this one's (Stephens 2017)."""
    ordered = np.sort(lfsr)
    at_most = np.searchsorted(ordered, lfsr, side="right")
    return np.cumsum(ordered)[at_most - 1] / at_most
