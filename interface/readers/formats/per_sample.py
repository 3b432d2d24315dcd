"""A study whose samples each have a file, as HTSeq, STAR, featureCounts, salmon, kallisto, RSEM and GDC write them."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice
from crossde.readers import layout
from crossde.readers.cells import bare, is_number, loose, trimmed
from crossde.readers.ids.id_columns import IdColumn
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sample_files import namings
from crossde.readers.sources import read_tables
from crossde.readers.table import FrameTable, Table

_COUNT_COLUMN = re.compile(r"numreads|estcounts|expectedcount|unstranded")
_STAR_COLUMNS = ("unstranded", "forward", "reverse")
_STRANDED_SHARE = 0.8
_GENCODE_GENE = r"^ENS[A-Z]*T\d[^|]*\|(ENS[A-Z]*G\d[^|]*)\|"  # salmon and kallisto keep the whole FASTA header


@dataclass(kw_only=True, eq=False)
class JoinedSamples(FrameTable):
    namings: list[list[str]]  # each a way to name the samples, which are the last columns

    def name_samples_as(self, cells: Collection[str]) -> None:
        """Names the samples as a sheet does. A sheet may list the samples, their folders or their files."""
        keys = set(map(loose, cells))
        best = max(self.namings, key=lambda names: len(keys.intersection(map(loose, names))))
        self.names = [*self.names[: -len(best)], *best]


@dataclass(frozen=True)
class _Sample:
    counts: pd.DataFrame  # three columns for STAR, and otherwise one
    genes: pd.Series | None  # of each row, if the rows are transcripts and the file says so
    symbols: pd.Series | None
    is_of_transcripts: bool
    has_row_numbers: bool


def sample_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns with the counts of a file's only sample; none if it has several."""
    if table.annotations is not None or len(table.names) > 20:
        return []
    ids = _id_column(table, options)
    after = list(range(ids + 1, len(table.names)))
    if named := [index for index, name in enumerate(table.names) if _COUNT_COLUMN.fullmatch(bare(name))]:
        is_star = len(after) == 3 and named == after[:1]  # someone gave STAR's columns names
        return after if is_star and "N_unmapped" in table.preview[ids][:4] else named * (len(named) == 1)
    if len(after) == 3 and (table.names[ids] == "N_unmapped" or "ReadsPerGene" in Path(table.origin).name):
        return after
    if len(after) == 1:
        return [] if table.is_text(after[0]) else after
    found = [index for index in layout.value_columns(table, options) if index > ids or ids == 0]
    return found if len(found) == 1 else []


def _id_column(table: Table, options: ReadOptions) -> int:
    """The column of ids: the first, unless the user names one, or R or pandas put row numbers before it."""
    if options.id_column and (named := table.positions(options.id_column)):
        return named[0]
    if len(table.names) < 3:
        return 0
    cells = [table.names[0]] * table.names[0].isdecimal() + list(map(trimmed, table.preview[0]))
    first = IdColumn("" if table.names[0].isdecimal() else table.names[0], 0, pd.Series(cells, dtype=object))
    return int(first.counts_up or (not first.name and first.holds_row_numbers and table.is_text(1)))


