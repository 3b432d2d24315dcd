"""Classes of unequal spread. A gene's own ratio of spreads is noisy, so it is shrunk towards that of the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crossde.models.frequentist.genes.linear_model import Design, chunks, regress, weighted

LEAST_SPREAD_SHOWN = 0.3  # where residuals show less of a difference in spread than this, they show mostly noise
_LEAST_INFLATION = 0.25
_LEAST_CLARITY = 0.75  # of the true log ratios, in the sds that chance gives one gene's
_MOST_GENES = 1000  # they fix the mean and the scatter of the ratios


def equalised(values: np.ndarray, design: Design, weights: np.ndarray | None) -> np.ndarray:
    """The (gene, sample) values with each class scaled to a common spread, about a fit without the class.

    Ranks need this. A skewed gene that varies more in one class has another median there, though the same mean.
    """
    if design.spread_shown < LEAST_SPREAD_SHOWN:  # as within pairs
        design = replace(design, block=np.zeros_like(design.block))
    classes, parts = np.stack([~design.is_case, design.is_case], axis=1).astype(float), []
    free = design.residual_shares(design.is_case[None])[0]
    classes[free < 1e-6] = 0
    for rows in chunks(values):
        y, w = weighted(_without_outliers(values[rows]), None if weights is None else weights[rows])
        sizes = np.abs(regress(y, w, design, with_class=True).residuals) * np.sqrt(w / free.clip(1e-6))
        count = ((w > 0) @ classes).clip(1)
        mean = sizes @ classes / count
        mean[(count < 3) | (mean <= 1e-9 * np.abs(y).max(axis=1, keepdims=True))] = np.nan
        scatter = np.sum(sizes**2 @ classes / mean**2 - count, axis=1) / (count.sum(axis=1) - 2).clip(1)
        parts.append([np.log(mean[:, 1] / mean[:, 0]), scatter * np.sum(1 / (count - 1).clip(1), axis=1)])
    own, by_chance = np.concatenate(parts, axis=1)
    known = ~np.isnan(own)
    if known.sum() < 2:
        return values
    typical, between = own[known].mean(), max(own[known].var() - by_chance[known].mean(), 0)
    log_ratio = typical + np.nan_to_num(between / (between + by_chance + 1e-12) * (own - typical))
    # A ratio that is only chance follows the gene's outliers, and scaling by it would make false calls of its own.
    clarity = np.sqrt((typical**2 + between) / (by_chance[known].mean() + 1e-12))
    if clarity <= _LEAST_CLARITY:
        return values
    log_ratio *= min(2 * (clarity / _LEAST_CLARITY - 1), 1)

    scaled = np.empty(values.shape)
    for rows in chunks(values):
        y, w = weighted(_without_outliers(values[rows]), None if weights is None else weights[rows])
        scale = np.exp(np.outer(log_ratio[rows], design.is_case.mean() - design.is_case))
        fitted = y - regress(y, w * scale**2, design, with_class=False).residuals
        scaled[rows] = fitted + scale * (values[rows] - fitted)
    return scaled


def _without_outliers(values: np.ndarray) -> np.ndarray:
    """The values, with any drawn in that lies further beyond its gene's central nine tenths than those are wide."""
    ordered, last = np.sort(values, axis=1), (np.sum(~np.isnan(values), axis=1, keepdims=True) - 1).clip(0)
    outer = np.minimum(last // 20 + 1, last // 2)
    low, high = (np.take_along_axis(ordered, place, axis=1) for place in (outer, last - outer))
    return values.clip(2 * low - high, 2 * high - low)


class CaseShares(NamedTuple):
    """The cases' part of the sum of squares, the degrees of freedom and the error, each as (labelling, gene)."""

    squares: np.ndarray  # of the residual sum of squares; not as a share, but as a sum
    of_degrees: np.ndarray  # of the residual degrees of freedom
    of_error: np.ndarray  # of the contrast's variance, if the spreads were equal


def corrected(
    cases: CaseShares, residual: np.ndarray, own_degrees: np.ndarray, variance: np.ndarray, degrees: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Welch's correction: the factor by which ``variance`` misjudges the contrast's, and the degrees of freedom.

    The pooled variance draws mostly on the larger class, but the contrast's error comes mostly from the smaller.
    """
    share = cases.of_degrees
    balance = share * (1 - share)
    is_known = (balance > 1e-3) & (residual > 0)
    # The cases' variance less the controls', over the pooled one.
    excess = (cases.squares / np.where(is_known, residual, np.inf)).clip(0, 1) - share * is_known
    excess /= balance.clip(1e-3)

    some = slice(None, None, -(-residual.shape[1] // _MOST_GENES))
    known, seen, own = is_known[:, some], excess[:, some], own_degrees[some]
    part = np.broadcast_to(share, excess.shape)[:, some]

    def mean(values: np.ndarray, weights: np.ndarray = known) -> np.ndarray:
        total = np.sum(weights, axis=1, keepdims=True, dtype=values.dtype)
        return np.sum(values * weights, axis=1, keepdims=True) / total.clip(1e-9)

    # The weights make it a ratio of mean variances. A mean of ratios would be too near 0 in a small class.
    typical = mean(seen, known * residual[:, some] / variance[:, some].clip(1e-30))
    stretch = (1 + typical * (1 - part)) * (1 - typical * part)
    by_chance = mean(stretch**2 / ((part * (1 - part)).clip(1e-3) * (own / 2 + 1)))
    trust = (1 - by_chance / mean((seen - typical) ** 2).clip(1e-9)).clip(0)

    tilt = cases.of_error - share
    inflation = (1 + tilt * (typical + trust * is_known * (excess - typical))).clip(_LEAST_INFLATION)
    # Satterthwaite's rule, for a sum of unequal variances and for what is left unknown of the gene's ratio.
    degrees = degrees - own_degrees * (1 - 1 / (1 + typical**2 * balance))
    return inflation, (1 / (1 / degrees.clip(1) + trust * by_chance / 2 * (tilt / inflation) ** 2)).clip(1)
