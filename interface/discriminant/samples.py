"""Labelled samples for ``classify``, and new ones for ``predict``, from files or tables."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import layout
from crossde.readers.cells import loose
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import read_labelled
from crossde.readers.options import ReadOptions
from crossde.readers.scale import Transform, on_log_scale
from crossde.readers.sheets import read_sheet
from crossde.readers.sources import Source, named_table, one_table, read_tables


class Training(NamedTuple):
    origin: str
    values: pd.DataFrame  # samples × genes
    labels: pd.Series
    transform: Transform
    notices: list[str]


def read_training(data: Source, label: str, samples: Source | None, options: ReadOptions) -> Training:
    sheet = None if samples is None else read_sheet(samples, label, options)
    found, *others = read_labelled(data, label, sheet, options)
    if others:
        raise InputError(f"{data} holds the studies {some(s.name for s in (found, *others))}. Name one with --part.")
    # A table with a label column can hold any kind of measurement, so nothing is assumed about its scale.
    asked = options.transform_of(found.name, "none" if found.is_self_labelled else "auto")
    smallest_class = min(found.labels.value_counts(), default=1)
    expression, transform, _ = on_log_scale(
        found.expression, _of_one_sample(asked), smallest_class, found.origin, found.notices
    )
    return Training(found.origin, _by_gene(expression, options, found.notices), found.labels, transform, found.notices)


def read_new(
    data: Source, genes: pd.Index, transform: Transform, options: ReadOptions
) -> tuple[str, pd.DataFrame, list[str]]:
    """The file's name, its samples × genes, and notices."""
    spelling = {loose(gene): gene for gene in genes}

    def matches(cells: Iterable[str]) -> list[str]:
        return [cell for cell in cells if loose(cell) in spelling]

    tables = named_table(read_tables(data, options, lambda cells: len(matches(cells)) > 2), options.part)
    table = one_table(tables, lambda table: bool(matches(table.names) or matches(table.text([0]).iloc[:, 0])))
    in_header = [] if table.annotations is not None else matches(table.names)
    if in_header and (table.names[0] in in_header or len(in_header) >= len(matches(table.text([0]).iloc[:, 0]))):
        expression = layout.samples_in_rows(table, options, known=set(in_header))
        expression = expression.loc[:, (expression.columns != "") | expression.notna().any()]
    else:
        expression = layout.genes_in_rows(table, options)
    asked = _of_one_sample(options.transform_of("", transform.kind))
    transform = transform if asked == transform.kind else Transform.choose(expression, asked)
    if transform.kind != "none":
        table.notices.append(f"Took {transform}. If the values are on that scale already, use --transform none.")
    expression = transform.apply(expression, table.origin)
    values = _by_gene(expression, options, table.notices)
    return table.origin, _spelled_as(genes, values, table.notices), table.notices


def _of_one_sample(transform: str) -> str:
    if transform == "tmm":
        raise InputError("TMM scales samples against each other, but a new one comes alone. Use --transform log-cpm.")
    return transform


def _spelled_as(genes: pd.Index, values: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
    """An absent gene may be there in another letter case."""
    absent, spare = genes.difference(values.columns), values.columns.difference(genes)
    by_key = [
        {loose(name): name for name in names[~names.map(loose).duplicated(keep=False)]} for names in (absent, spare)
    ]
    renamed = {by_key[1][key]: gene for key, gene in by_key[0].items() if key in by_key[1]}
    if renamed:
        notices.append(f"Matched {counted(len(renamed), 'gene')} in another letter case: {some(renamed)}.")
    return values.rename(columns=renamed)


def _by_gene(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    maps = [ProbeMap.read(path, options) for path in options.probe_maps]
    if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
        expression = mapped
    # The brightest row could be another one in a new file, but an average means the same in all.
    return one_row_per_gene(expression, notices, average=True)[0].T
