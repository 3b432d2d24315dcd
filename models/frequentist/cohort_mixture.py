"""From the scores of a new study's samples to probabilities, when neither its scale nor its mix of classes is known.

The scores are two normal classes with one sd. Their distance apart and the share of cases are summed out on a grid,
under a prior from the studies that were left out in training.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

_SHARE_EDGES = np.linspace(0, 1, 41)
_SHARE_CONCENTRATION = 4.0  # the mix of the training studies counts for this many samples
_SEPARATIONS = np.concatenate([np.arange(0, 4, 0.2), np.geomspace(4, 16, 15)])
_CHANCE_OF_FAILING = 0.02  # that the signature separates nothing in a study
_LEAST_SD, _LEAST_RELATIVE_SD = 0.2, 0.2  # of the separation between studies
_MOST_SAMPLES = 30  # real scores are not quite normal, so more samples tell no more of the mix than these do
_STRAYS = 0.02  # the share of samples that follow neither class


class Expectation(NamedTuple):
    """What to expect of a further study."""

    separation: float  # of its classes' scores, in sds within a class
    separation_sd: float
    case_share: float

    @classmethod
    def of(cls, separations: Sequence[float], case_shares: Sequence[float]) -> "Expectation":
        """From studies that were left out in turn."""
        mean, count = float(np.mean(separations)), len(separations)
        between = np.var(separations, ddof=1) * (1 + 1 / count) if count > 1 else 1.0
        sd = np.sqrt(between + _LEAST_SD**2 + (_LEAST_RELATIVE_SD * mean) ** 2)
        return cls(mean, float(sd), float(np.mean(case_shares)))


class CohortFit(NamedTuple):
    probabilities: np.ndarray  # of being a case, per sample
    case_share: float
    chance_of_no_separation: float


def separation(scores: np.ndarray, is_case: np.ndarray) -> float:
    """The cases' mean score less the controls', in sds within a class."""
    means = scores[~is_case].mean(), scores[is_case].mean()
    sd = np.sqrt(np.sum((scores - np.where(is_case, means[1], means[0])) ** 2) / max(len(scores) - 2, 1))
    return float(np.clip((means[1] - means[0]) / max(sd, 1e-300), -_SEPARATIONS[-1], _SEPARATIONS[-1]))


def fit_cohort(scores: np.ndarray, expected: Expectation, case_share: float | None = None) -> CohortFit:
    """``case_share`` is the study's share of cases, if that is known."""
    shares, share_prior = _share_grid(expected.case_share) if case_share is None else (np.array([case_share]), 1.0)
    if not np.ptp(scores):
        usual = expected.case_share if case_share is None else case_share
        return CohortFit(np.full(len(scores), usual), usual, 1.0)
    z = (scores - scores.mean()) / scores.std()

    # All of these are (separation, share, sample).
    apart, share = _SEPARATIONS[:, None, None], shares[None, :, None]
    stretch = np.sqrt(1 + share * (1 - share) * apart**2)  # the sd of all scores, over that within a class
    from_controls = z * stretch + share * apart
    as_control = np.log1p(-share) - from_controls**2 / 2
    as_case = np.log(share) - (from_controls - apart) ** 2 / 2
    following = (1 - _STRAYS) * stretch * np.exp(np.logaddexp(as_control, as_case))
    density = following + _STRAYS / 2 * np.exp(-(z**2) / 8)

    log_posterior = np.log(density).sum(axis=2) * min(1, _MOST_SAMPLES / len(z))
    log_posterior += np.log(_separation_prior(expected))[:, None] + np.log(share_prior)
    posterior = special.softmax(log_posterior)
    sure = np.einsum("ab,abs->s", posterior, special.expit(as_case - as_control))
    mean_share = float(posterior.sum(axis=0) @ shares)
    return CohortFit((1 - _STRAYS) * sure + _STRAYS * mean_share, mean_share, float(posterior[0].sum()))


def _share_grid(mean: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the mass of each bin of a beta distribution."""
    cases, controls = _SHARE_CONCENTRATION * mean, _SHARE_CONCENTRATION * (1 - mean)
    mass = np.diff(special.betainc(cases, controls, _SHARE_EDGES)).clip(1e-12)
    means = mean * np.diff(special.betainc(cases + 1, controls, _SHARE_EDGES)) / mass
    return means.clip(_SHARE_EDGES[:-1] + 1e-4, _SHARE_EDGES[1:] - 1e-4), mass


def _separation_prior(expected: Expectation) -> np.ndarray:
    """A normal distribution, whose mass below 0 stands for no separation."""
    edges = np.concatenate([[-np.inf], (_SEPARATIONS[1:] + _SEPARATIONS[:-1]) / 2, [np.inf]])
    mass = (1 - _CHANCE_OF_FAILING) * np.diff(special.ndtr((edges - expected.separation) / expected.separation_sd))
    mass[0] += _CHANCE_OF_FAILING
    return mass.clip(1e-12)
