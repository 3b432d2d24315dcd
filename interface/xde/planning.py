"""Every check of a fit's input, made before anything is written."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from crossde.errors import InputError
from crossde.inference.xde.driver import Driver, Run
from crossde.inference.xde.summaries import Thresholds
from crossde.output.locks import locked_folder
from crossde.studies.alignment import Aligned
from crossde.studies.audit import Audit, audit
from crossde.studies.study import AnyStudy
from crossde.xde import devices
from crossde.xde.checking import aligned_for_fit
from crossde.xde.compile_cache import TracedPrograms
from crossde.xde.results.fit import Fit, last_states
from crossde.xde.setting_values import START_METHODS
from crossde.xde.settings import Settings, gene_chains, ignored_settings, kernel_config, with_defaults_filled
from crossde.xde.start_values import EarlierStates, chain_starts
from crossde.xde.store.checkpoints import Checkpoint
from crossde.xde.store.run_folder import START_FILE, RunFolder


def claimed(out: str | os.PathLike[str] | None) -> AbstractContextManager[None]:
    """Keeps other runs out of the folder. Hold it from before ``prepare`` until the results are written."""
    return locked_folder(Path(out)) if out is not None and devices.is_leader() else nullcontext()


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
        return [*self.audit.notices, *ignored_settings(self.settings)]


def prepare(
    studies: Sequence[AnyStudy],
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

    aligned = aligned_for_fit(studies, settings)
    if folder and checkpoint:
        if not checkpoint.has_data_of(aligned):
            aligned = _as_released(aligned, settings, checkpoint) or aligned
        checkpoint.require_same_run(aligned, settings, folder.path)
        aligned = replace(aligned, statistics=checkpoint.statistics)
    driver = Driver(
        kernel_config(settings).for_data(aligned.statistics),
        aligned.statistics,
        Thresholds(settings.min_effect, settings.n_diff, settings.n_conc),
        settings.warmup or 0,
        settings.thin,
        gene_chains(settings),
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


def _as_released(aligned: Aligned, settings: Settings, checkpoint: Checkpoint) -> Aligned | None:
    """A run from before a reader's default changed, such as that for counts, goes on with the data that it had."""
    with suppress(InputError):
        readers = [study._history.as_released for study in aligned.as_given.values()]
        read = {reader: {study.name: study for study in reader()} for reader in set(readers) if reader}
        studies = [
            read.get(reader, {}).get(study.name, study) if reader else study
            for reader, study in zip(readers, aligned.as_given.values(), strict=True)
        ]
        if read and checkpoint.has_data_of(earlier := aligned_for_fit(studies, settings)):
            notice = (
                "This run is from an earlier version, so its files were read as they were then. A new run may differ."
            )
            return replace(earlier, notices=(notice, *earlier.notices))
    return None


def _resumable(folder: RunFolder | None, overwrite: bool) -> RunFolder:
    if folder is None or overwrite:
        raise InputError("resume continues the run in the folder out, so it needs out and excludes overwrite.")
    if not folder.settings.exists():
        raise InputError(f"{folder.path} holds no run to resume. Check the folder's name, or leave out --resume.")
    if not folder.checkpoint.exists() and folder.record.exists():
        raise InputError(
            f"{folder.checkpoint} is missing, so that run cannot go on. Restore it, or use another folder."
        )
    return folder


def _earlier_states(start: "str | Fit") -> EarlierStates:
    if isinstance(start, Fit):
        return last_states(start)
    if Path(start).is_file():
        return EarlierStates.read(Path(start))
    if not RunFolder(Path(start)).checkpoint.exists():
        raise InputError(
            f"start must be 'empirical', 'prior' or the folder of an earlier run, but {start!r} is none of them."
        )
    return Checkpoint.read(RunFolder(Path(start)).checkpoint).last_states()
