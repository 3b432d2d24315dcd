"""From a table of results as it was read to a study."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from crossde.errors import InputError, some
from crossde.output.notices import Notice
from crossde.readers.cells import bare, loose
from crossde.readers.ids.gene_ids import one_row_per_gene
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.results.result_reading import ReadResults
from crossde.studies.evidence import TYPICAL_SD
from crossde.studies.study import History, ResultTable

NO_SIZES = "no sizes"  # a kind of notice


@dataclass(frozen=True)
class TableOptions:
    flipped: set[str]
    sizes: PerStudy
    case: Any = None  # as --case and --control gave them
    control: Any = None

    @classmethod
    def of(cls, options: ReadOptions, tables: Sequence[str]) -> "TableOptions":
        flip, sample_sizes = options.flip, options.sample_sizes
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
        return cls(set(map(loose, texts(flip))), sizes, options.case, options.control)


def require_named_columns(tables: list[ReadResults], options: ReadOptions) -> None:
    """Refuses a column that every table lacks. A name that one table lacks may be meant for another."""
    columns = list(dict.fromkeys(name for table in tables for name in table.column_names if name))
    for role, name in options.table_columns:
        if bare(name) not in map(bare, columns):
            fix = f"Their columns are {some(columns, 20)}." if tables else "No study is one, so leave the option out."
            raise InputError(f"--table-column {role}={name} names a column that no table of results has. {fix}")


def _must_flip(read: ReadResults, options: TableOptions, warnings: list[str]) -> bool:
    """Whether --flip, or the direction that the table states, turns its effects round. Both together flip it once."""
    is_asked = loose(read.name) in options.flipped
    if read.direction is None:
        return is_asked
    numerator, denominator, source = read.direction
    below = "the other samples" if denominator is None else repr(denominator)
    stated = f"its fold changes are {numerator!r} over {below}, by {source}"
    given = (PerStudy.alone("", labels, read.name) for labels in (options.case, options.control))
    cases, controls = (set(map(loose, labels.values(read.name))) for labels in given)

    def runs(top: set[str], bottom: set[str]) -> bool:
        """One side must be named, and no side may contradict what was named."""
        # DESeq2 puts the factor first, as in condition_sick_vs_healthy.
        ending = {label for label in top if re.search(rf"(^|[ _.]){re.escape(label)}$", loose(numerator))}
        fits = [bool(ending - {loose(denominator or "")})] if top else []
        fits += [loose(denominator) in bottom] if bottom and denominator is not None else []
        return bool(fits) and all(fits)

    if runs(controls, cases) and not runs(cases, controls):
        once = " --flip asks for the same, so it was done once." if is_asked else ""
        said = f"The table runs the other way: {stated}.{once}"
        read.notices.append(Notice(said, "other way", numerator, below, once))
        return True
    if runs(cases, controls) and is_asked:
        said = (
            f"{read.origin} has the cases over the controls already: {stated}. --flip turned that round; leave it out "
            "unless the table's own labels are wrong."
        )
        warnings.append(Notice(said, "flipped", numerator, below))
    elif runs(cases, controls) or is_asked or not (cases or controls):
        check = (
            "" if cases or controls or is_asked else " Name the classes with --case and --control to have that checked."
        )
        read.notices.append(Notice(f"As written, {stated}.{check}", "as written", numerator, below, check))
    else:
        said = (
            f"{read.origin}: {stated}, which is not the contrast that --case and --control name. It was taken as cases "
            f"over controls. Give its own labels with --case {read.name}=LABEL and --control {read.name}=LABEL."
        )
        warnings.append(Notice(said, "other contrast", numerator, below))
    return is_asked


def without_sizes_notice(name: str, degrees: float) -> Notice:
    basis = (
        f"two equal classes of {degrees + 2:.0f} samples in all, from its degrees of freedom"
        if np.isfinite(degrees)
        else f"a median sd of {TYPICAL_SD} within a class"
    )
    said = (
        f"Its weight among the studies, and the unit of effect, assume {basis}; "
        f"--sample-sizes {name}=CASES,CONTROLS sets them."
    )
    return Notice(said, NO_SIZES, np.isfinite(degrees))


def result_table(read: ReadResults, options: TableOptions, history: History) -> ResultTable:
    genes, notices, warnings = read.genes, read.notices, list(read.warnings)
    genes, merged = one_row_per_gene(genes, notices, by="priority")
    genes = genes.drop(columns="priority")
    if is_flipped := _must_flip(read, options, warnings):
        genes = genes.assign(estimate=-genes["estimate"], z=-genes["z"])
        notices.append("Flipped the sign of every effect.")
    sizes = options.sizes.one(read.name)
    cases, controls = map(int, sizes.split(",")) if sizes else (None, None)
    if not sizes:
        notices.append(without_sizes_notice(read.name, read.degrees))
    return ResultTable(
        name=read.name,
        genes=genes,
        degrees=read.degrees,
        cases=cases,
        controls=controls,
        notices=tuple(notices),
        _history=history._replace(
            transform="flipped" if is_flipped else "none", merged_ids=merged, warnings=tuple(warnings)
        ),
    )
