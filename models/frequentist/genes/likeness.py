"""Whether studies that are alike in some respect agree more: Mantel's test, with clusters of studies as the units."""

from typing import NamedTuple

import numpy as np

_BLOCK_CELLS = 2**18
_TIE = 1e-6


class LikenessTest(NamedTuple):
    within: float  # the mean agreement of the pairs that are alike
    between: float
    p: float  # one-sided
    least_p: float  # the smallest that these studies and values allow


def likeness_test(
    agreement: np.ndarray, values: np.ndarray, is_number: bool, units: np.ndarray, shuffles: int
) -> LikenessTest:
    """``agreement`` is (study, study), with NaN where it is unknown. Pairs within one of the ``units`` do not count.

    Two studies are alike if their values are equal or, for a number, no further apart than half of all pairs.
    """
    first, second = np.nonzero(np.triu(np.isfinite(agreement) & (units[:, None] != units), 1))

    def distances(rows: np.ndarray) -> np.ndarray:
        return np.abs(rows[first] - rows[second]) if is_number else (rows[first] != rows[second]).astype(rows.dtype)

    observed, pairs = distances(values), agreement[first, second]
    if len(np.unique(observed)) < 2:
        return LikenessTest(np.nan, np.nan, 1, 1)
    is_alike = (observed <= np.median(observed) * is_number) & (observed < observed.max())
    residuals = _less_own_levels(pairs, first, second, len(values))
    shuffled = _shuffled(values, units, shuffles, np.random.default_rng(0))
    everything, scores = np.vstack([values, shuffled]), []
    for block in np.array_split(everything, 1 + len(everything) * len(pairs) // _BLOCK_CELLS):
        apart = distances(np.ascontiguousarray(block.T))
        squares = np.einsum("ps,ps->s", apart, apart) - apart.sum(axis=0) ** 2 / len(pairs)
        scores.append(-(residuals @ apart) / np.sqrt(squares.clip(_TIE)))
    score = np.concatenate(scores)
    p, least_p = (float(np.mean(score >= level - _TIE)) for level in (score[0], score.max()))
    return LikenessTest(pairs[is_alike].mean(), pairs[~is_alike].mean(), p, least_p)


def share_explained(values: np.ndarray, is_number: bool, by: np.ndarray, by_is_number: bool) -> float:
    """The adjusted R² of one descriptor on another. A category is an indicator for each of its groups."""
    y, x = (
        (columns := one[:, None] if number else 1.0 * (one[:, None] == np.unique(one))) - columns.mean(axis=0)
        for one, number in ((values, is_number), (by, by_is_number))
    )
    coefficients, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-9)
    total, degrees = np.sum(y**2), len(y) - 1 - rank
    return 1 - np.sum((y - x @ coefficients) ** 2) / total * (len(y) - 1) / degrees if total and degrees > 0 else 0.0


def _less_own_levels(pairs: np.ndarray, first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The pairs' agreement less a term for each study, since a large study agrees more with every other."""
    counts = np.zeros((size, size))
    counts[first, second] = counts[second, first] = 1
    sums = np.bincount(first, pairs, size) + np.bincount(second, pairs, size)
    levels = np.linalg.lstsq(counts + np.diag(counts.sum(axis=0)), sums, rcond=None)[0]
    return pairs - levels[first] - levels[second]


def _shuffled(values: np.ndarray, units: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """(shuffle, study). Units trade their values as wholes.

    If values vary within units, they are shuffled there too, and only units of one size can trade.
    """
    members = [np.flatnonzero(units == unit) for unit in dict.fromkeys(units)]
    if all(np.ptp(values[own]) == 0 for own in members):
        traded = generator.permuted(np.tile([values[own[0]] for own in members], (count, 1)), axis=1)
        return traded[:, np.argmax(units[:, None] == [units[own[0]] for own in members], axis=1)]
    found = np.empty((count, len(values)))
    for size in sorted(set(map(len, members))):
        places = np.array([own for own in members if len(own) == size])
        traded = places[generator.permuted(np.tile(np.arange(len(places)), (count, 1)), axis=1)]
        found[:, places] = values[generator.permuted(traded, axis=2)]
    return found
