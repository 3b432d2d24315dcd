"""Finds a table of results that was made from the same samples as another study.

Independent studies may agree on every gene that differs, but not on their noise. So only genes with little or no
sign of a difference are compared.
"""

import numpy as np

from crossde.studies.alignment import Aligned
from crossde.studies.audit.same_samples import first_few
from crossde.studies.study import ResultTable

_COMPARED_GENES = 2500
_LEAST_GENES = 20
# Of the two z-scores' distance from (0, 0). Nearer, rounding and low counts prevail; further, real differences do.
_WEAK = (0.5, 2.0)
_LEAST_CORRELATION = 0.8
_STANDARD_ERRORS = 2


def shared_noise(aligned: Aligned) -> np.ndarray:
    """The (study, study) correlation of a table's noise with another study's if it is too high for chance, else 0."""
    is_table = np.array([isinstance(study, ResultTable) for study in aligned.named.values()])
    found = np.zeros((len(is_table), len(is_table)))
    if not is_table.any():
        return found
    z = aligned.evidence.z[:, :: max(1, len(aligned.genes) // _COMPARED_GENES)]
    for first in range(len(z) - 1):
        later = first + 1 + np.flatnonzero(is_table[first] | is_table[first + 1 :])
        found[first, later] = noise_beyond_chance(z[first], z[later])
    return found + found.T


def noise_beyond_chance(z: np.ndarray, others: np.ndarray) -> np.ndarray:
    """As ``shared_noise``, for one study's z-scores and the (study, gene) ones of others."""
    r, count = _noise_correlation(z, others)
    least = np.tanh(np.arctanh(_LEAST_CORRELATION) + _STANDARD_ERRORS / np.sqrt(count.clip(1)))
    return np.where((np.abs(r) > least) & (count >= _LEAST_GENES), r, 0)


def same_results_warnings(names: list[str], noise: np.ndarray) -> list[str]:
    warnings = [
        f"Studies {names[first]!r} and {names[second]!r} seem to come from the same samples: even the genes with "
        f"little or no sign of a difference correlate at {noise[first, second]:+.2f}, as when one experiment is "
        "analysed twice. The model takes studies as independent, and would count that evidence twice. If the samples "
        "are the same, give only one of the two; if only some are, name the two as one cluster with --cluster."
        for first, second in np.argwhere(np.triu(noise))
    ]
    return first_few(warnings, "seem to come from the same samples")


def _noise_correlation(z: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlation with each other study among weak genes, and the number of those genes.

    For normal scores with correlation r, the median of 2xy/(x² + y²) is r. Choosing genes by their distance from
    (0, 0) favours no direction, and the median ignores the few genes that two methods treat differently.
    """
    squares = z**2 + others**2
    is_weak = (squares > _WEAK[0] ** 2) & (squares < _WEAK[1] ** 2)
    ordered, count = np.sort(2 * z * others / np.where(is_weak, squares, np.nan), axis=1), is_weak.sum(axis=1)
    return ordered[np.arange(len(others)), count // 2], count
