"""The step that puts intensities and counts on a log scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.models.frequentist.genes.tmm import tmm_factors
from crossde.models.frequentist.genes.voom import LEAST_READS, filter_by_expr, log_cpm, samples_needed
from crossde.output.notices import Notice
from crossde.readers.missing_codes import with_codes_missing, without_summary_rows
from crossde.readers.options import ReadOptions

COUNT_TRANSFORMS = ("log-cpm", "tmm")
_UNEVEN_TOTALS = 2.5


class Transform(NamedTuple):
    kind: str = "none"
    offset: float = 0.0  # added before log2
    floor: float = 0.0  # lower values are raised to it

    @classmethod
    def choose(cls, expression: pd.DataFrame, asked: str) -> "Transform":
        values = expression.to_numpy()
        kind = apparent_kind(values).transform if asked == "auto" else asked
        if kind != "log2":
            return cls(kind)
        return cls(kind, floor=1.0) if (values < 0).any() else cls(kind, offset=float((values == 0).any()))

    def __str__(self) -> str:
        if self.kind == "log2":
            return "log2(max(x, 1))" if self.floor else "log2(x + 1)" if self.offset else "log2(x)"
        per_million = "log2 counts per million"
        return {"none": "none", "log-cpm": per_million, "tmm": f"{per_million} after TMM, with precision weights"}[
            self.kind
        ]

    def apply(self, expression: pd.DataFrame, origin: str) -> pd.DataFrame:
        """Transforms each sample on its own, so that a new one is treated as those in training were."""
        if self.kind == "none":
            return expression
        if self.kind == "log-cpm":
            counts = _checked_counts(expression, origin)
            return _like(counts, log_cpm(counts.to_numpy(), counts.sum().to_numpy()))
        shifted = expression.clip(lower=self.floor) if self.floor else expression + self.offset
        _require(~(shifted <= 0), expression, origin, f"{self} is not defined for it")
        return np.log2(shifted)


class Scaled(NamedTuple):
    expression: pd.DataFrame
    transform: Transform
    library_sizes: pd.Series | None = None  # the effective ones, after TMM
    counts: pd.DataFrame | None = None  # all of them, if the values were counts


def on_log_scale(
    expression: pd.DataFrame,
    asked: str,
    smallest_class: int,
    origin: str,
    notices: list[str],
    *,
    for_counts: str = "log-cpm",
    options: ReadOptions,
    summed: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
    log_base: float | None = None,
) -> Scaled:
    """The genes × samples values on a log scale.

    If the values are counts, ``summed`` merges their repeats before any is filtered or scaled. ``log_base`` is that
    of values which are known to be logarithms.
    """
    _require(
        ~np.isinf(expression), expression, origin, "values must be finite, and log(x + 1) avoids the logarithm of 0"
    )
    expression = with_codes_missing(expression, options.missing_numbers, asked not in COUNT_TRANSFORMS, notices)
    expression, looks_like = without_summary_rows(expression, notices), None
    if asked == "auto" and log_base:
        if log_base != 2:
            said = f"The values are {logarithms(log_base)}, and were converted to log2; --transform none keeps them."
            notices.append(Notice(said, since=4))
        return Scaled(expression * np.log2(log_base), Transform())
    if asked == "auto":
        asked, looks_like = apparent_kind(expression.to_numpy())
        if asked != "none":
            _require_one_scale(expression, origin)
        asked = for_counts if asked == "log-cpm" else asked
    return transformed(expression, asked, looks_like, smallest_class, origin, notices, summed)


def logarithms(base: float) -> str:
    return "natural logarithms, as log1p takes them" if np.isclose(base, np.e) else f"logarithms to the base {base:g}"


def _require_one_scale(expression: pd.DataFrame, origin: str) -> None:
    """A few columns of large values must not get the others logged twice."""
    rows = expression.iloc[:: max(1, expression.size // _JUDGED_VALUES)]
    is_large = (rows.quantile(0.9) > LARGEST_LOGARITHM).to_numpy()
    if 0 < 2 * is_large.sum() <= len(is_large) and are_clearly_logarithms(judged_values(rows.to_numpy()[:, ~is_large])):
        raise InputError(
            f"{origin}: the values of {some(rows.columns[is_large])} are far larger than those of the other samples, "
            "which look like logarithms. Put all on one scale, or leave out a column that is no sample with "
            "--ignore-column. If they are on one scale, name it with --transform."
        )


def transformed(
    expression: pd.DataFrame,
    asked: str,
    looks_like: str | None,
    smallest_class: int,
    origin: str,
    notices: list[str],
    summed: Callable[[pd.DataFrame], pd.DataFrame] | None = None,
) -> Scaled:
    """The values after the transform ``asked``. ``looks_like`` is the reason for it, unless the user chose it."""
    reason = f", since the values look like {looks_like}; --transform overrides that" if looks_like else ""
    transform = Transform.choose(expression, asked)
    if transform.kind == "none":
        return Scaled(expression, transform)
    took = f"Took {transform}{reason}."
    if transform.kind == "log2":
        raised = transform.floor and f"That raised {counted((expression < 1).to_numpy().sum(), 'value')} below 1."
        notices.append(Notice(took, "transform", took, detail=raised or ""))
        totals = expression.mean()
        if transform.offset and totals.min() > 0 and (ratio := totals.max() / totals.min()) > _UNEVEN_TOTALS:
            said = (
                f"The samples' totals differ {ratio:.1f}-fold, and were not evened out. If these are counts, use "
                "--transform tmm or log-cpm; otherwise normalise them first."
            )
            notices.append(Notice(said, "uneven totals"))
        return Scaled(transform.apply(expression, origin), transform)
    counts = _checked_counts(expression, origin)
    counts = summed(counts) if summed else counts
    if transform.kind == "tmm":
        scaled, needed = _by_tmm(counts, smallest_class, origin), samples_needed(smallest_class)
    else:
        totals, needed = counts.sum().to_numpy(), smallest_class
        enough = (counts * (np.median(totals) / totals) >= LEAST_READS).sum(axis=1) >= needed
        scaled = Scaled(transform.apply(counts, origin)[enough.to_numpy()], transform)
    low = (
        f"Left out {counted(len(counts) - len(scaled.expression), 'row')} with low counts: a gene needs "
        f"{LEAST_READS} reads, at the median depth, in {counted(needed, 'sample')}."
    )
    notices.append(Notice(took, "transform", took, detail=low))
    return scaled._replace(counts=counts)


def _by_tmm(counts: pd.DataFrame, smallest_class: int, origin: str) -> Scaled:
    kept = _checked_counts(
        counts[filter_by_expr(counts.to_numpy(), smallest_class)], f"{origin}, without its low counts"
    )
    sizes = kept.sum() * tmm_factors(kept.to_numpy())
    return Scaled(_like(kept, log_cpm(kept.to_numpy(), sizes.to_numpy())), Transform("tmm"), sizes)


def _like(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, frame.index, frame.columns, copy=False)


def _checked_counts(counts: pd.DataFrame, origin: str) -> pd.DataFrame:
    _require(~(counts < 0), counts, origin, "a count cannot be negative")
    if (is_empty := ~(counts > 0).any()).any():
        raise InputError(f"{origin}: the samples {some(counts.columns[is_empty])} have no counts. Remove them.")
    return counts


def _require(is_fine: pd.DataFrame, expression: pd.DataFrame, origin: str, reason: str) -> None:
    if not is_fine.all(axis=None):
        row, column = np.argwhere(~is_fine.to_numpy())[0]
        raise InputError(
            f"{origin}: gene {expression.index[row]!r} is {expression.iat[row, column]:g} in sample "
            f"{expression.columns[column]!r}, but {reason}. Correct it, or choose another --transform."
        )


LARGEST_LOGARITHM = 50  # for the 99th percentile; the log2 of a measurement stays below about 25
LARGEST_CLEAR_LOGARITHM = _LEAST_TOP_COUNT = 30
_JUDGED_VALUES = 2 * 10**6
_LEAST_LIBRARY = 3e6  # TPM sum to a million, and FPKM to less
_LEAST_PROTEIN_INTENSITY = 1000  # no table of counts is without low ones
_LEAST_WHOLE_SHARE = 0.05


class Kind(NamedTuple):
    transform: str
    looks_like: str


LOGARITHMS = Kind("none", "logarithms")
INTENSITIES = Kind("log2", "unlogged intensities")
RAW_COUNTS = Kind("log-cpm", "raw counts")
ESTIMATED_COUNTS = Kind("log-cpm", "estimated counts")


def judged_values(values: np.ndarray) -> np.ndarray:
    """The finite values of a (gene, sample) array, or of evenly spaced rows if it is large."""
    rows = values[:: max(1, values.size // _JUDGED_VALUES)]
    return rows[np.isfinite(rows)]


def apparent_kind(values: np.ndarray) -> Kind:
    judged = judged_values(values)
    if not judged.size:
        return LOGARITHMS
    is_positive = not (values < 0).any()
    if is_positive and judged.max() > _LEAST_TOP_COUNT:
        low, median, high, top = np.quantile(judged[judged > 0], [0.01, 0.5, 0.99, 0.999])
        if low > _LEAST_PROTEIN_INTENSITY and median > 100 * _LEAST_PROTEIN_INTENSITY:
            return INTENSITIES
        if not (np.floor(values) < values).any():
            return RAW_COUNTS
        if _are_estimated_counts(judged, values):
            return ESTIMATED_COUNTS
        # FPKM and TPM can be 0 or small for nearly all genes, but no logarithms are so skewed.
        if high > LARGEST_LOGARITHM or top > max(_LEAST_TOP_COUNT, 10 * median):
            return INTENSITIES
    # Large values on both sides of 0 are differences, which have no logarithm.
    return INTENSITIES if np.quantile(judged, 0.99) > LARGEST_LOGARITHM and (judged < 0).mean() < 0.4 else LOGARITHMS


def are_clearly_logarithms(judged: np.ndarray) -> bool:
    """Whether the values are small, not whole, and without the long tail that small FPKM have."""
    if judged.size < 20 or np.abs(judged).max() >= LARGEST_CLEAR_LOGARITHM or not (judged % 1).any():
        return False
    return bool((judged < 0).mean() > 0.2 or np.quantile(judged, 0.99) < 5 * np.median(judged))


def _are_estimated_counts(judged: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values are estimated counts, such as Salmon's.

    A gene whose reads all map to it alone gets a whole count. Rounding alone makes as many values end in .5.
    """
    positive = judged[judged > 0]
    small = positive[positive < 100]  # large values of any kind are whole once rounded to a few digits
    fraction = (small if len(small) >= 50 else positive) % 1
    whole, half = np.mean(fraction == 0), np.mean(fraction == 0.5)
    if whole > max(_LEAST_WHOLE_SHARE, 3 * half) and np.quantile(positive, 0.99) > _LEAST_TOP_COUNT:
        return True
    # Counts that were scaled, as by tximport, keep their zeros and their totals.
    return bool(np.mean(judged == 0) > 0.02 and len(small) and np.median(np.nansum(values, axis=0)) > _LEAST_LIBRARY)
