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
    genes: np.ndarray  # (study, study): over how many

    @classmethod
    def of(cls, statistics: Statistics) -> "Agreement":
        t = _t_statistics(statistics)
        usable, correlation = np.isfinite(t), np.eye(len(t))
        for first, second in itertools.combinations(range(len(t)), 2):
            pair = t[[first, second]][:, usable[first] & usable[second]]
            varies = pair.shape[1] > 2 and pair.std(axis=1).all()
            correlation[first, second] = correlation[second, first] = np.corrcoef(pair)[0, 1] if varies else np.nan
        return cls(correlation, usable.astype(float) @ usable.T)

    def standing(self, study: int) -> str:
        """One of "agrees", "opposed", "unrelated", or "unknown" where the data are too few to say."""
        others = np.flatnonzero(~np.isnan(self.correlation[study]) & (self.genes[study] > 3))
        others = others[others != study]
        if not len(others):
            return "unknown"
        own, weight = self.correlation[study, others], np.sqrt(self.genes[study, others] - 3)
        among = np.nan_to_num(self.correlation[np.ix_(others, others)])
        # The others resemble each other, so their verdicts on this study are not independent.
        z = weight**2 @ np.arctanh(own.clip(-0.999, 0.999)) / np.sqrt(weight @ among.clip(0) @ weight)
        usual = np.median(among[np.triu_indices(len(others), 1)]) if len(others) > 1 else 0.0
        is_large = np.average(own, weights=weight**2) < -min(_UNRELATED, max(usual / 2, 0))
        if z < -_STANDARD_ERRORS and is_large and 2 * np.sum(own < 0) > len(others):
            return "opposed"
        if usual > _RELATED and own.max() < _UNRELATED and not is_large and weight.max() * usual > 2 * _STANDARD_ERRORS:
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
