"""Effects planted in real counts, by binomial thinning (Gerard 2020)."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import crossde
from benchmarks.planted.planting import GENES, KINDS, LABELS, planted_effects
from crossde.models.frequentist.genes.linear_model import fit_contrast
from crossde.studies.alignment import align
from crossde.studies.evidence import SortedExpression

COUNT_DESIGNS = ("counts", "counts in pairs", "counts with a leaning batch")
_CASES_BY_BATCH = (0.3, 0.7)


class Counts(NamedTuple):
    tables: dict[str, pd.DataFrame]
    sheet: pd.DataFrame  # by sample: label, and the column block if the design has one


@dataclass(frozen=True)
class Thinning:
    """The batch is the true tissue, so it is as strong as real ones come. The pairs are the inferred patients."""

    data: Path
    collection: str
    design: str

    @cached_property
    def _true(self) -> Counts:
        folder, (label, case) = self.data / self.collection, LABELS[self.collection]
        sheet = pd.read_csv(folder / "samples.csv", index_col="sample")
        studies = crossde.read_studies(folder, label, case, samples=folder / "samples.csv")
        genes = np.random.default_rng(0).permutation(align(studies, crossde.Settings()).genes)[:GENES]
        tables = {}
        for study in studies:
            counts = pd.read_csv(folder / f"{study.name}.csv.gz", index_col=0, keep_default_na=False)
            tables[study.name] = counts.loc[study.expression.index.intersection(genes)]
        blocks = dict(zip(COUNT_DESIGNS, (np.nan, sheet["patient_inferred"], sheet[label]), strict=True))
        return Counts(tables, pd.DataFrame({"label": sheet[label] == case, "block": blocks[self.design]}))

    def read(self, counts: Counts) -> list[crossde.Study]:
        named = dict(zip(COUNT_DESIGNS, ({}, {"pair": "block"}, {"covariates": "block"}), strict=True))
        return crossde.read_studies(counts.tables, "label", True, samples=counts.sheet, **named[self.design])

    @cached_property
    def true_z(self) -> pd.Series:
        studies = crossde.read_studies(self._true.tables, "label", True, samples=self._true.sheet)
        return crossde.classical.stouffer(studies)["z"]

    def draw(self, kind: str, number: int) -> tuple[Counts, pd.Series]:
        generator = np.random.default_rng([10 + COUNT_DESIGNS.index(self.design), KINDS.index(kind), number])
        effect = pd.Series(planted_effects(kind, self.true_z.to_numpy(), generator), self.true_z.index)
        sheet = self._true.sheet.copy()
        for table in self._true.tables.values():
            sheet.loc[table.columns, "label"] = self._labels(sheet.loc[table.columns], generator)
        tables = {}
        for study in self.read(Counts(self._true.tables, sheet)):
            ordered, counts = SortedExpression.of(study), self._true.tables[study.name]
            fit = fit_contrast(ordered.values, ordered.design, ordered.weights())
            sd = pd.Series(np.sqrt(fit.residual_squares / fit.degrees), ordered.genes).reindex(counts.index)
            change = (effect[counts.index] * sd.fillna(sd.median())).to_numpy() * generator.uniform(0.6, 1.4, len(sd))
            # Reads can only be taken away, so a gene goes up by losing some in the controls.
            is_thinned = (change < 0)[:, None] == study.is_case[counts.columns].to_numpy()
            kept = generator.binomial(counts.to_numpy(), 2 ** -(is_thinned * np.abs(change)[:, None]))
            tables[study.name] = pd.DataFrame(kept, counts.index, counts.columns)
        return Counts(tables, sheet), effect

    def _labels(self, sheet: pd.DataFrame, generator: np.random.Generator) -> pd.Series:
        if self.design == "counts with a leaning batch":
            shares = sheet["label"].map(dict(zip((False, True), _CASES_BY_BATCH, strict=True)))
            return (
                shares.groupby(sheet["block"])
                .transform(lambda share: generator.permutation(len(share)) < round(share.iloc[0] * len(share)))
                .astype(bool)
            )
        return sheet["label"].groupby(sheet["block"].fillna("")).transform(generator.permutation)
