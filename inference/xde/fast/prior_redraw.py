"""A fresh r from its prior, where the data say little about it.

Without signal τ²_R roams between its bounds, which keeps the leapfrog's steps too short to move r. A single study
with little signal follows the others or opposes them, and short steps seldom cross between the two.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from crossde.inference import random
from crossde.inference.random import Seed
from crossde.inference.xde.arithmetic import over_genes
from crossde.inference.xde.fast.hamiltonian import CollapsedTarget, Decoded
from crossde.inference.xde.fast.wishart import InverseWishart, chi_square
from crossde.inference.xde.metropolis import decide
from crossde.inference.xde.normal_layers import Conditional, Correlation
from crossde.models.correlation import normalise, to_matrix, to_pairs
from crossde.models.priors import wishart_degrees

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
