"""Dispersed, valid starting values, as sites of the NumPyro model."""

import numpy as np

from crossde.inference.config import KernelConfig
from crossde.models.statistics import StudyStatistics

Sites = dict[str, np.ndarray]


def empirical_start(generator: np.random.Generator, data: StudyStatistics, config: KernelConfig) -> Sites:
    """Moment estimates for the genes, and hyperparameters scattered widely about theirs."""
    count, mean, sum_squares = (np.asarray(array) for array in data)
    present, measured = np.asarray(data.present), np.asarray(data.measured)
    studies = data.n_studies

    def scatter(value: np.ndarray | float, sd: float) -> np.ndarray:
        return value * np.exp(sd * generator.standard_normal(np.shape(value)))

    degrees, squares = (count - 1).clip(0).sum(axis=0), sum_squares.sum(axis=0)
    typical = squares.sum(axis=1, keepdims=True) / degrees.sum(axis=1, keepdims=True).clip(1)
    typical = np.where(typical > 0, typical, 1.0)
    sigma2 = np.where(present, (squares + typical) / (degrees + 1), 1.0)
    l = sigma2.mean(axis=1, where=present)
    t = sigma2.var(axis=1, where=present) + 0.01 * l**2

    nu = mean.sum(axis=0) / (count > 0).sum(axis=0).clip(1)
    Delta = np.where(measured, (mean[1] - mean[0]) / 2, 0.0)
    mean_error = np.sqrt(sigma2 / count.sum(axis=0).clip(1))
    xi = generator.uniform(0.1, 0.9, () if config.shared else studies)
    sites = {
        "xi": np.asarray(xi),
        "delta": (generator.random((data.n_genes, *np.shape(xi))) < xi).astype(np.int8),
        "sigma2": sigma2.T,
        "phi": np.ones_like(sigma2.T),
        "l": scatter(l, 0.2),
        "t": scatter(t, 0.4),
        "lambda": scatter(np.ones(studies), 0.1),
        "theta": scatter(np.full(studies, 0.2), 0.5),
    }
    for spec, estimate in ((config.nu, nu), (config.Delta, Delta)):
        # The noise keeps a layer's variance above 0 when its estimates are all 0, as after gene centring.
        values = present * (estimate + 0.5 * mean_error * generator.standard_normal(estimate.shape))
        power = generator.uniform(0.1, 0.9, studies)
        scaled = values / sigma2 ** (power[:, None] / 2)
        log_variance = np.log(scatter(np.mean(scaled**2, axis=1, where=present), 0.4))
        unit = scaled / np.linalg.norm(scaled, axis=1, keepdims=True)
        weight = generator.uniform(0.5, 0.95)  # short of 1, so the matrix is never singular
        log_tau2 = log_variance - log_variance.mean()
        sites |= {
            spec.name: values.T,
            spec.power: power,
            spec.variance: np.minimum(np.exp(log_variance.mean()), spec.variance_max * generator.uniform(0.5, 0.9)),
            spec.tau2: np.exp(log_tau2 * 9 / max(9, np.abs(log_tau2).max())),
            spec.correlation: (weight * unit @ unit.T)[np.triu_indices(studies, 1)],
        }
    return sites
