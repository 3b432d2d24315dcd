"""The reading options. Each is declared here once, and every command's flag for it follows from that."""

# ruff: noqa: RUF009 (the calls in the dataclass make its fields)
import codecs
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from crossde.errors import InputError, nearest, notify, require_choice, some
from crossde.output.flags import DESIGN, EVERYDAY, FILES, GENE_IDS, RESULT_TABLES, SCALE, Flag

DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "pipe": "|", "space": " "}
DECIMAL_MARKS = {"point": ".", "comma": ","}
TRANSFORMS = ("auto", "none", "log2", "log-cpm", "tmm")
ROLES = ("effect", "se", "t", "lower", "upper", "p", "df", "level")  # of the columns of a table of results


def _several(value: str | PathLike[str] | Sequence[str | PathLike[str]] | None) -> tuple[str, ...]:
    return (str(value),) if isinstance(value, str | PathLike) else tuple(map(str, value or ()))


def _character(option: str, by_name: dict[str, str], value: str | None) -> str | None:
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


def _log_bases(value: Any) -> tuple[tuple[str | None, str], ...]:
    value = [f"{name}={base}" for name, base in value.items()] if isinstance(value, Mapping) else value
    given = _several(str(value) if isinstance(value, Real) else value)
    pairs = tuple((text.rpartition("=")[0] or None, text.rpartition("=")[2].strip().lower()) for text in given)
    for _, base in pairs:
        require_choice("log_base", base, ("2", "e", "10", "none"))
    return pairs


def _codes(value: Any) -> tuple[float | str, ...]:
    return tuple(map(_code, _sources(value)))


def _code(given: Any) -> float | str:
    try:
        return float(given)
    except (TypeError, ValueError):
        if isinstance(given, str):
            return given
        raise InputError(f"missing must be numbers or words, such as -999 or 'n.d.', not {given!r}.") from None


def _long_columns(given: Any) -> tuple[tuple[str, ...], ...]:
    """The three names in each SAMPLE,GENE,VALUE. "none" has no names."""
    texts = _several(given)
    if len(texts) == 3 and not all("," in text for text in texts):
        return (texts,)
    if wrong := [text for text in texts if text != "none" and text.count(",") != 2]:
        raise InputError(f"--long must name three columns as SAMPLE,GENE,VALUE, or be none, not {wrong[0]!r}.")
    return tuple(() if text == "none" else tuple(text.split(",")) for text in texts)


def _sources(given: Any) -> tuple[Any, ...]:
    return () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)


def _roles(given: Any) -> tuple[tuple[str, str], ...]:
    """The role and the name in each ROLE=NAME."""
    texts = [f"{role}={name}" for role, name in given.items()] if isinstance(given, Mapping) else _several(given)
    pairs = tuple((text.partition("=")[0].strip().lower(), text.partition("=")[2]) for text in texts)
    if wrong := [text for text, (role, name) in zip(texts, pairs, strict=True) if role not in ROLES or not name]:
        raise InputError(
            f"--table-column must be ROLE=NAME, with one of the roles {', '.join(ROLES)}, not {wrong[0]!r}."
        )
    return pairs


def _option(*flag: Any, parse: Callable = lambda given: given, of_file: bool = False, **more: Any) -> Any:
    """``parse`` checks what a user gave, and makes the default of None. The other arguments are those of a ``Flag``."""
    return field(default=parse(None), metadata={"flag": Flag(*flag, **more), "parse": parse, "of_file": of_file})


_of_file = partial(_option, of_file=True)  # every public function that reads a file takes these, as ``**reading``


