"""The options that settle what a file leaves open."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from crossde.errors import InputError, nearest, notify, require_choice, some

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMAL_MARKS = {"point": ".", "comma": ","}
TRANSFORMS = ("auto", "none", "log2", "log-cpm", "tmm")
KEYWORDS = (
    "encoding",
    "delimiter",
    "decimal",
    "part",
    "id_column",
    "ignore_columns",
    "probe_map",
    "gene_column",
    "transform",
    "missing",
)


@dataclass(frozen=True)
class CellOptions:
    """How an AnnData of single cells becomes samples. Without a unit it is refused."""

    units: tuple[str, ...] = ()  # columns of obs, of which the first that it has counts
    label: str | None = None
    design: tuple[str, ...] = ()  # the columns of covariates and pairs
    are_counts: bool = False  # even if they are not whole
    apart: tuple[str, ...] = ()  # columns such as the cell type, whose values are never summed together


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    part: tuple[str, ...] = ()
    id_column: str | None = None
    ignore_columns: tuple[str, ...] = ()
    probe_maps: tuple[str, ...] = ()
    gene_column: str | None = None
    transforms: tuple[tuple[str | None, str], ...] = ()  # a study's name, or None for all; and its transform
    missing: tuple[float, ...] | None = None  # numbers that stand for a missing value; None detects them
    table_columns: tuple[tuple[str, str], ...] = ()  # a role in a table of results, and the name of its column
    where: tuple[tuple[str, str], ...] = ()  # a column and a value, of those that --where gives for this study
    design_columns: tuple[str, ...] = ()  # of covariates and pairs, which are no genes where samples lie in rows
    cells: CellOptions | None = None  # None takes every row of an AnnData as a sample
    keeps_decoys: bool = False  # for new samples of a classifier, which may have been trained on them
    keeps_non_genes: bool = False  # takes all decoys, and columns that number the samples, for genes

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """The options in the keywords of a public function. None means not given."""
        for name in given.keys() - KEYWORDS:
            raise InputError(f"There is no option {name!r}. Did you mean {nearest(name, KEYWORDS)!r}?")
        return cls(
            encoding=_checked_encoding(given.get("encoding")),
            delimiter=_character("delimiter", given.get("delimiter"), DELIMITERS),
            decimal=_character("decimal", given.get("decimal"), DECIMAL_MARKS),
            part=_several(given.get("part")),
            id_column=given.get("id_column"),
            ignore_columns=_several(given.get("ignore_columns")),
            probe_maps=_several(given.get("probe_map")),
            gene_column=given.get("gene_column"),
            transforms=_transforms(given.get("transform")),
            missing=_codes(given.get("missing")),
        )

    @property
    def for_side_file(self) -> "ReadOptions":
        """The options for a sample sheet or a probe map, which need not share the layout of the main file."""
        return ReadOptions(encoding=self.encoding)

    def transform_of(self, study: str, default: str = "auto") -> str:
        chosen = dict(self.transforms)
        return chosen.get(study, chosen.get(None, default))


def _several(value: str | PathLike[str] | Sequence[str | PathLike[str]] | None) -> tuple[str, ...]:
    return (str(value),) if isinstance(value, str | PathLike) else tuple(map(str, value or ()))


def _character(option: str, value: str | None, by_name: dict[str, str]) -> str | None:
    value = "\t" if value == "\\t" else value
    if value is None or value in by_name.values():
        return value
    require_choice(option, value, tuple(by_name))
    return by_name[value]


def _checked_encoding(name: str | None) -> str | None:
    try:
        if name is not None:
            "".encode(name)  # refuses codecs that are not for text
            codecs.lookup(name)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"There is no encoding {name!r}. Name one such as cp1252, cp1251 or shift_jis.") from None
    return name


def _transforms(value: str | Sequence[str] | Mapping[str, str] | None) -> tuple[tuple[str | None, str], ...]:
    texts = [f"{name}={kind}" for name, kind in value.items()] if isinstance(value, Mapping) else _several(value)
    pairs = tuple((text.rpartition("=")[0] or None, text.rpartition("=")[2]) for text in texts)
    for _, kind in pairs:
        require_choice("transform", kind, TRANSFORMS)
    if overruled := [kind for name, kind in pairs if dict(pairs)[name] != kind]:
        notify(f"--transform was given more than once for a study. The last counts, and not {some(overruled)}.")
    return pairs


def _codes(value: Any) -> tuple[float, ...] | None:
    given = [] if value is None else list(value) if isinstance(value, list | tuple) else [value]
    try:
        return tuple(float(code) for code in given if code != "none") if given else None
    except (TypeError, ValueError):
        raise InputError(f"missing must be numbers, such as -999 or 0, or 'none', not {value!r}.") from None
