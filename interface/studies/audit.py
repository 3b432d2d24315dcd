"""The audit: what the studies hold and how they fit together, known before any sampling."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.models.statistics import StudyStatistics
from crossde.studies.alignment import Aligned
from crossde.studies.same_samples import same_samples

_OPPOSED_STANDARD_ERRORS = 3
_TABLES = ("studies", "overlap", "agreement")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Audit:
    """What ``crossde.check`` found. Every fit has one too, as ``fit.audit``.

    Attributes
    ----------
    studies : DataFrame
        A row per study: its size, how it was read and transformed, and quantiles of its values.
    overlap : DataFrame
        Studies × studies: the number of genes that two have in common.
    agreement : DataFrame
        Studies × studies: the correlation of their t statistics over those genes.
    merged_ids : dict of list of str
        Per study, the gene ids that stood on several rows.
    notices : tuple of str
        What was changed or left out.
    warnings : tuple of str
        What may spoil the fit, such as a sample that is in two studies.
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


def audit_record(found: Audit) -> dict[str, Any]:
    """As JSON holds it."""
    tables = {name: getattr(found, name).astype(object) for name in _TABLES}
    record = {name: table.where(table.notna(), None).to_dict("split") for name, table in tables.items()}
    return record | {"merged_ids": found.merged_ids, "notices": found.notices, "warnings": found.warnings}


def audit_from_record(record: dict[str, Any]) -> Audit:
    return Audit(
        studies=pd.DataFrame(**record["studies"]),
        overlap=pd.DataFrame(**record["overlap"]),
        agreement=pd.DataFrame(**record["agreement"], dtype=float),
        merged_ids=record["merged_ids"],
        notices=tuple(record["notices"]),
        warnings=tuple(record["warnings"]),
    )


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
        warnings=(*same_samples(studies), *opposed_studies(names, opposed)),
    )


def opposed_studies(names: list[str], opposed: np.ndarray) -> list[str]:
    return [
        f"Study {name!r} runs against {', '.join(itertools.compress(names, against))}: genes that go up there tend "
        "to go down here. Check whether its labels are swapped."
        for name, against in zip(names, opposed, strict=True)
        if against.sum() >= len(names) / 2
    ]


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
