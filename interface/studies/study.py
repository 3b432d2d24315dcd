"""One study: its expression values, and which of its samples are cases."""

import copy
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, some
from crossde.readers.samples.labelled import Part
from crossde.readers.study_sheet import StudySheet
from crossde.studies.design.repeats import Repeats
from crossde.studies.design.terms import flaw_of_design, is_levels, pair_name
from crossde.studies.matching.id_map import IdMap

LARGEST_VALUE = 1e15  # far above any measurement, and far below where sums of squares overflow


class History(NamedTuple):
    """How the reader came by a study, for the audit."""

    read_as: str = "table in memory"
    transform: str = "none"
    merged_ids: tuple[str, ...] = ()
    ids_from: str = "index"
    joined_on: str = ""  # the sheet's column of sample ids
    annotations: pd.DataFrame | None = None  # text, by gene
    depths: pd.Series | None = None  # each sample's reads, if the values were counts
    zero_is_unmeasured: bool = False  # a gene that is 0 in every sample has no variance to learn from
    are_independent: bool = False  # the user said so, even of the samples of one pair and class
    warnings: tuple[str, ...] = ()  # about the design
    id_map: IdMap | None = None  # that of --id-map, through which other lists of ids can be matched to this study
    descriptors: tuple[tuple[str, str], ...] = ()  # columns and values, from the sheet of studies or from --split
    part: Part | None = None  # if --split made it
    sheet: StudySheet | None = None  # the sheet of studies
    has_sizes_of_sheet: bool = False  # a table's cases and controls are from that sheet
    units: pd.Series | None = None  # each sample's value of --unit
    genes_of_ids: Mapping[str, str] = {}  # for the ids that were mapped or respelled; "" for one that was lost
    low_counts: tuple[str, ...] = ()  # the genes that were left out for them
    test_degrees: float | None = None  # of a table's t statistics, with those of limma's prior
    read_since: int = 1  # the first checkpoint version that had every rule which was applied to it unasked


