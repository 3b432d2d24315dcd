"""The trained signature, which scores each sample against the others of its own study."""

from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.cohort_mixture import CohortFit, Expectation, fit_cohort

LEAST_SAMPLES = 6  # of a new study, to give each gene a mean and an sd


class CohortRule(NamedTuple):
    """The case is the second of the sorted classes."""

    weights: np.ndarray  # (gene,)
    expectation: np.ndarray  # the fields of ``Expectation``
    usual_coverage: np.ndarray  # the mean ``coverage`` of the studies that calibrated it

    def coverage(self, z: np.ndarray) -> float:
        """The share of the squared weights that falls on genes which the study has."""
        total = self.weights @ self.weights
        return float(self.weights**2 @ ~np.isnan(z).all(axis=0) / total) if total else 0.0

    def scores(self, z: np.ndarray) -> np.ndarray:
        """``z`` is the study's ``standardised`` values as (sample, gene), with NaN for the genes that it lacks."""
        return np.nan_to_num(z) @ self.weights

    def fitted_to(self, z: np.ndarray, case_share: float | None = None) -> CohortFit:
        expected = Expectation(*self.expectation)
        weaker = np.sqrt(min(1, self.coverage(z) / max(float(self.usual_coverage), 1e-9)))
        return fit_cohort(self.scores(z), expected._replace(separation=weaker * expected.separation), case_share)
