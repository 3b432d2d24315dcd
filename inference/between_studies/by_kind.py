"""How far a new study's forecast should follow the studies of its own kind, rather than all studies.

It is stacking (Yao et al. 2018): each study's signs are forecast from the other studies, by both models, and the
best mixture is kept. The studies are the witnesses, so a kind must beat all studies in several of its own.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from crossde.inference.between_studies.forecast import next_leans
from crossde.inference.between_studies.learning import Learnt, likelihood, log_tables
from crossde.models.effect_grid import Bins

_CHANCE_SDS = 1.0


def chances_without(learnt: Learnt, z: np.ndarray, rows: Iterable[int]) -> Iterator[np.ndarray]:
    """For each of those rows of z: each gene's chance to go up in a further study, as the other rows say."""
    bins, lean = Bins.of(z), next_leans(learnt).mean(axis=0)
    tables = log_tables([learnt.ratios(row, bins.centres) for row in range(len(z))])
    total = sum(table[places] for table, places in zip(tables, bins.places, strict=True))
    everywhere = np.arange(z.shape[1])[None]
    for row in rows:
        of_others = likelihood([total - tables[row][bins.places[row]]], everywhere)[0]
        yield 0.5 + learnt.node_posterior(of_others) @ lean


def share_of_kind(z: np.ndarray, of_all: np.ndarray, of_kind: np.ndarray) -> float:
    """The weight of the kind's own forecast that gives the best Brier score, less what chance may have added.

    The arrays are (study, gene): the z-scores of the kind's studies, and the chances that they are positive.
    """
    change, miss = np.where(np.isnan(z), 0, of_kind - of_all), (z > 0) - of_all
    gains, squares = np.sum(change * miss, axis=1), np.sum(change**2, axis=1)
    if len(z) < 2 or not squares.any():
        return 0.0
    share = gains.sum() / squares.sum()
    error = np.sqrt(len(z)) * np.std(gains - share * squares, ddof=1) / squares.sum()
    return float(np.clip(share - _CHANCE_SDS * error, 0, 1))
