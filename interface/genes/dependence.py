"""How a fit's genes depend on each other and on each study. Only the samples show it, so a fit stores it."""

import numpy as np
import pandas as pd
import xarray as xr

from crossde.errors import InputError
from crossde.genes import lists
from crossde.genes.between_studies import BetweenStudies
from crossde.genes.results import Results, labelled_by
from crossde.inference.between_studies.forecast import Observed, forecast
from crossde.inference.between_studies.learning import learn
from crossde.inference.cores import thread_pool
from crossde.models.effect_grid import USUAL_CHANCE_CORRELATION
from crossde.models.frequentist.genes.agreement import co_movement, mean_correlation
from crossde.models.frequentist.genes.correlated_fdr import like_q_values
from crossde.settings.definition import Settings

GROUP = "dependence"


def group(pooling: lists.Pooling, called: np.ndarray, settings: Settings) -> xr.Dataset:
    """A row is a study, or a cluster of them. ``still_called`` marks the calls that stay without it."""
    test, stays = pooling.test, []
    for row, p in enumerate(test.p_without):
        is_fitted = np.count_nonzero(test.weight[pooling.model.rows != row], axis=0) >= settings.min_studies
        stays.append(like_q_values(np.where(is_fitted, p, 1), test.p, test.q) <= test.level(settings.alpha))
    return xr.Dataset(
        {
            "still_called": (("row", "gene"), called & np.array(stays)),
            "chance_correlation": (("row", "other_row"), pooling.chance_correlation),
            "co_movement": (("gene", "direction"), co_movement(test.scores, test.weight)),
        }
    )


def correlation_within(fit: Results, places: np.ndarray, signs: np.ndarray) -> float:
    """The mean correlation of some genes' noise, each turned by its sign. Without samples to show it, the usual one."""
    if GROUP not in fit.groups:
        return USUAL_CHANCE_CORRELATION
    return mean_correlation(fit.groups[GROUP]["co_movement"].values[places], signs)


def lost_without_each(fit: Results) -> pd.DataFrame:
    if GROUP not in fit.groups:
        raise InputError(
            "This run was stored by an earlier version, which did not record what each study carries. Repeat its "
            "command with --resume to add that."
        )
    stored, (observed, _, rows, _) = fit.groups[GROUP], BetweenStudies.stored_in(fit)
    listed = fit.genes["replicable"][fit.groups["constant_data"].get_index("gene")].to_numpy()

    def lost(row: int) -> int:
        others, called = np.arange(len(observed.z)) != row, stored["still_called"].values[row]
        if others.sum() < 2 or not (listed & called).any():
            return int(listed.sum())
        rest = Observed._make(values[others] for values in observed)
        fitted = rest.of_genes(np.sum(~np.isnan(rest.z), axis=0) >= min(fit.settings.min_studies, others.sum()))
        chance = stored["chance_correlation"].values[np.ix_(others, others)]
        learnt = learn(fitted.z.astype(float), np.nanmedian(fitted.weight, axis=1), chance)
        found = forecast(learnt, rest := rest.of_genes(called), lists.least_change(fit.settings))
        return int(listed.sum() - np.sum(listed[called] & lists.replicable(found, rest, called[called], fit.settings)))

    with thread_pool() as pool:
        counts = np.array(list(pool.map(lost, range(len(observed.z)))))
    return labelled_by(fit.studies[["study", "called_lost"]].assign(replicable_lost=counts[rows]), "study")
