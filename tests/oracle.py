"""Brute-force answers from the full NumPyro model's log density alone, on a tiny problem with missing cells."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density as model_log_density

from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.parameters import Parameters
from crossde.models import Priors, StudyStatistics, xde

GENES, STUDIES = 7, 3
UNUSUAL_PRIORS = Priors(
    *(2.0, 1.5, 0.2, 0.05, 1.3, 3.0, 0.15, 0.3), nu_r=2.5, nu_rho=6.0, alpha_xi=2.0, beta_xi=3.0, c2max=1.5
).with_stand_ins()
# Between them, both models and both flat and proper priors.
CONFIGS = [KernelConfig("shared"), KernelConfig("per-study", priors=UNUSUAL_PRIORS)]


def raw_values():
    generator = np.random.default_rng(0)
    is_case = [np.arange(6) < 2, np.arange(5) < 3, np.arange(7) < 4]
    values = [generator.normal(size=(GENES, len(case))) + generator.normal(size=(GENES, 1)) * case for case in is_case]
    values[0][0] = values[2][3] = np.nan  # absent genes
    values[1][1, is_case[1]] = np.nan  # no case
    values[0][2, 0] = values[2][5, 5] = np.nan  # a class of one, and a lone missing value
    return values, is_case


DATA = StudyStatistics.from_arrays(*raw_values())


def jax_data():
    return jax.tree.map(jnp.asarray, DATA)


def random_parameters(config, seed=0):
    generator = np.random.default_rng(seed)
    cells, indicators = (GENES, STUDIES), (GENES,) if config.shared else (GENES, STUDIES)
    positive = partial(generator.uniform, 0.4, 1.4)
    sites = {name: positive(STUDIES) for name in ("l", "t", "lambda", "theta")}
    sites |= {"c2": positive(), "gamma2": positive(), "sigma2": positive(cells), "phi": positive(cells)}
    sites |= {"nu": generator.normal(size=cells), "Delta": generator.normal(size=cells)}
    sites |= {"a": [0.0, 0.02, 0.6], "b": [1.0, 0.3, 0.99], "xi": generator.uniform(0.2, 0.8, indicators[1:])}
    sites["delta"] = (np.linspace(0, 1.2, GENES) > generator.random(indicators).T).T
    for correlation, tau2 in (("r", "tau2R"), ("rho", "tau2Rho")):
        scales = positive(STUDIES)
        sites |= {correlation: generator.uniform(-0.3, 0.6, 3), tau2: scales / scales.prod() ** (1 / STUDIES)}
    return Parameters.from_sites(sites, DATA)


def _log_density(sites, config):
    return model_log_density(xde, (DATA, config.model, config.priors), {}, sites)[0]


@cache
def _compiled(function, *static):
    return jax.jit(lambda parameters: function(parameters.to_sites(), *static))


def log_density(parameters, config):
    return float(_compiled(_log_density, config)(parameters))


def _normal(sites, config, names):
    """The log density is quadratic in ν and Δ, so one Newton step gives their exact conditional."""
    flat, unravel = ravel_pytree([sites[name] for name in names])

    def of_flat(x):
        return _log_density(sites | dict(zip(names, unravel(x), strict=True)), config)

    gradient, covariance = jax.grad(of_flat)(flat), jnp.linalg.inv(-jax.hessian(of_flat)(flat))
    log_volume = 0.5 * jnp.linalg.slogdet(2 * jnp.pi * covariance)[1]
    return (
        flat + covariance @ gradient,
        covariance,
        of_flat(flat) + 0.5 * gradient @ covariance @ gradient + log_volume,
    )


def normal_conditional(parameters, config, *names):
    """Of the first named site, with the others integrated out: its (study, gene) mean and covariance per gene."""
    mean, covariance, _ = _compiled(_normal, config, names)(parameters)
    size = GENES * STUDIES
    blocks = np.reshape(covariance[:size, :size], (GENES, STUDIES, GENES, STUDIES))
    return np.reshape(mean[:size], (GENES, STUDIES)).T, np.einsum("gpgq->pqg", blocks)


def integrated(parameters, config, *names):
    """The log density with the named sites, among ν and Δ, integrated out."""
    return float(_compiled(_normal, config, names)(parameters)[2])


def delta_log_odds(parameters, config, row, *names):
    """Per gene, of δ = 1 in one row of indicators; and the log density when the whole row is 0."""
    off = np.array(parameters.delta)
    off[row] = False
    base = integrated(parameters._replace(delta=off), config, *names)
    odds = []
    for gene in range(GENES):
        on = off.copy()
        on[row, gene] = True
        odds.append(integrated(parameters._replace(delta=on), config, *names) - base)
    return np.array(odds), base


def summed_over_delta(parameters, config, row):
    """The log density with ν, Δ and one row of δ integrated out. Genes are independent given the rest."""
    odds, base = delta_log_odds(parameters, config, row, "Delta", "nu")
    return base + np.logaddexp(0, odds).sum()


def log_jacobian(function, x):
    return float(jnp.linalg.slogdet(jax.jit(jax.jacfwd(function))(x))[1])


def close_to(expected, tolerance=1e-8):
    return pytest.approx(float(expected), abs=tolerance)
