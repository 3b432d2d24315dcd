"""From a table of results as it was read to a study."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.output.notices import Notice, as_notice
from crossde.readers.cells import bare, is_missing, loose
from crossde.readers.ids.gene_ids import NO_IDS, one_row_per_gene
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.results.result_direction import Order, StatedContrast
from crossde.readers.results.result_reading import ReadResults
from crossde.studies.evidence import ASSUMED_CLASS_SIZE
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


def require_named_bases(tables: list[ReadResults], options: ReadOptions) -> None:
    names = [name for one in tables for name in (one.part[::2] if one.part else (one.name,))]
    for name, base in options.log_base:
        if not tables or (name is not None and loose(name) not in map(loose, names)):
            raise InputError(
                f"--log-base {f'{name}=' if name else ''}{base} is for a table of results, but those are "
                f"{some(dict.fromkeys(names), 12) or 'none'}. Name one of them, or leave the option out."
            )


def _runs(direction: StatedContrast, top: set[str], bottom: set[str]) -> bool:
    """One side must be named, and no side may contradict what was named."""
    numerator, denominator, _ = direction
    # DESeq2 puts the factor first, as in condition_sick_vs_healthy.
    ending = {label for label in top if re.search(rf"(^|[ _.]){re.escape(label)}$", loose(numerator))}
    fits = [bool(ending - {loose(denominator or "")})] if top else []
    fits += [loose(denominator) in bottom] if bottom and denominator is not None else []
    return bool(fits) and all(fits)


def _question(read: ReadResults, order: Order, is_asked: bool, warnings: list[str]) -> None:
    """For a table that names both classes, without saying which is the numerator."""
    if order.has_cases_first or is_asked:
        first, second = ("cases", "controls") if order.has_cases_first else ("controls", "cases")
        said = f"It names the {first} before the {second}, in {order.source}, but does not state its direction."
        read.notices.append(Notice(said, "order", first))
    else:
        said = (
            f"{read.origin} names the controls before the cases, in {order.source}, so its direction is in doubt. It "
            f"was taken as cases over controls. If its effects are the controls less the cases, add --flip {read.name}."
        )
        warnings.append(Notice(said, "controls first"))


def _must_flip(read: ReadResults, options: TableOptions, warnings: list[str]) -> bool:
    """Whether --flip, or the direction that the table states, turns its effects round. Both together flip it once."""
    is_asked = loose(read.name) in options.flipped
    given = (PerStudy.alone("", labels, read.name) for labels in (options.case, options.control))
    cases, controls = (set(map(loose, labels.values(read.name))) for labels in given)
    direction = read.direction
    is_forward, is_reverse = (
        bool(direction and _runs(direction, *way)) for way in ((cases, controls), (controls, cases))
    )
    if is_forward == is_reverse and (order := read.wording.order(cases, controls)):
        if order.is_sure:
            is_forward, is_reverse = order.has_cases_first, not order.has_cases_first
            sides = [" or ".join(sorted(own)) or "the other class" for own in (cases, controls)]
            direction = StatedContrast(sides[is_reverse], sides[is_forward], order.source)
        elif direction is None:
            _question(read, order, is_asked, warnings)
    if direction is None:
        return is_asked
    numerator, denominator, source = direction
    below = "the other samples" if denominator is None else repr(denominator)
    stated = f"its fold changes are {numerator!r} over {below}, by {source}"
    if is_reverse and not is_forward:
        once = " --flip asks for the same, so it was done once." if is_asked else ""
        said = f"The table runs the other way: {stated}.{once}"
        read.notices.append(Notice(said, "other way", numerator, below, once))
        return True
    if is_forward and is_asked:
        said = (
            f"{read.origin} has the cases over the controls already: {stated}. --flip turned that round; leave it out "
            "unless the table's own labels are wrong."
        )
        warnings.append(Notice(said, "flipped", numerator, below))
    elif is_forward or is_asked or not (cases or controls):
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
        else f"{ASSUMED_CLASS_SIZE} cases and {ASSUMED_CLASS_SIZE} controls, since it does not show its size"
    )
    said = (
        f"Its weight among the studies, and the unit of effect, assume {basis}; "
        f"--sample-sizes {name}=CASES,CONTROLS sets them."
    )
    return Notice(said, NO_SIZES, np.isfinite(degrees))


def _named_genes(read: ReadResults) -> pd.DataFrame:
    """The rows that have an id. Cuffdiff writes - for a gene without a symbol."""
    ids = read.genes.index
    signs = [one for one in ids.unique() if len(one) < 4 and not bare(one) and one and is_missing(one)]
    # One "nan" is a gene of the fly.
    is_sign = ids.isin(
        [*signs, *(one for one in ids[ids.duplicated()].unique() if is_missing(one) and one not in NO_IDS)]
    )
    if is_sign.any():
        columns = [one for one in read.row_names.candidates if len(one.distinct) == len(one.cells)]
        whole = [one.name for one in columns if one.has_id_name and one.name]
        best = min(whole, key=lambda name: "gene" not in bare(name), default=None)
        fix = f" The column {best!r} names every row; --id-column {best} uses it." if best else ""
        said = f"Left out {counted(is_sign.sum(), 'row')} whose id is {some(ids[is_sign].unique())}.{fix}"
        read.notices.append(Notice(said, "sign for id", since=4))
    return read.genes[~is_sign]


def result_table(read: ReadResults, options: TableOptions, history: History) -> ResultTable:
    genes, notices, warnings = _named_genes(read), read.notices, list(read.warnings)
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
            transform="flipped" if is_flipped else "none",
            merged_ids=merged,
            warnings=tuple(warnings),
            test_degrees=read.test_degrees if read.test_degrees != read.degrees else None,
            part=read.part,
            descriptors=((read.part.column, read.part.value),) if read.part else (),
            read_since=max((as_notice(text).since for text in notices), default=1),
        ),
    )
