"""Small studies drawn from 48 + 48 yeast replicates, for which the other replicates give the truth."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from benchmarks.planted.thinning import Counts

GENES = 2500
YEAST_DESIGNS = tuple(f"{studies} yeast studies of {size} + {size}" for size in (2, 3) for studies in (2, 3, 4))
YEAST_KINDS = ("null", "real")


@cache
def _good_replicates(data: Path) -> tuple[pd.DataFrame, pd.Series]:
    sheet = pd.read_csv(data / "yeast" / "snf2.samples.csv", index_col=0)
    is_mutant = sheet["strain"][~sheet["bad_replicate"].astype(str).str.lower().isin(["true", "yes", "1"])] == "Snf2"
    counts = pd.read_csv(data / "yeast" / "snf2.csv.gz", index_col=0)[is_mutant.index]
    return counts[counts.median(axis=1) >= 10].sample(GENES, random_state=0).sort_index(), is_mutant


@dataclass(frozen=True)
class Yeast:
    """Under "null", one strain is split at random."""

    data: Path
    collection: str
    design: str

    def read(self, counts: Counts) -> list[crossde.Study]:
        return crossde.read_studies(counts.tables, "label", True, samples=counts.sheet)

    def draw(self, kind: str, number: int) -> tuple[Counts, pd.Series]:
        """A gene's effect is its difference in the other replicates if that has |t| > 2, and otherwise 0."""
        counts, is_mutant = _good_replicates(self.data)
        studies, size = int(self.design.split()[0]), int(self.design.split()[-1])
        generator = np.random.default_rng([20 + YEAST_DESIGNS.index(self.design), YEAST_KINDS.index(kind), number])
        strains = [generator.permutation(is_mutant.index[is_mutant == strain]) for strain in (True, False)]
        if kind == "null":
            strains = np.array_split(strains[number % 2], 2)
        chosen = np.hstack([samples[: studies * size].reshape(studies, size) for samples in strains])
        tables = {f"study{index}": counts[samples] for index, samples in enumerate(chosen)}
        sheet = pd.DataFrame({"label": np.tile(np.arange(2 * size) < size, studies), "block": np.nan}, chosen.ravel())
        effect = pd.Series(0.0, counts.index)
        if kind == "real":
            rest = {"rest": counts.drop(columns=sheet.index)}
            (study,) = crossde.read_studies(rest, "mutant", True, samples=is_mutant.to_frame("mutant"))
            found = crossde.classical.linear_models([study]).set_index("gene").reindex(counts.index)
            effect = found["estimate"].where(found["t"].abs() > 2, 0.0)
        return Counts(tables, sheet), effect
