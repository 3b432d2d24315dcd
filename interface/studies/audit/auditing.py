"""The audit: what the studies hold and how they fit together, known before any sampling."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import some
from crossde.inference.cores import thread_pool
from crossde.output.notices import MOST_SHOWN_STUDIES, as_notice, condensed, fields_of, parted, restored
from crossde.studies.alignment import Aligned, result_tables, with_whole_sizes
from crossde.studies.audit.by_descriptor import descriptor_remarks, descriptor_tests, restored_tests
from crossde.studies.audit.odd_samples import can_be_judged, sample_remarks, sample_table
from crossde.studies.audit.same_results import same_results_warnings, shared_noise
from crossde.studies.audit.same_samples import SharedSamples
from crossde.studies.audit.scales import scale_warnings
from crossde.studies.audit.standing import Agreement
from crossde.studies.design.hidden_factors import factor_warnings
from crossde.studies.matching.overlap import genes_in_common, poor_overlaps
from crossde.studies.study import AnyStudy, Study, gene_ids, with_samples

_TABLES = ("studies", "overlap", "agreement", "samples", "descriptors")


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
    samples : DataFrame or None
        A row per sample: its first two principal components with their shares of the variance, and any ``doubt``.
    descriptors : DataFrame or None
        A row per ``column`` of the sheet of studies that can be compared: the mean agreement ``within`` and ``between``
        its groups, ``p`` and ``p_adjusted``, whether it ``goes_with_agreement``, and what it is ``confounded_with``.
    all_clear : tuple of str
        What was checked and found in order, what the data were too few to check, and ``descriptors`` in words.
    """

    studies: pd.DataFrame
    overlap: pd.DataFrame
    agreement: pd.DataFrame
    merged_ids: dict[str, list[str]]
    notices: tuple[str, ...]
    warnings: tuple[str, ...]
    samples: pd.DataFrame | None = None
    descriptors: pd.DataFrame | None = None
    all_clear: tuple[str, ...] = ()

    def __repr__(self) -> str:
        names = list(self.studies["study"])
        if len(names) > MOST_SHOWN_STUDIES:
            pairs = [pairs_by_study(self).round(2).to_string(index=False)]
        else:
            pairs = ["Genes in common:", self.overlap.to_string()]
            pairs += ["Correlation of effects:", self.agreement.round(2).to_string()]
        of_sheet = descriptor_remarks(self.descriptors)
        notes = (f"Note: {text}" for text in condensed(self.notices, names))
        warnings = (f"Warning: {text}" for text in condensed(self.warnings, names))
        return "\n".join([self.studies.to_string(index=False), *pairs, *of_sheet, *notes, *warnings])


def with_warnings(found: Audit, more: Sequence[str]) -> Audit:
    return replace(found, warnings=(*found.warnings, *more))


def pairs_by_study(found: Audit) -> pd.DataFrame:
    """A row per study on its pairs with the others, for when the pairs are too many to show."""
    is_own = np.eye(len(found.overlap), dtype=bool)
    overlap, agreement = found.overlap.mask(is_own), found.agreement.mask(is_own)
    return pd.DataFrame(
        {
            "study": found.overlap.index,
            "common genes": overlap.median(axis=1).astype(int),
            "lowest": agreement.min(axis=1),
            "median": agreement.median(axis=1),
            "highest": agreement.max(axis=1),
            "most like": agreement.fillna(-2).idxmax(axis=1).where(agreement.notna().any(axis=1), "-"),
        }
    )


def audit_record(found: Audit) -> dict[str, Any]:
    """The audit as plain values, such as JSON holds."""
    tables = {name: getattr(found, name).astype(object) for name in _TABLES if getattr(found, name) is not None}
    record = {name: table.where(table.notna(), None).to_dict("split") for name, table in tables.items()}
    return record | {
        "merged_ids": found.merged_ids,
        "notices": found.notices,
        "warnings": found.warnings,
        "fields": {"notices": fields_of(found.notices), "warnings": fields_of(found.warnings)},
        "all_clear": found.all_clear,
    }


