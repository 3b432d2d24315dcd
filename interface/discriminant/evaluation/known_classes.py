"""The true classes of samples that were predicted."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import ClassList, Sheet, has_label, label_key, read_sheet, sheet_beside
from crossde.readers.sources import Source, is_path, table_name
from crossde.readers.table import Table


def labels_of(
    samples: pd.Index, table: Table, data: Source, label: str, given: Source | None, options: ReadOptions
) -> pd.Series:
    """Each sample's label as text: from the ``given`` sheet, one beside the file, or the table itself."""
    name = table_name(Path(data)) if is_path(data) else "study"
    source = sheet_beside(Path(data)) if given is None and is_path(data) else given
    if source is not None:
        sheet = read_sheet(source, label, options)
    elif table.annotations is not None and table.annotations.shape[1]:
        sheet = Sheet.of(table, label)
    elif has_label(table, label):
        return table.text([table.position(label)]).iloc[: len(samples), 0].set_axis(samples)
    else:
        raise InputError(
            f"{table.origin} has no sample sheet, and no column {label!r}. Put its labels in {name}.samples.csv "
            "beside it, or give a sheet with --samples."
        )
    ids = list(samples)
    sheet = sheet.for_samples(ids, table.origin) if isinstance(sheet, ClassList) else sheet.of_study(name)
    match = sheet.match(ids)
    labels = sheet.labels(match, ids, table.origin)
    table.notices.extend([*sheet.notices, *filter(None, [match.remark])])
    return labels.set_axis(samples)


def as_classes(
    labels: pd.Series, classes: tuple[str, ...], label_as: Mapping[str, str], notices: list[str]
) -> pd.Series:
    """The classifier's name for each label, or NaN for a sample that cannot be judged."""
    # Training joins the labels that it pools with a plus.
    names = {label_key(part): name for name in classes for part in name.split(" + ")}
    names |= {label_key(name): name for name in classes}
    keys, known = labels.map(label_key), dict(names)
    for label, name in label_as.items():
        if label_key(str(name)) not in known:
            raise InputError(f"--label-as: {name!r} is no class of this classifier, which has {some(classes)}.")
        if not (keys == label_key(str(label))).any():
            raise InputError(f"--label-as: no sample is {label!r}. The labels are {some(sorted(set(labels)), 12)}.")
        names[label_key(str(label))] = known[label_key(str(name))]
    found = keys.map(names)
    if (keys == "").all():
        raise InputError("The labels of all samples are blank. Name another column with --label.")
    if others := sorted(set(labels[found.isna() & (keys != "")])):
        absent = [name for name in classes if not (found == name).any()]
        if found.nunique() < 2:
            example = f"{others[0]}={absent[0] if len(absent) == len(others) == 1 else 'CLASS'}"
            raise InputError(
                f"The labels {some(others, 12)} are none of the classifier's classes, {some(classes)}. Say which is "
                f"which, as with --label-as '{example}', or leave such samples' labels blank."
            )
        notices.append(
            f"The figures leave out {counted(labels.isin(others).sum(), 'sample')} labelled {some(others, 12)}, since "
            "the classifier has no such class. --label-as counts a label as one of its classes."
        )
    if len(blank := labels.index[keys == ""]):
        notices.append(f"The figures leave out {counted(len(blank), 'sample')} without a label: {some(blank, 20)}.")
    return found
