"""Carry out a plan: sample, assemble the results, and write them."""

import shutil
import tempfile
import time
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import jax
import numpy as np

from crossde.errors import InputError, notify
from crossde.inference.cores import thread_pool
from crossde.inference.diagnostics import import_arviz
from crossde.inference.xde.convergence import FIRST_CHECK
from crossde.inference.xde.driver import Run, SamplingError
from crossde.inference.xde.dummy_genes import padded
from crossde.inference.xde.gene_summary import GeneSummary
from crossde.models.correlation import to_matrix
from crossde.output.progress import progress_bar
from crossde.studies.alignment import Aligned
from crossde.xde import devices
from crossde.xde.chain_setup import LEAST_EIGENVALUE_IN_SINGLE, SamplingPlan
from crossde.xde.permutations import calls_when_shuffled
from crossde.xde.provisional import Provisional
from crossde.xde.results import calls
from crossde.xde.results.assembly import Posterior, assembled
from crossde.xde.results.files import write_results
from crossde.xde.results.fit import Fit, as_fit
from crossde.xde.results.forecasting import BetweenStudies
from crossde.xde.sampling import sample
from crossde.xde.settings import Settings
from crossde.xde.start_values import chain_starts
from crossde.xde.store.checkpoints import Checkpoint
from crossde.xde.store.gene_chains import GeneChainWriter
from crossde.xde.store.sampler_state import SamplerState

_SHORT_CHAINS, _SHORT_WARMUP, _SHORT_DRAWS = 2, 150, 250


def execute(plan: SamplingPlan, progress: bool, show: Callable[[Provisional], None] | None = None) -> Fit:
    settings, driver, folder, began = plan.settings, plan.driver, plan.folder, time.monotonic()
    scratch = tempfile.mkdtemp(prefix="crossde-") if folder is None and driver.gene_chains else None
    chains_folder = folder.chains if folder else Path(scratch or ".")
    written = driver.gene_chains
    if folder is not None and not devices.is_leader():
        folder, written = None, ()
    writer = GeneChainWriter(chains_folder, written, settings.chains, driver.config.shared, driver.data)
    # The fit holds on to the writer, so a scratch folder lasts as long as the fit.
    if scratch:
        weakref.finalize(writer, shutil.rmtree, scratch, ignore_errors=True)

    def save(run: Run) -> None:
        if folder is not None:
            Checkpoint.of(run, plan.aligned, settings, plan.origins).write(folder.checkpoint)

    if folder is not None:
        if not plan.resumed:
            folder.clear()
        folder.write_settings(settings, plan.earlier)
    writer.rewind(plan.run.n_draws)
    save(plan.run)
    with thread_pool(1) as aside:
        tested, between = aside.submit(calls.tested, plan.aligned, settings), BetweenStudies.of(plan.aligned)
        test = tested.result()
    first_answer = Provisional.of(plan, plan.quick, test, between) if plan.quick and (show or progress) else None
    if first_answer and show:
        show(first_answer)
    with progress_bar(progress and devices.is_leader()) as bar, thread_pool(1) as aside:
        if first_answer and not show:
            bar.say(first_answer.sentences)
        if plan.resumed:
            bar.say(f"Resuming from iteration {plan.run.iteration:,}.")
        if written:
            bar.say(_size_announcement(writer, settings))
        if plan.run.iteration < driver.iterations_for(settings.draws or FIRST_CHECK):
            driver.trace(plan.run)
            imported = aside.submit(_import_for_results, folder is not None)  # compiling starts on one core alone
            driver.compile(plan.run)
            imported.result()
        try:
            run, convergence = sample(driver, plan.run, settings, writer, save, bar)
            permuted_calls = []
            for count in calls_when_shuffled(plan.aligned, settings, partial(_refit, plan)):
                permuted_calls.append(count)
                bar.show("Shuffling the labels", len(permuted_calls), settings.permutations)
        except SamplingError as error:
            advice = "Check that the data are on a log scale, and any start values or frozen parameters."
            if settings.precision == "single":
                advice += " Or use double precision."
            raise InputError(f"{error} {advice}") from None

    doubts = _precision_notices(run, settings)
    for doubt in doubts:
        notify(doubt)
    genes = run.summary(len(plan.aligned.genes))
    posterior = Posterior(genes, convergence.gene_r_hat, run.draws, convergence.hyperparameters, convergence.converged)
    seconds, device = time.monotonic() - began, driver.placement.describe()
    results = assembled(plan, posterior, test, between, permuted_calls, doubts, seconds, device)
    checkpoint = Checkpoint.of(run, plan.aligned, settings, plan.origins)
    state = SamplerState(checkpoint, plan.earlier, driver.gene_chains, chains_folder, keep_alive=writer)
    if folder is not None:
        write_results(folder, results, state)
    return as_fit(results, state)


def _import_for_results(has_report: bool) -> None:
    """ArviZ and Matplotlib take seconds to import."""
    import_arviz()
    if has_report:
        import_module("crossde.xde.results.report")


def _refit(plan: SamplingPlan, shuffled: Aligned, seed: int) -> GeneSummary:
    """A short fit of shuffled data: long enough for a count of calls, though not for the convergence rule."""
    data, fast = padded(shuffled.statistics, plan.driver.data.n_genes), replace(plan.driver.config, moves="fast")
    driver = replace(plan.driver, config=fast, data=data, warmup=_SHORT_WARMUP, thin=1, gene_chains=())
    starts = chain_starts(shuffled, plan.settings.replace(chains=_SHORT_CHAINS, seed=seed), plan.earlier)
    return driver.finish(driver.start(*starts), driver.iterations_for(_SHORT_DRAWS)).summary(len(shuffled.genes))


def _precision_notices(run: Run, settings: Settings) -> list[str]:
    if settings.precision != "single":
        return []
    with jax.enable_x64(True):
        least = {name: np.linalg.eigvalsh(to_matrix(run.draws[name][:, ::10]))[..., 0] for name in ("r", "rho")}
    return [
        f"The correlations {name} are too near ±1 for single precision. Fit again in double precision."
        for name, eigenvalues in least.items()
        if np.median(eigenvalues) < LEAST_EIGENVALUE_IN_SINGLE
    ]


def _size_announcement(writer: GeneChainWriter, settings: Settings) -> str:
    def size(draws: int) -> str:
        total = writer.bytes_per_draw * draws
        return f"{total / 1e9:,.1f} GB" if total >= 1e9 else f"{total / 1e6:,.1f} MB"

    amount = (
        size(settings.draws)
        if settings.draws
        else f"{size(1000)} per 1,000 draws, and at most {size(settings.max_draws or 0)},"
    )
    free = shutil.disk_usage(writer.folder).free / 1e9
    logs = " Their text logs take about twice as much again." if settings.logs else ""
    return f"The chains of {', '.join(writer.names)} will take {amount} in {writer.folder} ({free:,.1f} GB free).{logs}"
