"""R's serialised objects, without R. rdata parses them; nothing in the file is evaluated."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError
from crossde.readers import limits
from crossde.readers.files import File

R_START = re.compile(rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d+\r?\n|B\n[\2\3]\0\0\0)")
_LATIN1 = 4  # among the flags of a string


@dataclass(frozen=True)
class RValue:
    node: Any

    @classmethod
    def of(cls, node: Any) -> "RValue":
        return cls(node.referenced_object if node.info.type.name == "REF" else node)

    @property
    def kind(self) -> str:
        return self.node.info.type.name

    @property
    def attributes(self) -> dict[str, "RValue"]:
        """The object's attributes, among them an S4 object's slots."""
        return dict(_pairs(self.node.attributes))

    @property
    def classes(self) -> list[str | None]:
        found = self.attributes.get("class")
        return found.strings() if found else []

    def members(self) -> list[tuple[str, "RValue"]]:
        """The names and members of a list, a pair list or an environment. One without a name has ""."""
        if self.kind == "ENV":
            table = self.node.value.hash_table
            chains = [self.node.value.frame, *(table.value if table.info.type.name == "VEC" else [])]
            return [pair for chain in chains for pair in _pairs(chain)]
        if self.kind != "VEC":
            return list(_pairs(self.node))
        names = self.attributes["names"].strings() if "names" in self.attributes else [""] * len(self.node.value)
        return [(name or "", RValue.of(node)) for name, node in zip(names, self.node.value, strict=True)]

    def strings(self) -> list[str | None]:
        return [_decoded(node) for node in self.node.value] if self.kind == "STR" else []

    def vector(self) -> np.ndarray | None:
        """Floats with NaN, or text with None, for missing. None if this is no atomic vector."""
        if self.kind == "STR":
            return np.array(self.strings(), object)
        if self.kind not in ("REAL", "INT", "LGL"):
            return None
        with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN
            numbers = np.ma.filled(np.ma.asarray(self.node.value).astype(float), np.nan) + 0.0
        if self.kind == "LGL":
            return np.where(np.isnan(numbers), np.array(None), np.where(numbers == 1, "TRUE", "FALSE").astype(object))
        if "levels" in self.attributes:
            levels = dict(enumerate(self.attributes["levels"].strings(), start=1))
            return np.array([levels.get(code) for code in numbers.tolist()], object)
        return numbers

    def matrix(self) -> pd.DataFrame | None:
        if "dgCMatrix" in self.classes:
            return self._sparse_matrix()
        shape = list(self.attributes["dim"].node.value) if "dim" in self.attributes else []
        values = self.vector() if len(shape) == 2 else None
        if values is None:
            return None
        names = self.attributes["dimnames"].members() if "dimnames" in self.attributes else []
        rows, columns = [value.strings() or None for _, value in names] or (None, None)
        limits.require_shape(int(shape[0]), int(shape[1]), "A matrix")
        columns = columns or [f"V{number + 1}" for number in range(shape[1])]
        return pd.DataFrame(values.reshape(tuple(shape), order="F"), rows, columns)

    def _sparse_matrix(self) -> pd.DataFrame:
        values, rows, starts, shape = (np.asarray(self.attributes[name].node.value) for name in ("x", "i", "p", "Dim"))
        limits.require_shape(int(shape[0]), int(shape[1]), "A matrix")
        if starts[-1] != len(values) or len(starts) != shape[1] + 1 or starts.min() < 0 or starts.max() > len(values):
            raise ValueError("a sparse matrix has the wrong number of values")
        dense = np.zeros(tuple(shape))
        dense[rows, np.repeat(np.arange(shape[1]), np.diff(starts))] = values
        return pd.DataFrame(dense, *(names.strings() or None for _, names in self.attributes["Dimnames"].members()))

    def data_frame(self) -> pd.DataFrame | None:
        """A data frame of base R or of Bioconductor, such as DESeq2's results, as a pandas one."""
        is_s4 = {"listData", "nrows"} <= self.attributes.keys()
        if "data.frame" not in self.classes and not is_s4:
            return None
        parts = []
        for name, column in (self.attributes["listData"] if is_s4 else self).members():
            if (nested := column.matrix()) is not None:
                parts.append(nested.reset_index(drop=True).add_prefix(f"{name}."))
            elif (values := column.vector()) is not None:
                parts.append(pd.DataFrame({name: values}))
        if len({len(part) for part in parts}) > 1:
            raise ValueError("the columns of a data frame differ in length")
        names = self._row_names()
        frame = pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(len(names)))
        return frame.set_axis(names) if names else frame

    def _row_names(self) -> list[str | None]:
        names = self.attributes.get("row.names") or self.attributes.get("rownames")
        numbers = names.vector() if names and names.kind == "INT" else None
        if numbers is None:
            return names.strings() if names else []
        # R stores mere row numbers as NA and their count.
        is_counted = np.isnan(numbers).any() or np.array_equal(numbers, np.arange(len(numbers)) + 1)
        return [] if is_counted else [str(int(number)) for number in numbers]

    def slot(self, *path: str) -> "RValue | None":
        found = self.attributes.get(path[0])
        return found.slot(*path[1:]) if found and path[1:] else found


def parse(file: File) -> dict[str, RValue]:
    """The objects of an .rda by name, or the one object of an .rds under "". Raises anything on a damaged file."""
    from rdata import parser  # which imports xarray

    content = file.whole(limits.IN_MEMORY_BYTES)
    is_workspace = content.startswith(b"RD")
    remaining = limits.ROWS

    def bounded(expand: Any, size: Any) -> Any:
        def constructor(state: Any) -> Any:
            nonlocal remaining
            remaining -= size(state)
            if remaining < 0:
                raise InputError(f"{file.path} is past the limit of {limits.ROWS:,} rows. Save the table on its own.")
            return expand(state)

        return constructor

    # R stores 1:n as three numbers, so a tiny file could ask for any amount of memory.
    constructors = dict(parser.DEFAULT_ALTREP_MAP)
    for name in (b"compact_intseq", b"compact_realseq"):
        constructors[name] = bounded(constructors[name], lambda state: abs(int(state.value[0])))
    constructors[b"deferred_string"] = bounded(constructors[b"deferred_string"], lambda s: 10 * len(s.value[0].value))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        top = RValue.of(parser.parse_data(content, altrep_constructor_dict=constructors).object)
    return dict(top.members()) if is_workspace else {"": top}


def _pairs(node: Any) -> Iterator[tuple[str, RValue]]:
    while node is not None and node.info.type.name == "LIST":
        name = "" if node.tag is None else _decoded(RValue.of(node.tag).node.value)
        yield name or "", RValue.of(node.value[0])
        node = node.value[1]


def _decoded(node: Any) -> str | None:
    if node.value is None:
        return None
    try:
        return node.value.decode("latin-1" if node.info.gp & _LATIN1 else "utf-8")
    except UnicodeDecodeError:
        return node.value.decode("cp1252", "backslashreplace")  # R on Windows left its strings unmarked
