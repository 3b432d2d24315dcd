"""A posterior predictive check per study: do new genes from the fitted hierarchy look like the real ones?

The genes are drawn afresh, with only the hyperparameters and the sample sizes taken from the fit. Reusing
each gene's own parameters would make the check pass whatever the priors of the genes were.
"""

from collections.abc import Mapping

import numpy as np

from crossde.models.statistics import ContrastStatistics, Statistics, class_degrees, general

QUANTILES = np.array([0.005, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.995])
_REPLICATES = (20, 100)  # fewer with many genes, whose band is narrow anyway
_GENES_IN_ALL, _CELLS_IN_ALL = 200_000, 2_400_000


def predictive_check(
    generator: np.random.Generator, draws: Mapping[str, np.ndarray], data: Statistics
) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles over genes of t and of the log pooled variance: (2, study, quantile), and that per replicate."""
    chains, length = draws["c2"].shape
    size = int(np.clip(min(_GENES_IN_ALL, _CELLS_IN_ALL // data.n_studies) // data.n_genes, *_REPLICATES))
    picks = zip(generator.integers(chains, size=size), generator.integers(length, size=size), strict=True)
    replicated = [
        _quantiles(replicated_statistics(generator, {name: x[pick] for name, x in draws.items()}, data))
        for pick in picks
    ]
    return _quantiles(observed_statistics(data)), np.stack(replicated)


def observed_statistics(data: Statistics) -> np.ndarray:
    """The data's t and log pooled variance, as (2, study, gene), with NaN where there are too few values."""
    return _statistics(general(data), data.mean[1] - data.mean[0], data.sum_squares.sum(axis=0))


def replicated_statistics(
    generator: np.random.Generator, draw: Mapping[str, np.ndarray], data: Statistics
) -> np.ndarray:
    """The t and log pooled variance of new genes drawn from the model, as (2, study, gene).

    Both are within a study and free of ν, so neither ν nor r is needed.
    """
    data = general(data)
    count, shape = data.count, data.count.shape[1:]
    z = {name: np.reshape(value, (-1, 1)) for name, value in draw.items()}

    def gamma(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return generator.gamma(mean**2 / variance, variance / mean, shape).clip(1e-100)

    sigma2, phi = gamma(z["l"], z["t"]), np.where(data.has_phi, gamma(z["lambda"], z["theta"]), 1.0)
    variance = np.stack([sigma2 * phi, sigma2 / phi])
    shift_variance = (generator.random(shape) < z["xi"]) * z["c2"] * z["tau2R"] * sigma2 ** z["b"]
    difference = generator.normal(
        0, np.sqrt(4 * shift_variance + np.sum(variance / np.where(count > 0, count, 1), axis=0))
    )
    squares = variance * generator.gamma(class_degrees(data) / 2, 2)
    return _statistics(data, difference, squares.sum(axis=0))


def _statistics(data: ContrastStatistics, difference: np.ndarray, squares: np.ndarray) -> np.ndarray:
    variance = squares / np.where(data.measured & (data.degrees > 0) & (squares > 0), data.degrees, np.nan)
    return np.stack([difference * np.sqrt(data.contrast_weight / variance), np.log(variance)])


def _quantiles(statistics: np.ndarray) -> np.ndarray:
    result = np.full((*statistics.shape[:2], len(QUANTILES)), np.nan)
    for study, usable in enumerate(~np.isnan(statistics[0])):
        if usable.any():
            ordered = np.sort(statistics[:, study].compress(usable, axis=1))  # np.quantile takes several times as long
            ranks = np.arange(ordered.shape[1])
            result[:, study] = [np.interp(QUANTILES * ranks[-1], ranks, row) for row in ordered]
    return result
