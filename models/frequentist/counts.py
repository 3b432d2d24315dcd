"""RNA-seq counts: which genes to keep, the samples' effective sizes, and the precision of each log count.

Arrays are (gene, sample), with NaN for missing.
"""

import numpy as np

from crossde.models.frequentist.linear_model import Design, chunks, regress, weighted
from crossde.models.frequentist.lowess import lowess

LEAST_READS, _LEAST_TOTAL = 10, 15
_LARGE_CLASS, _SHARE_OF_LARGE_CLASS = 10, 0.7
_TRIM_OF_RATIOS, _TRIM_OF_LEVELS = 0.3, 0.05
_SPAN = 0.5
_LEAST_GENES_FOR_A_TREND = 10


def samples_needed(smallest_class: int) -> int:
    return int(
        np.ceil(min(smallest_class, _LARGE_CLASS + (smallest_class - _LARGE_CLASS) * _SHARE_OF_LARGE_CLASS) - 1e-9)
    )


def expressed(counts: np.ndarray, smallest_class: int) -> np.ndarray:
    """The genes with enough reads to test (Chen, Lun and Smyth 2016). The rule does not see the labels."""
    totals = np.nansum(counts, axis=0)
    enough = counts >= LEAST_READS * totals / np.median(totals) * (1 - 1e-14)
    return (enough.sum(axis=1) >= samples_needed(smallest_class)) & (np.nansum(counts, axis=1) >= _LEAST_TOTAL)


def tmm_factors(counts: np.ndarray) -> np.ndarray:
    """The trimmed mean of M values (Robinson and Oshlack 2010), with a geometric mean of 1."""
    samples = np.ascontiguousarray(counts[(counts > 0).any(axis=1)].T)
    totals = np.nansum(samples, axis=1)
    quartiles = np.array([np.quantile(sample[~np.isnan(sample)], 0.75) for sample in samples]) / totals
    if np.median(quartiles) > 0:
        reference = np.argmin(np.abs(quartiles - quartiles.mean()))
    else:
        reference = np.argmax(np.nansum(np.sqrt(samples), axis=1))
    log_factors = np.array(
        [
            _trimmed_mean(one, total, samples[reference], totals[reference])
            for one, total in zip(samples, totals, strict=True)
        ]
    )
    return 2 ** (log_factors - log_factors.mean())


def _trimmed_mean(sample: np.ndarray, total: float, reference: np.ndarray, reference_total: float) -> float:
    both = (sample > 0) & (reference > 0)
    if not both.any():
        return 0.0
    y, r = sample[both], reference[both]
    ratio = np.log2((y / total) / (r / reference_total))
    level = (np.log2(y / total) + np.log2(r / reference_total)) / 2
    kept = _central(ratio, _TRIM_OF_RATIOS) & _central(level, _TRIM_OF_LEVELS)
    variance = (total - y) / total / y + (reference_total - r) / reference_total / r
    kept &= variance > 0
    return float(np.average(ratio[kept], weights=1 / variance[kept])) if kept.any() else 0.0


def _central(values: np.ndarray, trim: float) -> np.ndarray:
    """By rank, where ties share their mean rank. Only the two at the cuts need one."""
    first = int(len(values) * trim) + 1
    last = len(values) + 1 - first
    low, high = np.partition(values, [first - 1, last - 1])[[first - 1, last - 1]]
    kept = (values > low) & (values < high)
    for edge in (low, high):
        tied = values == edge
        if first <= np.count_nonzero(values < edge) + (np.count_nonzero(tied) + 1) / 2 <= last:
            kept |= tied
    return kept


def log_cpm(counts: np.ndarray, library_sizes: np.ndarray) -> np.ndarray:
    values = counts + 0.5
    values /= library_sizes + 1
    values *= 1e6
    return np.log2(values, out=values)


def precision_weights(
    values: np.ndarray, library_sizes: np.ndarray, design: Design, with_class: bool = True
) -> np.ndarray:
    """For log counts per million: one over the variance that the trend gives each fitted count (Law et al. 2014)."""
    to_count = np.log2(library_sizes + 1) - np.log2(1e6)
    weights, mean, root_sd = np.empty(values.shape), np.empty(len(values)), np.empty(len(values))
    for rows in chunks(values):
        y, w = weighted(values[rows], None)
        fit = regress(y, w, design, with_class)
        weights[rows] = y - fit.residuals + to_count  # the fitted log counts, until the trend is known
        mean[rows] = y.sum(axis=1) / w.sum(axis=1).clip(1) + to_count.mean()
        root_sd[rows] = (np.sum(fit.residuals**2, axis=1) / np.where(fit.degrees > 0, fit.degrees, np.nan)) ** 0.25
    usable = root_sd > 1e-5
    if usable.sum() < _LEAST_GENES_FOR_A_TREND:
        return np.ones(values.shape)
    grid, trend = lowess(mean[usable], root_sd[usable], _SPAN)
    trend = trend.clip(root_sd[usable].min() / 10)  # a local line can fall below 0 at the ends
    for rows in chunks(values):
        weights[rows] = 1 / np.square(np.square(np.interp(weights[rows], grid, trend)))
    return weights
