"""A fresh covariance of ν, given ν.

It costs one scatter matrix, and gives an almost independent draw in any dimension where the data pin ν down.
Where they do not it stalls, and the Hamiltonian move, which integrates ν out, does the work.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import outer
from crossde.inference.xde.config import NormalSpec
from crossde.inference.xde.metropolis import decide
from crossde.inference.xde.normal_layers import (
    Correlation,
    correlation_log_prior,
    scale_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
)
from crossde.inference.xde.parameters import NormalLayer
from crossde.models.correlation import normalise, to_matrix, to_pairs
from crossde.models.priors import wishart_degrees

_TRIES = 4


class InverseWishart(NamedTuple):
    degrees: float
    scale: Array

    @classmethod
    def near_conditional(cls, scatter: Array, genes: int, spec: NormalSpec) -> "InverseWishart":
        """A proposal close to the covariance's conditional.

        The correlation's prior is linearised about the scatter, without which many studies would reject.
        """
        prior = wishart_degrees(spec.correlation_nu, len(scatter))
        return cls(genes + prior, scatter + jnp.diag(prior / genes / jnp.diag(jnp.linalg.inv(scatter))))

    def draw(self, seed: Seed) -> Array:
        """One covariance matrix, by Bartlett's decomposition."""
        diagonal_seed, lower_seed = random.split(seed)
        squares = chi_square(diagonal_seed, self.degrees - np.arange(len(self.scale)))
        bartlett = jnp.diag(jnp.sqrt(squares)) + jnp.tril(random.normal(lower_seed, self.scale.shape), -1)
        root = solve_triangular(bartlett, jnp.linalg.cholesky(self.scale).T, lower=True)
        return root.T @ root


def chi_square(seed: Seed, degrees: np.ndarray) -> Array:
    """χ² draws by Marsaglia and Tsang (2000), a few tries at once, since JAX's own loop takes seconds to compile.

    If all tries fail, the draw is NaN and the move is rejected, which keeps it exact.
    """
    normal_seed, uniform_seed = random.split(seed)
    shape, d = (_TRIES, len(degrees)), degrees / 2 - 1 / 3
    x = random.normal(normal_seed, shape)
    v = (1 + x / np.sqrt(9 * d)) ** 3
    accepted = jnp.log(random.uniform(uniform_seed, shape)) < x**2 / 2 + d * (1 - v + jnp.log(v))
    first = jnp.take_along_axis(v, jnp.argmax(accepted, axis=0)[None], axis=0)[0]
    return jnp.where(accepted.any(axis=0), 2 * d * first, jnp.nan)


def log_weight(layer: NormalLayer, scatter: Array, genes: int, proposal: InverseWishart, spec: NormalSpec) -> Array:
    """The conditional density of the covariance over that of the proposal, up to a constant."""
    correlation, size, log_variances = Correlation.of(layer), len(scatter), 2 * jnp.log(layer.scale).sum()
    target = scatter_log_likelihood(layer, correlation, scatter, genes)
    target += correlation_log_prior(correlation, spec) + scale_log_prior(layer, spec)
    log_jacobian = jnp.log(layer.variance) - (size + 1) / 2 * log_variances
    proposed = -(proposal.degrees + size + 1) * (correlation.log_det + log_variances)
    proposed -= jnp.sum(correlation.inverse * proposal.scale / outer(layer.scale))
    return target + log_jacobian - proposed / 2


def redraw_covariance(seed: Seed, layer: NormalLayer, log_sigma2: Array, spec: NormalSpec) -> NormalLayer:
    draw_seed, accept_seed = random.split(seed)
    scatter, genes = scatter_matrix(layer, log_sigma2), layer.values.shape[1]
    proposal = InverseWishart.near_conditional(scatter, genes, spec)
    covariance, current = proposal.draw(draw_seed), layer._replace(values=jnp.zeros(0))
    variance = jnp.exp(jnp.log(jnp.diag(covariance)).mean())
    correlation = to_matrix(to_pairs(normalise(covariance)))
    proposed = current._replace(variance=variance, tau2=jnp.diag(covariance) / variance, correlation=correlation)
    before, after = (log_weight(one, scatter, genes, proposal, spec) for one in (current, proposed))
    return decide(accept_seed, after - before, proposed, current)[0]._replace(values=layer.values)
