"""Parameters and data drawn from the XDE model itself."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from crossde.inference import random
from crossde.inference.xde.config import PARAMETERS, KernelConfig
from crossde.inference.xde.parameters import Parameters
from crossde.models import ContrastStatistics, Priors, StudyStatistics, xde
from crossde.models.statistics import Statistics, general

# Narrow priors of l and t let the chains cross them quickly, which makes the tests sharp.
PRIORS = Priors(c2max=2.0, l_prior=(20.0, 20.0), t_prior=(8.0, 32.0)).with_stand_ins()


def design(genes: int, samples: int) -> StudyStatistics:
    """Three studies, with absent genes, a class without values, and classes of one."""
    count = np.full((2, 3, genes), float(samples))
    count[:, 0, 0::7] = 0
    count[1, 1, 1::7] = 0
    count[0, 2, 2::7] = 1
    return StudyStatistics(count, np.zeros_like(count), np.zeros_like(count))


def mixed_design(genes: int, samples: int) -> ContrastStatistics:
    """Plain classes, a linear model and a table of results without levels; each lacks some genes."""
    plain, cells = general(design(genes, samples)), (3, genes)
    estimate = np.where(np.arange(genes) % 7 == np.arange(3)[:, None], np.nan, 0.0)
    unscaled_variance = np.broadcast_to(np.linspace(0.4, 5.0, genes), cells)
    degrees = np.broadcast_to(np.arange(genes) % 4.0, cells)
    levels = np.array([[0.0], [2.0 * samples], [0.0]])
    linear = ContrastStatistics.from_linear_models(estimate, unscaled_variance, 0 * degrees, degrees, 0.0, levels)
    return ContrastStatistics._make(
        np.where(np.arange(3)[:, None] == 0, *pair) for pair in zip(plain, linear, strict=True)
    )


def draw_parameters(key: jax.Array, shape: Statistics, config: KernelConfig) -> Parameters:
    trace = handlers.trace(handlers.seed(xde, key)).get_trace(shape, config.model, config.priors)
    return Parameters.from_sites({name: trace[name]["value"] for name in PARAMETERS}, shape)


def draw_data(seed: random.Seed, parameters: Parameters, shape: Statistics) -> Statistics:
    if isinstance(shape, StudyStatistics):
        return _draw_classes(seed, parameters, shape)
    seeds, sigma = random.split(seed, 4), jnp.exp(0.5 * parameters.sigma2.log_values)
    classes = _draw_classes(seeds[0], parameters, StudyStatistics(shape.count * shape.has_phi, *shape[1:3]))
    v = 2 / np.where(shape.measured, shape.count[0], 1)
    n = 4 * shape.level_weight / v
    estimate = 2 * parameters.shift + sigma * v**0.5 * random.normal(seeds[1], v.shape)
    level = (n > 0) * (parameters.nu.values + sigma * random.normal(seeds[2], v.shape) / n.clip(1e-9) ** 0.5)
    counted = np.arange(int(shape.degrees.max()))[:, None, None] < shape.degrees
    squares = sigma**2 * jnp.sum(counted * random.normal(seeds[3], counted.shape) ** 2, axis=0)
    mean = shape.present * jnp.stack([level - estimate / 2, level + estimate / 2])
    return jax.tree.map(jnp.asarray, shape)._replace(
        mean=jnp.where(shape.has_phi, classes.mean, mean),
        sum_squares=jnp.where(shape.has_phi, classes.sum_squares, squares / 2),
    )


def _draw_classes(seed: random.Seed, parameters: Parameters, shape: StudyStatistics) -> StudyStatistics:
    """Sample by sample, so that nothing is shared with the kernel's algebra."""
    count, side = shape.count, np.array([-1.0, 1.0])[:, None, None]
    sd = jnp.exp(0.5 * (parameters.sigma2.log_values - side * parameters.phi.log_values))
    observed = np.arange(int(count.max()))[:, None, None, None] < count
    values = parameters.nu.values + side * parameters.shift + sd * random.normal(seed, observed.shape)
    mean = jnp.sum(observed * values, axis=0) / count.clip(1)
    return StudyStatistics(jnp.asarray(count), mean, jnp.sum(observed * (values - mean) ** 2, axis=0))
