"""Whole chains against independent answers, within Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest

import crossde
from tests.helpers import SHARED, needs_shared, reference, short_fit, small_studies, standard_errors_apart

MODELS = ["shared", "per-study"]


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("model", MODELS)
def test_garber_agrees_with_the_reference(model):
    answers = reference(f"xde_garber_{model.replace('-', '_')}")
    fit = crossde.fit(crossde.read_studies(SHARED / "data" / "garber", "histology", "squamous"), model, progress=False)
    assert fit.converged
    names = fit.hyperparameters["parameter"].str.split("[").str[0].unique()
    expected = pd.concat([pd.DataFrame(answers["hyperparameters"][name]) for name in names])
    assert standard_errors_apart(fit.hyperparameters, expected.set_axis(fit.hyperparameters.index)).max() < 4

    genes = pd.DataFrame(answers["genes"]).set_index("gene")
    for column in ("effect", "diff_study1", "diff_study3"):
        assert fit.genes[column].corr(genes[column]) > 0.995
    # Ten times the Monte Carlo error of a mean over 500 genes.
    for column in ("effect_sd", "prob_de"):
        assert fit.genes[column].mean() == pytest.approx(genes[column].mean(), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_documented_and_fast_moves_agree(model):
    # With ten samples the per-study posterior has a second mode, in which a study has no δ = 1 and any
    # scale. The documented moves do not reach it in a run of this length.
    studies = small_studies(samples=30)
    fast = crossde.fit(studies, model, progress=False)
    steps = dict.fromkeys(["rAndC2", "rhoAndGamma2", "a", "b", "tau2R", "tau2Rho", "l", "lambda"], 0.25)
    tuning = steps | {"tAndL": 0.6, "thetaAndLambda": 0.6, "sigma2": 1.5, "phi": 1.0}
    documented = short_fit(studies, model=model, moves="documented", tuning=tuning, warmup=2000, draws=1500, thin=28)
    assert documented.hyperparameters["ess_bulk"].min() > 50  # or the standard errors would mean little
    assert standard_errors_apart(fast.hyperparameters, documented.hyperparameters).max() < 4
    assert fast.genes["effect"].corr(documented.genes["effect"]) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_no_signal_gives_no_calls_and_finite_output(model):
    fit = crossde.fit(small_studies(changed=0), model, progress=False)
    assert fit.converged
    assert fit.genes["s_value"].min() > 0.05
    assert not fit.genes["called"].any()
    assert np.isfinite(fit.genes[["effect", "effect_sd", "z", "lfsr", "s_value", "prob_de"]]).all(axis=None)
