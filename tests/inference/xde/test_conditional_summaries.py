import jax
import numpy as np
import pytest

import crossde
from crossde.inference.xde.config import KernelConfig, Updates
from crossde.inference.xde.gene_summary import Thresholds
from crossde.inference.xde.parameters import Parameters, empirical_start
from crossde.inference.xde.summaries import ConditionalTotals, GeneTotals
from crossde.studies.alignment import align
from tests.helpers import small_studies


@pytest.mark.usefixtures("x64")
def test_with_Delta_frozen_the_state_is_all_there_is_to_count():
    data, config = align(small_studies(), crossde.Settings()).statistics, KernelConfig(updates=Updates(Delta=0))

    @jax.jit
    def both(sites):
        parameters = Parameters.from_sites(sites, data)
        return ConditionalTotals.of_state(parameters, data, 0.5, config), GeneTotals.of_draw(
            parameters, data, Thresholds()
        )

    found, counted = both(empirical_start(np.random.default_rng(0), data, config))
    assert 0 < (counted.effect > 0.5).sum() < data.n_genes
    np.testing.assert_array_equal(found.not_up, counted.effect <= 0.5)
    np.testing.assert_array_equal(found.not_down, counted.effect >= -0.5)