_IN_MEMORY = History()


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """One study: its expression values, and which of its samples are cases.

    Parameters
    ----------
    name : str
        Names the study in tables and plots.
    expression : DataFrame
        Genes × samples on a log scale, with NaN for missing. Ids become text.
    is_case : Series
        True for a case and False for a control, indexed by sample id. Each class needs two samples.
    covariates : DataFrame, optional
        Samples × covariates to adjust for, without missing values. A numeric column is a number, and any other levels.
    pair : Series, optional
        Each sample's donor, indexed by sample id. NaN marks a sample without a partner. A donor's samples of one
        class are merged into one, with a notice; a batch of independent samples belongs in ``covariates``.
    library_sizes : Series, optional
        For log2 counts per million: each sample's effective number of reads. With them, values get precision weights.
    case, control : str
        The names of the classes in reports.
    notices : tuple of str
        What was changed or left out on the way here. A fit repeats them.
    """

    name: str
    expression: pd.DataFrame
    is_case: pd.Series
    _: KW_ONLY
    covariates: pd.DataFrame | None = None
    pair: pd.Series | None = None
    library_sizes: pd.Series | None = None
    case: str = "case"
    control: str = "control"
    notices: tuple[str, ...] = ()
    _history: History = _IN_MEMORY
    _origin: Any = field(default=None, init=False)  # see origins.py

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A study's name must be text that is not blank, not {self.name!r}.")
        expression = self._checked_expression()
        object.__setattr__(self, "expression", expression)
        object.__setattr__(self, "is_case", self._checked_labels(expression.columns))
        object.__setattr__(self, "covariates", self._checked_covariates())
        object.__setattr__(self, "pair", self._by_sample("pair", self.pair, pd.Series))
        object.__setattr__(self, "library_sizes", self._checked_library_sizes())
        self._require_design()
        if self.pair is not None and not self._history.are_independent:
            self._merge_repeats(self.pair)

    def _require_design(self) -> None:
        if flaw := flaw_of_design(self.name, self.is_case, self.covariates, self.pair):
            raise self._error(flaw)

    def __repr__(self) -> str:
        cases = int(self.is_case.sum())
        classes = f"{cases} {self.case}, {len(self.is_case) - cases} {self.control}"
        return f"<Study {self.name}: {len(self.expression):,} genes, {classes}>"

    def _error(self, message: str) -> InputError:
        return InputError(f"Study {self.name!r}: {message}")

    def _merge_repeats(self, pair: pd.Series) -> None:
        if (repeats := Repeats.find(pair, self.is_case, pair_name(pair))) is None:
            return
        if flaw := repeats.flaw(self.is_case):
            raise self._error(flaw)
        notices = [*self.notices, repeats.notice(are_counts=self.library_sizes is not None)]
        if self.library_sizes is None:
            expression, sizes = repeats.averaged(self.expression), None
        else:
            expression, sizes = repeats.summed_per_million(self.expression, self.library_sizes)
        covariates = None if self.covariates is None else repeats.covariates(self.covariates, notices)
        merged = {"expression": expression, "is_case": repeats.first(self.is_case), "pair": repeats.first(pair)}
        merged |= {"library_sizes": sizes, "covariates": covariates, "notices": tuple(notices)}
        for name, value in merged.items():
            object.__setattr__(self, name, value)
        object.__setattr__(self, "covariates", self._checked_covariates())
        self._require_design()

    def _checked_expression(self) -> pd.DataFrame:
        if not isinstance(self.expression, pd.DataFrame):
            raise self._error("expression must be a pandas DataFrame, with genes in rows and samples in columns.")
        genes = self._checked_ids(self.expression.index, "gene")
        samples = self._checked_ids(self.expression.columns, "sample")
        text = [name for name, kind in self.expression.dtypes.items() if kind.kind not in "fiu"]
        if text:
            raise self._error(f"the columns {some(text)} are not numeric. Put the gene ids in the index.")
        values = self.expression.to_numpy(float, na_value=np.nan)
        if (outside := (values > LARGEST_VALUE) | (values < -LARGEST_VALUE)).any():
            row, column = np.argwhere(outside)[0]
            raise self._error(
                f"gene {genes[row]!r} is {values[row, column]} in sample {samples[column]!r}. If that is the "
                "logarithm of 0, take log(x + 1) instead; otherwise correct it or mark it as missing (NA)."
            )
        return pd.DataFrame(values, genes, samples)

    def _checked_ids(self, ids: pd.Index, kind: str) -> pd.Index:
        if isinstance(ids, pd.MultiIndex) or ids.hasnans:
            raise self._error(f"every {kind} needs one id, and some are missing or have several levels.")
        ids = ids.astype(str)
        if ids.has_duplicates:
            raise self._error(f"the {kind} ids {some(ids[ids.duplicated()].unique())} are repeated. Keep one of each.")
        return ids

    def _checked_labels(self, samples: pd.Index) -> pd.Series:
        if not isinstance(self.is_case, pd.Series):
            raise self._error("is_case must be a pandas Series indexed by sample id, so that it can be joined.")
        labels = self.is_case.set_axis(self._checked_ids(self.is_case.index, "sample")).reindex(samples)
        if labels.hasnans:
            raise self._error(
                f"is_case has no value for the samples {some(samples[labels.isna()])}. "
                "Label them, or drop their columns."
            )
        if len(others := labels[~labels.astype(object).isin([True, False])]):
            raise self._error(f"is_case must be True or False, not {some(others.unique())}. Try labels == 'tumour'.")
        labels = labels.astype(bool)
        for name, size in ((self.case, labels.sum()), (self.control, (~labels).sum())):
            if size < 2:
                raise self._error(
                    f"the class {name!r} has {size} of the 2 samples needed to estimate its variance. "
                    "Check the labels, or leave this study out."
                )
        return labels

    def _by_sample(self, name: str, given: Any, kind: type) -> Any:
        if given is None:
            return None
        if not isinstance(given, kind):
            raise self._error(
                f"{name} must be a pandas {kind.__name__} indexed by sample id, so that it can be joined."
            )
        table: Any = given
        ids = self._checked_ids(table.index, "sample")
        if len(lacking := self.is_case.index.difference(ids)):
            raise self._error(f"{name} lacks the samples {some(lacking)}. Its index must hold the sample ids.")
        return table.set_axis(ids).reindex(self.is_case.index)

    def _checked_covariates(self) -> pd.DataFrame | None:
        covariates = self._by_sample("covariates", self.covariates, pd.DataFrame)
        if covariates is None or not covariates.shape[1]:
            return None
        covariates = covariates.set_axis(self._checked_ids(covariates.columns, "covariate"), axis=1).infer_objects()
        for name, column in covariates.items():
            unknown = column.isna() if is_levels(column) else ~np.isfinite(column.to_numpy(float, na_value=np.nan))
            if unknown.any():
                raise self._error(
                    f"the covariate {name!r} is missing for the samples {some(column.index[unknown])}. "
                    "Fill it in, or drop those samples."
                )
        return covariates

    def _checked_library_sizes(self) -> pd.Series | None:
        sizes = self._by_sample("library_sizes", self.library_sizes, pd.Series)
        if sizes is not None and (is_levels(sizes) or not (np.isfinite(sizes) & (sizes > 0)).all()):
            raise self._error("library_sizes must be a positive number for each sample.")
        return sizes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultTable:
    """A study of which only the results are known, such as DESeq2's or limma's. ``read_studies`` makes them.

    Attributes
    ----------
    name : str
        Names the study in tables and plots.
    genes : DataFrame
        A row per gene: the ``estimate`` of the cases less the controls, its standard error ``se``, and ``z``, the
        normal score of its test.
    degrees : float
        Those of the table's t statistics; infinite for a normal one, such as DESeq2's. For a limma table
        whose prior adds many, they are the residual ones alone, which set its weight; its p-values keep them all.
    cases, controls : int or None
        The sample sizes, if they were given.
    case, control : str
        The names of the classes in reports.
    notices : tuple of str
        What was changed or left out on the way here. A fit repeats them.
    """

    name: str
    genes: pd.DataFrame
    degrees: float
    cases: int | None = None
    controls: int | None = None
    case: str = "case"
    control: str = "control"
    notices: tuple[str, ...] = ()
    _history: History = _IN_MEMORY
    _origin: Any = field(default=None, init=False)  # see origins.py

    def __repr__(self) -> str:
        return f"<ResultTable {self.name}: {len(self.genes):,} genes>"


AnyStudy = Study | ResultTable


def with_changes(study: AnyStudy, **changes: Any) -> AnyStudy:
    """A copy that keeps its origin, and is not checked again. It is for changes that leave the data alone."""
    changed = copy.copy(study)
    vars(changed).update(changes)
    return changed


def gene_ids(study: AnyStudy) -> pd.Index:
    return study.expression.index if isinstance(study, Study) else study.genes.index


def with_samples(studies: dict[str, AnyStudy]) -> dict[str, Study]:
    return {name: study for name, study in studies.items() if isinstance(study, Study)}
