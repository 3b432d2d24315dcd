"""What a fit holds besides its results: all that is needed to go on sampling, and its gene-level chains."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from crossde.readers.study_sheet import StudySheet
from crossde.runs.store.earlier_states import EarlierStates
from crossde.runs.store.gene_chains import chain_path, open_chain
from crossde.runs.store.run_folder import START_FILE, RunFolder
from crossde.runs.store.study_sheets import read_sheets, write_sheets
from crossde.settings.definition import Settings
from crossde.settings.parsing import CUSTOM

if TYPE_CHECKING:
    from crossde.runs.store.checkpoints import Checkpoint


@dataclass(frozen=True)
class SamplerState:
    checkpoint: "Checkpoint | None"  # a run folder opens without one
    earlier: EarlierStates | None  # where the chains started; for a quick fit, where some could
    gene_chains: tuple[str, ...]
    chains_folder: Path
    keep_alive: object = None  # a scratch folder of chains lasts as long as this does
    sheets: Mapping[StudySheet, list[str]] = field(default_factory=dict)  # of studies, with those that each served

    @classmethod
    def read(cls, folder: RunFolder, settings: Settings, gene_chains: tuple[str, ...]) -> "SamplerState":
        sheets = read_sheets(folder.study_sheet)
        if settings.quick or settings.model == CUSTOM:
            earlier = EarlierStates.read(folder.start) if folder.start.exists() else None
            return cls(None, earlier, (), folder.chains, sheets=sheets)
        from crossde.runs.store.checkpoints import Checkpoint

        return cls(
            Checkpoint.read(folder.checkpoint) if folder.checkpoint.exists() else None,
            EarlierStates.read(folder.start) if settings.start == START_FILE else None,
            gene_chains,
            folder.chains.absolute(),
            sheets=sheets,
        )

    def write(self, folder: RunFolder, settings: Settings, run: RunFolder) -> None:
        """Writes the state into an empty folder, on its way to ``run``."""
        folder.path.mkdir(exist_ok=True)
        folder.settings.write_text(settings.to_toml(), encoding="utf-8")
        if self.sheets:
            write_sheets(self.sheets, folder.study_sheet)
        if self.earlier is not None:
            self.earlier.write(folder.start)
        if self.checkpoint is not None:
            self.checkpoint.write(folder.checkpoint)
        for name in self.gene_chains:
            folder.chains.mkdir(exist_ok=True)
            source, target = chain_path(self.chains_folder, name), chain_path(folder.chains, name)
            if self.chains_folder.resolve() in (run.chains.resolve(), run.unfinished.chains.resolve()):
                with suppress(OSError):  # a chain only grows at its end, so the stages of one run can share the file
                    target.hardlink_to(source)
            if not target.exists():
                shutil.copyfile(source, target)

    def with_gene_chains(self, posterior: xr.Dataset, genes: xr.DataArray, draws: int) -> xr.Dataset:
        """The posterior with the gene-level chains added, which are mapped from the disk and not read."""
        posterior = posterior.copy()
        for name in self.gene_chains:
            values = open_chain(self.chains_folder, name, draws)
            posterior = posterior.assign_coords(gene=genes)
            posterior[name] = (("chain", "draw", "gene", "study")[: values.ndim], values)
        return posterior
