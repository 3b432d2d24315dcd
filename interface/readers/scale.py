"""Whether values are logarithms, intensities or counts, and the step that puts them on a log scale."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some

LARGEST_LOGARITHM = 50  # for the 99th percentile; the log2 of a measurement stays below about 25
_LEAST_TOP_COUNT = 30
_LEAST_READS = 10
_JUDGED_VALUES = 2 * 10**6


class Transform(NamedTuple):
    kind: str = "none"
    offset: float = 0.0  # added before log2
    floor: float = 0.0  # lower values are raised to it

    @classmethod
    def choose(cls, expression: pd.DataFrame, asked: str) -> "Transform":
        values = expression.to_numpy()
        kind = _apparent_kind(values) if asked == "auto" else asked
        if kind != "log2":
            return cls(kind)
        return cls(kind, floor=1.0) if (values < 0).any() else cls(kind, offset=float((values == 0).any()))

    def __str__(self) -> str:
        if self.kind == "log2":
            return "log2(max(x, 1))" if self.floor else "log2(x + 1)" if self.offset else "log2(x)"
        return {"none": "none", "log-cpm": "log2 counts per million"}[self.kind]

    def apply(self, expression: pd.DataFrame, origin: str) -> pd.DataFrame:
        """Each sample on its own, so that a new one is treated as those in training were."""
        if self.kind == "none":
            return expression
        if self.kind == "log-cpm":
            expression = _without_summary_rows(expression)
            _require(~(expression < 0), expression, origin, "a count cannot be negative")
            totals = expression.sum()
            if (totals == 0).any():
                raise InputError(
                    f"{origin}: the samples {some(totals.index[totals == 0])} have no counts. Remove them."
                )
            return np.log2((expression + 0.5) / (totals.to_numpy() + 1) * 1e6)
        shifted = expression.clip(lower=self.floor) if self.floor else expression + self.offset
        _require(~(shifted <= 0), expression, origin, f"{self} is not defined for it")
        return np.log2(shifted)


def on_log_scale(
    expression: pd.DataFrame, asked: str, smallest_class: int, origin: str, notices: list[str]
) -> tuple[pd.DataFrame, Transform]:
    _require(
        ~np.isinf(expression), expression, origin, "values must be finite, and log(x + 1) avoids the logarithm of 0"
    )
    transform = Transform.choose(expression, asked)
    result = transform.apply(expression, origin)
    if transform.kind == "none":
        return result, transform
    notice = f"Took {transform}"
    if asked == "auto":
        looks = "raw counts" if transform.kind == "log-cpm" else "unlogged intensities"
        notice += f", since the values look like {looks}; --transform overrides that"
    if transform.floor:
        notice += f". That raised {counted((expression < 1).to_numpy().sum(), 'value')} below 1"
    if transform.kind == "log-cpm":
        counts = _without_summary_rows(expression)
        totals = counts.sum().to_numpy()
        enough = ((counts * (np.median(totals) / totals) >= _LEAST_READS).sum(axis=1) >= smallest_class).to_numpy()
        result = result[enough]
        notice += (
            f". Left out {counted(len(expression) - enough.sum(), 'row')} with low counts: a gene needs "
            f"{_LEAST_READS} reads, at the median depth, in {counted(smallest_class, 'sample')}"
        )
    notices.append(f"{notice}.")
    return result, transform


def _apparent_kind(values: np.ndarray) -> str:
    judged = values[:: max(1, values.size // _JUDGED_VALUES)]
    judged = judged[np.isfinite(judged)]
    if not judged.size:
        return "none"
    is_whole = not (values % 1 > 0).any() and not (values < 0).any()
    if is_whole and judged.max() > _LEAST_TOP_COUNT:
        return "log-cpm"
    # Large values on both sides of 0 are differences, which have no logarithm.
    return "log2" if np.quantile(judged, 0.99) > LARGEST_LOGARITHM and (judged < 0).mean() < 0.4 else "none"


def _without_summary_rows(counts: pd.DataFrame) -> pd.DataFrame:
    """HTSeq and STAR put the reads that they could not assign among the genes."""
    return counts[~counts.index.str.match(r"__(no|ambig|too|not|align)|N_(unmapped|multimapping|noFeature|ambiguous)$")]


def _require(is_fine: pd.DataFrame, expression: pd.DataFrame, origin: str, reason: str) -> None:
    if not is_fine.all(axis=None):
        row, column = np.argwhere(~is_fine.to_numpy())[0]
        raise InputError(
            f"{origin}: gene {expression.index[row]!r} is {expression.iat[row, column]:g} in sample "
            f"{expression.columns[column]!r}, but {reason}. Correct it, or choose another --transform."
        )
