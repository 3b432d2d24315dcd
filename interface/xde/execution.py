"""Carry out a plan: run the chains until they converge or reach their length, and assemble the results."""

import ctypes
import shutil
import sys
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
from crossde.genes.assembly import (
    Fitted,
    GeneColumns,
    OfStudies,
    Provisional,
    assembled,
    calls_when_shuffled,
    gene_columns,
    gene_table,
)
from crossde.genes.results import Results
from crossde.inference.cores import thread_pool
from crossde.inference.diagnostics import MIN_ESS, import_arviz
from crossde.inference.xde.checks import FIRST_CHECK, Convergence, check, next_check
from crossde.inference.xde.config import padded
from crossde.inference.xde.driver import Driver, Run, SamplingError
from crossde.models.correlation import to_matrix
from crossde.output.progress import ProgressBar, progress_bar
from crossde.runs.files import begin_run
from crossde.runs.store.checkpoints import Checkpoint
from crossde.runs.store.gene_chains import GeneChainWriter
from crossde.runs.store.sampler_state import SamplerState
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned
from crossde.studies.groups.sheet import sheets_of
from crossde.xde import devices
from crossde.xde.chain_setup import LEAST_EIGENVALUE_IN_SINGLE, SamplingPlan, chain_starts
from crossde.xde.posterior import Chains
from crossde.xde.tables import arviz_groups, hyperparameter_table

CHECKPOINTS_PER_RUN = 10
LONGEST_UNSAVED_SECONDS = 300  # when a checkpoint is written has no effect on the draws


def sample(
    driver: Driver, run: Run, settings: Settings, writer: GeneChainWriter, save: Callable[[Run], None], bar: ProgressBar
) -> tuple[Run, Convergence]:
    limit = settings.draws or settings.max_draws
    assert limit is not None
    if run.n_draws and not run.conditional_totals.states.any():
        bar.say("This run is from an earlier version. Sampling a little aside, for the columns that it lacks.")
        run = _with_conditional_totals(driver, run)
        save(run)
    # A run resumed at a check, or finished there, takes that check again.
    target = settings.draws or min(next_check(max(run.n_draws, 1) - 1), limit)
    while True:
        run = _advance(driver, run, driver.iterations_for(target), settings.draws is None, writer, save, bar)
        convergence = check(run, driver.config, driver.data)
        # One chain has no R-hat, so it can never converge; it stops once it has enough draws.
        enough = convergence.converged or (settings.chains == 1 and convergence.lowest_ess >= MIN_ESS)
        if enough or target >= limit:
            return run, convergence
        bar.say(
            f"Not yet converged at {target:,} draws per chain (lowest ESS {convergence.lowest_ess:,.0f}); going on."
        )
        target = min(next_check(target), limit)


def _with_conditional_totals(driver: Driver, run: Run) -> Run:
    """The run with conditional totals from the draws that would come next.

    The chains themselves stay where they are.
    """
    ahead = driver.finish(run, driver.iterations_for(run.n_draws + min(run.n_draws, FIRST_CHECK)))
    pairs = zip(run.chains, ahead.chains, strict=True)
    return replace(run, chains=tuple(chain._replace(conditional=later.conditional) for chain, later in pairs))


