"""Samples of one unit and one class, which are not independent and so become one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.models.frequentist.genes.voom import log_cpm
from crossde.output.notices import Notice
from crossde.studies.design.terms import is_levels

_MOST_IN_NAME = 3


@dataclass(frozen=True, eq=False)
class Repeats:
    column: str  # the one that names the units
    merged_id: pd.Series  # by sample: the id of the sample that it becomes

    @classmethod
    def find(cls, unit: pd.Series, is_case: pd.Series, column: str) -> "Repeats | None":
        """Finds the repeated samples of each unit. A sample whose unit is NaN stands alone."""
        merged_id = pd.Series(is_case.index, is_case.index, dtype=object)
        for _, group in is_case.groupby([pd.factorize(unit)[0], is_case.to_numpy()]):
            if len(ids := group.index) > 1 and pd.notna(unit[ids[0]]):
                merged_id[ids] = "+".join(ids) if len(ids) <= _MOST_IN_NAME else f"{ids[0]}+{len(ids) - 1} more"
        return None if merged_id.is_unique else cls(column, merged_id)

    def first(self, by_sample: pd.Series) -> pd.Series:
        """The value of each unit's first sample, for what the repeats share, such as their class."""
        kept = self.merged_id.drop_duplicates()
        return by_sample[kept.index].set_axis(pd.Index(kept.to_numpy(), dtype=str))

    def shared(self, text: pd.DataFrame) -> pd.DataFrame:
        """A sample sheet, with "" where the repeats differ."""
        grouped = self._grouped(text.set_axis(range(text.shape[1]), axis=1))
        return grouped.first().where(grouped.nunique() == 1, "").set_axis(text.columns, axis=1)

    def _grouped(self, by_sample: pd.DataFrame | pd.Series) -> "pd.api.typing.DataFrameGroupBy":
        return by_sample.groupby(pd.Index(self.merged_id[by_sample.index].to_numpy(), dtype=str), sort=False)

    def summed(self, counts: pd.DataFrame) -> pd.DataFrame:
        """Each unit's summed counts. A sum that lacks a term would pass for a low count, so it is missing."""
        return self._grouped(counts.T).sum().mask(self._grouped(counts.T.isna()).any()).T

    def averaged(self, logarithms: pd.DataFrame) -> pd.DataFrame:
        """Each unit's mean, over the values that are not missing."""
        return self._grouped(logarithms.T).mean().T

    def summed_per_million(self, logarithms: pd.DataFrame, sizes: pd.Series) -> tuple[pd.DataFrame, pd.Series]:
        """Each unit's log2 counts per million and library size, from those of its samples."""
        counts = self.summed((np.exp2(logarithms) * (sizes + 1) / 1e6 - 0.5).clip(lower=0))
        sizes = self._grouped(sizes).sum()
        return pd.DataFrame(log_cpm(counts.to_numpy(), sizes.to_numpy()), counts.index, counts.columns), sizes

    def covariates(self, covariates: pd.DataFrame, notices: list[str]) -> pd.DataFrame:
        """Each unit's covariates.

        The mean of samples follows the linear model with the mean of their rows of the design.
        """
        merged = {}
        for name, column in covariates.items():
            if self._grouped(column).nunique().max() == 1:
                merged[name] = self.first(column)
                continue
            rule = "the share of its repeats at each level" if is_levels(column) else "their mean"
            notices.append(
                f"The covariate {name!r} differs among the repeats of a {self.column!r}, so a merged sample has {rule}."
            )
            numbers = column.to_frame()
            if is_levels(column):
                numbers = pd.get_dummies(column.astype(str), prefix=name, prefix_sep=" ", drop_first=True, dtype=float)
            merged |= {key: mean for key, mean in self._grouped(numbers).mean().items() if mean.nunique() > 1}
        return pd.DataFrame(merged, self.first(self.merged_id).index)

    def notice(self, are_counts: bool) -> str:
        repeated = self.merged_id[self.merged_id.duplicated(keep=False)]
        return Notice(
            f"{'Summed the counts' if are_counts else 'Averaged the log values'} of {len(repeated):,} samples that "
            f"share their {self.column!r} and their class, since they are not independent. They became "
            f"{counted(repeated.nunique(), 'sample')}: {some(repeated.unique())}.",
            "repeats",
            are_counts,
            self.column,
        )

    def flaw(self, is_case: pd.Series) -> str | None:
        """Why too few samples would be left, and the fix."""
        merged = self.first(is_case)
        if min(merged.sum(), (~merged).sum()) >= 2:
            return None
        return (
            f"all the samples of one class share their {self.column!r}, so they count as one, and a class needs 2 to "
            f"estimate its variance. If {self.column!r} is a batch of independent samples, name it with --covariate."
        )
