"""The result files of a run folder: the tables, posterior.nc, the report and run.json."""

import json
from typing import Any

import pandas as pd
import xarray as xr

from crossde.custom.posterior import GROUP as MIXTURE
from crossde.custom.posterior import CustomModel
from crossde.errors import InputError
from crossde.genes import gene_sets, verdict
from crossde.genes.columns import TEXT_COLUMNS
from crossde.genes.results import Posterior, Results, labelled_by
from crossde.models.statistics import statistics_named
from crossde.output.notices import fields_of, restored
from crossde.output.replacing import replacing
from crossde.output.storage import damage_explained, require_version
from crossde.output.tables import read_csv, write_csv
from crossde.runs.plan import Plan
from crossde.runs.store.beginning import Beginning
from crossde.runs.store.run_folder import FILES, UNFINISHED_FILES, RunFolder
from crossde.runs.store.sampler_state import SamplerState
from crossde.settings.definition import Settings
from crossde.settings.parsing import CUSTOM
from crossde.studies.alignment import with_whole_sizes
from crossde.studies.audit.auditing import audit_from_record, audit_record
from crossde.xde.posterior import Chains, QuickFit

FORMAT_VERSION = 4
_POSTERIOR_VERSION, _MEMBERS_VERSION = 3, 2
_EARLIER_TABLES = ("genes", "hyperparameters", "left_out")  # before version 3, run.json did not list them
_TEXT_COLUMNS = {
    "genes": TEXT_COLUMNS,
    "by_study": ("gene", "study"),
    "gene_sets": gene_sets.TEXT_COLUMNS,
    "by_group": ("gene", "group"),
    "gene_sets_by_group": ("gene_set", "group"),
    "hyperparameters": ("parameter", "status"),
    "left_out": ("gene", "reason"),
    "other_ids": ("gene", "ids"),
}


def begin_run(folder: RunFolder, plan: Plan, state: SamplerState) -> None:
    """Stores all that --resume needs of a full fit that sets out. The folder's results stay as they are."""
    with replacing(folder.path, UNFINISHED_FILES) as path:
        staged = RunFolder(path).unfinished
        state.write(staged, plan.settings, folder)
        if sets := plan.gene_sets:
            genes = plan.aligned.genes
            _write_set_members(staged, sets.listed(genes), sets.listed(genes, negative=True))


def write_run(folder: RunFolder, fit: Results, state: SamplerState) -> None:
    from crossde.genes.views.report import report_begun  # matplotlib is slow to import

    tables = {name: table for name in _TEXT_COLUMNS if (table := getattr(fit, name)) is not None}
    with replacing(folder.path, FILES) as path, report_begun(fit) as page:
        state.write(staged := RunFolder(path), fit.settings, folder)
        for name, table in tables.items():
            write_csv(table, path / f"{name}.csv")
        if fit.set_members is not None:
            _write_set_members(staged, fit.set_members, fit.negative_members or {})
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": _POSTERIOR_VERSION}), **fit.groups})
        (path / "posterior.nc").write_bytes(tree.to_netcdf(engine="h5netcdf"))  # HDF5 itself can crash on a full disk
        (path / "report.html").write_text(page(), encoding="utf-8")
        if fit.settings.logs and not fit.settings.quick:
            from crossde.runs.store.r_logs import write_logs

            data = fit.groups["constant_data"]
            posterior = state.with_gene_chains(fit.groups["posterior"], data["gene"], fit.draws)
            write_logs(staged.logs, posterior, fit.groups["sample_stats"], fit.settings, statistics_named(data))
        staged.record.write_text(_record(fit, tables), encoding="utf-8")


def _write_set_members(folder: RunFolder, sets: dict[str, list[str]], negative: dict[str, list[str]]) -> None:
    record = {"format_version": _MEMBERS_VERSION, "sets": sets, "negative": negative}
    folder.set_members.write_text(json.dumps(record), encoding="utf-8")