def joined(folder: Path, files: Sequence[Path], options: ReadOptions) -> JoinedSamples:
    names = namings(files)
    layout.require_distinct_samples(pd.Index(names[0]), str(folder), "file")
    samples = {name: _sample(file, options) for name, file in zip(names[0], files, strict=True)}
    first = next(iter(samples.values()))
    joining = f"Joined {counted(len(files), 'file')} of one sample each, such as {files[0].name!r}."
    notices: list[str] = [Notice(joining, "joined")]
    if any(sample.has_row_numbers for sample in samples.values()):
        notices.append(Notice("Left out the row numbers that stand before the gene ids.", since=3))
    counts = _by_strand({name: sample.counts for name, sample in samples.items()}, notices)
    # A map's genes go before the file's, since the user asked for them.
    sums = not options.probe_map and not options.id_column and all(s.genes is not None for s in samples.values())
    if sums:
        counts = {
            name: counts[name].groupby(np.asarray(sample.genes), sort=False).sum(min_count=1)
            for name, sample in samples.items()
        }
        said = "Summed the counts of each gene's transcripts, by the genes that the files name."
        notices.append(Notice(said, since=3))
    listed = next(iter(counts.values())).index
    if not all(column.index.equals(listed) for column in counts.values()):
        if repeating := [name for name, column in counts.items() if column.index.has_duplicates]:
            raise InputError(f"{folder}: the files list different genes, and {some(repeating)} repeat some. Join them.")
        notices.append("The files list different genes. Where one lacks a gene, its value is missing.")
    frame = pd.concat(counts, axis=1).rename_axis("gene")
    if first.symbols is not None and frame.index.equals(first.counts.index):
        frame.insert(0, "gene_name", first.symbols.to_numpy(), allow_duplicates=True)
    read_as = "a file for each sample" + ", of transcripts" * (first.is_of_transcripts and not sums)
    return cast(
        JoinedSamples, JoinedSamples.of(frame, origin=str(folder), read_as=read_as, notices=notices, namings=names)
    )


def _sample(file: Path, options: ReadOptions) -> _Sample:
    table = read_tables(file, options)[0]
    if not (columns := sample_columns(table, options)):
        raise InputError(f"{file} lies among files of one sample each, but is none. Move it out of that folder.")
    at, keys = _id_column(table, options), list(map(bare, table.names))
    others = [key for key in ("geneid", "genename") if key in keys[at + 1 :]]
    values, text = table.numbers_and_text(columns, [at, *map(keys.index, others)], False)
    ids, described = text.iloc[:, 0].tolist(), dict(zip(others, (c for _, c in text.iloc[:, 1:].items()), strict=True))
    if all(is_number(table.names[index]) for index in columns) and keys[at] not in ("", "0", "gene", "geneid"):
        first = [float(table.names[index].replace(",", ".")) for index in columns]  # no header, but the first gene
        values, ids = np.vstack([first, values]), [table.names[at], *ids]
    index = pd.Index(ids, dtype=str)
    genes = described.get("geneid") if keys[at] == "transcriptid" else None
    if ids and re.match(_GENCODE_GENE, ids[0]):
        genes = index.to_series().str.extract(_GENCODE_GENE)[0].fillna(index.to_series())
    return _Sample(
        pd.DataFrame(values, index, _STAR_COLUMNS[: len(columns)]),
        genes,
        described.get("genename"),
        is_of_transcripts=keys[at] in ("transcriptid", "targetid") or ("numreads" in keys and "genes" not in file.name),
        has_row_numbers=at > 0 and not options.id_column,
    )


def _by_strand(samples: dict[str, pd.DataFrame], notices: list[str]) -> dict[str, pd.Series]:
    """Libraries of one study can come from different kits, so each is judged alone."""
    totals = {name: one[~one.index.str.startswith("N_")].sum() for name, one in samples.items() if one.shape[1] == 3}
    strands = {name: _strand(total) for name, total in totals.items()}
    groups = defaultdict(list)
    for name, strand in strands.items():
        groups[strand].append(name)
    if len(groups) == 1:
        notices.append(f"Took STAR's {next(iter(groups))} counts, judging by how the reads divide between the strands.")
    elif groups:
        taken = "; ".join(f"{strand} counts for {some(names, 20)}" for strand, names in groups.items())
        said = (
            f"The samples differ in how their reads divide between the strands, so took STAR's {taken}. "
            "They seem to come from different library kits; consider adding the kit with --covariate."
        )
        notices.append(Notice(said, since=3))
    return {name: one[strands[name]] if name in strands else one.iloc[:, 0] for name, one in samples.items()}


def _strand(totals: pd.Series) -> str:
    stranded = totals[["forward", "reverse"]]
    return stranded.idxmax() if stranded.max() > _STRANDED_SHARE * stranded.sum() else "unstranded"
