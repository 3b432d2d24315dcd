"""A study's rows named by gene, through ``--probe-map`` and then ``--id-map``, with an account of what was lost."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.output.notices import Notice
from crossde.readers.ids.gene_ids import ProbeMap, genes_for_probes, map_for
from crossde.readers.ids.id_columns import are_transcripts, kind_of, without_version
from crossde.readers.options import ReadOptions
from crossde.readers.scale import Transform
from crossde.studies.matching.id_map import IdMap, Outcome, Translation

_REPORTED = {
    Outcome.EARLIER: "Followed {} from an earlier symbol",
    Outcome.ALIAS: "Followed {} from an alias",
    Outcome.ISOFORM: "Followed {} from an isoform, or a group, of one gene",
    Outcome.RESPELLED: "Matched {} in another letter case or spelling",
    Outcome.KEPT: "Kept {} that the map does not settle, as written",
    Outcome.UNKNOWN: "Left out {} that the map gives no symbol",
    Outcome.AMBIGUOUS: "Left out {} that could mean several genes",
    Outcome.NO_ORTHOLOGUE: "Left out {} without a one-to-one orthologue",
}


@dataclass(eq=False)
class RowGenes:
    """The gene of each of a study's ids."""

    genes: dict[str, str] = field(default_factory=dict)  # "" for an id that is lost; an id that is not here stays
    notices: list[str] = field(default_factory=list)
    are_transcripts: bool = False
    sums_counts: bool = False
    is_new_rule: bool = False  # a probe map did what it formerly did not

    def _of(self, ids: pd.Index) -> pd.Index:
        return pd.Index([self.genes.get(one, one) for one in ids.tolist()], dtype=str)

    def _is_lost(self, ids: pd.Index) -> np.ndarray:
        return np.array([self.genes.get(one) == "" for one in ids.tolist()], bool)

    def summed(self, values: pd.DataFrame, what: str = "counts") -> pd.DataFrame:
        """A gene's rows become one, under the id of the first. Lost rows stay, since their reads count as depth."""
        genes = self._of(values.index)
        is_shared = genes.duplicated(keep=False) & (genes != "")
        if not self.sums_counts or not is_shared.any():
            return values
        sums = values[is_shared].groupby(genes[is_shared].to_numpy(), sort=False).sum(min_count=1)
        is_kept = ~(is_shared & genes.duplicated())
        merged = values.to_numpy(float)[is_kept]
        merged[is_shared[is_kept]] = sums.to_numpy()
        rows = counted(is_shared.sum(), "transcript" if self.are_transcripts else "row")
        said = f"Summed the {what} of {rows} into {counted(len(sums), 'gene')}: {some(sums.index)}."
        self.notices.append(Notice(said, "summed", what))
        self.is_new_rule = True
        return pd.DataFrame(merged, values.index[is_kept], values.columns)

    def summed_logs(self, logs: pd.DataFrame, transform: Transform) -> pd.DataFrame:
        """Sums transcripts' logged values into genes.

        The TPM of transcripts add up as counts do. RefSeq ids may be an array's probes, whose signals do not.
        """
        if transform.kind != "log2" or transform.floor or not kind_of(logs.index).startswith("Ensembl"):
            return logs
        if not self.are_transcripts or not self.genes:
            return logs
        return np.log2(self.summed(2**logs - transform.offset, "values") + transform.offset)

    def renamed(self, values: pd.DataFrame) -> pd.DataFrame:
        if not self.genes:
            return values
        values = values[~self._is_lost(values.index)]
        values = values.set_axis(self._of(values.index))
        if self.are_transcripts and values.index.has_duplicates:
            self.notices.append(
                "The rows are transcripts, but hold no counts that could be summed, so one transcript stands for each "
                "gene. A change of isoform will look like a change of the gene; give counts if you have them."
            )
        return values

    def described(self, annotations: pd.DataFrame | None) -> pd.DataFrame | None:
        if annotations is None or not self.genes:
            return annotations
        annotations = annotations[~self._is_lost(annotations.index)].sort_index()
        return annotations.set_axis(self._of(annotations.index)).loc[lambda table: ~table.index.duplicated()]


