"""The tables in an .rda, .RData or .rds: matrices, data frames, Bioconductor's containers, and lists of those."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.formats.r_objects import RValue, parse
from crossde.readers.table import FrameTable, Table, as_text


def read_r_file(file: File, part: str | None = None) -> list[Table]:
    try:
        objects = parse(file)
        tables = [table for name, value in objects.items() for table in _tables(name, value, file, part)]
        found = [
            f"{name or 'an object'}: {'/'.join(map(str, v.classes)) or v.kind.lower()}" for name, v in objects.items()
        ]
    except InputError as error:
        raise InputError(str(error) if str(file.path) in str(error) else f"{file.path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # the parser raises whatever a damaged file leads it to
        raise InputError(
            f"{file.path} is a damaged R file, or holds something that only R can open ({error!r:.100}). "
            "In R, write the table alone with saveRDS or write.csv."
        ) from None
    if not tables:
        raise InputError(
            f"{file.path} holds no matrix, data frame, ExpressionSet, SummarizedExperiment or DGEList, "
            f"but {some(found) or 'nothing'}. In R, write its matrix of values and its table of samples with write.csv."
        )
    return tables


def _tables(name: str, value: RValue, file: File, part: str | None) -> Iterator[Table]:
    if table := _table(name, value, file, part):
        yield table
    elif value.kind == "VEC":
        members = [(number, *member) for number, member in enumerate(value.members(), start=1)]
        studies = sum("assayData" in member.attributes for *_, member in members)
        limits.require_at_most(studies, limits.STUDIES, "studies", file.path)
        for number, inner, member in members:
            if table := _table(inner or f"study{number}", member, file, part):
                table.in_list = table.annotations is not None
                yield table


def _table(name: str, value: RValue, file: File, part: str | None) -> Table | None:
    details = {"origin": f"{file.path}, object {name!r}" if name else str(file.path), "part": name}
    if "assayData" in value.attributes:
        frame, annotations = _expression_set(value.attributes)
        return FrameTable.of(frame, read_as="R ExpressionSet", annotations=annotations, **details)
    if {"assays", "colData"} <= value.attributes.keys():
        return _summarized_experiment(value, part, details)
    if "DGEList" in value.classes or "EList" in value.classes:
        members = dict(value.members())
        values, samples = (
            members.get(one) or members.get(other) for one, other in (("counts", "E"), ("samples", "targets"))
        )
        tables = (
            values and values.matrix(),
            samples and samples.data_frame(),
            members["genes"].data_frame() if "genes" in members else None,
        )
        frame, annotations = _side_by_side(*tables)
        return FrameTable.of(frame, read_as=f"R {value.classes[0]}", annotations=annotations, **details)
    for kind, convert in (("data frame", value.data_frame), ("matrix", value.matrix)):
        if (frame := convert()) is not None:
            return FrameTable.of(frame, read_as=f"R {kind}", **details)
    if value.kind == "REAL":  # statistics are often saved as a bare vector
        ids = value.attributes["names"].strings() if "names" in value.attributes else None
        return FrameTable.of(pd.DataFrame({name or "x": value.vector()}, ids), read_as="R vector", **details)
    return None


def _expression_set(slots: dict[str, RValue]) -> tuple[pd.DataFrame, pd.DataFrame]:
    samples, features = (slots[name].attributes["data"].data_frame() for name in ("phenoData", "featureData"))
    return _side_by_side(dict(slots["assayData"].members())["exprs"].matrix(), samples, features)


def _summarized_experiment(value: RValue, part: str | None, details: dict[str, Any]) -> Table:
    listed = value.slot("assays", "data", "listData")
    if listed is None:  # before Bioconductor 3.10 they lay in an environment
        listed = dict(value.attributes["assays"].attributes[".xData"].members())["data"].attributes["listData"]
    assays = dict(listed.members())
    if part is not None and part not in assays and not details["part"]:
        raise InputError(f"there is no assay {part!r}. Name one of {some(assays)} with --part.")
    chosen = next(name for name in (part, "counts", *assays) if name in assays)
    values, samples = assays[chosen].matrix(), value.attributes["colData"].data_frame()
    if values is None or samples is None:
        raise InputError(f"the assay {chosen!r} is no matrix in the file. In R, use assay(x) <- as.matrix(assay(x)).")
    places = (("NAMES",), ("rowRanges", "partitioning", "NAMES"), ("rowRanges", "ranges", "NAMES"))
    if ids := next((names.strings() for place in places if (names := value.slot(*place)) and names.strings()), None):
        values.index = ids
    if not isinstance(samples.index, pd.RangeIndex):
        values.columns = samples.index
    features = value.slot("rowRanges", "elementMetadata") or value.attributes["elementMetadata"]
    described = features.data_frame()
    frame, annotations = _side_by_side(
        values, samples, None if described is None else described.select_dtypes(exclude="number")
    )
    read_as = f"R {value.classes[0]}" + f", assay {chosen}" * bool(chosen)
    table = FrameTable.of(frame, read_as=read_as, annotations=annotations, **details)
    table.part = chosen if chosen == part else table.part
    if len(assays) > 1 and chosen != part:
        table.notices.append(f"Read the assay {chosen!r}, of {some(assays)}; --part picks another.")
    return table


def _side_by_side(values: Any, samples: Any, features: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The features' annotations beside the values; and the samples'. Bioconductor keeps all three in one order."""
    if values is None:
        raise ValueError("a container lacks its values")
    has_columns = samples is not None and samples.shape[1]
    annotations = samples.set_axis(values.columns) if has_columns else pd.DataFrame(index=values.columns)
    if features is not None and features.shape[1]:
        parts = [features.reset_index(drop=True), values.reset_index(drop=True)]
        values = pd.concat(parts, axis=1).set_axis(values.index)
    return values, annotations.astype(object).map(as_text)
