"""``crossde.fit``: check everything, sample, and assemble the results."""

import os
import shutil
import tempfile
import time
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crossde.errors import ConvergenceWarning, InputError, notify
from crossde.inference.xde.driver import Driver, Run, SamplingError
from crossde.inference.xde.summaries import Thresholds
from crossde.models.correlation import to_matrix
from crossde.output.progress import progress_bar
from crossde.studies.alignment import Aligned, align
from crossde.studies.audit import Audit, audit
from crossde.studies.study import Study
from crossde.xde import devices
from crossde.xde.compile_cache import TracedPrograms
from crossde.xde.permutations import calls_when_shuffled
from crossde.xde.results.fit import Fit
from crossde.xde.results.tables import assemble
from crossde.xde.sampling import sample
from crossde.xde.settings import (
    GENE_CHAINS,
    START_METHODS,
    Settings,
    ignored_settings,
    kernel_config,
    with_defaults_filled,
)
from crossde.xde.start_values import EarlierStates, chain_starts
from crossde.xde.store.checkpoints import Checkpoint
from crossde.xde.store.gene_chains import GeneChainWriter
from crossde.xde.store.run_folder import START_FILE, RunFolder

_LEAST_EIGENVALUE_IN_SINGLE = 1e-3  # there rounding errs by about 10⁻⁴ per gene


