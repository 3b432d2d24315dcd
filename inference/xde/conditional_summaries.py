"""Gene-level summaries from the conditional distribution of δΔ, rather than from its draws (Rao–Blackwellisation).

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
from crossde.inference.xde.gene_summary import pooling_weights
from crossde.inference.xde.normal_layers import (
    Conditional,
    Correlation,
    condition,
    marginal_shift_evidence,
    nu_evidence,
    shift_evidence,
)
from crossde.inference.xde.parameters import Parameters
from crossde.models.statistics import Statistics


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
