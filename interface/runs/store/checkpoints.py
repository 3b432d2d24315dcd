"""The checkpoint: the whole state of a run, with the data and settings that it belongs to."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from crossde.inference.xde.config import GENE_PARAMETERS
from crossde.inference.xde.driver import Run
from crossde.inference.xde.parameters import GammaLayer, NormalLayer, Parameters
from crossde.models.statistics import Statistics, statistics_named
from crossde.output.storage import read_arrays, write_arrays
from crossde.runs.store.beginning import Beginning
from crossde.runs.store.earlier_states import EarlierStates
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned

FORMAT_VERSION = 4


@dataclass(frozen=True)
class Checkpoint:
    settings: Settings
    genes: list[str]
    studies: list[str]
    arrays: dict[str, Any]  # data.FIELD, draws.NAME and chain.PATH, the last with a leading axis of chains
    origins: list[str | None] | None = None  # by study; see origins.py. None if the run began before version 3

    @classmethod
    def of(cls, run: Run, aligned: Aligned, settings: Settings, origins: list[str | None] | None) -> "Checkpoint":
        chains = jax.tree.map(lambda *leaves: np.stack(leaves), *run.chains)
        arrays = {f"data.{name}": array for name, array in aligned.statistics._asdict().items()}
        arrays |= {f"draws.{name}": array for name, array in run.draws.items()}
        arrays |= {_array_name(path): array for path, array in jax.tree.leaves_with_path(chains)}
        return cls(settings, list(aligned.genes), list(aligned.studies["study"]), arrays, origins)

    def write(self, path: Path) -> None:
        header = {"settings": self.settings.to_dict(), "genes": self.genes, "studies": self.studies}
        write_arrays(path, FORMAT_VERSION, header | {"origins": self.origins}, self.arrays)

    @classmethod
    def read(cls, path: Path) -> "Checkpoint":
        header, arrays = read_arrays(path, FORMAT_VERSION)
        return cls(Settings(**header["settings"]), header["genes"], header["studies"], arrays, header.get("origins"))

    @property
    def iteration(self) -> int:
        return int(self.arrays["chain.state.iteration"][0])

    @property
    def statistics(self) -> Statistics:
        return statistics_named(self._group("data"))

    @property
    def padded_size(self) -> int:
        return self.arrays["chain.totals.effect"].shape[-1]

    def restore(self, template: Run) -> Run:
        """The stored run. ``template`` is a fresh run with the same settings, which gives the structure."""

        # Version 1 has no conditional totals. They start empty, and ``execution`` makes up for that.
        # Version 2 has two more, of the log fold change, which are not looked up.
        empty = template.chains[0].conditional._asdict()
        arrays = {f"chain.conditional.{name}": [zeros] * self.settings.chains for name, zeros in empty.items()}
        arrays |= self.arrays

        def restore_chain(index: int) -> Any:
            return jax.tree.map_with_path(lambda path, _: arrays[_array_name(path)][index], template.chains[0])

        draws = self._group("draws")
        return Run(tuple(map(restore_chain, range(self.settings.chains))), (draws,) if draws else ())

    def last_states(self) -> EarlierStates:
        prefix = "chain.state.parameters"
        parameters = Parameters(
            NormalLayer(**self._group(f"{prefix}.nu")),
            NormalLayer(**self._group(f"{prefix}.Delta")),
            GammaLayer(**self._group(f"{prefix}.sigma2")),
            GammaLayer(**self._group(f"{prefix}.phi")),
            self.arrays[f"{prefix}.delta"],
            self.arrays[f"{prefix}.xi"],
        )
        with jax.enable_x64(True):
            sites = jax.device_get(jax.vmap(Parameters.to_sites)(parameters))
        sites |= {name: sites[name][:, : len(self.genes)] for name in GENE_PARAMETERS}
        return EarlierStates(self.genes, self.studies, sites)

    @property
    def beginning(self) -> Beginning:
        return Beginning(self.settings, self.genes, self.studies, self.statistics)

    def _group(self, prefix: str) -> dict[str, Any]:
        return {name.removeprefix(f"{prefix}."): x for name, x in self.arrays.items() if name.startswith(f"{prefix}.")}


def _array_name(path: tuple) -> str:
    return "chain" + jax.tree_util.keystr(path)
