"""The tables in an .rda, .RData or .rds: matrices, data frames, Bioconductor's containers, and lists of those."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from crossde.errors import InputError, some
from crossde.output.notices import Notice
from crossde.readers import limits
from crossde.readers.files import File
from crossde.readers.formats.r_objects import RValue, parse
from crossde.readers.table import FrameTable, Table, as_text


@contextmanager
def damage_explained(file: File) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(file.path) in str(error) else f"{file.path}: {error}") from None
    except MemoryError:
        raise
    except Exception as error:  # the parser raises whatever a damaged file leads it to
        raise InputError(
            f"{file.path} is a damaged R file, or holds something that only R can open ({error!r:.100}). "
            "In R, write the table alone with saveRDS or write.csv."
        ) from None


def read_r_file(file: File, parts: Sequence[str] = ()) -> list[Table]:
    with damage_explained(file):
        objects = parse(file)
        tables = [table for name, value in objects.items() for table in _tables(name, value, file, parts)]
        found = [
            f"{name or 'an object'}: {'/'.join(map(str, v.classes)) or v.kind.lower()}" for name, v in objects.items()
        ]
    if not tables:
        raise InputError(
            f"{file.path} holds no matrix, data frame, ExpressionSet, SummarizedExperiment or DGEList, "
            f"but {some(found) or 'nothing'}. In R, write its matrix of values and its table of samples with write.csv."
        )
    return tables


def _tables(name: str, value: RValue, file: File, parts: Sequence[str]) -> Iterator[Table]:
    if table := _table(name, value, file, parts):
        yield table
        return
    for member_name, member in _members(value, file, "study"):
        if table := _table(member_name, member, file, parts):
            table.in_list = table.annotations is not None
            yield table
            continue
        # A study may be a list of its own, such as of its counts and its samples.
        for inner_name, inner in _members(member, file, "table"):
            is_vector = inner.kind == "REAL" and "dim" not in inner.attributes
            if not is_vector and (table := _table(f"{member_name}${inner_name}", inner, file, parts)):
                table.group = member_name
                yield table


def _members(value: RValue, file: File, unnamed: str) -> list[tuple[str, RValue]]:
    """The named members of a base list or of Bioconductor's. One without a name is numbered."""
    listed = value.attributes.get("listData", value)
    members = listed.members() if listed.kind == "VEC" else []
    studies = sum("assayData" in member.attributes for _, member in members)
    limits.require_at_most(studies, limits.STUDIES, "studies", file.path)
    return [(name or f"{unnamed}{number}", member) for number, (name, member) in enumerate(members, start=1)]


def _table(name: str, value: RValue, file: File, parts: Sequence[str]) -> Table | None:
    details = {"origin": f"{file.path}, object {name!r}" if name else str(file.path), "part": name}
    if "assayData" in value.attributes:
        frame, annotations = _expression_set(value.attributes)
        return FrameTable.of(frame, read_as="R ExpressionSet", annotations=annotations, **details)
    if {"assays", "colData"} <= value.attributes.keys():
        return _summarized_experiment(value, parts, details)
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


def _summarized_experiment(value: RValue, parts: Sequence[str], details: dict[str, Any]) -> Table:
    listed = value.slot("assays", "data", "listData")
    if listed is None:  # before Bioconductor 3.10 they lay in an environment
        listed = dict(value.attributes["assays"].attributes[".xData"].members())["data"].attributes["listData"]
    members = listed.members()
    assays: dict[str, RValue] = {}
    for number, (name, assay) in enumerate(members, start=1):
        assays[name if name and name not in assays else str(number)] = assay  # as assay(x, 2) in R
    asked = [name for name in parts if name in assays]
    if parts and not asked and not details["part"]:
        raise InputError(f"there is no assay {some(parts)}. Name one of {some(assays)} with --part.")
    chosen = next(name for name in (*reversed(asked), "counts", *assays) if name in assays)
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
    titles = [name for name, _ in members]
    read_as = f"R {value.classes[0]}" + f", assay {chosen}" * (titles != [""])
    table = FrameTable.of(frame, read_as=read_as, annotations=annotations, layer=chosen, **details)
    if len(assays) > 1 and len(set(asked)) != 1:
        notice = f"Read the assay {chosen!r}, of {some(assays)}; --part picks another."
        shares_name = titles.count(titles[list(assays).index(chosen)]) > 1
        table.notices.append(Notice(notice, since=3) if shares_name else notice)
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
