"""Valid starting values, as sites of the NumPyro model."""

import jax
import numpy as np
from numpyro import handlers

from crossde.inference.xde.config import KernelConfig
from crossde.inference.xde.parameters import PARAMETERS
from crossde.models.statistics import StudyStatistics
from crossde.models.xde import xde

Sites = dict[str, np.ndarray]


def empirical_start(generator: np.random.Generator, data: StudyStatistics, config: KernelConfig) -> Sites:
    """Moment estimates, scattered widely. Frozen parameters are not scattered, so all chains share them."""
    scattered, central = (_scattered_estimates(generator, data, config, spread) for spread in (1.0, 0.0))
    return {name: np.asarray((scattered if config.free(name) else central)[name]) for name in PARAMETERS}


def prior_start(generator: np.random.Generator, data: StudyStatistics, config: KernelConfig) -> Sites:
    """A draw from the prior, with the stand-ins for its flat parts."""
    with jax.enable_x64(True):
        model = handlers.seed(xde, int(generator.integers(2**31)))
        trace = handlers.trace(model).get_trace(data, config.model, config.priors.with_stand_ins())
        sites = {name: np.asarray(trace[name]["value"]) for name in PARAMETERS}
    return sites | {"xi": sites["xi"].clip(1e-6, 1 - 1e-6)}  # a sharp Beta can round to an end


def _scattered_estimates(
    generator: np.random.Generator, data: StudyStatistics, config: KernelConfig, spread: float
) -> Sites:
    count, mean, sum_squares = (np.asarray(array) for array in data)
    present, measured, studies = np.asarray(data.present), np.asarray(data.measured), data.n_studies

    def around(value: np.ndarray, log_sd: float) -> np.ndarray:
        return value * np.exp(spread * log_sd * generator.standard_normal(np.shape(value)))

    def between(low: float, high: float, shape: tuple[int, ...] = ()) -> np.ndarray:
        return np.asarray((low + high) / 2 + spread * (high - low) * generator.uniform(-0.5, 0.5, shape))

    degrees, squares = (count - 1).clip(0).sum(axis=0), sum_squares.sum(axis=0)
    typical = squares.sum(axis=1, keepdims=True) / degrees.sum(axis=1, keepdims=True).clip(1)
    sigma2 = np.where(present, (squares + np.where(typical > 0, typical, 1.0)) / (degrees + 1), 1.0)
    l = sigma2.mean(axis=1, where=present)
    nu = mean.sum(axis=0) / (count > 0).sum(axis=0).clip(1)
    Delta = np.where(measured, (mean[1] - mean[0]) / 2, 0.0)
    z = np.abs(2 * Delta) * np.sqrt(np.asarray(data.contrast_weight) / sigma2)
    z = z.max(axis=0) if config.shared else z.T
    sites = {
        "xi": between(0.1, 0.9, z.shape[1:]),
        "delta": (z + spread * generator.standard_normal(z.shape) > 2).astype(np.int8),
        "sigma2": sigma2.T,
        "phi": np.ones_like(sigma2.T),
        "l": around(l, 0.2),
        "t": around(sigma2.var(axis=1, where=present) + 0.01 * l**2, 0.4),
        "lambda": around(np.ones(studies), 0.1),
        "theta": around(np.full(studies, 0.2), 0.5),
    }

    noise_sd = 0.5 * present * np.sqrt(sigma2 / count.sum(axis=0).clip(1))
    for spec, estimate in ((config.nu, nu), (config.Delta, Delta)):
        power = between(0.1, 0.9, (studies,))
        sigma_power = sigma2 ** (power[:, None] / 2)
        # The noise keeps the matrix regular when the estimates are all 0, as after gene centring.
        scatter = (estimate / sigma_power) @ (estimate / sigma_power).T + np.diag(
            np.sum((noise_sd / sigma_power) ** 2, 1)
        )
        log_variance = np.log(around(np.diag(scatter) / present.sum(axis=1), 0.4))
        log_tau2 = log_variance - log_variance.mean()
        correlation = scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
        sites |= {
            spec.name: (estimate + spread * noise_sd * generator.standard_normal(estimate.shape)).T,
            spec.power: power,
            spec.variance: np.minimum(np.exp(log_variance.mean()), spec.variance_max * between(0.5, 0.9)),
            spec.tau2: np.exp(log_tau2 * 9 / max(9, np.abs(log_tau2).max())),
            spec.correlation: between(0.5, 0.95) * correlation[np.triu_indices(studies, 1)],
        }
    return sites
