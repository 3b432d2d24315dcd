"""Which genes will hold in a further study. docs/calls.md gives the reasons for the rule."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from crossde.inference.between_studies.forecast import Estimates, Forecast, forecast
from crossde.inference.between_studies.mode import find_mode
from crossde.models.frequentist.agreement import higgins_i2
from crossde.models.frequentist.pooled_test import PooledTest
from crossde.studies.alignment import Aligned
from crossde.studies.summaries import own_estimates
from crossde.xde.results.calls import LARGEST_LFSR

COLUMNS = ("replicable", "prob_replicate", "new_study_lower", "new_study_upper", "i2", "carried_by")
NOT_SETTLED = (
    "The model of how effects vary between studies had not settled when its search ended, so do not rely on "
    "replicable, prob_replicate or the new study's interval. Check the audit for a study that should be left out."
)


@dataclass(frozen=True)
class BetweenStudies:
    """The between-study model's answer. It needs nothing of the XDE posterior, so it is computed beside that."""

    own: Estimates
    forecast: Forecast
    is_settled: bool

    @classmethod
    def of(cls, aligned: Aligned) -> "BetweenStudies":
        studies = zip(aligned.named.values(), aligned.summaries, strict=True)
        own = Estimates(*np.stack([own_estimates(*study, aligned.genes) for study in studies], axis=1))
        mode = find_mode(own.z)
        return cls(own, forecast(mode, own, aligned.statistics.contrast_weight), mode.is_reached)

    def columns(self, test: PooledTest, called: np.ndarray, names: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
        found = self.forecast
        is_up = np.where(called, test.z, found.log_fold_change) > 0
        eligible = called & (np.sum(~np.isnan(self.own.z), axis=0) >= 2) & (test.corroboration <= alpha)
        # Agreement that chance could have given is no ground for a forecast.
        lean = (found.next_up - 0.5) * (1 - test.corroboration)
        values = (
            surest(1 - np.where(is_up, found.up, found.down), eligible, alpha),
            0.5 + np.where(is_up, lean, -lean),
            found.lower,
            found.upper,
            higgins_i2(self.own.estimate, self.own.se),
            np.where(test.carrier >= 0, names[test.carrier], ""),
        )
        return dict(zip(COLUMNS, values, strict=True))

    def by_study(self, genes: pd.Index, names: np.ndarray, order: np.ndarray) -> pd.DataFrame:
        """A row for each gene, in ``order``, and each study that has an estimate of it."""
        place, study = np.nonzero(~np.isnan(self.own.estimate[:, order].T))
        estimate, se, z, degrees = (values[study, order[place]] for values in self.own)
        columns = {"estimate": estimate, "se": se, "p_value": 2 * special.ndtr(-np.abs(z)), "df": degrees}
        return pd.DataFrame({"gene": genes[order[place]], "study": pd.Index(names, dtype=str)[study], **columns})


def surest(wrong: np.ndarray, eligible: np.ndarray, alpha: float) -> np.ndarray:
    """The longest list of eligible genes whose mean chance of being wrong is at most alpha. It has no toss-up."""
    candidates = eligible & (wrong <= LARGEST_LFSR)
    ordered = np.sort(wrong[candidates])
    at_most = np.searchsorted(ordered, ordered, side="right")  # equal genes are listed together, or not at all
    passing = ordered[np.cumsum(ordered)[at_most - 1] / at_most <= alpha]
    return candidates & (wrong <= passing.max(initial=-1))
