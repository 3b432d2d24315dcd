"""The samples that ``classify`` is given, and those for ``predict``, brought to the scale of the training samples."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph

from crossde.discriminant.across_studies.rule import LEAST_SAMPLES, CohortRule
from crossde.discriminant.model import LinearRule, Model
from crossde.errors import InputError, counted, some
from crossde.models.frequentist.discriminant.cohort import PLAIN, Expectation, fit_cohort
from crossde.readers import archives, layout
from crossde.readers.column_names import NO_UNIT, is_unit_name
from crossde.readers.ids.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.missing_codes import with_codes_missing, without_summary_rows
from crossde.readers.options import KEYWORDS, ReadOptions
from crossde.readers.per_study import texts
from crossde.readers.samples.labelled import SampleTable, read_labelled
from crossde.readers.samples.shapes import reshaped
from crossde.readers.samples.sheets import label_key, read_sheet
from crossde.readers.samples.strays import only_genes, only_samples, without_ignored_rows
from crossde.readers.scale import COUNT_TRANSFORMS, Transform, apparent_kind, logarithms, on_log_scale
from crossde.readers.sources import Source, is_path, named_table, one_table, read_tables
from crossde.readers.table import Table
from crossde.studies.design.classes import ClassOptions
from crossde.studies.design.covariates import DesignOptions
from crossde.studies.matching.gene_maps import GeneMaps
from crossde.studies.matching.id_spelling import spelling_key
from crossde.studies.request import Request
from crossde.studies.study import AnyStudy

_LEAST_GENES_TO_JUDGE = 20
_LEAST_DONORS = 3


class LabelledSamples(NamedTuple):
    origin: str
    values: pd.DataFrame  # samples × genes
    labels: pd.Series
    transform: Transform
    read_shares: pd.Series | None  # for counts: each row's mean share of a sample's reads
    donors: pd.Series | None  # by sample, with NaN for one that stands alone
    notices: list[str]


def read_training(data: Any, options: ReadOptions) -> LabelledSamples | list[AnyStudy]:
    """One study's samples, or else several studies."""
    label, samples = options.label, options.given.get("samples")
    data = list(data) if isinstance(data, Iterator) else [data] if isinstance(data, AnyStudy) else data
    if isinstance(data, list | tuple) and data and all(isinstance(one, AnyStudy) for one in data):
        if options.given.keys() - {"label"}:
            raise InputError("These studies have been read already. Give the options for reading to read_studies.")
        if len(data) == 1:
            raise InputError(f"For one study, such as {data[0].name!r}, give classify its file or table and the label.")
        return list(data)
    if label is None:
        raise InputError("label is needed: name the column that holds the classes.")
    is_plain = options.given.keys() <= {"label", "samples", *KEYWORDS}
    if is_plain and isinstance(label, str) and _is_one_table(data) and not isinstance(samples, list | tuple):
        found = read_labelled(data, label, None if samples is None else read_sheet(samples, label, options), options)
        if len(found) == 1:
            return _of_one_study(found[0], _donors(found[0], []), options)
    request = Request.of(data, options)
    opened = request.opened()
    if len(opened) == 1 and isinstance(opened[0], SampleTable):
        return _as_requested(opened[0], request)
    if options.case is None:
        case = _the_case([one for one in opened if isinstance(one, SampleTable)], options.control)
        request = replace(request, options=replace(options, case=case))
    return request.studies(opened)


def _is_one_table(data: Any) -> bool:
    if is_path(data):
        return not archives.is_folder(Path(data))
    return not isinstance(data, list | tuple | dict)


def _the_case(studies: Sequence[SampleTable], control: Any) -> str | None:
    """The label that is not the control's, or else the second of the two in the alphabet."""
    names = {label_key(name): name for study in studies for name in study.labels.unique()}
    others = sorted(names.keys() - {label_key(text) for text in texts(control)})
    if studies and len(others) != (2 if control is None else 1):
        raise InputError(
            "A classifier across studies tells two classes apart, but the labels are "
            f"{some(sorted(names.values()), 12)}. Name the two with --case and --control. Repeat either one if the "
            "studies word a class differently."
        )
    return names[others[-1]] if studies else None


