"""The XDE model with δ, ν and Δ integrated out. Every site is continuous, so it runs under NUTS."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from crossde.models.distributions import UnclippedSpikesAndBeta
from crossde.models.expression import Expression, sample_expression
from crossde.models.priors import PowerPrior, Priors
from crossde.models.statistics import ContrastStatistics, Statistics
from crossde.models.xde import GenePriors, normal_log_likelihood, sample_upper_levels


def xde_collapsed(statistics: Statistics, model: str = "shared", priors: Priors | None = None) -> None:
    """The XDE model as a NumPyro function for NUTS: the posterior of ``xde``'s hyperparameters, σ² and φ.

    The per-study model sums over all 2^P patterns of δ, so its cost doubles with each study.

    The site ``expression`` is as in ``xde``. Its predictive draws keep each gene's σ² and φ, but take δ, ν and Δ
    afresh from their priors, so they do not repeat a gene's own mean or effect.

    Parameters
    ----------
    statistics : StudyStatistics or ContrastStatistics
        The data. ``Predictive`` uses only their counts.
    model : {"shared", "per-study"}
        Whether a gene has one indicator δ of differential expression, or one in each study.
    priors : Priors, optional
        The hyperparameters; by default R's, some of which are flat. Prior draws need proper priors, such as
        ``Priors().with_stand_ins()``.
    """
    upper = sample_upper_levels(statistics, model, priors or Priors(), _sample_power)
    with numpyro.plate("gene", statistics.n_genes):
        sample_expression(_Collapsed(statistics, upper, model), statistics)


class _Collapsed(Expression):
    pytree_data_fields = ("upper",)

    def __init__(self, design: Statistics, upper: GenePriors, model: str) -> None:
        self.upper = upper._replace(xi=upper.chance_of_delta(model))
        super().__init__(design, upper.class_variance)

    def draw_effects(self, key: Array) -> tuple[Array, Array]:
        nu_key, Delta_key, delta_key = jax.random.split(key, 3)
        studies = self.design.n_studies
        nu = dist.MultivariateNormal(jnp.zeros(studies), self.upper.Sigma).sample(nu_key)
        Delta = dist.MultivariateNormal(jnp.zeros(studies), self.upper.R).sample(Delta_key)
        shift = jax.random.bernoulli(delta_key, self.upper.xi) * Delta
        return nu, shift

    def log_likelihood(self, statistics: Statistics) -> Array:
        patterns = np.array(list(itertools.product([0, 1], repeat=self.upper.xi.shape[1])))
        log_prior = dist.Bernoulli(self.upper.xi).log_prob(patterns[:, None]).sum(axis=2)
        between = jax.vmap(lambda delta: _class_means_log_density(statistics, self.upper, delta))(patterns)
        within = normal_log_likelihood(statistics, statistics.mean.mT, self.class_variance)
        return within + jax.nn.logsumexp(log_prior + between, axis=0)


def _class_means_log_density(statistics: Statistics, upper: GenePriors, delta: Array) -> Array:
    """Per gene, the marginal density of its 2P class means, relative to a perfect fit of each."""
    shift = delta[:, None] * upper.R * delta
    Sigma, mean = upper.Sigma, statistics.mean
    if isinstance(statistics, ContrastStatistics):  # a level of weight h counts as √h times that level at weight 1
        root = jnp.sqrt(statistics.level_weight)
        Sigma, mean = root.T[:, :, None] * Sigma * root.T[:, None, :], mean + (root - 1) * mean.mean(axis=0)
    covariance = jnp.block([[Sigma + shift, Sigma - shift], [Sigma - shift, Sigma + shift]])
    # In units of its standard error, a class without values is a constant 0 and drops out.
    inverse_error = jnp.concatenate(jnp.sqrt(statistics.count.mT) / jnp.sqrt(upper.class_variance), axis=1)
    score = inverse_error * jnp.concatenate(mean.mT, axis=1)
    size = score.shape[1]
    covariance = inverse_error[:, :, None] * covariance * inverse_error[:, None, :] + jnp.eye(size)
    return dist.MultivariateNormal(jnp.zeros(size), covariance).log_prob(score) + size / 2 * np.log(2 * np.pi)


def _sample_power(name: str, prior: PowerPrior, size: int) -> Array:
    unclipped = numpyro.sample(f"{name}_unclipped", UnclippedSpikesAndBeta(prior).expand((size,)).to_event())
    return numpyro.deterministic(name, jnp.clip(unclipped, 0.0, 1.0))
