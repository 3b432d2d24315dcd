"""What a fit says of each gene, whichever way its posterior was computed."""

from typing import Any, NamedTuple

import numpy as np

from crossde.models.statistics import Statistics


class Thresholds(NamedTuple):
    min_effect: float = 0.0
    n_diff: int = 1
    n_conc: int = 2


class GeneSummary(NamedTuple):
    """Posterior means, sds and probabilities per gene, except where marked (study, gene)."""

    effect: np.ndarray
    effect_sd: np.ndarray
    not_up: np.ndarray  # P(pooled effect ≤ the least that counts), which keeps its digits where a gene is surely up
    not_down: np.ndarray
    de: np.ndarray
    concordant: np.ndarray
    discordant: np.ndarray
    diff: np.ndarray  # (study, gene)
    diff_sd: np.ndarray  # (study, gene)
    bes: np.ndarray  # (study, gene)
    de_in_study: np.ndarray  # (study, gene)

    @property
    def z(self) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.effect == 0, 0.0, self.effect / self.effect_sd)  # δ may be 0 in every draw

    @property
    def lfsr(self) -> np.ndarray:
        """The local false sign rate."""
        return np.minimum(np.minimum(self.not_up, self.not_down), 1)


def pooling_weights(data: Statistics) -> Any:
    """Each study's share in a gene's pooled effect, as (study, gene)."""
    return data.contrast_weight / total_weight(data)


def total_weight(data: Statistics) -> Any:
    return data.contrast_weight.sum(axis=0).clip(1e-12)  # after a shuffle, no study may measure the gene


def standard_deviation(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(mean_square - mean**2, 0.0))


def s_values(lfsr: np.ndarray) -> np.ndarray:
    """The mean local false sign rate of all genes whose rate is at most this one's (Stephens 2017)."""
    ordered = np.sort(lfsr)
    at_most = np.searchsorted(ordered, lfsr, side="right")
    return np.cumsum(ordered)[at_most - 1] / at_most
