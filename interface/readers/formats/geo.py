"""GEO's series matrix, and its SOFT files for data sets and platforms."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import Row, trimmed
from crossde.readers.files import Text
from crossde.readers.formats.delimited import unquoted_cells
from crossde.readers.options import ReadOptions
from crossde.readers.table import RowTable

GEO_START = re.compile(r'\s*"?(!(series|sample)_|\^(database|dataset|platform|series|annotation))', re.IGNORECASE)
_TABLE_MARK = re.compile(r'"?!(\w+)_table_(begin|end)"?\s*', re.IGNORECASE)
# A platform's header lists every sample that ever used it, and none of that is needed.
_USED_KEYS = ("^", "!sample_", "!subset_", "!series_supplementary_file", "!series_geo_accession")
_MOST_ENTRIES = 5 * 10**6


class _Preamble(NamedTuple):
    entries: list[tuple[str, list[str]]]  # each line's key, such as !sample_title, and its values
    kind: str  # of the first table
    header_line: int
    names: list[str]

    def values(self, key: str) -> list[str]:
        return [value for name, values in self.entries if name == key for value in values]


def read_geo(text: Text, options: ReadOptions) -> RowTable:
    preamble = _preamble(text)
    is_series = preamble.kind == "series_matrix"

    def body() -> Iterator[Row]:
        is_empty = True
        for number, line in itertools.islice(enumerate(text.lines(), start=1), preamble.header_line, None):
            if line.startswith(("!", '"!')) and _TABLE_MARK.fullmatch(line):
                if is_empty:
                    raise _no_values(text, preamble)
                return
            if line.strip():
                is_empty = False
                yield number, unquoted_cells(line)
        raise InputError(f"{text.path} ends before its table does, so it was cut short. Download it again.")

    annotations = None
    if preamble.kind in ("series_matrix", "dataset"):
        annotations = _series_annotations(preamble, text) if is_series else _subsets(preamble)
    return RowTable(
        origin=str(text.path),
        read_as=f"GEO {'series matrix' if is_series else f'SOFT {preamble.kind}'}, {text.description}",
        names=preamble.names,
        body=body,
        annotations=annotations,
        delimiter="\t",
        decimal=options.decimal,
        may_be_ragged=not is_series,  # SOFT leaves empty annotations off the end of a row
        notices=text.notices,
        no_study=None if annotations is not None else _no_study(text, preamble),
    )


def _preamble(text: Text) -> _Preamble:
    entries: list[tuple[str, list[str]]] = []
    lines = ((number, line) for number, line in enumerate(text.lines(), start=1) if line.strip())
    for _, line in lines:
        if (mark := _TABLE_MARK.fullmatch(line)) and mark[2].lower() == "begin":
            number, header = next(lines, (0, ""))
            names = list(map(trimmed, unquoted_cells(header.rstrip())))
            if not number or _TABLE_MARK.fullmatch(header):
                break
            return _Preamble(entries, mark[1].lower(), number, names)
        key, *values = unquoted_cells(line.rstrip())
        if " = " in key:
            key, _, value = key.partition(" = ")
            values = [value]
        if (key := key.strip().lower()).startswith(_USED_KEYS):
            entries.append((key, list(map(trimmed, values))))
            limits.require_at_most(len(entries), _MOST_ENTRIES, "lines about samples", text.path)
    raise _no_values(text, _Preamble(entries, "", 0, []))


def _no_study(text: Text, preamble: _Preamble) -> str:
    series = next(iter(preamble.values("^series")), None)
    kind = "family SOFT file, with a table for each sample" if series else "platform or sample, and no study"
    return (
        f"{text.path} is a GEO {kind}. Give the series matrix instead, {series or 'GSE…'}_series_matrix.txt.gz on the "
        "series' page. A platform's table can serve as --probe-map."
    )


def _no_values(text: Text, preamble: _Preamble) -> InputError:
    if preamble.values("^series") or preamble.values("^platform"):
        return InputError(_no_study(text, preamble))
    files = [address.rpartition("/")[2] for address in preamble.values("!series_supplementary_file")]
    accession = next(iter(preamble.values("!series_geo_accession")), "the series")
    return InputError(
        f"{text.path} has an empty table: it describes the samples but holds no values. GEO keeps sequencing data "
        f"in the supplementary files on the page of {accession}{f' ({some(files)})' if files else ''}. "
        "Download the counts from there and give those, with this file as --samples for the labels."
    )


def _series_annotations(preamble: _Preamble, text: Text) -> pd.DataFrame:
    """A column per !Sample_ line, and one per characteristic, wherever among those lines a sample has it."""
    samples = preamble.names[1:]
    accessions = preamble.values("!sample_geo_accession")
    if accessions and accessions != samples:
        raise InputError(
            f"{text.path}, line {preamble.header_line}: the table's {counted(len(samples), 'column')} are not the "
            "samples of !Sample_geo_accession, so the annotations cannot be matched. Download it again."
        )
    characteristics: dict[str, list[str]] = {}
    fields: dict[str, list[str]] = {}
    for key, values in preamble.entries:
        if not key.startswith("!sample_"):
            continue
        values = _padded(values, len(samples))
        fields[_unused(key.removeprefix("!sample_"), fields)] = values
        for index, value in enumerate(values):
            name, colon, content = value.partition(":")
            if colon and (key.startswith("!sample_characteristics") or name.lower() == "library name"):
                column = characteristics.setdefault(name.strip(), [""] * len(samples))
                column[index] = "; ".join(filter(None, [column[index], content.strip()]))
    return pd.DataFrame(
        characteristics | {_unused(k, characteristics): v for k, v in fields.items()}, samples, dtype=object
    )


def _subsets(preamble: _Preamble) -> pd.DataFrame:
    """A column per kind of subset, such as "disease state"."""
    subsets: list[dict[str, str]] = [{}]
    for key, values in preamble.entries:
        if key.startswith("^"):
            subsets.append({})
        subsets[-1][key] = " ".join(values)
    columns: dict[str, dict[str, str]] = {}
    for subset in subsets:
        if "!subset_type" in subset:
            column = columns.setdefault(subset["!subset_type"], {})
            for sample in map(str.strip, subset.get("!subset_sample_id", "").split(",")):
                column[sample] = "; ".join(filter(None, [column.get(sample), subset.get("!subset_description")]))
    listed = set().union(*columns.values())
    samples = [name for name in preamble.names[1:] if name in listed or name.startswith("GSM")]
    cells = {kind: [column.get(sample, "") for sample in samples] for kind, column in columns.items()}
    return pd.DataFrame(cells, samples, dtype=object)


def _padded(values: Sequence[str], length: int) -> list[str]:
    return [*values, *[""] * length][:length]


def _unused(name: str, taken: dict[str, list[str]]) -> str:
    numbered = itertools.chain([name], (f"{name}.{number}" for number in itertools.count(1)))
    return next(candidate for candidate in numbered if candidate not in taken)
