"""Carry out the plan of a quick fit."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from crossde.errors import InputError
from crossde.genes.assembly import Fitted, OfStudies, assembled, calls_when_shuffled, gene_columns
from crossde.genes.results import Results
from crossde.inference.cores import one_blas_thread, thread_pool
from crossde.inference.diagnostics import Diagnosis
from crossde.inference.xde.config import HYPERPARAMETERS, PARAMETERS
from crossde.inference.xde.quick.approximation import LEAST_GENES, Approximation, approximate
from crossde.output.second_core import meanwhile
from crossde.runs.plan import Plan
from crossde.runs.store.earlier_states import EarlierStates
from crossde.runs.store.sampler_state import SamplerState
from crossde.settings.definition import kernel_config, thresholds
from crossde.studies.alignment import Aligned
from crossde.xde.posterior import QuickFit
from crossde.xde.tables import arviz_groups, hyperparameter_table

_LAPLACE_DRAWS = 1000
_LAPLACE_DRAWS_OF_FACTORS = 250  # each holds thousands of correlations
_STARTS = 4


def fit_quickly(plan: Plan, now: Callable[[str], None]) -> tuple[Results, SamplerState]:
    """``now`` is told what is being done."""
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

    with one_blas_thread, meanwhile(partial(OfStudies.answering, plan)) as pooled, thread_pool(1) as aside:
        waiting = aside.submit(pooled)  # without a second process, a thread is the next best
        quick = approximated(aligned)
        of_studies = waiting.result()
    number = _LAPLACE_DRAWS_OF_FACTORS if quick.factors else _LAPLACE_DRAWS
    draws = {name: values[None] for name, values in quick.draws(generator, number).items()}
    is_sound = quick.is_reached and len(aligned.genes) >= LEAST_GENES
    shuffles = calls_when_shuffled(plan, lambda data, _: gene_columns(approximated(data, "Fitting a shuffle").genes))
    permuted, table = list(shuffles), hyperparameter_table(draws, _statuses(draws), aligned)
    now("Making the tables")
    groups, seconds = arviz_groups(draws, aligned, settings, quick.factors or {}), time.monotonic() - began
    fitted = Fitted(QuickFit(), gene_columns(quick.genes), table, groups, is_sound, 0, seconds, permuted)

    starts = [quick.start(generator) for _ in range(_STARTS)]
    sites = {
        name: np.stack([start[name] for start in starts]) if name in HYPERPARAMETERS else starts[0][name][None]
        for name in PARAMETERS
    }
    state = SamplerState(None, EarlierStates(list(aligned.genes), list(aligned.named), sites), (), Path())
    return assembled(plan, of_studies, fitted), state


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
