"""How a gene's true effect varies between studies, as a NumPyro model. docs/model.md has the equations."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import logsumexp

from crossde.models.effect_grid import Bins, EffectGrid


def between_studies(z: np.ndarray) -> None:
    """The model behind ``replicable`` and ``prob_replicate``. ``crossde.fit`` finds its posterior mode without JAX.

    Each gene has a mean effect and a spread between studies, whose joint distribution is learnt from all genes. A
    study strays from a share of the genes, and then has an effect of its own, which gives the spread heavy tails.

    The sites are ``weights``, the shares of the kinds of gene, and ``stray``, each study's chance to stray. Each gene's
    mean and spread are summed out; ``mean_effect`` is its expected mean, in units of a typical effect.

    Parameters
    ----------
    z : NumPy array of shape (study, gene)
        Each study's own z-scores, with NaN where it lacks the gene. The grid of effects is laid out from them.
    """
    grid, measured, z = EffectGrid.of(z, Bins.of(z)), ~np.isnan(z)[..., None], np.nan_to_num(z)[..., None]
    weights = numpyro.sample("weights", dist.Dirichlet(1 + grid.prior_counts))
    with numpyro.plate("study", len(z)):
        stray = numpyro.sample("stray", dist.Beta(2, 2))

    # All of these are (study, gene, node).
    scale, own = grid.scale[:, None, None], grid.own
    with_effect = dist.Normal(scale * grid.mean, jnp.sqrt(1 + scale**2 * grid.variance)).log_prob(z)
    without_effect = dist.Normal(0, 1).log_prob(z)
    of_own = dist.Normal(own.mean, jnp.sqrt(1 + own.variance)).log_prob(z) + jnp.log(own.weights[:, None])
    on_its_own = logsumexp(of_own, axis=-1, keepdims=True)
    following = jnp.logaddexp(jnp.log(grid.presence) + with_effect, jnp.log1p(-grid.presence) + without_effect)
    stray = jnp.asarray(stray)[:, None, None]
    either = jnp.logaddexp(jnp.log1p(-stray) + following, jnp.log(stray) + on_its_own)
    in_study = jnp.where(grid.is_unshared, on_its_own, either)

    joint = jnp.log(jnp.maximum(grid.kinds @ weights, 1e-30)) + jnp.where(measured, in_study, 0).sum(axis=0)
    with numpyro.plate("gene", z.shape[1]):
        marginal = logsumexp(joint, axis=1)
        numpyro.factor("z", marginal)
        numpyro.deterministic("mean_effect", jnp.exp(joint - marginal[:, None]) @ grid.mean)