@dataclass(frozen=True)
class CellOptions:
    """How an AnnData of single cells becomes samples. Without a unit it is refused."""

    units: tuple[str, ...] = ()  # columns of obs, of which the first that it has counts
    label: str | None = None
    design: tuple[str, ...] = ()  # the columns of covariates and pairs
    are_counts: bool = False  # even if they are not whole
    apart: tuple[str, ...] = ()  # columns such as the cell type, whose values are never summed together


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadOptions:
    """All that a user can say about reading. ``PerStudy`` resolves those without ``parse`` once studies have names."""

    label: Any = _option(
        EVERYDAY, "[STUDY=]COLUMN", "Take the two classes from this column of the sample sheet. Repeatable."
    )
    case: Any = _option(
        EVERYDAY,
        "[STUDY=]VALUE",
        "Samples with this label are the cases. A positive effect means higher in them. Repeatable.",
    )
    control: Any = _option(
        EVERYDAY,
        "[STUDY=]VALUE",
        "Samples with this label are the controls. It is needed if there are more than two labels. Repeatable.",
    )
    samples: tuple[Any, ...] = _option(
        EVERYDAY,
        "FILE",
        "Read this sample sheet, a table with a row for each sample. Default: NAME.samples.csv beside each study, or "
        "a sheet in the folder.",
        list[Path],
        parse=_sources,
    )
    study_sheet: Any = _option(
        DESIGN,
        "FILE",
        "Read this table with a row for each study, and columns such as tissue. Its cases and controls serve as "
        "--sample-sizes.",
        Path,
    )
    where: Any = _option(
        DESIGN, "[STUDY=]COLUMN=VALUE", "Keep only these samples, or this contrast of a table of results. Repeatable."
    )
    split: Any = _option(
        DESIGN, "[STUDY=]COLUMN", "Make a study of each value of this column, such as each cell line. Repeatable."
    )
    pair: Any = _option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Compare the classes within the pairs that this column names, such as donors. Repeatable.",
    )
    covariates: Any = _option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Adjust for this column, such as batch or age. STUDY=-COLUMN leaves it out for one study, and COLUMN:levels "
        "or COLUMN:number says what whole numbers mean. Repeatable.",
        spelling="--covariate",
    )
    unit: Any = _option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Merge the repeats or single cells of each donor that this column names, within each class. With none, every "
        "sample counts as independent. Repeatable.",
    )
    id_map: tuple[Any, ...] = _option(
        GENE_IDS,
        "FILE|human|mouse",
        "Turn Ensembl ids, Entrez ids and old symbols into current symbols with this table. With human or mouse, the "
        "table is downloaded. Repeatable.",
        parse=_sources,
    )
    id_column: str | None = _of_file(GENE_IDS, "NAME", "Take the gene ids from this column. Default: detected.", str)
    probe_map: tuple[str, ...] = _of_file(
        GENE_IDS, "FILE", "Turn an array's probes into genes with this table. Repeatable.", list[Path], parse=_several
    )
    gene_column: str | None = _of_file(
        GENE_IDS, "NAME", "Take the genes' names from this column of the probe map, or else of the id map.", str
    )
    annotation: tuple[Any, ...] = _option(
        GENE_IDS, "FILE", "Add this table's gene names and descriptions to the results.", list[Path], parse=_sources
    )
    exact_ids: bool = _option(
        GENE_IDS, "", "Do not match ids that differ in spelling, such as HLA-A and HLA.A.", bool, parse=bool
    )
    flip: Any = _option(
        RESULT_TABLES, "STUDY", "Reverse this table's signs, if it compares controls with cases. Repeatable."
    )
    sample_sizes: Any = _option(
        RESULT_TABLES, "STUDY=CASES,CONTROLS", "Say how many samples a table was made from. Repeatable."
    )
    log_base: tuple[tuple[str | None, str], ...] = _option(
        RESULT_TABLES,
        "[STUDY=]BASE",
        "Say which logarithm a table's effects are: 2, e, 10, or none for plain ratios. Default: what its columns "
        "show, or else 2. Repeatable.",
        parse=_log_bases,
    )
    table_columns: tuple[tuple[str, str], ...] = _option(
        RESULT_TABLES,
        "ROLE=NAME",
        "Name a column that was not recognised. The roles are effect, se, t, lower, upper, p, df and level. "
        "Repeatable.",
        spelling="--table-column",
        parse=_roles,
    )
    transform: tuple[tuple[str | None, str], ...] = _of_file(
        SCALE,
        "[STUDY=]NAME",
        "Transform the values by none, log2, log-cpm or tmm. Default: auto, which judges by the values. Repeatable.",
        parse=_transforms,
    )
    missing: tuple[float | str, ...] = _of_file(
        SCALE,
        "VALUE|none",
        "Read this number or word, such as -999, 0 or n.d., as a missing value. Default: detected. Repeatable.",
        parse=_codes,
    )
    part: tuple[str, ...] = _of_file(
        FILES,
        "NAME",
        "Read this worksheet, R object, assay or AnnData layer. Repeat it for several studies.",
        parse=_several,
    )
    ignore_columns: tuple[str, ...] = _of_file(
        FILES,
        "NAME",
        "Leave out this column, which is not a sample; * matches any text. Repeatable.",
        spelling="--ignore-column",
        parse=_several,
    )
    ignore_rows: tuple[str, ...] = _of_file(
        FILES,
        "ID",
        "Leave out this row, which is not a gene; * matches any text. Repeatable.",
        spelling="--ignore-row",
        parse=_several,
    )
    include: tuple[str, ...] = _of_file(
        FILES,
        "NAME",
        "Keep this row or column, though it looks like no gene or sample; * matches any text. Repeatable.",
        parse=_several,
    )
    long: tuple[tuple[str, ...], ...] = _of_file(
        FILES,
        "SAMPLE,GENE,VALUE",
        "Name the columns of a table with a row for each sample and gene, or say none. Default: detected. Repeatable.",
        parse=_long_columns,
    )
    encoding: str | None = _of_file(
        FILES, "NAME", "Read text that is not Unicode in this encoding. Default: cp1252.", str, parse=_checked_encoding
    )
    delimiter: str | None = _of_file(
        FILES,
        "NAME",
        "Split columns at a comma, tab, semicolon, pipe or space. Default: detected.",
        str,
        parse=partial(_character, "delimiter", DELIMITERS),
    )
    decimal: str | None = _of_file(
        FILES,
        "point|comma",
        "Take this as the decimal mark. Default: detected.",
        str,
        parse=partial(_character, "decimal", DECIMAL_MARKS),
    )

    # What follows is no user's option.
    given: Mapping[str, Any] = field(default_factory=dict)  # those above that were given, as they were given
    conditions: tuple[tuple[str, str], ...] = ()  # a column and a value, of those that --where gives for this study
    design_columns: tuple[str, ...] = ()  # of covariates and pairs, which are no genes where samples lie in rows
    cells: CellOptions | None = None  # None takes every row of an AnnData as a sample
    keeps_decoys: bool = False  # for new samples of a classifier, which may have been trained on them
    keeps_scaled: bool = False  # reads an AnnData's X though it is scaled, for a classifier that was trained on such
    keeps_non_genes: bool = False  # takes all decoys, and columns that number the samples, for genes

    @classmethod
    def of(cls, reading: Mapping[str, Any], arguments: Mapping[str, Any] | None = None) -> "ReadOptions":
        """The options in a public function's ``**reading``, and among its other arguments. None means not given."""
        for name in reading.keys() - KEYWORDS:
            raise InputError(f"There is no option {name!r}. Did you mean {nearest(name, KEYWORDS)!r}?")
        given = {name: value for name, value in {**(arguments or {}), **reading}.items() if name in FLAGS}
        given = {name: value for name, value in given.items() if value is not None and value is not getattr(cls, name)}
        return cls(given=given, **{name: _DECLARED[name]["parse"](value) for name, value in given.items()})

    @property
    def for_side_file(self) -> "ReadOptions":
        """The options for a sample sheet or a probe map, which need not share the layout of the main file."""
        return ReadOptions(encoding=self.encoding)

    @property
    def side_files(self) -> list[tuple[str, Any]]:
        """Each file or table that an option names, with the name of that option."""
        return [(name, source) for name in SIDE_FILES for source in _sources(getattr(self, name))]

    @property
    def missing_numbers(self) -> tuple[float, ...] | None:
        """None leaves them to be detected."""
        numbers = tuple(code for code in self.missing if not isinstance(code, str))
        return numbers if numbers or "none" in self.missing else None

    @property
    def missing_words(self) -> frozenset[str]:
        return frozenset(code for code in self.missing if isinstance(code, str) and code != "none")

    def transform_of(self, study: str, default: str = "auto") -> str:
        chosen = dict(self.transform)
        return chosen.get(study, chosen.get(None, default))


_DECLARED = {one.name: one.metadata for one in fields(ReadOptions) if one.metadata}
FLAGS: dict[str, Flag] = {name: one["flag"] for name, one in _DECLARED.items()}
KEYWORDS = tuple(name for name, one in _DECLARED.items() if one["of_file"])
SIDE_FILES = tuple(name for name, flag in FLAGS.items() if flag.metavar.startswith("FILE"))
