"""Labelled samples for ``classify``, and new ones for ``predict``, from files or tables."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import layout
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import read_labelled
from crossde.readers.missing_codes import with_codes_missing, without_summary_rows
from crossde.readers.options import ReadOptions
from crossde.readers.scale import COUNT_TRANSFORMS, Transform, on_log_scale
from crossde.readers.sheets import read_sheet
from crossde.readers.sources import Source, named_table, one_table, read_tables
from crossde.readers.value_kinds import apparent_kind
from crossde.studies.id_spelling import spelling_key

_LEAST_GENES_TO_JUDGE = 20
_NOTICED_SHIFT = 0.01


class Training(NamedTuple):
    origin: str
    values: pd.DataFrame  # samples × genes
    labels: pd.Series
    transform: Transform
    read_shares: pd.Series | None  # for counts: each row's mean share of a sample's reads
    notices: list[str]


def read_training(data: Source, label: str, samples: Source | None, options: ReadOptions) -> Training:
    sheet = None if samples is None else read_sheet(samples, label, options)
    found, *others = read_labelled(data, label, sheet, options)
    if others:
        raise InputError(f"{data} holds the studies {some(s.name for s in (found, *others))}. Name one with --part.")
    # A table with a label column can hold any kind of measurement, so nothing is assumed about its scale.
    asked = options.transform_of(found.name, "none" if found.is_self_labelled else "auto")
    smallest_class, notices = min(found.labels.value_counts(), default=1), found.notices
    scaled = on_log_scale(
        found.expression, _of_one_sample(asked), smallest_class, found.origin, notices, options=options
    )
    if not options.transform_of(found.name, "") and found.is_self_labelled:
        kind = apparent_kind(scaled.expression.to_numpy())
        if kind.transform != "none" and len(scaled.expression) >= _LEAST_GENES_TO_JUDGE:
            notices.append(
                f"These values look like {kind.looks_like}, but a table with a label column is used as it is. Depth or "
                f"brightness alone can then tell the classes apart. If they are, add --transform {kind.transform}."
            )
    if found.row_names and found.row_names.ids and len(found.row_names.columns) > 1:
        notices.append(f"The ids are from {found.row_names.ids.title}; --id-column picks others.")
    shares = (
        None if scaled.counts is None else (scaled.counts / scaled.counts.sum()).mean(axis=1).groupby(level=0).sum()
    )
    values = _by_gene(scaled.expression, options, notices)
    return Training(found.origin, values, found.labels, scaled.transform, shares, notices)


def read_new(
    data: Source, genes: pd.Index, transform: Transform, read_shares: pd.Series | None, options: ReadOptions
) -> tuple[str, pd.DataFrame, list[str]]:
    """The file's name, its samples × genes, and notices."""
    options = replace(options, keeps_decoys=True)
    spelling = {spelling_key(gene): gene for gene in genes}

    def matches(cells: Iterable[str]) -> list[str]:
        return [cell for cell in cells if spelling_key(cell.strip()) in spelling]

    tables = named_table(read_tables(data, options, lambda cells: len(matches(cells)) > 2), options.part)
    table = one_table(tables, lambda table: bool(matches(table.names) or matches(table.text([0]).iloc[:, 0])))
    in_header = [] if table.annotations is not None else matches(table.names)
    if in_header and (table.names[0] in in_header or len(in_header) >= len(matches(table.text([0]).iloc[:, 0]))):
        expression = layout.samples_in_rows(table, options, known=set(in_header))
        expression = expression.loc[:, (expression.columns != "") | expression.notna().any()]
    else:
        expression = _with_the_models_ids(layout.genes_in_rows(table, options), spelling)
    asked = _of_one_sample(options.transform_of("", transform.kind))
    may_be_zero = asked not in COUNT_TRANSFORMS and not (
        asked == transform.kind and (transform.offset or transform.floor)
    )
    expression = with_codes_missing(expression, options.missing, may_be_zero, table.notices)
    expression = without_summary_rows(expression, table.notices)
    transform = transform if asked == transform.kind else Transform.choose(expression, asked)
    if transform.kind != "none":
        table.notices.append(f"Took {transform}. If the values are on that scale already, use --transform none.")
    expression = transform.apply(expression, table.origin) + _to_training_totals(
        expression, transform, read_shares, table.notices
    )
    values = _by_gene(expression, options, table.notices)
    return table.origin, _spelled_as(genes, values, table.notices), table.notices


def _with_the_models_ids(rows: layout.Rows, spelling: dict[str, str]) -> pd.DataFrame:
    """From the column that holds most of them."""
    best = max(rows.names.candidates, key=lambda column: len(spelling.keys() & map(spelling_key, column.distinct)))
    return rows.values.set_axis(pd.Index(best.cells.to_numpy(), dtype=str))


def _to_training_totals(
    counts: pd.DataFrame, transform: Transform, read_shares: pd.Series | None, notices: list[str]
) -> pd.Series | float:
    """What to add to log counts per million, so that they are per million of the reads that training counted."""
    if transform.kind != "log-cpm" or read_shares is None:
        return 0.0
    trained, present = read_shares.index.map(spelling_key), counts.index.map(spelling_key)
    share, totals = read_shares[trained.isin(present)].sum() / read_shares.sum(), counts[present.isin(trained)].sum()
    if not share or not (totals > 0).all():
        return 0.0
    shift = np.log2((counts.sum() + 1) / (totals / share + 1))
    if shift.abs().max() > _NOTICED_SHIFT:
        notices.append(
            f"The file lacks {(~trained.isin(present)).sum():,} of the {len(trained):,} genes that made up the totals "
            f"in training, and has {(~present.isin(trained)).sum():,} others. Totals were estimated from the genes in "
            f"common, which had {share:.0%} of the reads in training. A whole table is safer."
        )
    return shift


def _of_one_sample(transform: str) -> str:
    if transform == "tmm":
        raise InputError("TMM scales samples against each other, but a new one comes alone. Use --transform log-cpm.")
    return transform


def _spelled_as(genes: pd.Index, values: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """An absent gene may be there in another spelling, such as another letter case or version."""
    absent, spare = genes.difference(values.columns), values.columns.difference(genes)
    by_key = [
        {spelling_key(name): name for name in names[~names.map(spelling_key).duplicated(keep=False)]}
        for names in (absent, spare)
    ]
    renamed = {by_key[1][key]: gene for key, gene in by_key[0].items() if key in by_key[1]}
    if renamed:
        notices.append(f"Matched {counted(len(renamed), 'gene')} in another letter case or spelling: {some(renamed)}.")
    return values.rename(columns=renamed)


def _by_gene(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    maps = [ProbeMap.read(path, options) for path in options.probe_maps]
    if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
        expression = mapped
    # The brightest row could be another one in a new file, but an average means the same in all.
    return one_row_per_gene(expression, notices, average=True)[0].T
