"""A fit, and its run folder."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from crossde.errors import InputError
from crossde.output.arviz_groups import to_arviz
from crossde.output.storage import atomically, require_version, write_text
from crossde.output.tables import read_csv, write_csv
from crossde.studies.audit import Audit
from crossde.xde.results import verdict
from crossde.xde.settings import GENE_CHAINS, Settings
from crossde.xde.start_values import EarlierStates
from crossde.xde.store.checkpoints import Checkpoint
from crossde.xde.store.gene_chains import chain_path, open_chain
from crossde.xde.store.r_logs import write_logs
from crossde.xde.store.run_folder import START_FILE, RunFolder

FORMAT_VERSION = 1
_TEXT_COLUMNS = {
    "genes": ("gene", "no_spread"),
    "hyperparameters": ("parameter", "status"),
    "left_out": ("gene", "reason"),
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """What ``crossde.fit`` and ``crossde.load`` return. docs/outputs.md explains the tables."""

    genes: pd.DataFrame
    hyperparameters: pd.DataFrame
    studies: pd.DataFrame
    left_out: pd.DataFrame
    converged: bool
    draws: int  # per chain
    settings: Settings
    notices: tuple[str, ...]
    permuted_calls: tuple[int, ...] = ()  # the number of calls under each shuffle of the labels
    audit: Audit | None = None  # a run folder need not have one
    _groups: dict[str, xr.Dataset]
    _provenance: dict[str, Any]
    _checkpoint: Checkpoint | None
    _earlier: EarlierStates | None = None
    _chains_folder: Path = Path()
    _keep_alive: object = None

    @property
    def verdict(self) -> str:
        """Whether the run converged and, if not, what lags and what to do."""
        return verdict.convergence(self)

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x and a ``DataTree`` under 1.x. Gene-level chains stay on the disk."""
        return to_arviz(self._groups | {"posterior": self._posterior()})

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a run folder, which ``load`` opens and ``resume`` can extend."""
        target = RunFolder(Path(folder))
        target.require_usable(overwrite)
        if self._gene_chains and target.chains.resolve() == self._chains_folder.resolve():
            raise InputError(f"This fit reads its gene-level chains from {folder}, and is saved there already.")
        target.clear()
        target.write_settings(self.settings, self._earlier)
        for name in self._gene_chains:
            target.chains.mkdir(exist_ok=True)
            shutil.copyfile(chain_path(self._chains_folder, name), chain_path(target.chains, name))
        if self._checkpoint is not None:
            self._checkpoint.write(target.checkpoint)
        self._write_results(target)

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"XDE fit of {len(self.genes):,} genes in {len(self.studies)} studies.",
                verdict.calls(self),
                *verdict.chance(self),
                self.verdict,
            ]
        )

    def _repr_html_(self) -> str:
        from crossde.xde.results.report import notebook_summary

        return notebook_summary(self)

    @property
    def _gene_chains(self) -> list[str]:
        return [name for name in self.settings.keep if name in GENE_CHAINS]

    def _posterior(self) -> xr.Dataset:
        posterior = self._groups["posterior"].copy()
        for name in self._gene_chains:
            values = open_chain(self._chains_folder, name, self.draws)
            posterior = posterior.assign_coords(gene=self._groups["constant_data"]["gene"])
            posterior[name] = (("chain", "draw", "gene", "study")[: values.ndim], values)
        return posterior

    def _write_results(self, folder: RunFolder) -> None:
        from crossde.xde.results.report import report_page

        page = report_page(self)
        # run.json goes first and comes back last, so it never vouches for a mix of old and new files.
        (folder.path / "run.json").unlink(missing_ok=True)
        for name in _TEXT_COLUMNS:
            with atomically(folder.path / f"{name}.csv") as partial:
                write_csv(getattr(self, name), partial)
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format_version": FORMAT_VERSION}), **self._groups})
        with atomically(folder.path / "posterior.nc") as partial:
            partial.write_bytes(tree.to_netcdf(engine="h5netcdf"))  # HDF5 itself can crash on a full disk
        write_text(folder.path / "report.html", page)
        if self.settings.logs:
            write_logs(folder.logs, self._posterior(), self._groups["sample_stats"], self.settings)
        record = {
            "format_version": FORMAT_VERSION,
            "converged": self.converged,
            "verdict": self.verdict,
            "draws": self.draws,
            "studies": self.studies.to_dict("records"),
            "notices": self.notices,
            "permuted_calls": self.permuted_calls,
            "audit": self.audit and self.audit._to_record(),
            **self._provenance,
            "settings": self.settings.to_dict(),
        }
        write_text(folder.path / "run.json", json.dumps(record, indent=2, ensure_ascii=False) + "\n")


def load(folder: str | os.PathLike[str]) -> Fit:
    """Open the run folder that ``crossde fit`` or ``Fit.save`` wrote."""
    source = RunFolder(Path(folder))
    path = source.path / "run.json"
    if not path.exists():
        advice = (
            "Its run is unfinished; continue it with --resume." if source.settings.exists() else "Give a run folder."
        )
        raise InputError(f"{source.path} has no run.json. {advice}")
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        require_version(record["format_version"], FORMAT_VERSION, path)
        settings = Settings(**record["settings"])
        fields = {name: record[name] for name in ("converged", "draws")}
        fields |= {"studies": pd.DataFrame(record["studies"]), "notices": tuple(record["notices"])}
        fields["permuted_calls"] = tuple(record.get("permuted_calls", ()))
        fields["audit"] = Audit._from_record(record["audit"]) if record.get("audit") else None
        provenance = {name: record[name] for name in ("seconds", "versions")} | {"device": record.get("device")}
        for name, text_columns in _TEXT_COLUMNS.items():
            path = source.path / f"{name}.csv"
            fields[name] = read_csv(path, text_columns)
        path = source.path / "posterior.nc"
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is missing or damaged ({error}). Restore it, or write it again with --resume."
        ) from None
    if list(fields["genes"]["gene"].sort_values()) != sorted(groups["constant_data"]["gene"].values):
        raise InputError(f"{source.path / 'genes.csv'} no longer has the fitted genes. Write it again with --resume.")
    fields["genes"] = labelled_by(fields["genes"], "gene")
    fields["hyperparameters"] = labelled_by(fields["hyperparameters"], "parameter")
    return Fit(
        **fields,
        settings=settings,
        _groups=groups,
        _provenance=provenance,
        _checkpoint=Checkpoint.read(source.checkpoint) if source.checkpoint.exists() else None,
        _earlier=EarlierStates.read(source.start) if settings.start == START_FILE else None,
        _chains_folder=source.chains.absolute(),
    )


def labelled_by(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The column is the index too, so that both ``table[column]`` and ``table.loc[label]`` work."""
    return table.set_index(column, drop=False).rename_axis(None)
