"""The plan of a full fit: its kernel, and chains that are ready to set out or to go on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from crossde.errors import InputError
from crossde.inference.xde.driver import Driver, Run
from crossde.inference.xde.dummy_genes import padded, padded_size
from crossde.inference.xde.gene_summary import GeneSummary
from crossde.inference.xde.names import PARAMETERS
from crossde.inference.xde.quick.approximation import LEAST_GENES, Approximation, approximate
from crossde.studies import origins
from crossde.studies.alignment import Aligned
from crossde.studies.audit import audit
from crossde.studies.study import AnyStudy
from crossde.xde import devices
from crossde.xde.checking import aligned_for_fit
from crossde.xde.compile_cache import TracedPrograms
from crossde.xde.duration import expected_seconds, long_fit_warning
from crossde.xde.plan import Plan
from crossde.xde.results.fit import Fit, last_states
from crossde.xde.settings import Settings, gene_chains, kernel_config, thresholds, with_defaults_filled
from crossde.xde.settings_validation import START_METHODS
from crossde.xde.start_values import chain_starts
from crossde.xde.store.checkpoints import Checkpoint
from crossde.xde.store.earlier_states import EarlierStates
from crossde.xde.store.run_folder import START_FILE, RunFolder
from crossde.xde.store.stored_data import as_stored

LEAST_EIGENVALUE_IN_SINGLE = 1e-3  # of r and ρ; there rounding errs by about 10⁻⁴ per gene
_LEAST_GENES_IN_SINGLE = 2000  # with fewer there is little to gain, and the correlations can roam far from their mode
# A start without factors takes longer, but allows a short warm-up and single precision, which saves far more.
_MOST_FREE_STUDIES = 20
_WARMUP_FROM_QUICK = 150


@dataclass(frozen=True)
class SamplingPlan(Plan):
    earlier: EarlierStates | None
    driver: Driver
    run: Run
    resumed: bool
    origins: list[str | None] | None  # for the checkpoint
    quick: GeneSummary | None  # of the quick fit, if one was made

    @property
    def method(self) -> str:
        settings, where = self.settings, self.driver.placement.describe()
        length = (
            f"{settings.draws:,} draws each"
            if settings.draws
            else f"until converged or {settings.max_draws:,} draws each"
        )
        on = f"{where['devices']} × {where['kind']}" if where["devices"] > 1 else where["kind"]
        return f"Model {settings.model}, {settings.moves} moves, chains: {settings.chains}, {length}, on {on}."


def plan_sampling(
    studies: Sequence[AnyStudy],
    settings: Settings,
    earlier_fit: Fit | None,
    folder: RunFolder | None,
    resume: bool,
    device: str,
    shard_genes: bool,
    warn: Callable[[str], None],
) -> SamplingPlan:
    """``warn`` is told at once if the fit will be long, since even the plan of such a fit takes a while."""
    placement = devices.choose_placement(device, shard_genes)
    checkpoint = Checkpoint.read(folder.checkpoint) if folder and resume and folder.checkpoint.exists() else None
    start, earlier = earlier_fit or settings.start, None
    if start not in START_METHODS:
        # A resumed run has its own copy; the earlier run may have moved or gone on since.
        earlier = _earlier_states(str(folder.start) if folder and resume and folder.start.exists() else start)
        settings = settings.replace(start=START_FILE)

    aligned = aligned_for_fit(studies, settings)
    if placement.layout == "threads":
        shape = len(aligned.genes), len(aligned.named)
        seconds = expected_seconds(settings, *shape, placement.workers, checkpoint.iteration if checkpoint else 0)
        if warning := long_fit_warning(seconds, *shape):
            warn(warning)
    is_usual = settings.moves == "fast" and kernel_config(settings).free(*PARAMETERS)
    quick = _quick_fit(aligned, settings) if is_usual and not checkpoint else None
    settings = _with_choices_made(settings, quick, checkpoint)
    size = aligned.statistics.n_genes
    sources: list[str | None] | None = origins.digests(aligned.as_given.values())
    if folder and checkpoint:
        stored = None if checkpoint.beginning.has_data_of(aligned) else as_stored(aligned, settings, checkpoint)
        checkpoint.beginning.require_same_run(None if stored else aligned, settings, folder.path)
        aligned, sources = stored or aligned, checkpoint.origins if stored else sources
        aligned, size = replace(aligned, statistics=checkpoint.statistics), checkpoint.padded_size
    elif is_usual and not gene_chains(settings) and not settings.logs:
        size = padded_size(size)
    driver = Driver(
        kernel_config(settings).for_data(aligned.statistics),
        padded(aligned.statistics, size),
        thresholds(settings),
        settings.warmup or 0,
        settings.thin,
        gene_chains(settings),
        placement,
        TracedPrograms.if_caching(),
    )
    run = driver.start(*chain_starts(aligned, settings, earlier, quick))
    if folder and checkpoint:
        run = checkpoint.restore(run)
        if run.n_draws > (limit := settings.draws or settings.max_draws or 0):
            raise InputError(
                f"{folder.path} already has {run.n_draws:,} draws per chain, more than the {limit:,} asked for. "
                f"Raise {'draws' if settings.draws else 'max_draws'}."
            )
    devices.require_agreement(repr((settings.to_dict(), list(aligned.genes), run.iteration)).encode())
    is_resumed, first_answer = checkpoint is not None, quick.genes if quick else None
    return SamplingPlan(
        aligned, audit(aligned), settings, folder, earlier, driver, run, is_resumed, sources, first_answer
    )


def _quick_fit(aligned: Aligned, settings: Settings) -> Approximation | None:
    if aligned.statistics.n_genes < LEAST_GENES:
        return None
    quick = approximate(aligned.statistics, kernel_config(settings), thresholds(settings), most_free=_MOST_FREE_STUDIES)
    return quick if quick.is_reached else None


def _with_choices_made(settings: Settings, quick: Approximation | None, checkpoint: Checkpoint | None) -> Settings:
    """The warm-up and the precision, where they were left open. A run that goes on keeps those that it had."""
    warmup, precision = None, "double"
    if checkpoint:
        warmup, precision = checkpoint.settings.warmup, checkpoint.settings.precision
    elif quick and not quick.factors:  # factors start the chains further off, and can hide a nearly singular r
        warmup = _WARMUP_FROM_QUICK if settings.start == "empirical" and not settings.start_values else None
        point = quick.coordinates.point(quick.mode.vector)
        least = min(np.linalg.eigvalsh(layer.correlation)[0] for layer in (point.Delta, point.nu) if layer)
        if least > 2 * LEAST_EIGENVALUE_IN_SINGLE and len(quick.genes.effect) >= _LEAST_GENES_IN_SINGLE:
            precision = "single"
    chosen = settings.replace(
        warmup=warmup if settings.warmup is None else settings.warmup,
        precision=precision if settings.precision == "auto" else settings.precision,
    )
    return with_defaults_filled(chosen)


def _earlier_states(start: "str | Fit") -> EarlierStates:
    if isinstance(start, Fit):
        return last_states(start)
    if Path(start).is_file():
        return EarlierStates.read(Path(start))
    folder = RunFolder(Path(start))
    if folder.checkpoint.exists():
        return Checkpoint.read(folder.checkpoint).last_states()
    if folder.start.exists() and folder.settings.exists() and Settings.from_toml(folder.settings).quick:
        return EarlierStates.read(folder.start)
    raise InputError(
        f"start must be 'empirical', 'prior' or the folder of an earlier run, but {start!r} is none of them."
    )
