"""The data and settings that a run began with. It can go on only with the same."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from crossde.errors import InputError, counted, some
from crossde.models.statistics import Statistics, general
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned, result_tables

MAY_CHANGE_ON_RESUME = (
    "draws",
    "max_draws",
    "alpha",
    "min_fold_change",
    "by",
    "cluster",
    "permutations",
    "notes",
    "logs",
)


@dataclass(frozen=True)
class Beginning:
    settings: Settings
    genes: list[str]
    studies: list[str]
    statistics: Statistics

    def has_data_of(self, aligned: Aligned) -> bool:
        return not any(self._data_changes(aligned))

    def require_same_run(self, aligned: Aligned | None, settings: Settings, folder: Path) -> None:
        """Refuses to resume with other settings or data. Without ``aligned``, only the settings are compared."""
        changes = list(_setting_changes(self.settings.to_dict(), settings.to_dict()))
        changes = changes or list(self._data_changes(aligned) if aligned else ())
        if changes:
            raise InputError(
                f"Cannot resume {folder}: {'; '.join(changes)}. Undo that, or start a new run in another folder. "
                f"Only {', '.join(MAY_CHANGE_ON_RESUME)} may change."
            )

    def _data_changes(self, aligned: Aligned) -> Iterator[str]:
        studies, genes = list(aligned.studies["study"]), set(aligned.genes)
        if studies != self.studies:
            yield f"the studies were {some(self.studies, 20)} and are now {some(studies, 20)}"
        elif genes != set(self.genes):
            for verb, difference in (("added", genes - set(self.genes)), ("removed", set(self.genes) - genes)):
                if difference:
                    yield f"the data changed: {counted(len(difference), 'gene')} {verb} ({some(sorted(difference))})"
        else:
            changed = [studies[index] for index in differing_studies(aligned.statistics, self.statistics)]
            tables = [name for name in changed if name in result_tables(aligned.studies)]
            if tables := [name for name in tables if aligned.as_given[name]._history.sheet]:
                yield (
                    f"the values or sample sizes of the tables {some(tables)} changed (the columns cases and controls "
                    "of the sheet of studies set those sizes)"
                )
            for name in (name for name in changed if name not in tables):
                yield f"the data of study {name!r} changed (its values, samples, labels or design)"


def differing_studies(now: Statistics, stored: Statistics) -> list[int]:
    """The positions of the studies whose statistics differ by more than another machine's rounding would explain."""
    same = [
        np.isclose(*pair, rtol=1e-9, atol=1e-9).reshape(-1, stored.n_studies, stored.n_genes)
        for pair in zip(general(now), general(stored), strict=True)
    ]
    return np.flatnonzero(~np.concatenate(same).all(axis=(0, 2))).tolist()


def _setting_changes(old: Mapping[str, Any], new: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name in dict.fromkeys([*old, *new]):
        before, after = old.get(name), new.get(name)
        if before == after or (not prefix and name in MAY_CHANGE_ON_RESUME):
            continue
        if not prefix and isinstance(before, Mapping) and isinstance(after, Mapping):
            yield from _setting_changes(before, after, f"{name}.")
        elif len(f"{before}{after}") > 300:
            yield f"{prefix}{name} changed"
        else:
            was, now = ("unset" if value is None else repr(value) for value in (before, after))
            yield f"{prefix}{name} was {was} and is now {now}"