def _as_requested(found: SampleTable, request: Request) -> LabelledSamples:
    options = request.options
    if options.covariates or options.id_map:
        flag = "--covariate" if options.covariates else "--id-map"
        raise InputError(f"{flag} is for a classifier of several studies, but there is only {found.origin}.")
    found.notices.extend(request.inputs.notices)
    if options.case is not None or options.control is not None:
        case = _the_case([found], options.control) if options.case is None else options.case
        is_case, case, control = ClassOptions(case, options.control, [found.name]).classes(found)
        found = found.of_samples(found.labels.index.to_series().isin(is_case.index))
        found = replace(found, labels=is_case.map({True: case, False: control}))
    design = DesignOptions.of(options, [found.name])
    design.require_columns([found], [found.name])
    columns = [*design.unit.values(found.name), *design.pair.values(found.name)]
    return _of_one_study(found, _donors(found, columns), options)


def _donors(found: SampleTable, columns: list[str]) -> pd.Series | None:
    """Each sample's donor. Samples that share a value in any of the columns belong together."""
    if not columns:
        found.notices.extend(_unnamed_donors(found))
    named = [cells for column in columns if column != NO_UNIT and (cells := found.column(column)) is not None]
    if not named:
        return None
    links, places = coo_array((len(found.labels),) * 2), pd.Series(range(len(found.labels)), found.labels.index)
    for keys in (cells.map(label_key) for cells in named):
        first = places.groupby(keys).transform("first").where(keys != "", places)
        links = links + coo_array(([1] * len(places), (places, first)), links.shape)
    names = named[-1].where(named[-1].map(label_key) != "").fillna(named[0].where(named[0].map(label_key) != ""))
    groups = csgraph.connected_components(links, directed=False)[1]
    return names.groupby(groups).transform("first")


def _unnamed_donors(found: SampleTable) -> Iterator[str]:
    sheet = found.annotations[~found.annotations.index.duplicated()].reindex(found.labels.index, fill_value="")
    for name, cells in sheet.items():
        keys = cells.map(label_key).loc[lambda keys: keys != ""] if is_unit_name(str(name)) else cells[:0]
        if keys.nunique() >= _LEAST_DONORS and (repeated := keys.duplicated(keep=False).sum()):
            yield (
                f"{repeated:,} samples share their {name!r} with another. A classifier can then recognise the donor "
                f"in place of the class, and the cross-validated error cannot be trusted. Add --unit {name} to keep "
                f"each in one fold, or --unit {NO_UNIT} if the samples are independent."
            )


def _of_one_study(found: SampleTable, donors: pd.Series | None, options: ReadOptions) -> LabelledSamples:
    # A table with a label column can hold any kind of measurement, so nothing is assumed about its scale.
    asked = options.transform_of(found.name, "none" if found.is_self_labelled else "auto")
    smallest_class, notices = min(found.labels.value_counts(), default=1), found.notices
    # There a column such as the age is as good a feature as any.
    chosen = without_ignored_rows if found.is_self_labelled else partial(only_genes, asked=asked)
    expression = chosen(found.expression, options, notices)
    scaled = on_log_scale(expression, of_one_sample(asked), smallest_class, found.origin, notices, options=options)
    notices.extend(_base_left_as_it_is(found.log_base, scaled.transform))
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
    values = by_gene(scaled.expression, options, notices)
    return LabelledSamples(found.origin, values, found.labels, scaled.transform, shares, donors, notices)


def _base_left_as_it_is(base: float | None, transform: Transform) -> Iterator[str]:
    """One study's classifier works on any scale, so long as its new samples have the same."""
    if base not in (None, 2) and transform.kind == "none":
        yield f"The values are {logarithms(base or 2)}. Training samples and new ones must be on the same scale."


def of_one_sample(transform: str) -> str:
    if transform == "tmm":
        raise InputError("TMM scales samples against each other, but a new one comes alone. Use --transform log-cpm.")
    return transform


