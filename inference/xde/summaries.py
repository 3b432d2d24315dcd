"""Gene-level summaries, accumulated while sampling so that memory does not grow with the draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from crossde.inference.xde.arithmetic import inner
from crossde.inference.xde.gene_summary import Thresholds, total_weight
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics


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
        effect = inner(data.contrast_weight, 2 * shift * jnp.exp(-0.5 * log_sigma2)) / total_weight(data)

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
