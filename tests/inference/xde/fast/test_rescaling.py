import jax
import numpy as np
import pytest

from crossde.inference.xde.fast.variances import RescaledCells, rescale
from crossde.inference.xde.layers import Sigma2Likelihood
from tests import oracle
from tests.oracle import DATA

pytestmark = pytest.mark.usefixtures("x64")
each_model = pytest.mark.parametrize("config", oracle.CONFIGS, ids=lambda config: config.model)


@each_model
def test_the_ratio_is_the_models_with_the_jacobian(config):
    parameters = oracle.random_parameters(config)
    every_study, step = RescaledCells.of(parameters, DATA), 0.7
    for study, gene in np.argwhere(DATA.present):
        cells = RescaledCells._make(array[study] for array in every_study)
        nu_prior = Sigma2Likelihood.of(parameters, DATA).in_study(study).priors[0]
        ratio = cells.log_density(cells.start + step, nu_prior) - cells.log_density(cells.start, nu_prior)
        log_growth = 0.5 * parameters.Delta.power[study] * step
        moved = parameters._replace(
            sigma2=parameters.sigma2._replace(log_values=parameters.sigma2.log_values.at[study, gene].add(step)),
            Delta=parameters.Delta._replace(
                values=parameters.Delta.values.at[study, gene].multiply(np.exp(log_growth))
            ),
        )
        change = oracle.log_density(moved, config) - oracle.log_density(parameters, config)
        assert ratio[gene] == oracle.close_to(change + step + log_growth, 1e-8)


def test_the_standardised_effects_and_the_absent_cells_stay():
    before = oracle.random_parameters(oracle.CONFIGS[0])
    after = jax.jit(rescale)(np.uint64(0), before, DATA)
    moved = np.asarray(after.sigma2.log_values != before.sigma2.log_values)
    assert moved.any() and not moved[~DATA.present].any()
    np.testing.assert_allclose(*(one.Delta.values / one.Delta.sd(one.sigma2.log_values) for one in (after, before)))
