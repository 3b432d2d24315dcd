"""Bayesian LDA with correlated features: a normal–inverse-Wishart layer, integrated out.

For standardised features x ∈ ℝᵖ and classes k:

    x | k ~ N(μ + δₖ, Σ),    δₖ ~ N(0, τ²Σ),    μ flat,    Σ ~ InverseWishart(p − 1 + dof, dof · scale · I).

A large ``dof`` shrinks correlations to 0, and a small τ shrinks the class differences. The data enter through the
eigenvalues of the within-class scatter W and the class means in its basis, so nothing here grows with p.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln


class LdaStatistics(NamedTuple):
    """The sufficient statistics of the Bayesian LDA.

    Zeros may pad the axes and the classes; a class without samples changes nothing.
    """

    counts: Any  # (class,)
    features: Any  # p
    eigenvalues: Any  # (axis,), of W; 0 along the class means' directions outside its span
    means: Any  # (class, axis), about the overall mean


def mean_precision(counts: Any, tau: Any) -> Any:
    """The (class, class) posterior precision of the class means, in units of Σ⁻¹. Leading axes of ``tau`` are kept."""
    xp = tau.__array_namespace__()
    identity = xp.eye(len(counts))
    return counts * identity + (identity - 1 / len(counts)) / tau[..., None, None] ** 2


def log_marginal_likelihood(statistics: LdaStatistics, dof: Array, scale: Array, tau: Array) -> Array:
    """The log likelihood with μ, δ and Σ integrated out, up to a constant."""
    counts, features, eigenvalues, means = statistics
    ridge, contrasts = dof * scale, counts.sum() - 1
    # Given Σ, class mean k is N(μ, Σ / weights[k]), and μ is their weighted mean.
    weights = counts / (1 + counts * tau**2)
    offsets = (jnp.sqrt(counts) / jnp.sqrt(1 + counts * tau**2))[:, None] * (means - weights @ means / weights.sum())
    between = jnp.eye(len(counts)) + (offsets / (ridge + eigenvalues)) @ offsets.T
    log_scatter = jnp.log1p(eigenvalues / ridge).sum() + 2 * jnp.log(jnp.diag(jnp.linalg.cholesky(between))).sum()
    log_rows = jnp.log1p(counts * tau**2).sum() + jnp.log(weights.sum())

    # The ratio of two multivariate gamma functions telescopes to min(p, n − 1) terms.
    terms = jnp.arange(len(eigenvalues))
    gammas = gammaln((dof + terms + jnp.maximum(features, contrasts)) / 2) - gammaln((dof + terms) / 2)
    return (
        jnp.sum(gammas, where=terms < jnp.minimum(features, contrasts))
        - features / 2 * (contrasts * jnp.log(ridge) + log_rows)
        - (dof + features - 1 + contrasts) / 2 * log_scatter
    )


def bayesian_lda(statistics: LdaStatistics) -> None:
    dof = numpyro.sample("dof", dist.LogNormal(4.0, 2.0))
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
    tau = numpyro.sample("tau", dist.LogNormal(-1.0, 1.5))
    numpyro.factor("data", log_marginal_likelihood(statistics, dof, scale, tau))
