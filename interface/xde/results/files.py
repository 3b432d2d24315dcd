"""The result files of a run folder: the tables, posterior.nc, the report and run.json."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from crossde.errors import InputError
from crossde.models.statistics import statistics_named
from crossde.output.storage import atomically, damage_explained, require_version, write_text
from crossde.output.tables import read_csv, write_csv
from crossde.studies.alignment import with_whole_sizes
from crossde.studies.audit import audit_from_record, audit_record
from crossde.xde.results import gene_sets, verdict
from crossde.xde.results.data import Results, labelled_by
from crossde.xde.settings import Settings
from crossde.xde.store.beginning import Beginning
from crossde.xde.store.run_folder import RunFolder
from crossde.xde.store.sampler_state import SamplerState

FORMAT_VERSION = 3
_POSTERIOR_VERSION, _MEMBERS_VERSION = 2, 1
_EARLIER_TABLES = ("genes", "hyperparameters", "left_out")  # before version 3, run.json did not list them
_TEXT_COLUMNS = {
    "genes": ("gene", "no_spread", "carried_by"),
    "by_study": ("gene", "study"),
    "gene_sets": gene_sets.TEXT_COLUMNS,
    "hyperparameters": ("parameter", "status"),
    "left_out": ("gene", "reason"),
}


def write_results(folder: RunFolder, fit: Results, state: SamplerState) -> None:
    from crossde.xde.results.report import report_begun  # matplotlib is slow to import

    tables = [name for name in _TEXT_COLUMNS if getattr(fit, name) is not None]
    with report_begun(fit) as page, ExitStack() as replacements:

        def staged(path: Path) -> Path:
            return replacements.enter_context(atomically(path))

        for name in tables:
            write_csv(getattr(fit, name), staged(folder.path / f"{name}.csv"))
        if fit.set_members is not None:
            members = json.dumps({"format_version": _MEMBERS_VERSION, "sets": fit.set_members})
            staged(folder.set_members).write_text(members, encoding="utf-8")
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": _POSTERIOR_VERSION}), **fit.groups})
        in_memory = tree.to_netcdf(engine="h5netcdf")  # HDF5 itself can crash on a full disk
        staged(folder.path / "posterior.nc").write_bytes(in_memory)
        staged(folder.path / "report.html").write_text(page(), encoding="utf-8")
        # run.json goes before any file is replaced and comes back last, so it never vouches for a mix of old and new.
        folder.record.unlink(missing_ok=True)
    if fit.settings.logs and not fit.settings.quick:
        from crossde.xde.store.r_logs import write_logs

        posterior = state.with_gene_chains(fit.groups["posterior"], fit.groups["constant_data"]["gene"], fit.draws)
        data = statistics_named(fit.groups["constant_data"])
        write_logs(folder.logs, posterior, fit.groups["sample_stats"], fit.settings, data)
    record = {
        "format_version": FORMAT_VERSION,
        "converged": fit.converged,
        "verdict": verdict.in_full(fit),
        "draws": fit.draws,
        "called_at": fit.called_at,
        "studies": fit.studies.astype(object).where(fit.studies.notna(), None).to_dict("records"),
        "notices": fit.notices,
        "permuted_calls": fit.permuted_calls,
        "annotation_columns": fit.annotation_columns,
        "tables": tables,
        "audit": fit.audit and audit_record(fit.audit),
        **fit.provenance,
        "settings": fit.settings.to_dict(),
    }
    write_text(folder.record, json.dumps(record, indent=2, ensure_ascii=False) + "\n")


def read_results(folder: RunFolder) -> Results:
    if not folder.record.exists():
        advice = (
            "Its run is unfinished; continue it with --resume." if folder.settings.exists() else "Give a run folder."
        )
        raise InputError(f"{folder.path} has no run.json. {advice}")
    advice = "Restore it, or write it again with --resume."
    with damage_explained(folder.record, advice):
        record = _read_record(folder)
        fields = {
            "settings": Settings(**record["settings"]),
            "converged": record["converged"],
            "draws": record["draws"],
            "studies": with_whole_sizes(pd.DataFrame(record["studies"])),
            "notices": tuple(record["notices"]),
            "permuted_calls": tuple(record.get("permuted_calls", ())),
            "annotation_columns": tuple(record.get("annotation_columns", ())),
            "audit": audit_from_record(record["audit"]) if record.get("audit") else None,
            "provenance": {name: record[name] for name in ("seconds", "versions")} | {"device": record.get("device")},
        }
        fields["called_at"] = record.get("called_at", fields["settings"].alpha)
        tables = [name for name in _TEXT_COLUMNS if name in record.get("tables", _EARLIER_TABLES)]
    for name in tables:
        path = folder.path / f"{name}.csv"
        with damage_explained(path, advice):
            fields[name] = read_csv(path, _TEXT_COLUMNS[name] + fields["annotation_columns"] * (name == "genes"))
    path = folder.path / "posterior.nc"
    with damage_explained(path, advice), xr.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    if list(fields["genes"]["gene"].sort_values()) != sorted(groups["constant_data"]["gene"].values):
        raise InputError(f"{folder.path / 'genes.csv'} no longer has the fitted genes. Write it again with --resume.")
    fields["genes"] = labelled_by(fields["genes"], "gene")
    fields["hyperparameters"] = labelled_by(fields["hyperparameters"], "parameter")
    if "gene_sets" in fields:
        fields |= {"gene_sets": labelled_by(fields["gene_sets"], "gene_set"), "set_members": stored_set_members(folder)}
        if fields["set_members"] is None:
            raise InputError(f"{folder.set_members} is missing. Restore it, or add --resume and --gene-sets.")
    return Results(**fields, groups=groups)


def beginning_of_quick_fit(folder: RunFolder) -> Beginning:
    """It reads none of the tables, so that resuming can write a damaged one again."""
    advice, path = "Restore it, or fit again with --overwrite in place of --resume.", folder.path / "posterior.nc"
    with damage_explained(folder.record, advice):
        settings = Settings(**_read_record(folder)["settings"])
    with damage_explained(path, advice):
        data = xr.load_dataset(path, group="constant_data", engine="h5netcdf")
        return Beginning(settings, list(data["gene"].values), list(data["study"].values), statistics_named(data))


def _read_record(folder: RunFolder) -> dict[str, Any]:
    record = json.loads(folder.record.read_text(encoding="utf-8"))
    require_version(record["format_version"], FORMAT_VERSION, folder.record)
    return record


def stored_set_members(folder: RunFolder) -> dict[str, list[str]] | None:
    if not folder.set_members.exists():
        return None
    try:
        record = json.loads(folder.set_members.read_text(encoding="utf-8"))
        version, sets = record["format_version"], dict(record["sets"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder.set_members} is damaged ({error}). Restore it, or add --resume and --gene-sets."
        ) from None
    require_version(version, _MEMBERS_VERSION, folder.set_members)
    return sets
