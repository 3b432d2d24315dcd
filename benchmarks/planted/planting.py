"""Real studies with shuffled labels and known effects."""

import itertools
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd

import crossde
from crossde.studies.alignment import align

KINDS = ("null", "sparse", "dense", "aligned")
# By the ratio of cases to controls. The numbers are the least and the greatest ratio of their sds.
SPREADS = {
    "1 to 4, equal spread": (1, 1),
    "1 to 4, twice the sd": (2, 2),
    "1 to 4, half to twice the sd": (0.5, 2),
    "1 to 4, twice the sd, with a covariate": (2, 2),
    "1 to 1, twice the sd": (2, 2),
}
DESIGNS = ("all studies", "two studies", "3 + 3 samples", "all genes", *SPREADS)
GENES = 3000
LABELS = {"bladder": ("stage", "invasive"), "colorectal": ("group", "tumour"), "glioma": ("group", "GBM")}


@cache
def read_collection(data: Path, name: str) -> list[crossde.Study]:
    sheet = data / name / "samples.csv"
    transform = "log-cpm" if name == "colorectal" else None  # the peers here get no weights, so neither do we
    return crossde.read_studies(
        data / name, *LABELS[name], samples=sheet if sheet.exists() else None, transform=transform
    )


def planted_effects(kind: str, true_z: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    if kind == "aligned":  # these genes move together, as real signal does
        return 0.4 * np.sign(true_z) * (np.abs(true_z) > np.quantile(np.abs(true_z), 0.85))
    share, sd = {"null": (0, 0), "sparse": (0.1, 0.5), "dense": (0.5, 0.4)}[kind]
    return (generator.random(len(true_z)) < share) * generator.normal(0, sd, len(true_z))


@dataclass(frozen=True)
class Planting:
    data: Path
    collection: str
    design: str

    @cached_property
    def studies(self) -> list[crossde.Study]:
        """With their true labels. The genes are complete in two studies, so that every shuffle can fit them all."""
        studies = read_collection(self.data, self.collection)
        if self.design == "all genes":
            return studies
        complete = {study.name: study.expression.dropna().index for study in studies}
        if self.design == "two studies":
            pairs = itertools.combinations(studies, 2)
            studies = list(max(pairs, key=lambda two: len(complete[two[0].name].intersection(complete[two[1].name]))))
        seen = pd.Series(np.concatenate([complete[study.name] for study in studies])).value_counts().sort_index()
        genes = np.random.default_rng(0).permutation(seen.index[seen >= 2])[:GENES]
        return [replace(study, expression=study.expression[study.expression.index.isin(genes)]) for study in studies]

    @cached_property
    def true_z(self) -> pd.Series:
        return crossde.classical.stouffer(self.studies)["z"][align(self.studies, crossde.Settings()).genes]

    def draw(self, kind: str, number: int) -> tuple[list[crossde.Study], pd.Series]:
        """Studies, and each gene's effect in sds."""
        generator = np.random.default_rng(
            [list(LABELS).index(self.collection), DESIGNS.index(self.design), KINDS.index(kind), number]
        )
        effect = pd.Series(planted_effects(kind, self.true_z.to_numpy(), generator), self.true_z.index)
        return [self._planted(study, effect, generator) for study in self.studies], effect

    def _planted(self, study: crossde.Study, effect: pd.Series, generator: np.random.Generator) -> crossde.Study:
        values, is_case = study.expression, generator.permutation(study.is_case.to_numpy())
        shift = effect.reindex(values.index, fill_value=0) * values.std(axis=1).fillna(0)
        shift *= generator.uniform(0.6, 1.4, len(values))
        if self.design == "3 + 3 samples":
            values, is_case = values.iloc[:, generator.permutation(values.shape[1])[:6]], np.arange(6) < 3
        covariates = None
        if self.design in SPREADS:
            is_case = generator.permutation(len(is_case)) < max(round(len(is_case) / (1 + int(self.design[5]))), 2)
            ratios = np.geomspace(*SPREADS[self.design], len(effect))  # a gene has the same one in every study
            ratio = pd.Series(np.random.default_rng(0).permutation(ratios), effect.index).reindex(values.index)
            values = values + values.sub(values.mean(axis=1), axis=0) * np.outer(ratio.fillna(1) - 1, is_case)
            covariates = study.is_case.to_frame("true class") if self.design.endswith("covariate") else None
        values, labels = values + np.outer(shift, is_case), pd.Series(is_case, values.columns)
        return crossde.Study(study.name, values, labels, covariates=covariates)
