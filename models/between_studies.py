"""How a gene's true effect varies between studies, as a NumPyro model. docs/model.md has the equations."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import logsumexp

from crossde.models.effect_grid import USUAL_CHANCE_CORRELATION, USUAL_STRAY, EffectGrid, own_densities, prior_genes


def between_studies(
    z: np.ndarray, weight: np.ndarray | None = None, chance_correlation: np.ndarray | float = USUAL_CHANCE_CORRELATION
) -> None:
    """The model behind ``prob_general``, ``replicable`` and ``effect_draws``. ``crossde.fit`` fits it without JAX.

    Each gene has a mean effect over studies, whose distribution is learnt from all genes. Each study shows that mean
    with its own strength, adds variation of its own, and strays altogether for a few genes.

    The sites are ``weights``, the shares of the kinds of gene, and each study's ``loading``, ``own_variance`` and
    chance to ``stray``. The genes' means are summed out; ``mean_effect`` is each one's expected value, as a pooled z.

    Parameters
    ----------
    z : NumPy array of shape (study, gene)
        Each study's own z-scores, with NaN where it lacks the gene. The grid of effects is laid out from them.
    weight : NumPy array of shape (study,), optional
        Each study's n₀n₁/(n₀ + n₁). Unset: they are equal.
    chance_correlation : float, or NumPy array of shape (study, study)
        The sd of the correlation between two studies' z-scores where no gene differs. It is not 0, because genes move
        together.
    """
    grid, prior = EffectGrid.of(z, np.ones(len(z)) if weight is None else weight, chance_correlation), prior_genes(z)
    weights = numpyro.sample("weights", dist.Dirichlet(grid.prior_counts))
    with numpyro.plate("study", len(z)):
        loading = numpyro.sample("loading", dist.TruncatedNormal(1, (2 * prior) ** -0.5, low=0))
        own_variance = numpyro.sample("own_variance", dist.HalfCauchy(100))
        stray = numpyro.sample("stray", dist.Beta(prior * USUAL_STRAY, prior * (1 - USUAL_STRAY)))

    # All of these are (study, gene, node).
    measured, z = ~np.isnan(z)[..., None], np.nan_to_num(z)[..., None]
    scale, own_variance, stray = (jnp.asarray(x)[:, None, None] for x in (grid.scale * loading, own_variance, stray))
    sd = jnp.sqrt(1 + own_variance * grid.varies + (scale * grid.spread) ** 2)
    following = dist.Normal(scale * grid.lean, sd).log_prob(z)
    alone = np.log([own_densities(z[p, :, 0], grid.own_sizes) @ grid.own_weights[p] for p in range(len(z))])[..., None]
    either = jnp.logaddexp(jnp.log1p(-stray) + following, jnp.log(stray) + alone)
    in_study = either.at[..., -1:].set(alone)  # the unshared genes

    joint = jnp.log(jnp.maximum(grid.kinds @ weights, 1e-30)) + jnp.where(measured, in_study, 0).sum(axis=0)
    with numpyro.plate("gene", z.shape[1]):
        marginal = logsumexp(joint, axis=1)
        numpyro.factor("z", marginal)
        numpyro.deterministic("mean_effect", jnp.exp(joint - marginal[:, None]) @ grid.mean)