def fit(
    studies: Sequence[Study],
    model: str | None = None,
    moves: str | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
    *,
    settings: Settings | None = None,
    start: "str | os.PathLike[str] | Fit | None" = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    device: str = "auto",
    shard_genes: bool = False,
    **changes: Any,
) -> Fit:
    """Fit the XDE model. By default: the shared model, the fast moves, four chains and seed 0.

    ``warmup`` and ``draws`` are per chain; without ``draws``, sampling goes on until the chains converge or
    reach ``max_draws``. An unconverged fit warns and returns. Any field of ``Settings`` can be given by
    keyword, and overrides ``settings``. ``start`` also takes an earlier fit.

    With ``out``, checkpoints and results go to that folder, and ``resume`` continues the run that is there.
    ``device`` is "cpu", "gpu" or the best present. ``shard_genes`` shares the genes among the devices, in place of
    the chains; after ``jax.distributed.initialize()`` they are shared among all processes.
    """
    given = {"model": model, "moves": moves, "chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    plan = prepare(studies, settings, given | changes | {"start": start}, out, resume, overwrite, device, shard_genes)
    for notice in (*plan.notices, *plan.audit.warnings):
        warnings.warn(notice, stacklevel=2)
    result = execute(plan, progress)
    if not result.converged:
        warnings.warn(result.verdict, ConvergenceWarning, stacklevel=2)
    return result


@dataclass(frozen=True)
class Plan:
    """A fit whose input has passed every check. Nothing has been written yet."""

    aligned: Aligned
    audit: Audit
    settings: Settings
    earlier: EarlierStates | None
    driver: Driver
    run: Run
    folder: RunFolder | None
    resumed: bool

    @property
    def notices(self) -> list[str]:
        return [*self.aligned.notices, *ignored_settings(self.settings)]


def prepare(
    studies: Sequence[Study],
    settings: Settings | None,
    changes: dict[str, Any],
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    device: str = "auto",
    shard_genes: bool = False,
) -> Plan:
    """``changes`` that are None were not given."""
    if settings is not None and not isinstance(settings, Settings):
        raise InputError("settings must be a crossde.Settings. For a file, use Settings.from_toml(path).")
    placement = devices.choose_placement(device, shard_genes)
    changes = {name: value for name, value in changes.items() if value is not None}
    folder = None if out is None else RunFolder(Path(out))
    if resume:
        folder = _resumable(folder, overwrite)
        settings = settings or Settings.from_toml(folder.settings)
    if folder is not None:
        folder.require_usable(overwrite or resume)
    checkpoint = Checkpoint.read(folder.checkpoint) if folder and resume and folder.checkpoint.exists() else None

    earlier_fit = changes.pop("start") if isinstance(changes.get("start"), Fit) else None
    settings = with_defaults_filled((settings or Settings()).replace(**changes))
    start = earlier_fit or settings.start
    earlier = None
    if start not in START_METHODS:
        # A resumed run has its own copy; the earlier run may have moved or gone on since.
        earlier = _earlier_states(str(folder.start) if folder and resume and folder.start.exists() else start)
        settings = settings.replace(start=START_FILE)

    aligned = align(studies, settings)
    if folder and checkpoint:
        checkpoint.require_same_run(aligned, settings, folder.path)
        aligned = replace(aligned, statistics=checkpoint.statistics)
    driver = Driver(
        kernel_config(settings),
        aligned.statistics,
        Thresholds(settings.min_effect, settings.n_diff, settings.n_conc),
        settings.warmup or 0,
        settings.thin,
        tuple(name for name in settings.keep if name in GENE_CHAINS),
        placement,
        TracedPrograms.if_caching(),
    )
    run = driver.start(*chain_starts(aligned, settings, earlier))
    if checkpoint:
        run = checkpoint.restore(run)
        if run.n_draws > (limit := settings.draws or settings.max_draws or 0):
            raise InputError(
                f"{out} already has {run.n_draws:,} draws per chain, more than the {limit:,} asked for. "
                f"Raise {'draws' if settings.draws else 'max_draws'}."
            )
    devices.require_agreement(repr((settings.to_dict(), list(aligned.genes), run.iteration)).encode())
    return Plan(aligned, audit(aligned), settings, earlier, driver, run, folder, resumed=checkpoint is not None)


def _resumable(folder: RunFolder | None, overwrite: bool) -> RunFolder:
    if folder is None or overwrite:
        raise InputError("resume continues the run in the folder out, so it needs out and excludes overwrite.")
    if not folder.settings.exists():
        raise InputError(f"{folder.path} holds no run to resume. Check the folder's name, or leave out --resume.")
    if not folder.checkpoint.exists() and (folder.path / "run.json").exists():
        raise InputError(
            f"{folder.checkpoint} is missing, so that run cannot go on. Restore it, or use another folder."
        )
    return folder


def _earlier_states(start: "str | Fit") -> EarlierStates:
    if isinstance(start, Fit):
        if start._checkpoint is None:
            raise InputError("start: that fit was loaded without its checkpoint.npz, which holds its last state.")
        return start._checkpoint.last_states()
    if Path(start).is_file():
        return EarlierStates.read(Path(start))
    if not RunFolder(Path(start)).checkpoint.exists():
        raise InputError(
            f"start must be 'empirical', 'prior' or the folder of an earlier run, but {start!r} is none of them."
        )
    return Checkpoint.read(RunFolder(Path(start)).checkpoint).last_states()


def execute(plan: Plan, progress: bool) -> Fit:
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
            Checkpoint.of(run, plan.aligned, settings).write(folder.checkpoint)

    if folder is not None:
        if not plan.resumed:
            folder.clear()
        folder.write_settings(settings, plan.earlier)
    writer.rewind(plan.run.n_draws)
    save(plan.run)
    with progress_bar(progress and devices.is_leader()) as bar:
        if plan.resumed:
            bar.say(f"Resuming from iteration {plan.run.iteration:,}.")
        if written:
            bar.say(_size_announcement(writer, settings))
        try:
            run, convergence = sample(driver, plan.run, settings, writer, save, bar)
            permuted_calls = []
            for calls in calls_when_shuffled(driver, plan.aligned, settings, plan.earlier):
                permuted_calls.append(calls)
                bar.show("Shuffling the labels", len(permuted_calls), settings.permutations)
        except SamplingError as error:
            raise InputError(
                f"{error} Check that the data are on a log scale, and any start values or frozen parameters."
                + " Or use double precision." * (settings.precision == "single")
            ) from None

    doubts = _precision_notices(run, settings)
    for doubt in doubts:
        notify(doubt)
    result = assemble(run, convergence, plan.aligned, settings, plan.notices + doubts, time.monotonic() - began)
    result._provenance["device"] = driver.placement.describe()
    result = replace(
        result,
        permuted_calls=tuple(permuted_calls),
        audit=plan.audit,
        _earlier=plan.earlier,
        _chains_folder=chains_folder,
        _keep_alive=writer,
    )
    if folder is not None:
        result._write_results(folder)
    return result


def _precision_notices(run: Run, settings: Settings) -> list[str]:
    if settings.precision != "single":
        return []
    with jax.enable_x64(True):
        least = {name: np.linalg.eigvalsh(to_matrix(run.draws[name][:, ::10]))[..., 0] for name in ("r", "rho")}
    return [
        f"The correlations {name} are too near ±1 for single precision. Fit again in double precision."
        for name, eigenvalues in least.items()
        if np.median(eigenvalues) < _LEAST_EIGENVALUE_IN_SINGLE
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
