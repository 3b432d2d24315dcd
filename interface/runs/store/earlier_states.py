"""States from which another fit can start, and their file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.inference.xde.config import GENE_PARAMETERS, PARAMETERS
from crossde.output.storage import read_arrays, write_arrays
from crossde.studies.alignment import Aligned

FORMAT_VERSION = 1


@dataclass(frozen=True)
class EarlierStates:
    """The last state of each chain of an earlier fit. A run keeps a copy, since that fit may be extended."""

    genes: list[str]
    studies: list[str]
    sites: dict[str, np.ndarray]  # each with a leading axis of chains

    def write(self, path: Path) -> None:
        write_arrays(path, FORMAT_VERSION, {"genes": self.genes, "studies": self.studies}, self.sites)

    @classmethod
    def read(cls, path: Path) -> "EarlierStates":
        header, sites = read_arrays(path, FORMAT_VERSION)
        if set(sites) != set(PARAMETERS):
            raise InputError(f"{path} holds no starting states. Give the folder of a run, or its start.npz.")
        return cls(header["genes"], header["studies"], sites)

    def of_chain(self, chain: int, aligned: Aligned, model: str) -> dict[str, np.ndarray]:
        if self.studies != list(aligned.studies["study"]):
            raise InputError(
                f"start: the earlier fit has the studies {some(self.studies, 20)}. Give the same, in that order."
            )
        rows = pd.Index(self.genes).get_indexer(aligned.genes)
        if (rows < 0).any():
            raise InputError(
                f"start: the earlier fit lacks the genes {some(aligned.genes[rows < 0])}. Use another start."
            )
        if (self.sites["xi"].ndim == 1) != (model == "shared"):
            raise InputError(
                f"start: the earlier fit is not of the {model} model, so its delta and xi have other shapes."
            )
        sites = {name: values[chain % len(values)] for name, values in self.sites.items()}
        return sites | {name: sites[name][rows] for name in GENE_PARAMETERS}
