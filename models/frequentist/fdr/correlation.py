"""Correlation between tests moves a histogram of their z-values (Efron 2007, 2010).

By Mehler's formula the density of the noise becomes φ(z) (1 + Σₖ Aₖ hₖ(z)), for orthonormal Hermite polynomials hₖ.
The Aₖ are uncorrelated, and the variance of each is the mean k-th power of the correlations.
"""

import numpy as np
from scipy import special

ORDERS = np.arange(1, 7)
_TYPICAL_CORRELATION = 0.5  # of the pairs that matter, where only a mean square is known
_JUDGED_ROWS = 2000


def moments_from_mean_square(mean_square: float) -> np.ndarray:
    return (mean_square * max(_TYPICAL_CORRELATION, mean_square**0.5) ** (ORDERS - 2.0)).clip(max=1)


def moments_of_rows(residuals: np.ndarray, degrees: int) -> np.ndarray:
    """The moments of the true correlations between the rows of (test, sample) residuals.

    What so few samples add by chance is taken off.
    """
    rows = residuals[residuals.any(axis=1)]
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_JUDGED_ROWS]]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    r = (rows @ rows.T)[np.triu_indices(len(rows), 1)]
    # Gegenbauer's polynomials have a mean of 0 for independent rows, and tend to the powers as samples grow.
    index = degrees / 2 - 1
    moments = np.array(
        [np.mean(special.eval_gegenbauer(k, index, r)) / special.eval_gegenbauer(k, index, 1.0) for k in ORDERS]
    )
    return moments.clip(0, 1)


def density_changes(z: np.ndarray, weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The change in a mixture of normals for a unit of each Aₖ, as (order, z)."""
    score = (z - means[:, None]) / sds[:, None]
    density = weights[:, None] / sds[:, None] * np.exp(-0.5 * score**2) / np.sqrt(2 * np.pi)
    return np.array(
        [np.sum(density * special.eval_hermitenorm(k, score), axis=0) / special.factorial(k) ** 0.5 for k in ORDERS]
    )
