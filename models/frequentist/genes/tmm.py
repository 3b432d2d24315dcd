"""TMM normalisation of RNA-seq counts, the method of edgeR's calcNormFactors."""

import numpy as np

_TRIM_OF_RATIOS, _TRIM_OF_LEVELS = 0.3, 0.05


def tmm_factors(counts: np.ndarray) -> np.ndarray:
    """Each sample's trimmed mean of M values (Robinson and Oshlack 2010), from (gene, sample) counts.

    Missing counts are NaN. The factors have a geometric mean of 1.
    """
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
    """Which values are left once the share ``trim`` is cut from each end. Ties share their mean rank."""
    first = int(len(values) * trim) + 1
    last = len(values) + 1 - first
    low, high = np.partition(values, [first - 1, last - 1])[[first - 1, last - 1]]
    kept = (values > low) & (values < high)
    for edge in (low, high):
        tied = values == edge
        if first <= np.count_nonzero(values < edge) + (np.count_nonzero(tied) + 1) / 2 <= last:
            kept |= tied
    return kept
