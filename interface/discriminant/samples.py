"""The labelled samples of one study, or the several studies, that ``classify`` is given."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy.sparse import coo_array, csgraph

from crossde.errors import InputError, some
from crossde.readers import archives
from crossde.readers.gene_ids import ProbeMap, one_row_per_gene, with_genes_for_probes
from crossde.readers.labelled import Labelled, read_labelled
from crossde.readers.options import ReadOptions
from crossde.readers.per_study import PerStudy, texts
from crossde.readers.scale import Transform, on_log_scale
from crossde.readers.sheets import label_key, read_sheet
from crossde.readers.sources import is_path
from crossde.readers.unit_names import NO_UNIT, is_unit_name
from crossde.readers.value_kinds import apparent_kind
from crossde.studies.classes import ClassOptions
from crossde.studies.covariates import DesignOptions
from crossde.studies.reading import request_for
from crossde.studies.request import Request
from crossde.studies.study import AnyStudy

_LEAST_GENES_TO_JUDGE = 20
_LEAST_DONORS = 3


class Training(NamedTuple):
    origin: str
    values: pd.DataFrame  # samples × genes
    labels: pd.Series
    transform: Transform
    read_shares: pd.Series | None  # for counts: each row's mean share of a sample's reads
    donors: pd.Series | None  # by sample, with NaN for one that stands alone
    notices: list[str]


def read_training(
    data: Any, label: Any, samples: Any, options: ReadOptions, **choices: Any
) -> Training | list[AnyStudy]:
    """One study's samples, or else several studies. ``choices`` are arguments of ``read_studies``."""
    given = [name for name, value in choices.items() if value is not None and value is not False]
    data = list(data) if isinstance(data, Iterator) else [data] if isinstance(data, AnyStudy) else data
    if isinstance(data, list | tuple) and data and all(isinstance(one, AnyStudy) for one in data):
        if given or samples is not None or options != ReadOptions():
            raise InputError("These studies have been read already. Give the options for reading to read_studies.")
        if len(data) == 1:
            raise InputError(f"For one study, such as {data[0].name!r}, give classify its file or table and the label.")
        return list(data)
    if label is None:
        raise InputError("label is needed: name the column that holds the classes.")
    if not given and isinstance(label, str) and _is_one_table(data) and not isinstance(samples, list | tuple):
        found = read_labelled(data, label, None if samples is None else read_sheet(samples, label, options), options)
        if len(found) == 1:
            return _of_one_study(found[0], _donors(found[0], []), options)
    request = request_for(data, label, samples, options, **choices)
    opened = request.opened()
    if len(opened) == 1 and isinstance(opened[0], Labelled):
        return _as_requested(opened[0], request, given)
    if request.case is None:
        request = replace(
            request, case=_the_case([one for one in opened if isinstance(one, Labelled)], request.control)
        )
    return request.studies(opened)


def _is_one_table(data: Any) -> bool:
    if is_path(data):
        return not archives.is_folder(Path(data))
    return not isinstance(data, list | tuple | dict)


def _the_case(studies: Sequence[Labelled], control: Any) -> str | None:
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


def _as_requested(found: Labelled, request: Request, given: list[str]) -> Training:
    if unused := [name for name in given if name in ("covariates", "id_map")]:
        flag = {"covariates": "--covariate", "id_map": "--id-map"}[unused[0]]
        raise InputError(f"{flag} is for a classifier of several studies, but there is only {found.origin}.")
    found.notices.extend(request.inputs.notices)
    if request.case is not None or request.control is not None:
        case = _the_case([found], request.control) if request.case is None else request.case
        is_case, case, control = ClassOptions(case, request.control, [found.name]).classes(found)
        found = found.of_samples(found.labels.index.to_series().isin(is_case.index))
        found = replace(found, labels=is_case.map({True: case, False: control}))
    DesignOptions.of(None, request.pair, request.unit, [found.name]).require_columns([found], [found.name])
    named = [
        PerStudy.of(flag, value, [found.name]) for flag, value in (("--unit", request.unit), ("--pair", request.pair))
    ]
    return _of_one_study(
        found, _donors(found, [one for own in named for one in own.values(found.name)]), request.options
    )


def _donors(found: Labelled, columns: list[str]) -> pd.Series | None:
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


def _unnamed_donors(found: Labelled) -> Iterator[str]:
    sheet = found.annotations[~found.annotations.index.duplicated()].reindex(found.labels.index, fill_value="")
    for name, cells in sheet.items():
        keys = cells.map(label_key).loc[lambda keys: keys != ""] if is_unit_name(str(name)) else cells[:0]
        if keys.nunique() >= _LEAST_DONORS and (repeated := keys.duplicated(keep=False).sum()):
            yield (
                f"{repeated:,} samples share their {name!r} with another. A classifier can then recognise the donor "
                f"in place of the class, and the cross-validated error cannot be trusted. Add --unit {name} to keep "
                f"each in one fold, or --unit {NO_UNIT} if the samples are independent."
            )


def _of_one_study(found: Labelled, donors: pd.Series | None, options: ReadOptions) -> Training:
    # A table with a label column can hold any kind of measurement, so nothing is assumed about its scale.
    asked = options.transform_of(found.name, "none" if found.is_self_labelled else "auto")
    smallest_class, notices = min(found.labels.value_counts(), default=1), found.notices
    scaled = on_log_scale(
        found.expression, of_one_sample(asked), smallest_class, found.origin, notices, options=options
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
    values = by_gene(scaled.expression, options, notices)
    return Training(found.origin, values, found.labels, scaled.transform, shares, donors, notices)


def of_one_sample(transform: str) -> str:
    if transform == "tmm":
        raise InputError("TMM scales samples against each other, but a new one comes alone. Use --transform log-cpm.")
    return transform


def by_gene(expression: pd.DataFrame, options: ReadOptions, notices: list[str]) -> pd.DataFrame:
    maps = [ProbeMap.read(path, options) for path in options.probe_maps]
    if maps and (mapped := with_genes_for_probes(expression, maps, notices)) is not None:
        expression = mapped
    # The brightest row could be another one in a new file, but an average means the same in all.
    return one_row_per_gene(expression, notices, average=True)[0].T
