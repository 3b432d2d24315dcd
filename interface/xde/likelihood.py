"""XDE's likelihood of each gene's effects, which can be compared with that of any other model of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from crossde.errors import InputError, some
from crossde.inference.xde.config import HYPERPARAMETERS
from crossde.models.evidence import Evidence
from crossde.models.statistics import Statistics
from crossde.output.tables import to_arviz
from crossde.settings.definition import Settings
from crossde.studies.alignment import align
from crossde.studies.study import AnyStudy

MOST_STUDIES_PER_STUDY = 10  # the per-study likelihood sums over 2^P patterns of δ

Groups = dict[str, xr.Dataset]


def comparable(
    data: Any, studies: Sequence[AnyStudy], *, draws: int = 50, settings: Settings | None = None, **changes: Any
) -> Any:
    """NumPyro's draws of ``xde`` or ``xde_collapsed``, with the log likelihood that ``Fit.to_arviz`` gives.

    Those models' own likelihoods are given each gene's parameters, so they cannot leave a gene out::

        by_nuts = crossde.comparable(az.from_numpyro(mcmc), studies)
        az.compare({"nuts": by_nuts, "fit": fit.to_arviz(log_likelihood=True)})

    Parameters
    ----------
    data : arviz.InferenceData or xarray.DataTree
        From ``arviz.from_numpyro``. The hyperparameters may have any priors, but the genes must have XDE's.
    studies : list of Study or ResultTable
        Those whose ``model_data(studies).statistics`` were fitted.
    draws : int
        The chains are thinned evenly to at most this many draws each.
    settings : Settings, optional
        As given to ``model_data``.
    **changes : any
        Likewise.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The hyperparameters as ``posterior``, and ``log_likelihood``.
    """
    try:
        posterior = xr.Dataset({name: data["posterior"][name].astype(float) for name in HYPERPARAMETERS})
        observed = np.moveaxis(data["observed_data"]["expression"].values, 0, -1)
    except (KeyError, TypeError) as error:
        raise InputError(
            "comparable needs what arviz.from_numpyro gives for xde or xde_collapsed: the observed expression, and "
            f"draws of {some(HYPERPARAMETERS, 13)}."
        ) from error
    settings = (settings or Settings()).replace(**changes)
    aligned = align(studies, settings)
    statistics = aligned.statistics
    own = np.stack([statistics.mean, statistics.sum_squares])
    if own.shape != observed.shape or not np.allclose(observed, own, rtol=1e-4, atol=1e-6):
        raise InputError("These draws were fitted to other data. Fit crossde.model_data(studies).statistics.")
    if posterior["xi"].shape[2:] not in ((), (statistics.n_studies,)):
        raise InputError("comparable needs one xi for all genes, or one for each study.")
    posterior = thinned({"posterior": posterior}, draws)["posterior"]
    jacobian = jacobian_group(aligned.evidence, statistics, aligned.genes.to_numpy(object))
    likelihood = log_likelihood_group(posterior, statistics, jacobian, settings.seed)
    return to_arviz({"posterior": posterior, "log_likelihood": likelihood})


def thinned(groups: Groups, draws: int) -> Groups:
    if isinstance(draws, bool) or not isinstance(draws, int | np.integer) or draws < 1:
        raise InputError(f"draws must be a whole number, 1 or more, not {draws!r}.")
    if lacking := [name for name in HYPERPARAMETERS if name not in groups["posterior"]]:
        raise InputError(f"These groups need every hyperparameter, but the setting keep left out {some(lacking, 13)}.")
    step = -(-groups["posterior"].sizes["draw"] // draws)
    return {name: group.isel(draw=slice(None, None, step), missing_dims="ignore") for name, group in groups.items()}


def jacobian_group(own: Evidence, data: Statistics, genes: np.ndarray) -> xr.Dataset:
    """Per gene, log |d differences / d effects|, where an effect is z/√weight and z is the normal score of t."""
    degrees = own.degrees.clip(max=1e9)  # a table's can be infinite
    log_constant = -0.5 * np.log(degrees) - special.betaln(degrees / 2, 0.5)
    log_density_of_t = log_constant - (degrees + 1) / 2 * np.log1p(own.t**2 / degrees)
    log_slope = np.log(own.se * np.sqrt(own.weight / (2 * np.pi))) - own.z**2 / 2 - log_density_of_t
    return xr.Dataset({"log_jacobian": ("gene", log_slope.sum(axis=0, where=data.measured))}, {"gene": genes})


def log_likelihood_group(posterior: xr.Dataset, data: Statistics, jacobian: xr.Dataset, seed: int) -> xr.Dataset:
    """The one variable is ``effect``, so that ArviZ takes it unasked. That of all the values is a coordinate."""
    from crossde.inference.xde.gene_likelihood import gene_log_likelihood  # the quick fit loads no JAX

    if posterior["xi"].ndim == 3 and data.n_studies > MOST_STUDIES_PER_STUDY:
        raise InputError(
            f"The per-study model's likelihood doubles in cost with each study, and is offered for up to "
            f"{MOST_STUDIES_PER_STUDY}. Compare the models on fewer studies."
        )
    draws = {name: posterior[name].values.reshape(-1, *posterior[name].shape[2:]) for name in HYPERPARAMETERS}
    found = gene_log_likelihood(np.random.default_rng(seed), draws, data)
    of_values, of_rest = found.reshape(2, *posterior["c2"].shape, -1)
    dimensions, labels = ("chain", "draw", "gene"), {"chain": posterior["chain"], "draw": posterior["draw"]}
    return xr.Dataset(
        {"effect": (dimensions, of_values - of_rest + jacobian["log_jacobian"].values)},
        {**labels, "gene": jacobian["gene"], "expression": (dimensions, of_values)},
    )
