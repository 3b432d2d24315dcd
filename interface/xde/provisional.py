"""The answer of the quick fit from which the chains start, given while they run."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.inference.xde.gene_summary import GeneSummary
from crossde.models.frequentist.pooled_test import PooledTest
from crossde.xde.plan import Plan
from crossde.xde.results import tables
from crossde.xde.results.forecasting import BetweenStudies


class Provisional(NamedTuple):
    sentences: str
    genes: pd.DataFrame
    annotation_columns: tuple[str, ...]

    @classmethod
    def of(cls, plan: Plan, quick: GeneSummary, test: PooledTest, between: BetweenStudies) -> "Provisional":
        genes = tables.gene_table(quick, np.nan, test, between, plan.aligned, plan.settings.alpha)
        sentences = (
            f"Provisional answer, from the quick fit: of {len(genes):,} genes, {genes['called'].sum():,} are called "
            f"and {genes['replicable'].sum():,} are replicable. The final lists, from the chains, may differ a little."
        )
        return cls(sentences, *tables.with_annotations(genes, plan.aligned))
