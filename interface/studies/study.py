"""One study: its expression values, and which of its samples are cases."""

from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, some

LARGEST_VALUE = 1e15  # far above any measurement, and far below where sums of squares overflow


class History(NamedTuple):
    """How the reader came by a study, for the audit."""

    read_as: str = "table in memory"
    transform: str = "none"
    merged_ids: tuple[str, ...] = ()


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
    case, control : str
        The names of the classes in reports.
    notices : tuple of str
        What was changed or left out on the way here. A fit repeats them.
    """

    name: str
    expression: pd.DataFrame
    is_case: pd.Series
    _: KW_ONLY
    case: str = "case"
    control: str = "control"
    notices: tuple[str, ...] = ()
    _history: History = _IN_MEMORY

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"A study's name must be text that is not blank, not {self.name!r}.")
        expression = self._checked_expression()
        object.__setattr__(self, "expression", expression)
        object.__setattr__(self, "is_case", self._checked_labels(expression.columns))

    def __repr__(self) -> str:
        cases = int(self.is_case.sum())
        classes = f"{cases} {self.case}, {len(self.is_case) - cases} {self.control}"
        return f"<Study {self.name}: {len(self.expression):,} genes, {classes}>"

    def _error(self, message: str) -> InputError:
        return InputError(f"Study {self.name!r}: {message}")

    def _checked_expression(self) -> pd.DataFrame:
        if not isinstance(self.expression, pd.DataFrame):
            raise self._error("expression must be a pandas DataFrame, with genes in rows and samples in columns.")
        genes = self._checked_ids(self.expression.index, "gene")
        samples = self._checked_ids(self.expression.columns, "sample")
        text = [name for name, kind in self.expression.dtypes.items() if kind.kind not in "fiu"]
        if text:
            raise self._error(f"the columns {some(text)} are not numeric. Put the gene ids in the index.")
        values = self.expression.to_numpy(float, na_value=np.nan)
        if len(outside := np.argwhere(np.abs(values) > LARGEST_VALUE)):
            row, column = outside[0]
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
