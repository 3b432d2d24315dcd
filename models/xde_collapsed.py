"""The XDE model with δ, ν and Δ integrated out. Every site is continuous, so it runs under NUTS."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from crossde.models.distributions import UnclippedSpikesAndBeta
from crossde.models.priors import PowerPrior, Priors
from crossde.models.statistics import StudyStatistics
from crossde.models.xde import GenePriors, normal_log_likelihood, sample_upper_levels


def xde_collapsed(statistics: StudyStatistics, model: str = "shared", priors: Priors | None = None) -> None:
    """The posterior of ``xde``'s hyperparameters, σ² and φ.

    The per-study model sums over all 2^P patterns of δ, so its cost doubles with each study.
    """
    upper = sample_upper_levels(statistics, model, priors or Priors(), _sample_power)
    if model == "shared":
        patterns = np.array([[0], [1]])
    else:
        patterns = np.array(list(itertools.product([0, 1], repeat=statistics.n_studies)))
    log_prior = dist.Bernoulli(upper.xi).log_prob(patterns).sum(axis=1, keepdims=True)
    between = jax.vmap(lambda delta: _class_means_log_density(statistics, upper, delta))(patterns)
    within = normal_log_likelihood(statistics, statistics.mean.mT, upper.class_variance)
    with numpyro.plate("gene", statistics.n_genes):
        numpyro.factor("expression", within + jax.nn.logsumexp(log_prior + between, axis=0))


def _class_means_log_density(statistics: StudyStatistics, upper: GenePriors, delta: Array) -> Array:
    """Per gene, the marginal density of its 2P class means, relative to a perfect fit of each."""
    shift = delta[:, None] * upper.R * delta
    covariance = jnp.block([[upper.Sigma + shift, upper.Sigma - shift], [upper.Sigma - shift, upper.Sigma + shift]])
    # In units of its standard error, a class without values is a constant 0 and drops out.
    inverse_error = jnp.concatenate(jnp.sqrt(statistics.count.mT) / jnp.sqrt(upper.class_variance), axis=1)
    score = inverse_error * jnp.concatenate(statistics.mean.mT, axis=1)
    size = score.shape[1]
    covariance = inverse_error[:, :, None] * covariance * inverse_error[:, None, :] + jnp.eye(size)
    return dist.MultivariateNormal(jnp.zeros(size), covariance).log_prob(score) + size / 2 * np.log(2 * np.pi)


def _sample_power(name: str, prior: PowerPrior, size: int) -> Array:
    unclipped = numpyro.sample(f"{name}_unclipped", UnclippedSpikesAndBeta(prior).expand((size,)).to_event())
    return numpyro.deterministic(name, jnp.clip(unclipped, 0.0, 1.0))