def _advance(
    driver: Driver,
    run: Run,
    until: int,
    open_ended: bool,
    writer: GeneChainWriter,
    save: Callable[[Run], None],
    bar: ProgressBar,
) -> Run:
    def checkpoint(run: Run) -> Run:
        run = run.compacted()
        writer.commit(run.n_draws)
        save(run)
        return run

    interval = driver.whole_blocks(until // CHECKPOINTS_PER_RUN)
    try:
        if run.iteration < until:
            driver.compile(run)
            _release_freed_memory()
        while run.iteration < until:
            began = time.monotonic()
            for advanced, of_genes in driver.advance(run, min(run.iteration + interval, until)):
                writer.append(of_genes)
                run = advanced
                phase = "Sampling to the next check" if open_ended else "Sampling"
                bar.show("Warming up" if run.iteration <= driver.warmup else phase, run.iteration, until)
                if time.monotonic() - began > LONGEST_UNSAVED_SECONDS:
                    break
            run = checkpoint(run)
    except KeyboardInterrupt:
        checkpoint(run)
        raise
    return run


def _release_freed_memory() -> None:
    """Hands freed memory back to the system.

    glibc would keep the compiler's scratch memory, most of a gigabyte, for the whole run.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


_SHORT_CHAINS, _SHORT_WARMUP, _SHORT_DRAWS = 2, 150, 250


def execute(
    plan: SamplingPlan, progress: bool, show: Callable[[Provisional], None] | None
) -> tuple[Results, SamplerState]:
    settings, driver, folder, began = plan.settings, plan.driver, plan.folder, time.monotonic()
    scratch = tempfile.mkdtemp(prefix="crossde-") if folder is None and driver.gene_chains else None
    chains_folder = folder.unfinished.chains if folder else Path(scratch or ".")
    written = driver.gene_chains
    if folder is not None and not devices.is_leader():
        folder, written = None, ()
    writer = GeneChainWriter(chains_folder, written, settings.chains, driver.config.shared, driver.data)
    # The fit holds on to the writer, so a scratch folder lasts as long as the fit.
    if scratch:
        weakref.finalize(writer, shutil.rmtree, scratch, ignore_errors=True)

    def save(run: Run) -> None:
        if folder is not None:
            Checkpoint.of(run, plan.aligned, settings, plan.origins).write(folder.unfinished.checkpoint)

    if folder is not None:
        so_far = replace(writer, folder=folder.latest.chains, names=written if plan.run.n_draws else ())
        so_far.rewind(plan.run.n_draws)
        checkpoint = Checkpoint.of(plan.run, plan.aligned, settings, plan.origins)
        sheets = sheets_of(plan.aligned.as_given)
        begin_run(folder, plan, SamplerState(checkpoint, plan.earlier, so_far.names, so_far.folder, sheets=sheets))
    writer.rewind(plan.run.n_draws)
    of_studies, first_answer = OfStudies.answering(plan), None
    if plan.quick and (show or progress):
        first_answer = Provisional(*gene_table(plan, of_studies.pooling, gene_columns(plan.quick)))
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
            for count in calls_when_shuffled(plan, partial(_refit, plan)):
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
    fitted = Fitted(
        Chains(),
        gene_columns(run.summary(len(plan.aligned.genes)), convergence.gene_r_hat),
        hyperparameter_table(run.draws, convergence.hyperparameters, plan.aligned),
        arviz_groups(run.draws, plan.aligned, settings, {}),
        convergence.converged,
        run.n_draws,
        time.monotonic() - began,
        permuted_calls,
        doubts,
        driver.placement.describe(),
    )
    checkpoint = Checkpoint.of(run, plan.aligned, settings, plan.origins)
    state = SamplerState(checkpoint, plan.earlier, driver.gene_chains, chains_folder, keep_alive=writer)
    return assembled(plan, of_studies, fitted), state


def _import_for_results(has_report: bool) -> None:
    """ArviZ and Matplotlib take seconds to import."""
    import_arviz()
    if has_report:
        import_module("crossde.genes.views.model_plots")


def _refit(plan: SamplingPlan, shuffled: Aligned, seed: int) -> GeneColumns:
    """A short fit of shuffled data: long enough for a count of calls, though not for the convergence rule."""
    data, fast = padded(shuffled.statistics, plan.driver.data.n_genes), replace(plan.driver.config, moves="fast")
    driver = replace(plan.driver, config=fast, data=data, warmup=_SHORT_WARMUP, thin=1, gene_chains=())
    starts = chain_starts(shuffled, plan.settings.replace(chains=_SHORT_CHAINS, seed=seed), plan.earlier)
    run = driver.finish(driver.start(*starts), driver.iterations_for(_SHORT_DRAWS))
    return gene_columns(run.summary(len(shuffled.genes)))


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
