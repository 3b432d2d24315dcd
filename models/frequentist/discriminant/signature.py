"""A signature from several studies: its genes and weights, and how well its scores separate the classes. In NumPy.

A new study's scores become probabilities although neither its scale nor its mix of classes is known.
The scores are two normal classes with one sd. Their distance apart and the share of cases are summed out on a grid,
under a prior from the studies that were left out in training.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.models.frequentist.genes.agreement import NOMINAL_Z
from crossde.models.frequentist.mixture_weights import mixture_weights

# A gene's effect in a study is normal about its mean effect. All are in standard deviations within a class.
_SIZES = np.geomspace(0.1, 10, 14)
_SPREADS = ((0.1, 0.25), (0.3, 0.5), (0.9, 0.5))  # between studies: the sd at no effect, and that per unit of effect
_MEANS = np.tile(np.concatenate([-_SIZES[::-1], [0], _SIZES]), len(_SPREADS))
_VARIANCES = np.concatenate(
    [floor**2 + (slope * _MEANS[: 2 * len(_SIZES) + 1]) ** 2 for floor, slope in _SPREADS],
)
_MIRRORED = np.arange(len(_MEANS)).reshape(len(_SPREADS), -1)[:, ::-1].ravel()
_PRIOR_GENES, _ROUNDS, _LEAST_LOG = 3.0, 6, -60.0

_LARGEST_Z = 3.0
_CORRELATION_KEPT = 0.1  # other laboratories share only part of the correlation between genes


def standardised(values: np.ndarray) -> np.ndarray:
    """Each gene about its mean in this study, as (sample, gene). A missing value is 0, and a flat gene is NaN.

    The divisor is the gene's sd plus that of the median gene, so that a probe that hardly varies has little say.
    """
    counts = np.sum(~np.isnan(values), axis=0)
    centred = np.nan_to_num(values - np.nansum(values, axis=0) / counts.clip(1))
    sds = np.sqrt(np.sum(centred**2, axis=0) / (counts - 1).clip(1))
    varies = sds > 1e-9 * np.abs(np.nan_to_num(values)).max(axis=0)
    typical = np.median(sds[varies]) if varies.any() else 1.0
    return np.where(varies, centred.clip(-_LARGEST_Z * sds, _LARGEST_Z * sds) / (sds + typical), np.nan)


def log_likelihood(effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """One study's evidence for each kind of gene, as (gene, kind). It is 0 where ``effect`` is NaN."""
    logs, known = np.zeros((len(effect), len(_MEANS)), np.float32), ~np.isnan(effect)
    total = variance[known, None].astype(np.float32) + _VARIANCES.astype(np.float32)
    distance = effect[known, None].astype(np.float32) - _MEANS.astype(np.float32)
    logs[known] = -0.5 * (distance**2 / total + np.log(total))
    return logs


def shared_effects(log_likelihoods: np.ndarray) -> np.ndarray:
    """Each gene's expected effect, discounted by how much it varies between studies. The prior is learnt from all.

    ``log_likelihoods`` is the sum of the studies' ``log_likelihood``. A gene that none measured gets 0.
    """
    effects, known = np.zeros(len(log_likelihoods)), log_likelihoods.any(axis=1)
    likelihood = log_likelihoods[known]
    likelihood = np.exp(np.maximum(likelihood - likelihood.max(axis=1, keepdims=True), _LEAST_LOG))
    prior_counts = np.full(len(_MEANS), _PRIOR_GENES / len(_MEANS))
    prior = mixture_weights(likelihood, np.ones(len(likelihood)), prior_counts, _ROUNDS)
    prior += prior[_MIRRORED]  # a study in which most genes go up must not lend that sign to the rest
    shared = _MEANS**3 / (_MEANS**2 + _VARIANCES)
    above, below = (likelihood @ np.stack([prior * shared, prior], axis=1).astype(np.float32)).T
    effects[known] = above / below
    return effects


def weights_of(effects: np.ndarray, residuals: np.ndarray | None) -> np.ndarray:
    """The weights of ``standardised`` genes. Genes whose ``residuals``, (sample, gene), correlate share a weight."""
    weights = effects
    if residuals is not None:
        unit = residuals / np.linalg.norm(residuals, axis=0).clip(1e-300)
        _, roots, axes = np.linalg.svd(unit, full_matrices=False)
        along = _CORRELATION_KEPT * roots**2
        weights = effects - axes.T @ (along / (1 - _CORRELATION_KEPT + along) * (axes @ effects))
    return weights * np.sqrt(1 + effects**2 / 4)  # the sd over both classes, against that within one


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


def roc_curve(scores: np.ndarray, is_case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the controls and of the cases that reach each score, from the highest down."""
    places = np.unique(-scores, return_inverse=True)[1]
    controls, cases = (np.bincount(places, own, places.max() + 1).cumsum() / own.sum() for own in (~is_case, is_case))
    return np.append(0, controls), np.append(0, cases)


def auc(scores: np.ndarray, is_case: np.ndarray) -> float:
    """The chance that a case scores above a control. A tie counts half."""
    controls, cases = roc_curve(scores, is_case)
    return float(np.diff(controls) @ (cases[1:] + cases[:-1]) / 2)


def auc_interval(area: float, cases: int, controls: int) -> tuple[float, float]:
    """Newcombe's (2006) 95% score interval, which has a width even where the classes separate fully."""
    true, size = np.linspace(0, 1, 2001), (cases + controls) / 2
    shape = 1 + (size - 1) * ((1 - true) / (2 - true) + true / (1 + true))
    plausible = true[(area - true) ** 2 <= NOMINAL_Z**2 * true * (1 - true) * shape / (cases * controls) + 1e-12]
    return float(plausible.min(initial=area)), float(plausible.max(initial=area))


def wilson_interval(share: float, samples: int) -> tuple[float, float]:
    """Wilson's 95% score interval for a share of independent samples."""
    added = NOMINAL_Z**2 / samples
    centre, reach = share + added / 2, np.sqrt(added * (share * (1 - share) + added / 4))
    return float(min((centre - reach) / (1 + added), share)), float(max((centre + reach) / (1 + added), share))
