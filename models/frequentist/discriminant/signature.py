"""A signature from several studies: its genes and weights, and the measures of a classifier's accuracy. In NumPy."""

import numpy as np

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


def brier_scores(probabilities: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Per sample, the squared errors summed over the classes: from 0, sure and right, to 2, sure and wrong."""
    return np.sum((probabilities - np.eye(probabilities.shape[1])[codes]) ** 2, axis=1)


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
