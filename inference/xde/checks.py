"""Checks of a fit: whether its chains have converged, and new genes from the model, to compare with the real ones.

The genes are drawn afresh, with only the hyperparameters and the sample sizes taken from the fit. Reusing
each gene's own parameters would make the check pass whatever the priors of the genes were.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from crossde.inference.diagnostics import MAX_GENE_R_HAT, Diagnosis, diagnose
from crossde.inference.xde.config import HYPERPARAMETERS, KernelConfig
from crossde.models.statistics import ContrastStatistics, Statistics, class_degrees, general, phi_cells

if TYPE_CHECKING:
    from crossde.inference.xde.driver import Run

FIRST_CHECK = 500


def next_check(draws: int) -> int:
    """The first check after ``draws`` per chain. They come every 250 draws at first, then about a fifth apart."""
    check = FIRST_CHECK
    while check <= draws:
        check += 250 * max(1, check // 1250)
    return check


@dataclass(frozen=True)
class Convergence:
    hyperparameters: dict[str, list[Diagnosis]]
    gene_r_hat: np.ndarray

    @property
    def converged(self) -> bool:
        statuses = (one.status for each in self.hyperparameters.values() for one in each)
        return "lagging" not in statuses and bool(np.all(self.gene_r_hat <= MAX_GENE_R_HAT))

    @property
    def lowest_ess(self) -> float:
        """The least effective sample size among the hyperparameters that the ESS rule applies to."""
        judged = [
            (one.ess_bulk, one.ess_tail)
            for each in self.hyperparameters.values()
            for one in each
            if one.status in ("converged", "lagging")
        ]
        return float(np.min(judged, initial=np.inf))


def check(run: "Run", config: KernelConfig, data: Statistics) -> Convergence:
    diagnoses = {}
    for name in HYPERPARAMETERS:
        components = np.moveaxis(np.atleast_3d(run.draws[name]), 2, 0)
        used = phi_cells(data).any(axis=1) if name in ("lambda", "theta") else np.ones(len(components), bool)
        diagnoses[name] = [
            diagnose(x, not (is_used and config.free(name)), has_spikes=name in ("a", "b"))
            for x, is_used in zip(components, used, strict=True)
        ]
    means = run.gene_means
    is_gene = data.present.any(axis=0)  # and no padding
    return Convergence(diagnoses, r_hat_from_moments(means.effect, means.effect_squared)[is_gene])


def r_hat_from_moments(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """Gelman and Rubin's R-hat, from (chain, gene) moments. A value that is the same in every draw gets 1."""
    if len(mean) < 2:
        return np.full(mean.shape[1:], np.nan)
    within, between = np.maximum(mean_square - mean**2, 0).mean(axis=0), mean.var(axis=0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 + np.where(between <= 1e-20 * mean_square.mean(axis=0), 0.0, between / within))


def observed_statistics(data: Statistics) -> dict[str, np.ndarray]:
    """The data's t and log pooled variance, each as (study, gene), with NaN where there are too few values."""
    return _statistics(general(data), data.mean[1] - data.mean[0], data.sum_squares.sum(axis=0))


def replicates(
    generator: np.random.Generator, draws: Mapping[str, np.ndarray], picks: Iterable[tuple[int, ...]], data: Statistics
) -> Iterator[dict[str, np.ndarray]]:
    """Those statistics for new genes, under each picked (chain, draw) of the hyperparameters."""
    data = general(data)
    for pick in picks:
        yield _replicate(generator, {name: np.reshape(x[pick], (-1, 1)) for name, x in draws.items()}, data)


def _replicate(
    generator: np.random.Generator, z: Mapping[str, np.ndarray], data: ContrastStatistics
) -> dict[str, np.ndarray]:
    """Both statistics are free of ν, so it is not drawn."""
    count, shape = data.count, data.count.shape[1:]

    def gamma(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return generator.gamma(mean**2 / variance, variance / mean, shape).clip(1e-100)

    sigma2, phi = gamma(z["l"], z["t"]), np.where(data.has_phi, gamma(z["lambda"], z["theta"]), 1.0)
    variance = np.stack([sigma2 * phi, sigma2 / phi])
    r = np.eye(data.n_studies)
    r[np.triu_indices(data.n_studies, 1)] = z["r"][:, 0]
    values, vectors = np.linalg.eigh(r, "U")  # a Cholesky factor fails where r is all but singular
    correlated = vectors * np.sqrt(values.clip(0)) @ generator.standard_normal(shape)
    Delta = np.sqrt(z["c2"] * z["tau2R"] * sigma2 ** z["b"]) * correlated
    delta = generator.random((len(z["xi"]), data.n_genes)) < z["xi"]
    error = np.sqrt(np.sum(variance / np.where(count > 0, count, 1), axis=0)) * generator.standard_normal(shape)
    squares = variance * generator.gamma(class_degrees(data) / 2, 2)
    return _statistics(data, 2 * delta * Delta + error, squares.sum(axis=0))


def _statistics(data: ContrastStatistics, difference: np.ndarray, squares: np.ndarray) -> dict[str, np.ndarray]:
    variance = squares / np.where(data.measured & (data.degrees > 0) & (squares > 0), data.degrees, np.nan)
    return {"t": difference * np.sqrt(data.contrast_weight / variance), "log_variance": np.log(variance)}