def by_gene(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    maps = [ProbeMap.read(path, options) for path in options.probe_map]
    if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
        expression = mapped
    # The brightest row could be another one in a new file, but an average means the same in all.
    return one_row_per_gene(expression, notices, average=True)[0].T


_NOTICED_SHIFT = 0.01
_SMALLEST_CLASS = 3  # that the filter of low counts allows for, since new samples have no labels


def read_new(data: Source, model: Model, options: ReadOptions) -> tuple[Table, pd.DataFrame]:
    """The table, which gathers the notices, and its samples × genes."""
    is_cohort = isinstance(model.rule, CohortRule)
    options = replace(options, keeps_decoys=True, keeps_scaled=not is_cohort and _was_trained_on_scaled(model))
    spelling = {spelling_key(gene): gene for gene in model.genes}

    def matches(cells: Iterable[str]) -> list[str]:
        return [cell for cell in cells if spelling_key(cell.strip()) in spelling]

    tables = named_table(read_tables(data, options, lambda cells: len(matches(cells)) > 2), options.part)
    tables = [reshaped(table, options, are_genes=lambda cells: len(matches(cells)) > 2) for table in tables]
    table = one_table(tables, lambda table: bool(matches(table.names) or matches(table.text([0]).iloc[:, 0])))
    if table.no_study:
        raise InputError(table.no_study)
    in_header = [] if table.annotations is not None else matches(table.names)
    if in_header and (table.names[0] in in_header or len(in_header) >= len(matches(table.text([0]).iloc[:, 0]))):
        expression = layout.samples_in_rows(table, options, known=set(in_header))
        expression = expression.loc[:, (expression.columns != "") | expression.notna().any()]
    else:
        expression = _with_the_models_ids(layout.genes_in_rows(table, options), spelling)
    if table.annotations is None:
        expression = only_samples(expression, options, table.notices)
    if is_cohort:
        expression = only_genes(expression, options, table.notices, model.genes, options.transform_of(""))
    else:  # its transform is fixed, and counts are scaled by the rows that training had
        expression = without_ignored_rows(expression, options, table.notices)
        table.notices.extend(_base_left_as_it_is(table.log_base, model.transform))
    if options.id_map:
        rows = GeneMaps(replace(options, probe_map=())).genes_of(expression.index, table.read_as)
        expression = rows.renamed(expression)
        table.notices.extend(rows.notices)
    if is_cohort:
        asked = options.transform_of("", "none" if table.log_base else "auto")  # any base standardises alike
        least = min(_SMALLEST_CLASS, expression.shape[1])
        expression = on_log_scale(
            expression, asked, least, table.origin, table.notices, for_counts="tmm", options=options
        ).expression
    else:
        expression = _transformed_as_in_training(expression, model, options, table.origin, table.notices)
    values = by_gene(expression, options, table.notices)
    return table, _spelled_as(model.genes, values, table.notices)


def _was_trained_on_scaled(model: Model) -> bool:
    is_centred = np.abs(model.means) < 0.5 * model.sds
    return model.transform.kind == "none" and bool(2 * is_centred.sum() > len(is_centred))


def _transformed_as_in_training(
    expression: pd.DataFrame, model: Model, options: ReadOptions, origin: str, notices: list[str]
) -> pd.DataFrame:
    transform = model.transform
    asked = of_one_sample(options.transform_of("", transform.kind))
    may_be_zero = asked not in COUNT_TRANSFORMS and not (
        asked == transform.kind and (transform.offset or transform.floor)
    )
    expression = without_summary_rows(
        with_codes_missing(expression, options.missing_numbers, may_be_zero, notices), notices
    )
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


_FAR_SDS = 4  # for one sample
_DRIFT_SDS, _STANDARD_ERRORS = 0.3, 2  # for the mean of all: what may pass as the same laboratory, and as chance
_WIDER = 2.5  # times the genes' sds in training
_CARRIED, _MOST_SEPARATION = 0.5, 2.0  # the share of its separation that a rule is expected to keep, and the most
_BETTER = "Training on several studies gives a classifier that is made for this."


class Brought(NamedTuple):
    x: np.ndarray  # (sample, gene)
    is_moved: bool


def brought_to_training(x: np.ndarray, model: Model, samples: pd.Index, notices: list[str]) -> Brought:
    """The values, moved to the means and sds of training if they are clearly another study's."""
    if not len(model.genes):
        return Brought(x, False)
    z, is_moved = pd.DataFrame((x - model.means) / model.sds), False
    if cause := _sign_of_another_study(z, model):
        doubt = f"These samples look like another study's than the training data: {cause}."
        if model.class_means is None or len(x) < LEAST_SAMPLES:
            why = "A classifier that is saved by this version" if model.class_means is None else "A larger file"
            notices.append(f"{doubt} Their probabilities do not hold. {why} can be adapted to it. {_BETTER}")
        else:
            assumed = "both classes are there" if len(model.classes) == 2 else "the classes are mixed as in training"
            notices.append(
                f"{doubt} So each sample was judged against the others, which assumes that {assumed}. The order of the "
                f"samples may be useful, but the probabilities do not hold as they did in training. {_BETTER}"
            )
            own = (z - z.mean()) / z.std().where(lambda sd: sd > 0, 1.0)
            x, is_moved = model.means + model.sds * own.to_numpy(), True
    if (far := (z.abs().median(axis=1) > _FAR_SDS).to_numpy()).any():
        notices.append(
            f"In {counted(far.sum(), 'sample')} ({some(samples[far])}) most of the model's genes are over {_FAR_SDS} "
            "sds from their training means. Do not trust these predictions; check the scale and the normalisation."
        )
    return Brought(x, is_moved)


def within_cohort(x: np.ndarray, model: Model) -> np.ndarray:
    """The (sample, class) probabilities of two classes in another study, from the spread of its own scores."""
    rule, means = model.rule, model.class_means
    assert means is not None and not isinstance(rule, CohortRule)
    weights = np.diff(rule.coef if isinstance(rule, LinearRule) else rule.linear_weights(), axis=0)[0]
    apart = means[1] - means[0]
    # The classes' log odds differ by the square of their separation.
    expected = min(_CARRIED * np.sqrt(abs(apart @ weights)), _MOST_SEPARATION)
    in_training = (model.means - means[0]) @ apart / max(apart @ apart, 1e-300)
    share = (in_training + 0.5) / 2  # one study says little of the next one's mix
    p = fit_cohort(x @ weights, Expectation(expected, expected / 2 + 0.1, share), PLAIN).probabilities
    return np.column_stack([1 - p, p])


def _sign_of_another_study(z: pd.DataFrame, model: Model) -> str | None:
    """What no mix of the training classes would explain, in words."""
    centre = z.median().to_numpy()  # so that one wild sample does not condemn the rest
    known = ~np.isnan(centre)
    if model.class_means is None:
        shift, limit = centre[known], 1 + _DRIFT_SDS + _STANDARD_ERRORS / np.sqrt(len(z))
    else:
        classes = ((model.class_means - model.means) / model.sds)[:, known]
        shift = centre[known] - _nearest_mix(classes, centre[known])
        limit = _DRIFT_SDS + _STANDARD_ERRORS * np.sqrt(1 / len(z) + 1 / model.samples)
    if (distance := np.median(np.abs(shift))) > limit:
        return f"the typical gene is {distance:,.1f} sds from where it was"
    if len(z) >= LEAST_SAMPLES and (width := 1.5 * (z - centre).abs().median().median()) > _WIDER:
        return f"the typical gene varies {width:,.1f} times as much"
    return None


def _nearest_mix(classes: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The weighted mean of the (class, gene) means that is nearest to ``centre``."""
    from scipy.optimize import nnls

    heavy = 1e3 * (1 + np.abs(centre).max())  # a further row, which makes the weights add to 1
    return nnls(np.vstack([classes.T, np.full(len(classes), heavy)]), np.append(centre, heavy))[0] @ classes