def _record(fit: Results, tables: dict[str, pd.DataFrame]) -> str:
    record = {
        "format_version": FORMAT_VERSION,
        "converged": fit.converged,
        "verdict": verdict.in_full(fit),
        "draws": fit.draws,
        "called_at": fit.called_at,
        "studies": fit.studies.astype(object).where(fit.studies.notna(), None).to_dict("records"),
        "notices": fit.notices,
        "notice_fields": fields_of(fit.notices),
        "permuted_calls": fit.permuted_calls,
        "annotation_columns": fit.annotation_columns,
        "tables": {name: len(table) for name, table in tables.items()},
        "audit": fit.audit and audit_record(fit.audit),
        **fit.provenance,
        "settings": fit.settings.to_dict(),
    }
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"


def read_results(folder: RunFolder) -> Results:
    if not folder.record.exists():
        is_begun = folder.latest.settings.exists()
        advice = "Its run is unfinished; continue it with --resume." if is_begun else "Give a run folder."
        raise InputError(f"{folder.path} has no run.json. {advice}")
    advice = "Restore it, or write it again with --resume."
    with damage_explained(folder.record, advice):
        record = _read_record(folder)
        fields = {
            "settings": Settings(**record["settings"]),
            "converged": record["converged"],
            "draws": record["draws"],
            "studies": with_whole_sizes(pd.DataFrame(record["studies"])),
            "notices": restored(record["notices"], record.get("notice_fields")),
            "permuted_calls": tuple(record.get("permuted_calls", ())),
            "annotation_columns": tuple(record.get("annotation_columns", ())),
            "audit": audit_from_record(record["audit"]) if record.get("audit") else None,
            "provenance": {name: record.get(name) for name in ("seconds", "versions", "device", "inputs")},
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
        fields |= {"gene_sets": labelled_by(fields["gene_sets"], "gene_set")}
        fields["set_members"], fields["negative_members"] = _set_members(folder)
    for name, rows in (record["tables"] if record["format_version"] >= 4 else _least_rows(fields)).items():
        if name in fields and len(fields[name]) < rows:
            raise InputError(f"{folder.path / name}.csv has lost rows, and may have been cut short. {advice}")
    with damage_explained(path, advice):
        return Results(**fields, groups=groups, _fitted_by=_posterior(fields["settings"], groups))


def _posterior(settings: Settings, groups: dict[str, xr.Dataset]) -> Posterior:
    if settings.model == CUSTOM:
        return CustomModel(groups[MIXTURE].attrs["model"], settings.quick)
    return QuickFit() if settings.quick else Chains()


def _least_rows(fields: dict[str, Any]) -> dict[str, int]:
    """Before version 4, run.json did not count the tables' rows, so the other files must tell."""
    studies, left_out, size = fields["studies"], fields["left_out"], len(fields["studies"])
    # A study's gene is fitted, or left out, or lacks some of its values.
    unfitted = (studies["genes"] - studies["fitted_genes"] - studies["missing_values"]).clip(lower=0).sum()
    return {
        "by_study": fields["genes"]["studies"].sum(),
        "gene_sets": len(fields.get("set_members", ())),
        "hyperparameters": (1 if fields["settings"].model == "shared" else size) + 2 + size * (size - 1) + 8 * size,
        "left_out": len(left_out) + (left_out["studies"].sum() < unfitted),
    }


def beginning_of_results(folder: RunFolder) -> Beginning:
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


def set_members_to_resume(folder: RunFolder) -> dict[str, dict[str, int]] | None:
    """The sign of each gene of each set."""
    if not folder.set_members.exists() and not (folder.path / "gene_sets.csv").exists():
        return None
    sets, negative = _set_members(folder)
    return {name: dict.fromkeys(genes, 1) | dict.fromkeys(negative.get(name, ()), -1) for name, genes in sets.items()}


def _set_members(folder: RunFolder) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Each set's genes, and the negative ones, which version 1 did not have."""
    with damage_explained(folder.set_members, "Restore it, or add --resume and --gene-sets."):
        record = json.loads(folder.set_members.read_text(encoding="utf-8"))
        require_version(record["format_version"], _MEMBERS_VERSION, folder.set_members)
        return dict(record["sets"]), dict(record.get("negative", {}))