def audit_from_record(record: dict[str, Any]) -> Audit:
    return Audit(
        studies=with_whole_sizes(pd.DataFrame(**record["studies"])),
        overlap=pd.DataFrame(**record["overlap"]),
        agreement=pd.DataFrame(**record["agreement"], dtype=float),
        merged_ids=record["merged_ids"],
        notices=restored(record["notices"], record.get("fields", {}).get("notices")),
        warnings=restored(record["warnings"], record.get("fields", {}).get("warnings")),
        samples=pd.DataFrame(**record["samples"]) if "samples" in record else None,
        descriptors=restored_tests(record["descriptors"]) if "descriptors" in record else None,
        all_clear=tuple(record.get("all_clear", ())),
    )


def audit(aligned: Aligned) -> Audit:
    studies, names = aligned.as_given, list(aligned.named)
    quantiles = np.array([_quantiles(study) for study in studies.values()])
    described = aligned.studies.assign(
        read_as=[study._history.read_as for study in studies.values()],
        transform=[study._history.transform for study in studies.values()],
        q01=quantiles[:, 0],
        median=quantiles[:, 1],
        q99=quantiles[:, 2],
        merged_ids=[len(study._history.merged_ids) for study in studies.values()],
        ids_from=[study._history.ids_from for study in studies.values()],
        joined_on=[study._history.joined_on for study in studies.values()],
    )
    genes = {name: gene_ids(study) for name, study in studies.items()}
    rows, shared = aligned.dependence.rows, aligned.sharing.equal
    in_one_cluster = rows[:, None] == rows
    with thread_pool(1) as aside:
        of_samples = aside.submit(sample_table, with_samples(studies))
        common, noise = genes_in_common(genes), shared_noise(aligned)
        agreement = Agreement.of(aligned, are_dependent=(noise != 0) | in_one_cluster)
        samples = of_samples.result()
    odd_samples, unusual_samples = sample_remarks(samples)
    poor_overlap, small_overlap = poor_overlaps(genes, common)
    descriptors = descriptor_tests(studies, agreement.correlation, aligned.clusters)
    of_sheet = descriptor_remarks(descriptors, None if aligned.by is None else str(aligned.by.name))
    notes, of_reading = parted(aligned.notices)
    return Audit(
        studies=described,
        overlap=pd.DataFrame(common, names, names),
        agreement=pd.DataFrame(agreement.correlation, names, names),
        merged_ids={name: list(study._history.merged_ids) for name, study in studies.items()},
        notices=(*notes, *small_overlap, *unusual_samples),
        warnings=(
            *(as_notice(text, study=name) for name, study in studies.items() for text in study._history.warnings),
            *of_reading,
            *poor_overlap,
            *map(as_notice, (*shared.warnings(pd.Series(rows, names)), *aligned.sharing.warnings)),
            *map(as_notice, same_results_warnings(names, noise * ~in_one_cluster)),
            *agreement.warnings(names, result_tables(described)),
            *scale_warnings(aligned),
            *odd_samples,
            *factor_warnings(described),
        ),
        samples=samples,
        descriptors=descriptors,
        all_clear=(*_all_clear(studies, agreement, shared), *of_sheet),
    )


def _all_clear(studies: dict[str, AnyStudy], agreement: Agreement, shared: SharedSamples) -> Iterator[str]:
    standings = dict(zip(studies, agreement.standings, strict=True))
    if set(standings.values()) == {"agrees"}:
        yield "Each study's effects go with the others', so no study runs against the rest."
    if unknown := [name for name, standing in standings.items() if standing == "unknown"]:
        yield f"The data do not show whether these agree with the other studies or oppose them: {some(unknown, 12)}."
    sampled = with_samples(studies)
    if len(sampled) < len(studies) or not shared.searched_all:
        yield "Not all studies could be searched for shared samples, for want of samples or of genes in common."
    elif not shared.pairs:
        yield "No sample seems to be in two studies, by its id or its values."
    if small := [name for name, study in sampled.items() if not can_be_judged(study)]:
        yield f"Too small to look for outliers or wrong labels: {some(small, 12)}."


def _quantiles(study: AnyStudy) -> np.ndarray:
    """The 1%, 50% and 99% quantiles of a study's values, or of a table's estimates."""
    values = study.expression if isinstance(study, Study) else study.genes["estimate"]
    return np.nanquantile(values.to_numpy(), [0.01, 0.5, 0.99])
