"""Every check of a fit's input, made before anything is written. JAX is imported only for a fit that needs it."""

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from crossde.errors import InputError, notify, require_choice, some
from crossde.genes.assembly import Provisional
from crossde.inference.xde.config import PARAMETERS
from crossde.output.progress import working
from crossde.output.replacing import claimed_folder, require_free_folder
from crossde.runs.files import beginning_of_results, set_members_to_resume, write_run
from crossde.runs.fit import Fit, as_fit
from crossde.runs.plan import Plan, aligned_for_fit
from crossde.runs.store.run_folder import FILES, OR_RESUME, RunFolder
from crossde.runs.store.study_sheets import with_stored_sheets
from crossde.settings.definition import Settings, kernel_config
from crossde.settings.parsing import CUSTOM
from crossde.studies.alignment import with_study_sheet
from crossde.studies.audit.auditing import audit, with_warnings
from crossde.studies.groups.sheet import sheets_of
from crossde.studies.matching.set_matching import matched_sets
from crossde.studies.study import AnyStudy
from crossde.xde import devices
from crossde.xde.quick import fit_quickly


def claimed(out: str | os.PathLike[str] | None) -> AbstractContextManager[None]:
    """Keeps other runs out of the folder. Hold it from before ``prepare`` until the results are written."""
    return claimed_folder(Path(out)) if out is not None and devices.is_leader() else nullcontext()


def prepare(
    studies: Sequence[AnyStudy],
    settings: Settings | None,
    changes: dict[str, Any],
    out: str | os.PathLike[str] | None,
    resume: bool,
    overwrite: bool,
    device: str = "auto",
    shard_genes: bool = False,
    gene_sets: Any = None,
    study_sheet: Any = None,
    set_columns: Any = None,
    warn: Callable[[str], None] = notify,
) -> Plan:
    """The plan of a fit whose input has passed every check. ``changes`` that are None were not given."""
    if settings is not None and not isinstance(settings, Settings):
        raise InputError("settings must be a crossde.Settings. For a file, use Settings.from_toml(path).")
    require_choice("device", device, devices.DEVICES)
    changes = {name: value for name, value in changes.items() if value is not None}
    folder = None if out is None else RunFolder(Path(out))
    stored = _settings_to_resume(folder, overwrite) if resume else None
    if folder is not None and not (overwrite or resume):
        require_free_folder(folder.path, FILES, False, OR_RESUME)
    if folder is not None and resume and gene_sets is None:
        gene_sets = set_members_to_resume(folder.latest)
    earlier_fit = changes.pop("start") if isinstance(changes.get("start"), Fit) else None
    function = changes["model"] if callable(changes.get("model")) else None
    changes |= {"model": CUSTOM} if function else {}
    settings = (settings or stored or Settings()).replace(**changes)
    if folder is not None and stored is not None and settings.quick != stored.quick:
        raise InputError(
            f"{folder.path} holds a full fit, which --quick cannot resume. Leave out --quick."
            if settings.quick
            else f"{folder.path} holds a quick fit, which has no chains to resume. Run the full fit into another "
            f"folder, with --start {folder.path}."
        )
    studies = with_study_sheet(studies, study_sheet, settings)
    if folder is not None and resume:
        studies = with_stored_sheets(studies, settings.study_names, folder.latest.study_sheet)
    if settings.model == CUSTOM:
        from crossde.custom.planning import plan_custom

        if earlier_fit or shard_genes or devices.process_count() > 1:
            raise InputError("Your own model starts from its mode, on one device. Leave out start and shard_genes.")
        plan: Plan = plan_custom(studies, settings, function, folder, resume, device)
    elif not settings.quick:
        from crossde.xde.chain_setup import plan_sampling

        plan = plan_sampling(studies, settings, earlier_fit, folder, resume, device, shard_genes, warn)
    elif earlier_fit or shard_genes or device == "gpu" or devices.process_count() > 1:
        raise InputError(
            "A quick fit starts afresh, on the CPU of one process. Leave out --quick, or the other option."
        )
    else:
        plan = _plan_quick_fit(studies, settings, folder, resume)
    if gene_sets is None:
        return plan
    sets = matched_sets(gene_sets, plan.aligned, set_columns)
    return replace(plan, gene_sets=sets, audit=with_warnings(plan.audit, sets.warnings))


def _plan_quick_fit(studies: Sequence[AnyStudy], settings: Settings, folder: RunFolder | None, resume: bool) -> Plan:
    """A quick fit is resumed by repeating it. Another kind of processor may round it differently."""
    if frozen := [name for name in PARAMETERS if not kernel_config(settings).free(name)]:
        raise InputError(f"A quick fit cannot freeze {some(frozen)}. Run the full fit, without --quick.")
    aligned = aligned_for_fit(studies, settings)
    if folder is not None and resume and folder.record.exists():
        beginning_of_results(folder).require_same_run(aligned, settings, folder.path)
    return Plan(aligned, audit(aligned), settings, folder)


def carry_out(plan: Plan, progress: bool, show: Callable[[Provisional], None] | None = None) -> Fit:
    """``show`` is given a full fit's provisional answer, which is otherwise part of the progress."""
    with plan.on_its_device():
        return _carried_out(plan, progress, show)


def _carried_out(plan: Plan, progress: bool, show: Callable[[Provisional], None] | None) -> Fit:
    if plan.settings.model == CUSTOM:
        from crossde.custom.fitting import fit_custom
        from crossde.custom.planning import CustomPlan

        assert isinstance(plan, CustomPlan)
        results, state = fit_custom(plan, progress)
    elif plan.settings.quick:
        with working("Fitting the variances", progress) as now:
            results, state = fit_quickly(plan, now)
    else:
        from crossde.xde.chain_setup import SamplingPlan
        from crossde.xde.execution import execute

        assert isinstance(plan, SamplingPlan)
        results, state = execute(plan, progress, show)
    state = replace(state, sheets=sheets_of(plan.aligned.as_given))
    if plan.folder is not None and devices.is_leader():
        with working("Writing the tables and the report", progress):
            write_run(plan.folder, results, state)
    if plan.folder is not None:
        state = replace(state, chains_folder=plan.folder.chains.absolute())
    return as_fit(results, state)


def _settings_to_resume(folder: RunFolder | None, overwrite: bool) -> Settings:
    if folder is None or overwrite:
        raise InputError("resume continues the run in the folder out, so it needs out and excludes overwrite.")
    folder = folder.latest
    if not folder.settings.exists():
        raise InputError(f"{folder.path} holds no run to resume. Check the folder's name, or leave out --resume.")
    stored = Settings.from_toml(folder.settings)
    if not folder.checkpoint.exists() and folder.record.exists() and not stored.quick and stored.model != CUSTOM:
        raise InputError(
            f"{folder.checkpoint} is missing, so that run cannot go on. Restore it, or use another folder."
        )
    return stored
