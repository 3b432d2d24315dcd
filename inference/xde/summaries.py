"""Gene-level summaries, accumulated while sampling so that memory does not grow with the draws.

Some come from the conditional distribution of δΔ, rather than from its draws (Rao–Blackwellisation).
Given σ², φ and the hyperparameters, a pooled effect is normal or exactly 0, so its tail areas are known. Counting
draws could not tell a probability of 10⁻⁴ from one of 10⁻⁴⁰.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, logit

from crossde.inference.xde.arithmetic import inner, like
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.gene_summary import Thresholds, pooling_weights, total_weight
from crossde.inference.xde.layers import (
    Conditional,
    Correlation,
    condition,
    marginal_shift_evidence,
    nu_evidence,
    shift_evidence,
)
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


def stride(config: KernelConfig) -> int:
    """Every so many draws are summarised, since each costs about a quarter of an iteration.

    A conditional varies far less between states than a draw does, except through a δ that it is conditional on.
    """
    return 10 if config.shared else 5


class ConditionalTotals(NamedTuple):
    """Per gene, sums over the states of one chain that were summarised. m is the least effect that counts."""

    states: Any
    not_up: Any  # P(pooled effect ≤ m): the complement, which keeps its digits where the gene is surely up
    not_down: Any  # P(pooled effect ≥ −m)

    @classmethod
    def zeros(cls, genes: int) -> "ConditionalTotals":
        return cls._make([np.zeros(genes)] * len(cls._fields))

    @classmethod
    def of_state(
        cls, parameters: Parameters, data: Statistics, min_effect: Array | float, config: KernelConfig
    ) -> "ConditionalTotals":
        scale, conditional, log_odds = _shift_given_the_rest(parameters, data, config)
        differs, same = jax.nn.sigmoid(log_odds), jax.nn.sigmoid(-log_odds)

        weights = 2 * pooling_weights(data) * scale * jnp.exp(-0.5 * parameters.sigma2.log_values)
        effect = inner(weights, conditional.mean).astype(float)
        variance = jnp.maximum(inner(weights, inner(conditional.covariance, weights)).astype(float), 0)

        def not_beyond(mean: Array) -> Array:
            tail = jnp.where(variance > 0, erfc((mean - min_effect) / jnp.sqrt(2 * variance)) / 2, mean <= min_effect)
            return same + differs * tail

        return cls(jnp.ones_like(effect), not_beyond(effect), not_beyond(-effect))


def _shift_given_the_rest(
    parameters: Parameters, data: Statistics, config: KernelConfig
) -> tuple[Array, Conditional, Array]:
    """δΔ is the scale times a normal vector with the odds given, and otherwise 0. What is frozen stays as it is."""
    log_sigma2, certain = parameters.sigma2.log_values, jnp.full(data.n_genes, jnp.inf, float)
    if not config.free("Delta"):
        covariance = jnp.zeros((data.n_studies, *log_sigma2.shape))
        return parameters.shift, Conditional(jnp.ones_like(log_sigma2), covariance, certain), certain

    if config.free("nu"):
        nu = condition(Correlation.of(parameters.nu), nu_evidence(parameters, data), parameters.nu.sd(log_sigma2))
        evidence = marginal_shift_evidence(parameters, data, nu.covariance)
    else:
        evidence = shift_evidence(parameters, data)
    correlation, prior_sd = Correlation.of(parameters.Delta), parameters.Delta.sd(log_sigma2)
    if config.shared and config.free("delta"):
        conditional = condition(correlation, evidence, prior_sd)
        return prior_sd, conditional, conditional.log_bayes_factor.astype(float) + logit(parameters.xi)
    prior_sd = prior_sd * like(prior_sd, parameters.delta)  # the 2^P patterns of δ are too many to sum over
    return prior_sd, condition(correlation, evidence, prior_sd), certain
