"""Carry out the plan of a quick fit."""

import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

from crossde.errors import InputError
from crossde.inference.cores import one_blas_thread, thread_pool
from crossde.inference.diagnostics import Diagnosis
from crossde.inference.xde.names import HYPERPARAMETERS, PARAMETERS
from crossde.inference.xde.quick.approximation import LEAST_GENES, Approximation, approximate
from crossde.models.frequentist.pooled_test import PooledTest
from crossde.output.progress import working
from crossde.output.second_core import meanwhile
from crossde.studies.alignment import Aligned
from crossde.xde.permutations import calls_when_shuffled
from crossde.xde.plan import Plan
from crossde.xde.results import calls
from crossde.xde.results.assembly import Posterior, assembled
from crossde.xde.results.files import write_results
from crossde.xde.results.fit import Fit, as_fit
from crossde.xde.results.forecasting import BetweenStudies
from crossde.xde.settings import kernel_config, thresholds
from crossde.xde.store.earlier_states import EarlierStates
from crossde.xde.store.sampler_state import SamplerState

_LAPLACE_DRAWS = 1000
_LAPLACE_DRAWS_OF_FACTORS = 250  # each holds thousands of correlations
_STARTS = 4


def fit_quickly(plan: Plan, progress: bool = False) -> Fit:
    with working("Fitting the variances", progress) as now:
        return _fitted(plan, now)


def _fitted(plan: Plan, now: Callable[[str], None]) -> Fit:
    aligned, settings, began = plan.aligned, plan.settings, time.monotonic()
    generator = np.random.default_rng(settings.seed)

    def approximated(aligned: Aligned, task: str = "Fitting") -> Approximation:
        quick = approximate(
            aligned.statistics, kernel_config(settings), thresholds(settings), lambda step: now(f"{task}, step {step}")
        )
        now("Testing the genes")
        if not quick.is_finite:
            raise InputError(
                "The quick fit reached a value that is not finite. Check that the data are on a log scale, or run the "
                "full fit, without --quick."
            )
        return quick

    def tested_and_forecast() -> tuple[PooledTest, BetweenStudies]:
        return calls.tested(aligned, settings), BetweenStudies.of(aligned)

    with one_blas_thread, meanwhile(tested_and_forecast) as tests, thread_pool(1) as aside:
        tested = aside.submit(tests)  # without a second process, a thread is the next best
        quick = approximated(aligned)
        test, between = tested.result()
    number = _LAPLACE_DRAWS_OF_FACTORS if quick.factors else _LAPLACE_DRAWS
    draws = {name: values[None] for name, values in quick.draws(generator, number).items()}
    is_sound = quick.is_reached and len(aligned.genes) >= LEAST_GENES
    posterior = Posterior(quick.genes, np.nan, draws, _statuses(draws), is_sound, quick.factors)
    permuted = list(
        calls_when_shuffled(
            aligned, settings, lambda shuffled, _: approximated(shuffled, "Fitting shuffled labels").genes
        )
    )
    now("Making the tables")
    results = assembled(plan, posterior, test, between, permuted, [], time.monotonic() - began, None)

    starts = [quick.start(generator) for _ in range(_STARTS)]
    sites = {
        name: np.stack([start[name] for start in starts]) if name in HYPERPARAMETERS else starts[0][name][None]
        for name in PARAMETERS
    }
    state = SamplerState(None, EarlierStates(list(aligned.genes), list(aligned.named), sites), (), Path())
    if plan.folder is not None:
        now("Writing the tables and the report")
        state.write(plan.folder, settings)
        write_results(plan.folder, results, state)
    return as_fit(results, state)


def _statuses(draws: dict[str, np.ndarray]) -> dict[str, list[Diagnosis]]:
    """Each hyperparameter's status. Those of which the data say nothing are 1 or flat in every draw."""
    unused = ("lambda", "theta", "gamma2", "rho", "tau2Rho", "a")
    is_fixed = {name: np.atleast_1d(np.ptp(draws[name][0], axis=0) == 0) for name in HYPERPARAMETERS}
    is_fixed["a"] = is_fixed["tau2Rho"]
    return {
        name: [
            Diagnosis(np.nan, np.nan, np.nan, np.nan, "frozen" if one and name in unused else "approximate")
            for one in each
        ]
        for name, each in is_fixed.items()
    }
