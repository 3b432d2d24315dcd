"""A study whose samples each have a file, as HTSeq, STAR, featureCounts, salmon, kallisto and RSEM write them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import layout
from crossde.readers.cells import bare, is_number
from crossde.readers.options import ReadOptions
from crossde.readers.sources import read_tables, table_name
from crossde.readers.table import FrameTable, Table

LEAST_FILES = 4
_COUNT_COLUMN = re.compile(r"numreads|estcounts|expectedcount|unstranded")
_STAR_COLUMNS = ("unstranded", "forward", "reverse")
_STRANDED_SHARE = 0.8


def sample_columns(table: Table, options: ReadOptions) -> list[int]:
    """Those with the counts of a file's only sample; none if it has several."""
    if table.annotations is not None or len(table.names) > 20:
        return []
    if table.names[0] == "N_unmapped" and len(table.names) == 4:
        return [1, 2, 3]
    named = [index for index, name in enumerate(table.names) if _COUNT_COLUMN.fullmatch(bare(name))]
    if len(table.names) == 2:
        return [] if table.is_text(1) else [1]
    found = named or layout.value_columns(table, options)
    return found if len(found) == 1 else []


def joined(folder: Path, files: Sequence[Path], options: ReadOptions) -> Table:
    samples = dict(zip(_sample_names(folder, files), (_sample(file, options) for file in files), strict=True))
    first = next(iter(samples.values()))
    notices = [f"Joined {counted(len(files), 'file')} of one sample each."]
    if all(list(sample) == list(_STAR_COLUMNS) for sample in samples.values()):
        strand = _strand(sum(sample[~sample.index.str.startswith("N_")].sum() for sample in samples.values()))
        samples = {name: sample[[strand]] for name, sample in samples.items()}
        notices.append(f"Took STAR's {strand} counts, judging by how the reads divide between the strands.")
    if not all(sample.index.equals(first.index) for sample in samples.values()):
        if repeating := [name for name, sample in samples.items() if sample.index.has_duplicates]:
            raise InputError(f"{folder}: the files list different genes, and {some(repeating)} repeat some. Join them.")
        notices.append("The files list different genes. Where one lacks a gene, its value is missing.")
    frame = pd.concat({name: sample.iloc[:, 0] for name, sample in samples.items()}, axis=1).rename_axis("gene")
    return FrameTable.of(frame, origin=str(folder), read_as="a file for each sample", notices=notices)


def _sample_names(folder: Path, files: Sequence[Path]) -> list[str]:
    """Each file's name, or its folder's where all are called the same, less the ending that they share."""
    names = [table_name(file) for file in files]
    if len(set(names)) < len(names):
        names = [str(file.parent.relative_to(os.path.commonpath(files))) for file in files]
    while all("." in name for name in names) and len({name.rpartition(".")[2] for name in names}) == 1:
        names = [name.rpartition(".")[0] for name in names]
    layout.require_distinct_samples(pd.Index(names), str(folder), "file")
    return names


def _sample(file: Path, options: ReadOptions) -> pd.DataFrame:
    table = read_tables(file, options)[0]
    if not (columns := sample_columns(table, options)):
        raise InputError(f"{file} lies among files of one sample each, but is none. Move it out of that folder.")
    values, ids = table.numbers(columns), table.text([0]).iloc[:, 0].tolist()
    if all(is_number(table.names[index]) for index in columns):  # there is no header, so that is the first gene
        first = [float(table.names[index].replace(",", ".")) for index in columns]
        values, ids = np.vstack([first, values]), [table.names[0], *ids]
    return pd.DataFrame(values, pd.Index(ids, dtype=str), _STAR_COLUMNS[: len(columns)])


def _strand(totals: pd.Series) -> str:
    stranded = totals[["forward", "reverse"]]
    return stranded.idxmax() if stranded.max() > _STRANDED_SHARE * stranded.sum() else "unstranded"
