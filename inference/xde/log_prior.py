"""The log prior of each hyperparameter in each draw, for power-scaling. In NumPy, since the quick fit loads no JAX."""

from collections.abc import Mapping

import numpy as np
import scipy  # its modules load on first use, and every fit would otherwise wait for stats
from scipy import special

from crossde.models.priors import PowerPrior, Priors, wishart_degrees


def log_priors(draws: Mapping[str, np.ndarray], priors: Priors, n_studies: int) -> dict[str, np.ndarray]:
    """As the model's sites have them: a (chain, draw) array for each name, summed over studies. A flat prior has 0."""
    found = {name: _log_prior(name, np.atleast_3d(values), priors, n_studies) for name, values in draws.items()}
    return {name: values.sum(axis=2) for name, values in found.items()}


def _log_prior(name: str, x: np.ndarray, priors: Priors, n_studies: int) -> np.ndarray:
    match name:
        case "xi":
            return scipy.stats.beta.logpdf(x, priors.alpha_xi, priors.beta_xi)
        case "c2":
            return np.full(x.shape, -np.log(priors.c2max))
        case "a" | "b":
            return _of_power(x, getattr(priors, name))
        case "r" | "rho":
            return _of_correlation(x, n_studies, wishart_degrees(getattr(priors, f"nu_{name}"), n_studies))
        case "tau2R" | "tau2Rho":
            return -0.5 * (np.log(x) / (priors.log_tau2_sd or np.inf)) ** 2
    if (prior := getattr(priors, f"{name}_prior")) is None:
        return np.zeros(x.shape)
    if name == "gamma2":
        return scipy.stats.invgamma.logpdf(x, prior[0], scale=prior[1])
    return scipy.stats.gamma.logpdf(x, prior[0], scale=1 / prior[1])


def _of_power(power: np.ndarray, prior: PowerPrior) -> np.ndarray:
    slab = np.log(1 - prior.p0 - prior.p1) + scipy.stats.beta.logpdf(power, prior.alpha, prior.beta)
    return np.select([power <= 0, power >= 1], [special.xlogy(1, prior.p0), special.xlogy(1, prior.p1)], slab)


def _of_correlation(pairs: np.ndarray, size: int, degrees: float) -> np.ndarray:
    constant = size * special.gammaln(degrees / 2) - special.multigammaln(degrees / 2, size)
    found, matrix, above = np.empty((*pairs.shape[:2], 1)), np.eye(size), np.triu_indices(size, 1)
    for draw in np.ndindex(pairs.shape[:2]):
        matrix[above] = matrix.T[above] = pairs[draw]
        of_inverse = np.log(np.diag(np.linalg.inv(matrix))).sum()
        found[draw] = constant - (degrees + size + 1) / 2 * np.linalg.slogdet(matrix)[1] - degrees / 2 * of_inverse
    return found
