"""The samples that ``predict`` is given, from a file or a table, on the scale that the classifier needs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import CohortRule
from crossde.discriminant.model import Model
from crossde.discriminant.samples import by_gene, of_one_sample
from crossde.errors import counted, some
from crossde.readers import layout
from crossde.readers.missing_codes import with_codes_missing, without_summary_rows
from crossde.readers.options import ReadOptions
from crossde.readers.scale import COUNT_TRANSFORMS, Transform, on_log_scale
from crossde.readers.sources import Source, named_table, one_table, read_tables
from crossde.studies.gene_maps import GeneMaps
from crossde.studies.id_spelling import spelling_key

_NOTICED_SHIFT = 0.01
_SMALLEST_CLASS = 3  # that the filter of low counts allows for, since new samples have no labels


def read_new(
    data: Source, model: Model, id_maps: Sequence[Source], options: ReadOptions
) -> tuple[str, pd.DataFrame, list[str]]:
    """The file's name, its samples × genes, and notices."""
    options = replace(options, keeps_decoys=True)
    spelling = {spelling_key(gene): gene for gene in model.genes}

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
    if id_maps:
        rows = GeneMaps(id_maps, replace(options, probe_maps=())).genes_of(expression.index, table.read_as)
        expression = rows.renamed(expression)
        table.notices.extend(rows.notices)
    if isinstance(model.rule, CohortRule):
        asked = options.transform_of("")
        least = min(_SMALLEST_CLASS, expression.shape[1])
        expression = on_log_scale(
            expression, asked, least, table.origin, table.notices, for_counts="tmm", options=options
        ).expression
    else:
        expression = _transformed_as_in_training(expression, model, options, table.origin, table.notices)
    values = by_gene(expression, options, table.notices)
    return table.origin, _spelled_as(model.genes, values, table.notices), table.notices


def _transformed_as_in_training(
    expression: pd.DataFrame, model: Model, options: ReadOptions, origin: str, notices: list[str]
) -> pd.DataFrame:
    transform = model.transform
    asked = of_one_sample(options.transform_of("", transform.kind))
    may_be_zero = asked not in COUNT_TRANSFORMS and not (
        asked == transform.kind and (transform.offset or transform.floor)
    )
    expression = without_summary_rows(with_codes_missing(expression, options.missing, may_be_zero, notices), notices)
    transform = transform if asked == transform.kind else Transform.choose(expression, asked)
    if transform.kind != "none":
        notices.append(f"Took {transform}. If the values are on that scale already, use --transform none.")
    return transform.apply(expression, origin) + _to_training_totals(expression, transform, model.read_shares, notices)


def _with_the_models_ids(rows: layout.Rows, spelling: dict[str, str]) -> pd.DataFrame:
    """The values, named by the column that holds most of the model's genes."""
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
