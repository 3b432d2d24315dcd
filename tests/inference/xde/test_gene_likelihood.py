import itertools

import numpy as np
import pytest
from scipy import special

from crossde.inference.xde.gene_likelihood import gene_log_likelihood
from crossde.models import ContrastStatistics, StudyStatistics
from crossde.models.evidence import Evidence
from crossde.models.frequentist.tails import t_to_z
from crossde.xde.likelihood import jacobian_group

IS_CASE = np.array([False, False, True, True, True])
DRAW = {"c2": 0.3, "gamma2": 1.5, "a": [0.4, 1.0], "b": [0.0, 0.7], "r": [0.6], "rho": [0.8], "tau2R": [2.0, 0.5]}
DRAW |= {"tau2Rho": [0.8, 1.25], "l": [1.0, 0.6], "t": [0.3, 0.1], "lambda": [1.0, 1.1], "theta": [0.1, 0.2]}


def brute_force(values, draw, generator, size=40_000):
    """One gene's density and its relative error: the normal of all its values, averaged over the prior of σ² and φ."""
    z = {name: np.array(value) for name, value in draw.items()}
    sigma2, phi = (
        generator.gamma(z[m] ** 2 / z[v], z[v] / z[m], (size, 2)) for m, v in (("l", "t"), ("lambda", "theta"))
    )
    study, sample = np.nonzero(~np.isnan(values))
    sign, x = np.where(IS_CASE[sample], 1, -1), values[study, sample]

    def between(sd, correlation):
        return sd[:, :, None] * sd[:, None, :] * np.where(study[:, None] == study, 1, correlation)

    of_nu = between(np.sqrt(z["gamma2"] * z["tau2Rho"] * sigma2 ** z["a"])[:, study], z["rho"])
    noise = (sigma2[:, study] * phi[:, study] ** -sign)[:, :, None] * np.eye(len(x))
    density = 0
    for delta in itertools.product([0, 1], repeat=z["xi"].size):
        sd = np.array(delta) * np.sqrt(z["c2"] * z["tau2R"] * sigma2 ** z["b"])
        covariance = of_nu + noise + between(sd[:, study] * sign, z["r"])
        log_density = -0.5 * (np.linalg.slogdet(2 * np.pi * covariance)[1] + np.linalg.solve(covariance, x) @ x)
        density = density + np.prod(np.where(delta, z["xi"], 1 - z["xi"])) * np.exp(log_density)
    return np.log(density.mean()), density.std() / density.mean() / np.sqrt(size)


@pytest.mark.parametrize("xi", [0.3, [0.2, 0.7]], ids=["shared", "per-study"])
def test_the_likelihood_is_the_integral_over_everything_of_the_gene(xi):
    generator, copies = np.random.default_rng(0), 40
    values = generator.normal(size=(3, 2, 5)) + np.array([0, 2, 1])[:, None, None] * IS_CASE
    values[1, 0, 0] = values[2, 1] = np.nan
    draws = [DRAW | {"xi": xi}, DRAW | {"xi": xi, "c2": 0.6, "l": [0.8, 0.7]}]
    # Copies of a gene get points of their own, which gives the estimate's standard error.
    data = StudyStatistics.from_arrays(values.repeat(copies, axis=0).swapaxes(0, 1), [IS_CASE] * 2)
    found = gene_log_likelihood(generator, {name: np.array([d[name] for d in draws]) for name in draws[0]}, data)
    for draw, estimates in zip(draws, found[0].reshape(2, 3, copies), strict=True):
        for gene, estimate in zip(values, estimates, strict=True):
            expected, error = brute_force(gene, draw, generator)
            error = np.hypot(error, estimate.std() / np.sqrt(copies))
            assert abs(special.logsumexp(estimate, b=1 / copies) - expected) < 4 * error < 0.06


@pytest.mark.parametrize(("xi", "design"), [([0.2, 0.7], "classes"), (0.3, "one class"), (0.3, "linear model")])
def test_the_density_of_a_genes_effect_integrates_to_1(xi, design):
    """Over the first study's difference, with all else held. The second study lacks the gene, or its controls."""
    generator, size = np.random.default_rng(0), 120
    t = np.sinh(np.linspace(-4, 4, size))
    values = generator.normal(size=(2, 1, 5)).repeat(size, axis=1) + 1
    values[0] += 0.7 * t[:, None] * (IS_CASE - 0.5)
    values[1][:, ~IS_CASE | (design != "one class")] = np.nan
    data = StudyStatistics.from_arrays(values, [IS_CASE] * 2)
    estimate = np.where(data.measured, data.mean[1] - data.mean[0], np.nan)
    if design == "linear model":
        ones = np.ones(estimate.shape)
        data = ContrastStatistics.from_linear_models(estimate, 0.6 * ones, 2 * ones, 3 * ones, 0.5, 4.0)
    se, degrees = np.full((2, *estimate.shape), [[[0.7]], [[6.0]]])
    own = Evidence(estimate, se, t_to_z(estimate / se, degrees), degrees, degrees, data.contrast_weight + 0 * estimate)
    draw = {name: np.array([value]) for name, value in (DRAW | {"xi": xi}).items()}
    (of_values,), (of_rest,) = gene_log_likelihood(generator, draw, data)
    density = np.exp(of_values - of_rest + jacobian_group(own, data, np.arange(size))["log_jacobian"].values)
    assert np.trapezoid(density, own.z[0] / np.sqrt(own.weight[0])) == pytest.approx(1, abs=0.01)
