"""A confirmation and a plan as plain data, for the words and the pages; and the folder that they are written to."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError
from crossde.next_study.planning import Design, Planner
from crossde.output.replacing import require_free_folder, saving
from crossde.runs.store.run_folder import RunFolder

FORMAT_VERSION = 1
FILES = ("summary.json", "report.html", "genes.csv", "lists.csv", "left_out.csv", "gene_sets.csv", "sizes.csv")
_USUAL_SIZES = (3, 5, 10, 20, 50, 100, 200)
_DRAWN_SIZES = 40


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The fields of ``crossde.Confirmation``, which explains them."""

    study: str
    genes: pd.DataFrame
    lists: pd.DataFrame
    gene_sets: pd.DataFrame | None
    left_out: pd.DataFrame
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    _described: str


class StudyPlan(NamedTuple):
    """All that ``crossde plan`` says."""

    what: str  # the list, in words
    design: Design
    wanted: float
    genes: pd.DataFrame
    sizes: pd.DataFrame  # the planned one, among some usual ones
    curve: pd.DataFrame  # many sizes, to draw
    needed: Design | None

    @classmethod
    def of(cls, planner: Planner, what: str, wanted: float) -> "StudyPlan":
        design, genes = planner.design, planner.of_genes(wanted)
        usual = sorted({design, *map(design.of_size, _USUAL_SIZES)}, key=lambda one: one.weight)
        return cls(what, design, wanted, genes, planner.of_list(usual), curve_of(planner), planner.needed(wanted))

    @property
    def planned(self) -> pd.Series:
        return self.sizes[self.sizes["cases"] == self.design.cases].iloc[0]


def curve_of(planner: Planner) -> pd.DataFrame:
    design = planner.design
    sizes = np.geomspace(2, max(_USUAL_SIZES[-1], 2 * min(design.cases, design.controls)), _DRAWN_SIZES)
    return planner.of_list([design.of_size(int(size)) for size in np.unique(sizes.round())])


def require_folder_beside_run(folder: Path, own: Sequence[str], overwrite: bool) -> None:
    if RunFolder(folder).record.exists() or RunFolder(folder).latest.settings.exists():
        raise InputError(f"{folder} holds a run, whose files would be replaced. Choose another, such as {folder}/next.")
    require_free_folder(folder, own, overwrite)


def saving_beside_run(folder: Path, own: Sequence[str], overwrite: bool) -> AbstractContextManager[Path]:
    require_folder_beside_run(folder, own, overwrite)
    return saving(folder, own, overwrite)
