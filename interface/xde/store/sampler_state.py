"""What a fit holds besides its results: all that is needed to go on sampling, and its gene-level chains."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from crossde.errors import InputError
from crossde.xde.settings import Settings
from crossde.xde.store.earlier_states import EarlierStates
from crossde.xde.store.gene_chains import chain_path, open_chain
from crossde.xde.store.run_folder import START_FILE, RunFolder

if TYPE_CHECKING:
    from crossde.xde.store.checkpoints import Checkpoint


@dataclass(frozen=True)
class SamplerState:
    checkpoint: "Checkpoint | None"  # a run folder opens without one
    earlier: EarlierStates | None  # where the chains started; for a quick fit, where some could
    gene_chains: tuple[str, ...]
    chains_folder: Path
    keep_alive: object = None  # a scratch folder of chains lasts as long as this does

    @classmethod
    def read(cls, folder: RunFolder, settings: Settings, gene_chains: tuple[str, ...]) -> "SamplerState":
        if settings.quick:
            return cls(None, EarlierStates.read(folder.start) if folder.start.exists() else None, (), folder.chains)
        from crossde.xde.store.checkpoints import Checkpoint

        return cls(
            Checkpoint.read(folder.checkpoint) if folder.checkpoint.exists() else None,
            EarlierStates.read(folder.start) if settings.start == START_FILE else None,
            gene_chains,
            folder.chains.absolute(),
        )

    def write(self, folder: RunFolder, settings: Settings) -> None:
        """Writes the state into the folder, in place of the run that is there."""
        if self.gene_chains and folder.chains.resolve() == self.chains_folder.resolve():
            raise InputError(f"This fit reads its gene-level chains from {folder.path}, and is saved there already.")
        folder.clear()
        folder.write_settings(settings, self.earlier)
        for name in self.gene_chains:
            folder.chains.mkdir(exist_ok=True)
            shutil.copyfile(chain_path(self.chains_folder, name), chain_path(folder.chains, name))
        if self.checkpoint is not None:
            self.checkpoint.write(folder.checkpoint)

    def with_gene_chains(self, posterior: xr.Dataset, genes: xr.DataArray, draws: int) -> xr.Dataset:
        """The posterior with the gene-level chains added, which are mapped from the disk and not read."""
        posterior = posterior.copy()
        for name in self.gene_chains:
            values = open_chain(self.chains_folder, name, draws)
            posterior = posterior.assign_coords(gene=genes)
            posterior[name] = (("chain", "draw", "gene", "study")[: values.ndim], values)
        return posterior
