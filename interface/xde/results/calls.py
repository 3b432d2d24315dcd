"""The list of genes that a fit stands behind. docs/calls.md gives the reasons for the rule.

The model takes genes as independent, so its own error rates do not hold on real data. The list's length is therefore
set by a test that does not need that. The posterior must then confirm each gene's direction.
"""

import numpy as np

from crossde.inference.cores import thread_pool
from crossde.inference.xde.gene_summary import GeneSummary
from crossde.models.frequentist.pooled_test import PooledTest, pooled_test
from crossde.studies.alignment import Aligned
from crossde.studies.summaries import for_pooled_test
from crossde.xde.settings import Settings

# A direction is a toss-up unless it has odds of two to one, and the effect is a posterior sd or more from 0.
LARGEST_LFSR, LEAST_Z = 1 / 3, 1.0


def tested(aligned: Aligned, settings: Settings) -> PooledTest:
    studies = (for_pooled_test(study, aligned.genes) for study in aligned.named.values())
    with thread_pool() as pool:
        return pooled_test(studies, settings.min_effect, np.random.default_rng(settings.seed), pool.map)


def called(test: PooledTest, genes: GeneSummary, alpha: float) -> np.ndarray:
    wrong_way = np.where(test.z > 0, genes.not_up, genes.not_down)
    return (test.q <= test.level(alpha)) & (wrong_way <= LARGEST_LFSR) & (np.sign(test.z) * genes.z >= LEAST_Z)
