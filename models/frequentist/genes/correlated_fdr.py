"""q-values for tests that move together: the larger of a step-up's and of what shuffled labels show."""

from collections.abc import Iterable

import numpy as np
from scipy import special

from crossde.models.frequentist.fdr.multiplicity import stepwise

# Storey's λ. Correlation can drain the p-values above ½, his usual choice, but hardly those above this.
NULL_THRESHOLD = 0.05
_LIST_LENGTHS = 1000  # at which the shuffles are counted: each short one, then about 1% apart
_TIE = 1 + 1e-4  # a shuffle that repeats the true labels must count, however it was rounded

Chosen = np.ndarray | slice


def q_values(
    p: np.ndarray, shuffled_z: Iterable[np.ndarray], testing: Chosen = slice(None), counting: Chosen = slice(None)
) -> np.ndarray:
    """Each test's q-value, by permutation.

    ``p`` is two-sided. ``shuffled_z`` yields (shuffle, test) normal scores under shuffled labels.

    ``testing`` chooses the shuffles that test whether there is any effect, and ``counting`` those that count calls.
    """
    order, q = np.argsort(p, kind="stable"), np.empty(len(p))
    ordered = p[order]
    q[order] = np.maximum(step_up(ordered), _shuffled_fdr(ordered, _null_share(p), shuffled_z, testing, counting))
    return q


def like_q_values(other_p: np.ndarray, p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The q-values of other p-values of the same tests, if each threshold lets through as many false calls as in p."""
    order, lengths, other_q = np.argsort(other_p), np.arange(1, len(p) + 1), np.empty(len(p))
    false = np.interp(other_p[order], np.sort(p), np.sort(q) * lengths)
    other_q[order] = np.minimum.accumulate((false / lengths)[::-1])[::-1]
    return np.maximum(other_q, other_p)


def step_up(ordered: np.ndarray) -> np.ndarray:
    """The step-up q-values of ascending p-values.

    None is below p: however few tests are null, a call needs evidence of its own.
    """
    return np.maximum(_null_share(ordered) * stepwise(ordered, len(ordered), "bh"), ordered)


def _null_share(p: np.ndarray) -> float:
    return min(1.0, (1 + np.count_nonzero(p > NULL_THRESHOLD)) / (1 - NULL_THRESHOLD) / len(p))


def _shuffled_fdr(
    ordered: np.ndarray, null_share: float, shuffled_z: Iterable[np.ndarray], testing: Chosen, counting: Chosen
) -> np.ndarray:
    """The mean of V/(V + S), for V a shuffle's false calls and S the true calls that the data seem to hold.

    No q is below the permutation p-value of Simes's statistic, so a list appears by chance no more often than it may.
    """
    lengths = np.unique(np.geomspace(1, len(ordered), _LIST_LENGTHS).round().astype(int))
    thresholds = -special.ndtri(ordered[lengths - 1] / 2) / _TIE
    simes = np.min(ordered[lengths - 1] / lengths)
    counts, as_extreme = [], []
    for batch in shuffled_z:
        for ascending in np.sort(np.abs(batch), axis=1):
            counts.append(len(ascending) - np.searchsorted(ascending, thresholds))
            as_extreme.append(np.min(2 * special.ndtr(-ascending[-lengths] * _TIE) / lengths) <= simes)
    false = null_share * np.array(counts)[counting]
    true = np.maximum(lengths - false.mean(axis=0), 0)
    fdr = np.divide(false, false + true, out=np.zeros(false.shape), where=false > 0).mean(axis=0)
    at_best = np.minimum.accumulate(fdr[::-1])[::-1]  # of the lists that are at least so long
    any_effect = np.array(as_extreme)[testing].mean()
    return np.maximum(at_best[np.searchsorted(lengths, np.arange(1, len(ordered) + 1))], any_effect)
