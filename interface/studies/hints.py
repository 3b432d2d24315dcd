"""What to tell a user whose files have no labels yet, or who has not said which are the cases."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import layout
from crossde.readers.options import ReadOptions
from crossde.readers.samples.sheets import label_key
from crossde.readers.table import Table, as_text

_MOST_CLASSES, _MOST_COLUMNS, _MOST_ROWS = 8, 10, 120


class FileWithoutLabels(NamedTuple):
    """A file of samples that cannot be made a study yet."""

    name: str
    origin: str
    samples: list[str]
    annotations: pd.DataFrame  # text: what the file or its sheet says of the samples

    @classmethod
    def of(cls, name: str, table: Table, sheets: Iterable[pd.DataFrame], options: ReadOptions) -> "FileWithoutLabels":
        own = pd.DataFrame() if table.annotations is None else table.annotations.astype(object).map(as_text)
        samples = [table.names[index] for index in layout.sample_columns(table, options)]
        listed = (sheet[sheet.isin(samples).any(axis=1)] for sheet in sheets)
        return cls(name, table.origin, samples, next((rows for rows in listed if len(rows)), own))

    @property
    def possible_labels(self) -> list[str]:
        found = []
        for name, column in self.annotations.items():
            counts = column[column.map(label_key) != ""].value_counts(sort=False)
            if 2 <= len(counts) <= _MOST_CLASSES and (counts >= 2).sum() >= 2:
                found.append(f"{name}: {', '.join(f'{value} ({count})' for value, count in counts.items())}")
        return found[:_MOST_COLUMNS]


def labels_needed(files: Sequence[FileWithoutLabels], label: str | None) -> InputError:
    """The error that shows the labels that were found, and one sheet to write for the files that have none."""
    first = files[0]
    lines = [
        f"{first.origin} has no sample sheet, and no column {label!r}. Put its labels in {first.name}.samples.csv "
        "beside it, or give a sheet with --samples."
        if label
        else f"{first.origin} is no table of results, with an effect and its error, so it needs --label and --case. "
        "If it is one, name its columns with --table-column."
    ]
    for file in files:
        if file.possible_labels:
            lines += ["", f"The samples of {file.name} have these columns, of which --label names one:"]
            lines += [f"  {line}" for line in file.possible_labels]
    if rows := [(file.name, sample) for file in files if not file.possible_labels for sample in file.samples]:
        table = pd.DataFrame(rows[:_MOST_ROWS], columns=["study", "sample"]).assign(**{label or "group": ""})
        lines += [
            "",
            f"Save this as samples.csv, and write each sample's class in the last column; a blank leaves a sample out. "
            f"Then add --samples samples.csv --label {label or 'group'} --case CLASS.",
            "",
            table.to_csv(index=False, lineterminator="\n").strip(),
        ]
        if len(rows) > _MOST_ROWS:
            lines.append(
                f"… and {len(rows) - _MOST_ROWS:,} more, of {some({name: 0 for name, _ in rows[_MOST_ROWS:]})}"
            )
    return InputError("\n".join(lines))


def case_needed(labels: dict[str, pd.Series]) -> InputError:
    found = (
        f"  {name}: {', '.join(f'{value} ({count})' for value, count in own.value_counts(sort=False).head(20).items())}"
        for name, own in labels.items()
    )
    opening = "A study with samples needs --label and --case. Name the cases with --case, once for each word that the"
    return InputError("\n".join([f"{opening} studies use for them. The labels are:", *found]))
