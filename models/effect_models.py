"""Four models of the genes' effects, for ``crossde.fit(studies, model=...)``. Copy one to begin your own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from crossde.models.normal_mixture import normal_mixture


def normal_effects(data: Any) -> None:
    """XDE's layer of effects: a share ``xi`` of the genes differ, with a ``size`` in each study and correlations ``r``.

    Parameters
    ----------
    data : ModelData
        From ``crossde.model_data``.
    """
    xi, covariance = numpyro.sample("xi", dist.Beta(1, 1)), _covariance(data)
    normal_mixture(data, [1 - xi, xi], [0 * covariance, covariance])


def student_t_effects(data: Any) -> None:
    """``normal_effects`` with heavy tails: the effects are Student's t, with ``degrees`` of freedom.

    A t is a normal whose variance is inverse gamma, and eight sizes of that variance stand for all.

    Parameters
    ----------
    data : ModelData
        From ``crossde.model_data``.
    """
    xi, covariance = numpyro.sample("xi", dist.Beta(1, 1)), _covariance(data)
    half = numpyro.sample("degrees", dist.Gamma(2, 0.1)) / 2
    log_variance = jnp.arange(-2, 6) / jnp.sqrt(half)
    weights = xi * jax.nn.softmax(-half * (log_variance + jnp.exp(-log_variance)))
    normal_mixture(data, jnp.append(1 - xi, weights), jnp.append(0, jnp.exp(log_variance))[:, None, None] * covariance)


def covariate_effects(data: Any, covariate: Any = None) -> None:
    """``normal_effects`` in which a gene's log odds of differing are ``base`` + ``slope`` × a covariate, in its sds.

    Fit it as ``model=functools.partial(covariate_effects, covariate=values)``.

    Parameters
    ----------
    data : ModelData
        From ``crossde.model_data``.
    covariate : Series, optional
        A number for each gene, by id, such as its length or its score in an earlier screen. It must not come from these
        studies' labels. Unset: ``data.level``, the gene's rank by expression.
    """
    hint = data.of_genes(data.level if covariate is None else covariate)
    base, slope = numpyro.sample("base", dist.Normal(0, 2)), numpyro.sample("slope", dist.Normal(0, 2))
    xi, covariance = jax.nn.sigmoid(base + slope * (hint - hint.mean()) / (hint.std() or 1)), _covariance(data)
    normal_mixture(data, jnp.stack([1 - xi, xi], axis=1), [0 * covariance, covariance])


def mash_effects(data: Any) -> None:
    """The canonical covariances of mash (Urbut et al. 2019), at sizes from 0.1 to 1.6 standard deviations.

    ``shapes`` has the shares of effects that correlate at 0, 0.25, 0.5, 0.75 and 1, and then of those in one study
    alone. ``sizes`` has the shares of the five sizes. Unlike in mash, a gene's shape and size are independent.

    Parameters
    ----------
    data : ModelData
        From ``crossde.model_data``.
    """
    one = np.eye(len(data.studies))
    shapes = np.array([*(r + (1 - r) * one for r in np.linspace(0, 1, 5)), *map(np.diag, one)])
    xi = numpyro.sample("xi", dist.Beta(1, 1))
    of_shapes = numpyro.sample("shapes", dist.Dirichlet(jnp.ones(len(shapes))))
    of_sizes = numpyro.sample("sizes", dist.Dirichlet(jnp.ones(5)))
    covariances = [0 * one, *(size**2 * shape for size in 0.1 * 2 ** np.arange(5) for shape in shapes)]
    normal_mixture(data, jnp.append(1 - xi, xi * jnp.outer(of_sizes, of_shapes)), covariances)


def _covariance(data: Any) -> Array:
    with numpyro.plate("study", len(data.studies)):
        size = numpyro.sample("size", dist.LogNormal(-1, 1))
    r = numpyro.sample("r", dist.LKJ(len(data.studies)), infer={"event_dims": ["study", "other_study"]})
    return size[:, None] * r * size
