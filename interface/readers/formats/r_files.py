"""The tables in an .rda, .RData or .rds: matrices, data frames, ExpressionSets, and lists of those."""

from collections.abc import Iterator

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.formats.r_objects import RValue, parse
from crossde.readers.table import FrameTable, Table, as_text


def read_r_file(file: File) -> list[Table]:
    try:
        objects = parse(file)
        tables = [table for name, value in objects.items() for table in _tables(name, value, file)]
        found = [
            f"{name or 'an object'}: {'/'.join(map(str, v.classes)) or v.kind.lower()}" for name, v in objects.items()
        ]
    except InputError as error:
        raise InputError(str(error) if str(file.path) in str(error) else f"{file.path}: {error}") from None
    except Exception as error:  # the parser raises whatever a damaged file leads it to
        raise InputError(
            f"{file.path} is a damaged R file, or holds something that only R can open ({error!r:.100}). "
            "In R, write the table alone with saveRDS or write.csv."
        ) from None
    if not tables:
        raise InputError(
            f"{file.path} holds no matrix, data frame, ExpressionSet or ExpressionSetList, "
            f"but {some(found) or 'nothing'}. In R, convert it with as.matrix and save that."
        )
    return tables


def _tables(name: str, value: RValue, file: File) -> Iterator[Table]:
    if table := _table(name, value, file):
        yield table
    elif value.kind == "VEC":
        members = [(number, *member) for number, member in enumerate(value.members(), start=1)]
        studies = sum("assayData" in member.attributes for *_, member in members)
        limits.require_at_most(studies, limits.STUDIES, "studies", file.path)
        for number, inner, member in members:
            if table := _table(inner or f"study{number}", member, file):
                table.in_list = table.annotations is not None
                yield table


def _table(name: str, value: RValue, file: File) -> Table | None:
    details = {"origin": f"{file.path}, object {name!r}" if name else str(file.path), "part": name}
    if "assayData" in value.attributes:
        frame, annotations = _expression_set(value.attributes)
        return FrameTable.of(frame, read_as="R ExpressionSet", annotations=annotations, **details)
    for kind, convert in (("data frame", value.data_frame), ("matrix", value.matrix)):
        if (frame := convert()) is not None:
            return FrameTable.of(frame, read_as=f"R {kind}", **details)
    if value.kind == "REAL":  # statistics are often saved as a bare vector
        ids = value.attributes["names"].strings() if "names" in value.attributes else None
        return FrameTable.of(pd.DataFrame({name or "x": value.vector()}, ids), read_as="R vector", **details)
    return None


def _expression_set(slots: dict[str, RValue]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The features' annotations and the values side by side; and the samples' annotations."""
    values = dict(slots["assayData"].members())["exprs"].matrix()
    samples, features = (slots[name].attributes["data"].data_frame() for name in ("phenoData", "featureData"))
    if values is None or samples is None or features is None:
        raise ValueError("an ExpressionSet lacks one of its tables")
    # Biobase keeps all three in one order.
    annotations = samples.set_axis(values.columns) if samples.shape[1] else pd.DataFrame(index=values.columns)
    if features.shape[1]:
        values = pd.concat([features.reset_index(drop=True), values.reset_index(drop=True)], axis=1).set_axis(
            values.index
        )
    return values, annotations.astype(object).map(as_text)
