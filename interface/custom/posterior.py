"""A user's model once it is fitted. All that it needs is stored as draws of the mixture, so no code of it is kept."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from crossde.errors import require_whole
from crossde.genes import model_check
from crossde.genes.hyperparameters import chains_in_words
from crossde.genes.results import Drawings, Posterior, Results
from crossde.inference.diagnostics import MAX_DIVERGENT_SHARE
from crossde.settings.definition import Settings

if TYPE_CHECKING:
    from crossde.inference.custom.genes import Mixtures

GROUP = "mixture"
Groups = dict[str, xr.Dataset]


@contextmanager
def mixtures_in(groups: Groups) -> Iterator["Mixtures"]:
    import jax  # a run opens without it

    from crossde.inference.custom.genes import Mixtures

    effect, se = (groups["effects"][name].values.T for name in ("effect", "se"))
    with jax.enable_x64(True):
        yield Mixtures(effect, se, groups[GROUP]["weights"].values, groups[GROUP]["covariances"].values)


def observed_and_replicated(
    mixtures: "Mixtures", replicates: Iterator[np.ndarray]
) -> tuple[model_check.Cells, Iterator[model_check.Cells]]:
    return {"t": (mixtures.effect / mixtures.se).T}, ({"t": (one / mixtures.se).T} for one in replicates)


def in_data_units(effects: xr.Dataset) -> np.ndarray:
    """What one sd is, as (study, gene). Where a study lacks the gene, it is as wide as the study and gene suggest."""
    logs = xr.apply_ufunc(np.log, effects["unit"].astype(float))
    of_study = logs.median("gene")
    return np.exp(logs.fillna(of_study + (logs - of_study).mean("study").fillna(0))).values


class CustomModel(Posterior):
    template = "custom.html"

    def __init__(self, name: str, is_quick: bool) -> None:
        self.name, self.title = name, f"{'Quick fit' if is_quick else 'Fit'} of the model {name}"

    def convergence(self, fit: Results) -> str:
        if fit.hyperparameters.empty:
            return f"The model {self.name} has no parameter to learn, so its posterior is exact."
        if fit.settings.quick and fit.converged:
            return (
                f"This quick fit of {self.name} is an approximation: the hyperparameters are at their posterior mode, "
                "which was found, and no chains were run. Leave out quick=True for the full posterior."
            )
        if fit.settings.quick:
            return (
                f"This quick fit of {self.name} CANNOT BE RELIED ON, since no posterior mode was found. Give every "
                "parameter a proper prior, or run the full fit, without quick=True."
            )
        diverging = fit.groups["sample_stats"]["diverging"].values
        diverged = f"{diverging.mean():.1%} of the draws diverged. " * bool(diverging.mean() > MAX_DIVERGENT_SHARE)
        return chains_in_words(
            fit,
            f"{diverged}Raise draws or max_draws, or give narrower priors to parameters that the data do not settle.",
        )

    def own_list(self, fit: Results) -> pd.Series:
        return fit.genes["s_value"] < fit.settings.alpha

    def correlations(self, fit: Results) -> np.ndarray:
        """Over all kinds of gene. NaN for a study in which no kind differs."""
        weights, covariances = fit.groups[GROUP]["weights"], fit.groups[GROUP]["covariances"]
        shares = weights.mean("gene") if "gene" in weights.dims else weights
        covariance = (shares * covariances).sum(["chain", "draw", "kind"]).values
        with np.errstate(invalid="ignore"):
            return covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))

    def page(self, fit: Results) -> tuple[Drawings, dict[str, Any]]:
        from crossde.genes.views.model_plots import drawings  # matplotlib is slow to import

        return drawings(fit), {"name": self.name, "source": fit.groups[GROUP].attrs["source"]}

    def pointwise(self, groups: Groups, settings: Settings, draws: int, likelihood: bool, predictive: bool) -> Groups:
        require_whole("draws", draws)
        stored = groups[GROUP]["draw"].values
        kept = stored[:: -(-len(stored) // draws)]
        groups = {name: group.sel(draw=kept) if "draw" in group.dims else group for name, group in groups.items()}
        if not groups["posterior"].data_vars:  # ArviZ compares no model that has no posterior
            groups["posterior"] = groups[GROUP][["covariances"]]
        names = {name: groups[GROUP][name] for name in ("chain", "draw")} | {"gene": groups["effects"]["gene"]}
        with mixtures_in(groups) as mixtures:
            if likelihood:
                groups["log_likelihood"] = xr.Dataset({"effect": (tuple(names), mixtures.log_likelihoods())}, names)
            if predictive:
                cells = observed_and_replicated(mixtures, mixtures.replicates(np.random.default_rng(settings.seed)))
                groups |= model_check.predictive_groups(*cells, groups[GROUP], groups[GROUP]["study"], names["gene"])
        return groups

    def with_own_draws(self, fit: Results, draws: xr.Dataset, generator: np.random.Generator) -> xr.Dataset:
        chosen = {name: _of_genes(fit.groups[name], draws["gene"]) for name in ("effects", GROUP)}
        with mixtures_in(chosen) as mixtures:
            in_sds = draws["effect"].copy(data=mixtures.true_effects(generator, draws.sizes["draw"]))
        places = fit.groups["effects"].get_index("gene").get_indexer(draws.get_index("gene"))
        return draws.assign(effect=in_sds * in_data_units(fit.groups["effects"]).T[places], standardised=in_sds)


def _of_genes(group: xr.Dataset, genes: xr.DataArray) -> xr.Dataset:
    return group.sel(gene=genes) if "gene" in group.dims else group
