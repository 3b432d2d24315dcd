"""Parameters and data drawn from the XDE model itself."""

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from crossde.inference import random
from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.parameters import PARAMETERS, Parameters
from crossde.models import Priors, StudyStatistics, xde

PRIORS = Priors(c2max=2.0).with_stand_ins()


def design(genes: int, samples: int) -> StudyStatistics:
    """Three studies, with absent genes, a class without values, and classes of one."""
    count = np.full((2, 3, genes), float(samples))
    count[:, 0, 0::7] = 0
    count[1, 1, 1::7] = 0
    count[0, 2, 2::7] = 1
    return StudyStatistics(count, np.zeros_like(count), np.zeros_like(count))


def draw_parameters(key: jax.Array, shape: StudyStatistics, config: KernelConfig) -> Parameters:
    trace = handlers.trace(handlers.seed(xde, key)).get_trace(shape, config.model, config.priors)
    return Parameters.from_sites({name: trace[name]["value"] for name in PARAMETERS}, shape.present)


def draw_data(seed: random.Seed, parameters: Parameters, shape: StudyStatistics) -> StudyStatistics:
    """Sample by sample, so that nothing is shared with the kernel's algebra."""
    count, side = shape.count, np.array([-1.0, 1.0])[:, None, None]
    sd = jnp.exp(0.5 * (parameters.sigma2.log_values - side * parameters.phi.log_values))
    observed = np.arange(int(count.max()))[:, None, None, None] < count
    values = parameters.nu.values + side * parameters.shift + sd * random.normal(seed, observed.shape)
    mean = jnp.sum(observed * values, axis=0) / count.clip(1)
    return StudyStatistics(jnp.asarray(count), mean, jnp.sum(observed * (values - mean) ** 2, axis=0))
