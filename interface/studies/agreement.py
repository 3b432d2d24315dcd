"""Whether the studies see the same changes."""

import itertools
from typing import NamedTuple

import numpy as np

from crossde.models.statistics import Statistics, general

_STANDARD_ERRORS = 3
# Genes move together, so over thousands of them chance alone gives two unrelated studies a correlation of this size.
_UNRELATED = 0.1
_RELATED = 0.3


class Agreement(NamedTuple):
    correlation: np.ndarray  # (study, study), of the t statistics
    usable: np.ndarray  # (study, gene): it has a t statistic

    @classmethod
    def of(cls, statistics: Statistics) -> "Agreement":
        t = _t_statistics(statistics)
        usable, correlation = np.isfinite(t), np.eye(len(t))
        for first, second in itertools.combinations(range(len(t)), 2):
            pair = t[[first, second]][:, usable[first] & usable[second]]
            varies = pair.shape[1] > 2 and pair.std(axis=1).all()
            correlation[first, second] = correlation[second, first] = np.corrcoef(pair)[0, 1] if varies else np.nan
        return cls(correlation, usable)

    def standing(self, study: int) -> str:
        """One of "agrees", "opposed", "unrelated", or "unknown" where the data are too few to say."""
        common = (self.usable & self.usable[study]).astype(float)
        others = np.flatnonzero(~np.isnan(self.correlation[study]) & (common.sum(axis=1) > 3))
        others = others[others != study]
        if not len(others):
            return "unknown"
        own, genes = self.correlation[study, others], common[others] @ common[others].T
        among, weight = np.nan_to_num(self.correlation[np.ix_(others, others)]), np.diag(genes) - 3
        # The others resemble each other, so over the same genes their verdicts on this study are not independent.
        z = weight @ np.arctanh(own.clip(-0.999, 0.999)) / np.sqrt(np.sum(among.clip(0) * genes))
        usual = np.median(among[np.triu_indices(len(others), 1)]) if len(others) > 1 else 0.0
        is_large = np.average(own, weights=weight) < -min(_UNRELATED, max(usual / 2, 0))
        # Among studies that agree, one that merely fails to is worth a warning too, so less evidence will do.
        if z < -(_STANDARD_ERRORS - (usual > _RELATED)) and is_large and 2 * np.sum(own < 0) > len(others):
            return "opposed"
        if (
            usual > _RELATED
            and own.max() < _UNRELATED
            and not is_large
            and np.sqrt(weight.max()) * usual > 2 * _STANDARD_ERRORS
        ):
            return "unrelated"
        return "agrees" if z > _STANDARD_ERRORS else "unknown"

    def warnings(self, names: list[str], tables: list[str]) -> list[str]:
        standings = np.array([self.standing(study) for study in range(len(names))])
        opposed = (self.correlation < 0) & (standings == "opposed")[:, None]
        return opposed_studies(names, opposed, tables, least=1) + [
            f"Study {name!r} agrees with no other study: its effects correlate at most "
            f"{np.nanmax(np.delete(self.correlation[study], study)):+.2f} with theirs, while they agree among "
            "themselves. It may be too small to show anything, or its labels may be wrong. Check them, or leave it out."
            for study, name in enumerate(names)
            if standings[study] == "unrelated"
        ]


def opposed_studies(names: list[str], opposed: np.ndarray, tables: list[str], least: float) -> list[str]:
    return [
        f"Study {name!r} runs against {', '.join(itertools.compress(names, against))}: genes that go up there tend "
        f"to go down here. {_fix(name, tables)}"
        for name, against in zip(names, opposed, strict=True)
        if against.sum() >= least
    ]


def _fix(name: str, tables: list[str]) -> str:
    if name in tables:
        return f"If its contrast is the controls less the cases, add --flip {name}."
    return "Check whether its labels are swapped."


def _t_statistics(statistics: Statistics) -> np.ndarray:
    data = general(statistics)
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = data.sum_squares.sum(axis=0) / data.degrees
        return np.where(data.measured, (data.mean[1] - data.mean[0]) * np.sqrt(data.contrast_weight / variance), np.nan)
