"""From a table of results as it was read to a study."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossde.errors import InputError, some
from crossde.readers.cells import bare, loose
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.results import Results
from crossde.studies.study import History, ResultTable
from crossde.studies.summaries import TYPICAL_SD


@dataclass(frozen=True)
class TableOptions:
    flipped: set[str]
    sizes: PerStudy

    @classmethod
    def of(cls, flip: Any, sample_sizes: Any, tables: Sequence[str]) -> "TableOptions":
        if unknown := [name for name in texts(flip) if loose(name) not in map(loose, tables)]:
            raise InputError(
                f"--flip names {some(unknown)}, but the tables of results are {some(tables, 12) or 'none'}. "
                "For an expression file, correct its labels instead."
            )
        if isinstance(sample_sizes, dict):
            sample_sizes = [f"{name}={','.join(texts(sizes))}" for name, sizes in sample_sizes.items()]
        sizes = PerStudy.of("--sample-sizes", sample_sizes, tables)
        for _, text in sizes.entries:
            if not tables or not re.fullmatch(r" *0*[1-9]\d{0,8} *, *0*[1-9]\d{0,8} *", text):
                raise InputError(
                    f"--sample-sizes must be STUDY=CASES,CONTROLS, such as first=12,10, not {text!r}. "
                    f"The tables of results are {some(tables, 12) or 'none'}."
                )
        return cls(set(map(loose, texts(flip))), sizes)


def require_named_columns(tables: list[Results], options: ReadOptions) -> None:
    """A name that one table lacks may be meant for another. One that all lack is a mistake."""
    columns = list(dict.fromkeys(name for table in tables for name in table.column_names if name))
    for role, name in options.table_columns:
        if bare(name) not in map(bare, columns):
            fix = f"Their columns are {some(columns, 20)}." if tables else "No study is one, so leave the option out."
            raise InputError(f"--table-column {role}={name} names a column that no table of results has. {fix}")


def result_table(read: Results, options: TableOptions, maps: list[ProbeMap], history: History) -> ResultTable:
    genes, notices = read.genes, read.notices
    if maps and (mapped := with_genes_for_probes(genes, maps, notices)) is not None:
        genes = mapped
    genes, merged = one_row_per_gene(genes, notices, by="priority")
    genes = genes.drop(columns="priority")
    if is_flipped := loose(read.name) in options.flipped:
        genes = genes.assign(estimate=-genes["estimate"], z=-genes["z"])
        notices.append("Flipped the sign of every effect.")
    sizes = options.sizes.one(read.name)
    cases, controls = map(int, sizes.split(",")) if sizes else (None, None)
    if not sizes:
        basis = (
            f"two equal classes of {read.degrees + 2:.0f} samples in all, from its degrees of freedom"
            if np.isfinite(read.degrees)
            else f"a median sd of {TYPICAL_SD} within a class"
        )
        notices.append(
            f"Its weight among the studies, and the unit of effect, assume {basis}; "
            f"--sample-sizes {read.name}=CASES,CONTROLS sets them."
        )
    return ResultTable(
        name=read.name,
        genes=genes,
        degrees=read.degrees,
        cases=cases,
        controls=controls,
        notices=tuple(notices),
        _history=history._replace(transform="flipped" if is_flipped else "none", merged_ids=merged),
    )
