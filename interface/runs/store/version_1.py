"""Files read by the rules of format version 1, whose runs recorded nothing of their files but the statistics.

These rules are frozen. A later rule needs no entry here, since ``stored_data.py`` recognises unchanged files by their
digest.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import column_names, scale
from crossde.readers.cells import bare, is_total
from crossde.readers.ids.gene_ids import genes_for_probes, map_for, merged_repeats
from crossde.readers.ids.id_columns import IdColumn, has_id_name
from crossde.readers.results.result_reading import ReadResults
from crossde.readers.samples.labelled import SampleTable
from crossde.readers.scale import COUNT_TRANSFORMS, Scaled, transformed
from crossde.studies.design.covariates import Adjustments
from crossde.studies.matching.gene_maps import GeneMaps
from crossde.studies.request import Request
from crossde.studies.study import AnyStudy, History

_COUNTER_SUMMARY = r"__(no|ambig|too|not|align)|N_(unmapped|multimapping|noFeature|ambiguous)$"
_ID_RULES = (
    lambda column: not column.counts_up,
    lambda column: has_id_name(column.name, column.position),
    lambda column: not column_names.ANNOTATION.fullmatch(bare(column.name)),
)


def read_again(studies: list[AnyStudy]) -> list[AnyStudy] | None:
    """The studies as version 1 read them. One that came from no reader stays; None if none came from one."""
    requests = [study._origin and study._origin.request for study in studies]
    read = {}
    for request in filter(None, dict.fromkeys(requests)):
        then = _Version1Request(request.inputs, replace(request.options, exact_ids=True, keeps_non_genes=True))
        read[request] = {study.name: study for study in then.studies()}
    if not read:
        return None
    return [
        read[request].get(study.name, study) if request else study
        for request, study in zip(requests, studies, strict=True)
    ]


@dataclass(frozen=True, eq=False)
class _Version1Request(Request):
    """Version 1 respelled no ids, knew no codes for missing values, summed no transcripts and had no TMM."""

    def opened(self) -> list[SampleTable | ReadResults]:
        return [_with_ids_chosen(one) if isinstance(one, SampleTable) else one for one in super().opened()]

    def _values(
        self, read: SampleTable, adjusted: Adjustments, maps: GeneMaps, history: History
    ) -> tuple[Scaled, History]:
        if adjusted.repeats or maps.id_map or self.options.missing:
            raise InputError("Format version 1 merged no samples, and had neither id maps nor --missing.")
        read = replace(read, expression=read.expression[adjusted.samples])
        scaled = _on_log_scale(read, self.options.transform_of(read.name), adjusted.smallest_class)
        expression = _with_genes_for_probes(scaled.expression, maps, read.notices)
        if (blank := expression.index == "").any():
            read.notices.append(f"Left out {counted(blank.sum(), 'row')} without a gene id.")
        expression, merged = merged_repeats(expression[~blank], read.notices)
        return scaled._replace(expression=expression), history._replace(merged_ids=merged)


def _with_ids_chosen(read: SampleTable) -> SampleTable:
    """Each file chose its column of ids alone, whatever the other files held."""
    if (names := read.row_names) is None:
        return read
    ids = _likeliest(names.columns) if names.is_guessed else names.ids
    read = replace(read, row_names=(chosen := replace(names, ids=ids, is_settled=True)))
    if ids and ids is not names.ids and is_total(last := ids.cells.iloc[-1]):
        read.notices.append(f"Left out the last row, {last!r}.")
        kept = np.arange(len(ids.cells)) < len(ids.cells) - 1
        return replace(read, expression=read.expression[kept], row_names=chosen.of_rows(kept))
    return read


def _likeliest(columns: list[IdColumn]) -> IdColumn:
    candidates = [column for column in columns if (column.cells != "").any()]
    for rule in _ID_RULES:
        candidates = list(filter(rule, candidates)) or candidates
    return candidates[0]


def _on_log_scale(read: SampleTable, asked: str, smallest_class: int) -> Scaled:
    expression, looks_like = read.expression, None
    if asked == "auto":
        asked, looks_like = _apparent_kind(expression.to_numpy())
    if asked in COUNT_TRANSFORMS and (is_summary := expression.index.str.match(_COUNTER_SUMMARY)).any():
        read.notices.append(f"Left out the counter's summary: {some(expression.index[is_summary], 10)}.")
        expression = expression[~is_summary]
    return transformed(expression, asked, looks_like, smallest_class, read.origin, read.notices)


def _apparent_kind(values: np.ndarray) -> scale.Kind:
    judged = scale.judged_values(values)
    if not judged.size:
        return scale.LOGARITHMS
    if judged.max() > 30 and not ((values < 0) | (np.floor(values) < values)).any():
        return scale.RAW_COUNTS
    is_unlogged = np.quantile(judged, 0.99) > 50 and (judged < 0).mean() < 0.4
    return scale.INTENSITIES if is_unlogged else scale.LOGARITHMS


def _with_genes_for_probes(expression: pd.DataFrame, maps: GeneMaps, notices: list[str]) -> pd.DataFrame:
    """A probe had to be spelt as in the map, with its version."""
    if not maps.probe_maps:
        return expression
    found = map_for(expression.index, maps.probe_maps)
    genes = genes_for_probes(expression.index, found, notices)
    if not found or genes is None:
        return expression
    maps.used.add(found[0].origin)
    return expression[genes != ""].set_axis(pd.Index(genes[genes != ""], dtype=str))
