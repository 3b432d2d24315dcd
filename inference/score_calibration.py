"""How far a classifier's scores can be trusted: a Bayesian logistic regression on those of held-out samples.

    P(class k | scores s) ∝ exp(slope · s_k + b_k),    b_k ~ N(log of the class's share, 0.7²).

The slope is 0 with probability ½, for scores that tell nothing, and is otherwise log-normal. It is summed on a grid,
and the intercepts are integrated at each of its points by Laplace's method.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_NO_SIGNAL, _LOG_SLOPE_SD, _INTERCEPT_SD = 0.5, 1.5, 0.7
_PLACES = np.linspace(-5, 5, 201)  # of the log slope, in prior sds
# Each sample helped to score the others. In noise that doubles the variance of the evidence, so each counts half.
_WEIGHT = 0.5
_STEPS, _TOLERANCE = 100, 1e-6
_NEGLIGIBLE = 0.002  # of the posterior


class Calibration(NamedTuple):
    slopes: np.ndarray  # (point,)
    probability: np.ndarray
    intercepts: np.ndarray  # (point, class), at their mode
    precision: np.ndarray  # (point, class, class), of the intercepts
    shortfall: str  # why it has not converged, or nothing

    @classmethod
    def of(cls, scores: np.ndarray, codes: np.ndarray, shares: np.ndarray) -> "Calibration":
        """``scores`` is (sample, class). With no samples, the answer is the prior."""
        slopes, identity = np.append(0, np.exp(_LOG_SLOPE_SD * _PLACES)), np.eye(len(shares))
        prior = np.append(_NO_SIGNAL, (1 - _NO_SIGNAL) * special.softmax(-0.5 * _PLACES**2))
        truth, unshifted = identity[codes], slopes[:, None, None] * scores + np.log(shares)
        shifts = np.zeros((len(slopes), len(shares)))
        for number in range(_STEPS):
            log_p = special.log_softmax(unshifted + shifts[:, None], axis=2)
            p = np.exp(log_p)
            precision = _WEIGHT * (p.sum(axis=1)[:, None] * identity - p.mT @ p) + identity / _INTERCEPT_SD**2
            gradient = _WEIGHT * (truth - p).sum(axis=1) - shifts / _INTERCEPT_SD**2
            step = np.linalg.solve(precision, gradient[..., None])[..., 0]
            lengths = np.abs(step).max(axis=1)
            if lengths.max() < _TOLERANCE:
                break
            # Newton's steps can cycle where the probabilities are near 0 and 1, unless their limit keeps falling.
            shifts += step / np.maximum(1, lengths * (1 + number / 4))[:, None]
        height = _WEIGHT * np.sum(truth * log_p, axis=(1, 2)) - 0.5 * np.sum(shifts**2, axis=1) / _INTERCEPT_SD**2
        probability = special.softmax(np.log(prior) + height - 0.5 * np.linalg.slogdet(precision)[1])
        shortfall = ""
        if not probability[lengths < _TOLERANCE].sum() >= 1 - _NEGLIGIBLE:
            shortfall = "the intercepts of its calibration have not settled"
        elif probability[-1] > _NEGLIGIBLE:
            shortfall = "the slope of its calibration runs off its grid"
        return cls(slopes, probability, np.log(shares) + shifts, precision, shortfall)

    def draws(self, generator: np.random.Generator, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Slopes at even quantiles, which spares the predictions some noise, and (draw, class) intercepts."""
        points = np.searchsorted(np.cumsum(self.probability), (np.arange(number) + 0.5) / number)
        roots = np.linalg.cholesky(np.linalg.inv(self.precision))[points]
        noise = roots @ generator.standard_normal((number, roots.shape[1], 1))
        return self.slopes[points], self.intercepts[points] + noise[..., 0]
