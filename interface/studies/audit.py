"""``crossde.check``: what the studies hold and how they fit together, known before any sampling."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.models.statistics import StudyStatistics
from crossde.studies.alignment import Aligned, align
from crossde.studies.same_samples import same_samples
from crossde.studies.study import Study
from crossde.xde.results import verdict
from crossde.xde.settings import Settings, with_defaults_filled

_OPPOSED_STANDARD_ERRORS = 3
_TABLES = ("studies", "overlap", "agreement")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit:
    """``overlap`` counts the genes that two studies share; ``agreement`` correlates their t statistics over those.

    ``notices`` say what was changed or left out, and ``warnings`` what may spoil the fit.
    """

    studies: pd.DataFrame
    overlap: pd.DataFrame
    agreement: pd.DataFrame
    merged_ids: dict[str, list[str]]
    notices: tuple[str, ...]
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        tables = [self.studies.to_string(index=False), "Genes in common:", self.overlap.to_string()]
        remarks = [*(f"Note: {text}" for text in self.notices), *(f"Warning: {text}" for text in self.warnings)]
        return "\n".join([*tables, "Correlation of effects:", self.agreement.round(2).to_string(), *remarks])

    def _to_record(self) -> dict[str, Any]:
        tables = {name: getattr(self, name).astype(object) for name in _TABLES}
        record = {name: table.where(table.notna(), None).to_dict("split") for name, table in tables.items()}
        return record | {"merged_ids": self.merged_ids, "notices": self.notices, "warnings": self.warnings}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Audit":
        return cls(
            studies=pd.DataFrame(**record["studies"]),
            overlap=pd.DataFrame(**record["overlap"]),
            agreement=pd.DataFrame(**record["agreement"], dtype=float),
            merged_ids=record["merged_ids"],
            notices=tuple(record["notices"]),
            warnings=tuple(record["warnings"]),
        )


def check(studies: Sequence[Study], *, settings: Settings | None = None, **changes: Any) -> Audit:
    """Audit studies as ``fit`` would, with the same settings, and raise what it would raise about them."""
    changes = {name: value for name, value in changes.items() if value is not None}
    return audit(align(studies, with_defaults_filled((settings or Settings()).replace(**changes))))


def audit(aligned: Aligned) -> Audit:
    studies, names = aligned.named, list(aligned.named)
    quantiles = np.array([np.nanquantile(study.expression.to_numpy(), [0.01, 0.5, 0.99]) for study in studies.values()])
    described = aligned.studies.assign(
        read_as=[study._history.read_as for study in studies.values()],
        transform=[study._history.transform for study in studies.values()],
        q01=quantiles[:, 0],
        median=quantiles[:, 1],
        q99=quantiles[:, 2],
        merged_ids=[len(study._history.merged_ids) for study in studies.values()],
    )
    genes = [set(study.expression.index) for study in studies.values()]
    correlation, counts = _agreement(aligned.statistics)
    opposed = correlation * np.sqrt(counts) < -_OPPOSED_STANDARD_ERRORS
    return Audit(
        studies=described,
        overlap=pd.DataFrame([[len(first & second) for second in genes] for first in genes], names, names),
        agreement=pd.DataFrame(correlation, names, names),
        merged_ids={name: list(study._history.merged_ids) for name, study in studies.items()},
        notices=aligned.notices,
        warnings=(*same_samples(studies), *verdict.opposed_studies(names, opposed)),
    )


def _agreement(statistics: StudyStatistics) -> tuple[np.ndarray, np.ndarray]:
    """Per pair of studies, the correlation of their t statistics, and over how many genes."""
    count, mean, sum_squares = map(np.asarray, statistics)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = sum_squares.sum(axis=0) / (count.sum(axis=0) - 2)
        t = (mean[1] - mean[0]) / np.sqrt(variance * (1 / count).sum(axis=0))
    usable = np.isfinite(t) & (count > 0).all(axis=0)
    correlation = np.eye(len(t))
    for first, second in itertools.combinations(range(len(t)), 2):
        both = usable[first] & usable[second]
        pair = t[[first, second]][:, both]
        varies = both.sum() > 2 and pair.std(axis=1).all()
        correlation[first, second] = correlation[second, first] = np.corrcoef(pair)[0, 1] if varies else np.nan
    return correlation, usable.astype(float) @ usable.T
