"""Fresh draws of a covariance: that of ν given ν, and r from its prior where the data say little about it.

The first costs one scatter matrix, and gives an almost independent draw in any dimension where the data pin ν
down. Where they do not it stalls, and the Hamiltonian move, which integrates ν out, does the work.

Without signal τ²_R roams between its bounds, which keeps the leapfrog's steps too short to move r. A single study
with little signal follows the others or opposes them, and short steps seldom cross between the two.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import outer, over_genes
from crossde.inference.xde.config import NormalSpec
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, Decoded
from crossde.inference.xde.layers import (
    Conditional,
    Correlation,
    correlation_log_prior,
    scale_log_prior,
    scatter_log_likelihood,
    scatter_matrix,
)
from crossde.inference.xde.metropolis import decide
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


# With more Fisher information on r than this, a draw from the prior is too seldom accepted to repay its cost.
LITTLE_INFORMATION = 10.0


def information_on_correlation(target: CollapsedTarget, point: Decoded) -> Array:
    """The rough information on each study's correlations. It must not depend on r, since it decides whether r moves."""
    signal = target.prior_sd(point.layer) ** 2 * jnp.diagonal(target.evidence.precision).T
    share = signal / (1 + signal)
    information = over_genes(share * (share.sum(axis=0) - share))
    return point.xi[0] * information if target.block.is_mixture else information


def with_fresh_row(seed: Seed, matrix: Array, inverse: Array, study: Array, degrees: float) -> Array:
    """A Gibbs step on the prior: draw the inverse Wishart's sds, then that study's regression on the others."""
    sd_seed, slope_seed = random.split(seed)
    is_own = jnp.arange(len(matrix)) == study
    sds = jnp.sqrt(jnp.diag(inverse) / chi_square(sd_seed, np.full(len(matrix), degrees)))
    slopes = jnp.where(is_own, 0, sds * random.normal(slope_seed, sds.shape))
    row = jnp.where(is_own, 1, matrix @ slopes / jnp.sqrt(1 + slopes @ matrix @ slopes))
    return jnp.where(is_own[:, None], row, jnp.where(is_own, row[:, None], matrix))


def redraw_correlation(
    seed: Seed, target: CollapsedTarget, point: Decoded, conditional: Conditional, log_likelihood: Array, due: Array
) -> tuple[Decoded, Conditional]:
    """The next point, whose ``log_prior`` is left as it was, and the genes' conditional there."""
    block = target.block
    degrees = wishart_degrees(block.spec.correlation_nu, block.n_studies)
    # The Wishart draw needs two degrees of freedom in each row.
    if block.spec.correlation not in block.sizes or degrees < block.n_studies + 1:
        return point, conditional
    current = (point.layer.correlation, point.correlation, conditional)
    information = information_on_correlation(target, point)

    def move() -> tuple[Array, Correlation, Conditional]:
        draw_seed, accept_seed = random.split(seed)
        covariance = InverseWishart(degrees, jnp.eye(block.n_studies)).draw(draw_seed)
        one = with_fresh_row(
            draw_seed, point.layer.correlation, point.correlation.inverse, information.argmin(), degrees
        )
        fresh = jnp.where(information.sum() / 2 < LITTLE_INFORMATION, normalise(covariance), one)
        layer = point.layer._replace(correlation=to_matrix(to_pairs(fresh)))
        proposed = point._replace(layer=layer, correlation=Correlation.of(layer))
        of_genes, _, after = target.posterior(proposed)
        log_ratio = over_genes(after - log_likelihood)
        return decide(accept_seed, log_ratio, (layer.correlation, proposed.correlation, of_genes), current)[0]

    is_worthwhile = information.min() < 2 * LITTLE_INFORMATION
    matrix, correlation, conditional = lax.cond(due & is_worthwhile, move, lambda: current)
    return point._replace(layer=point.layer._replace(correlation=matrix), correlation=correlation), conditional