class GeneMaps:
    """The maps that a user gave, and which of them some study has used."""

    def __init__(self, options: ReadOptions) -> None:
        self.probe_maps = [ProbeMap.read(path, options) for path in options.probe_map]
        self.id_map = IdMap(options.id_map, options) if options.id_map else None
        self.used: set[str] = set()  # the maps' origins

    def genes_of(self, ids: pd.Index, read_as: str) -> RowGenes:
        if not self.probe_maps and not self.id_map:
            return RowGenes()
        rows = RowGenes(are_transcripts="transcripts" in read_as or are_transcripts(ids))
        if self.probe_maps:
            self._by_probe_map(ids, rows)
        if self.id_map:
            self._by_id_map(self.id_map, ids, rows)
        return rows

    def _by_probe_map(self, ids: pd.Index, rows: RowGenes) -> None:
        keys, found = ids, map_for(ids, self.probe_maps)
        is_versioned = any(one != without_version(one) for one in ids[:200])
        if is_versioned or not found:
            bare_ids = ids.map(without_version)
            loosely = map_for(bare_ids, [one.without_versions() for one in self.probe_maps])
            if loosely and bare_ids.isin(loosely[1].index).sum() > (ids.isin(found[1].index).sum() if found else 0):
                keys, found, rows.is_new_rule = bare_ids, loosely, True
        genes = genes_for_probes(keys, found, rows.notices, "transcript" if rows.are_transcripts else "probe")
        if found and genes is not None:
            rows.genes, rows.sums_counts = dict(zip(ids.tolist(), genes, strict=True)), rows.are_transcripts
            self.used.add(found[0].origin)

    def _by_id_map(self, id_map: IdMap, ids: pd.Index, rows: RowGenes) -> None:
        so_far = rows.genes or {one: one for one in ids.tolist() if one}
        given = pd.Index([gene for gene in so_far.values() if gene], dtype=str)
        translation = id_map.translation(given)
        if not translation.tables:
            rows.notices.append(f"Kept the ids as they are, since no id map lists them: {some(given[:3])}.")
            return
        rows.sums_counts = rows.sums_counts or (not rows.genes and kind_of(given) != "probes")
        rows.genes = {one: gene and translation.named[gene].symbol for one, gene in so_far.items()}
        rows.notices.append(_account(translation, kind_of(given)))
        self.used.update(table.origin for table in translation.tables)

    @property
    def warnings(self) -> list[str]:
        """A warning for each map that no study used."""
        given = [(one.origin, "--probe-map") for one in self.probe_maps]
        given += [(table.origin, "--id-map") for table in (self.id_map.tables if self.id_map else ())]
        return [
            f"No study was read through {origin}, which {option} names: it lists too few of their ids, or another map "
            "lists more. Check its species and its kind of id, or leave it out."
            for origin, option in dict.fromkeys(given)
            if origin not in self.used
        ]


def _account(translation: Translation, kind: str) -> str:
    examples = defaultdict(list)
    for gene, (symbol, outcome) in translation.named.items():
        examples[outcome].append(gene if symbol in ("", gene) else f"{gene} to {symbol}")
    found = sum(bool(symbol) and outcome is not Outcome.KEPT for symbol, outcome in translation.named.values())
    partner = next((table.partner for table in translation.tables if table.partner), None)
    origins = " and ".join(dict.fromkeys(table.origin for table in translation.tables))
    sentences = [
        f"Named {found:,} of the {len(translation.named):,} by "
        f"{f'their {partner}' if partner else 'current symbol'}, through {origins}."
    ]
    for outcome, text in _REPORTED.items():
        if ids := sorted(examples[outcome]):
            sentences.append(f"{text.format(counted(len(ids), 'id'))}, such as {some(ids[:3])}.")
    notes = list(dict.fromkeys(note for table in translation.tables for note in table.notes))
    since = 4 if notes or examples[Outcome.ISOFORM] else 1
    return Notice(
        f"The ids are {kind}.", "id map", kind, partner, origins, detail=" ".join(sentences + notes), since=since
    )
