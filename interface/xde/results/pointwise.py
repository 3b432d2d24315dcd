"""The ArviZ groups that have a value per draw and gene. They are computed on request, for a few draws."""

import numpy as np
import xarray as xr

from crossde.errors import InputError, some
from crossde.inference.xde.gene_likelihood import gene_log_likelihood
from crossde.inference.xde.names import HYPERPARAMETERS
from crossde.inference.xde.predictive import observed_statistics, replicated_statistics
from crossde.models.statistics import Statistics, statistics_named
from crossde.xde.settings import Settings

MOST_STUDIES_PER_STUDY = 10  # the per-study likelihood sums over 2^P patterns of δ
_STATISTICS = ("t", "log_variance")

Groups = dict[str, xr.Dataset]


def thinned(groups: Groups, draws: int) -> Groups:
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"draws must be a whole number, 1 or more, not {draws!r}.")
    if lacking := [name for name in HYPERPARAMETERS if name not in groups["posterior"]]:
        raise InputError(f"These groups need every hyperparameter, but the setting keep left out {some(lacking, 13)}.")
    step = -(-groups["posterior"].sizes["draw"] // draws)
    return {name: group.isel(draw=slice(None, None, step), missing_dims="ignore") for name, group in groups.items()}


def log_likelihood_group(groups: Groups, settings: Settings) -> xr.Dataset:
    data, posterior = _statistics(groups), groups["posterior"]
    if settings.model == "per-study" and data.n_studies > MOST_STUDIES_PER_STUDY:
        raise InputError(
            f"The per-study model's likelihood doubles in cost with each study, and is offered for up to "
            f"{MOST_STUDIES_PER_STUDY}. Compare the models on fewer studies."
        )
    values = gene_log_likelihood(np.random.default_rng(settings.seed), _draws(posterior), data)
    return xr.Dataset(
        {"expression": (("chain", "draw", "gene"), values.reshape(*posterior["c2"].shape, -1))},
        {"chain": posterior["chain"], "draw": posterior["draw"], "gene": groups["constant_data"]["gene"]},
    )


def predictive_groups(groups: Groups, settings: Settings) -> Groups:
    """ArviZ's groups for the posterior predictive check.

    A cell is a gene in a study. Only those that have a t statistic are listed, since ArviZ stumbles on NaN.
    """
    data, posterior, generator = _statistics(groups), groups["posterior"], np.random.default_rng(settings.seed)
    observed = observed_statistics(data)
    studies, genes = np.nonzero(~np.isnan(observed[0]))
    names = groups["constant_data"]
    cells = {"study": ("cell", names["study"].values[studies]), "gene": ("cell", names["gene"].values[genes])}
    draws = _draws(posterior)
    replicated = np.empty((2, len(draws["c2"]), len(genes)))
    for index in range(len(draws["c2"])):
        draw = {name: values[index] for name, values in draws.items()}
        replicated[:, index] = replicated_statistics(generator, draw, data)[:, studies, genes]
    by_chain = replicated.reshape(2, *posterior["c2"].shape, -1)
    return {
        "observed_data": xr.Dataset(
            {name: ("cell", x[studies, genes]) for name, x in zip(_STATISTICS, observed, strict=True)}, cells
        ),
        "posterior_predictive": xr.Dataset(
            {name: (("chain", "draw", "cell"), x) for name, x in zip(_STATISTICS, by_chain, strict=True)},
            {"chain": posterior["chain"], "draw": posterior["draw"], **cells},
        ),
    }


def _statistics(groups: Groups) -> Statistics:
    return statistics_named(groups["constant_data"])


def _draws(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """The chains one after another."""
    return {name: posterior[name].values.reshape(-1, *posterior[name].shape[2:]) for name in HYPERPARAMETERS}
