"""Run the chains until they converge or reach their length, with checkpoints and a progress bar."""

import ctypes
import sys
import time
from collections.abc import Callable
from dataclasses import replace

from crossde.inference.diagnostics import MIN_ESS
from crossde.inference.xde.convergence import FIRST_CHECK, Convergence, check, next_check
from crossde.inference.xde.driver import Driver, Run
from crossde.output.progress import ProgressBar
from crossde.xde.settings import Settings
from crossde.xde.store.gene_chains import GeneChainWriter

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
