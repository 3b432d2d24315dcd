"""The Broad Institute's GCT (1.2 and 1.3) for expression, and CLS for its labels."""

import itertools
import re
from collections.abc import Iterator

import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.readers import limits
from crossde.readers.cells import Row, trimmed
from crossde.readers.files import Text
from crossde.readers.formats.delimited import split, unquoted_cells
from crossde.readers.options import ReadOptions
from crossde.readers.table import RowTable

GCT_START = re.compile(r'\s*"?#1\.[23]"?[\s,;]*')
_NO_ANNOTATION = "-666"
_COUNT = re.compile(r"[0-9]{1,9}")


def read_gct(text: Text, options: ReadOptions) -> RowTable:
    origin = str(text.path)
    sizes_line = next(itertools.islice(filter(str.strip, text.lines()), 1, None), "")
    delimiter = options.delimiter or next((mark for mark in ";," if mark in sizes_line), "\t")

    def rows() -> Iterator[Row]:
        lines = text.lines()
        every = enumerate(map(unquoted_cells, lines), 1) if delimiter == "\t" else split(lines, delimiter, origin)
        return (row for row in every if any(map(str.strip, row[1])))

    top = list(itertools.islice(rows(), 3))
    sizes = " ".join(top[1][1]).split() if len(top) == 3 else []
    if len(sizes) not in (2, 4) or not all(map(_COUNT.fullmatch, sizes)):
        raise InputError(
            f"{origin}, line 2: a GCT file gives its numbers of genes and samples here, and its header next. "
            "Add them, or remove the first line to have it read as a plain table."
        )
    genes, samples, gene_fields, sample_fields = [*map(int, sizes), 1, 0][:4]
    line, header = top[2]
    names = list(map(trimmed, header))
    while names and not names[-1]:
        names.pop()
    if len(names) != 1 + gene_fields + samples:
        raise InputError(
            f"{origin}, line {line}: the header has {counted(len(names), 'column')}, but the line above promises "
            f"{1 + gene_fields} and {counted(samples, 'sample')}. Correct one of the two."
        )
    fields = {}
    for _, cells in itertools.islice(rows(), 3, 3 + sample_fields):
        values = [*map(trimmed, cells[1 + gene_fields :]), *[""] * samples]
        fields[trimmed(cells[0])] = ["" if value == _NO_ANNOTATION else value for value in values[:samples]]
    limits.require_shape(min(genes, text.line_count), len(names), origin)
    annotations = pd.DataFrame(fields, names[1 + gene_fields :], dtype=object)

    def body() -> Iterator[Row]:
        count = 0
        for row in itertools.islice(rows(), 3 + sample_fields, None):
            count += 1
            yield row
        if count != genes:
            raise InputError(
                f"{origin} has {counted(count, 'gene')}, but its line 2 promises {genes:,}. If rows were removed or "
                "added on purpose, correct that line; otherwise download it again."
            )

    return RowTable(
        origin=origin,
        read_as=f"GCT, {text.description}",
        names=names,
        body=body,
        annotations=annotations,
        delimiter=delimiter,
        decimal=options.decimal,
        notices=text.notices,
    )


def read_cls(text: Text) -> tuple[list[str], list[str]]:
    """A label for each sample, by position; and notices."""
    lines = [line.replace(",", " ").replace(";", " ") for line in itertools.islice(text.lines(), 10**6)]
    lines = [line for line in lines if line.strip()]
    sizes = lines[0].split() if len(lines) >= 2 else []
    if len(sizes) < 2 or not all(map(_COUNT.fullmatch, sizes)):
        raise InputError(
            f"{text.path} is no CLS file of classes. Those have the numbers of samples and classes in line 1, "
            "'#' and the class names in line 2, and a label per sample in line 3."
        )
    has_names = lines[1].lstrip().startswith("#")
    names = lines[1].strip().removeprefix("#").split() if has_names else []
    labels = " ".join(lines[1 + has_names :]).split()
    used = list(dict.fromkeys(labels))
    if len(labels) != int(sizes[0]) or len(used) > int(sizes[1]) or len(names) not in (0, int(sizes[1])):
        raise InputError(
            f"{text.path} has {counted(len(labels), 'label')} ({some(used)}) and the class names "
            f"{some(names) or 'left out'}, but line 1 promises {sizes[0]} samples in {sizes[1]} classes. Correct it."
        )
    if not names or set(used) <= set(names):
        return labels, text.notices
    by_index = {str(index): name for index, name in enumerate(names)}
    if set(used) <= by_index.keys():
        meaning, is_clear = by_index, used == sorted(used)
    elif len(used) == len(names):
        meaning, is_clear = dict(zip(used, names, strict=True)), False
    else:
        raise InputError(f"{text.path}: the labels {some(used)} are not the classes {some(names)}. Use those names.")
    notices = list(text.notices)
    if not is_clear:  # GSEA names classes in their order of appearance and GenePattern by number, so say which was done
        pairs = ", ".join(f"{label} as {meaning[label]!r}" for label in used[:20])
        notices.append(f"{text.path.name}: read the label {pairs}. If that is wrong, write the names in line 3.")
    return [meaning[label] for label in labels], notices
