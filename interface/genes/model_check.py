"""The predictive check of any model: do new genes from the fitted model look like the real ones?

A model gives its statistics as (study, gene) arrays by name, with NaN where absent: ``t``, and any others that it
predicts. A replicate's value counts only where there is an observed one.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

GROUP = "predictive_check"
QUANTILES = np.array([0.005, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.995])
_ONE_PERCENT = [1, -2]  # the places of 1% and 99%
_REPLICATES = (20, 100)  # fewer with many genes, whose band is narrow anyway
_GENES_IN_ALL, _CELLS_IN_ALL = 200_000, 2_400_000
_LEAST_COMMON_GENES = 10
_MOST_STEPS = 10  # of the share of a gene's studies in which it goes up

# A misfit lies so many sds of the replicates from their mean, and then by a size that matters.
_CHANCE_SDS = 3
_OF_QUANTILE, _OF_CORRELATION, _OF_GENES = 0.15, 0.1, 0.05

Cells = Mapping[str, np.ndarray]


def replicate_count(n_studies: int, n_genes: int) -> int:
    return int(np.clip(min(_GENES_IN_ALL, _CELLS_IN_ALL // n_studies) // n_genes, *_REPLICATES))


def checked(observed: Cells, replicates: Iterable[Cells], studies: Sequence[str]) -> xr.Dataset:
    """The group ``predictive_check``: summaries over genes, of the data and of each replicate."""
    known = {name: ~np.isnan(values) for name, values in observed.items()}
    own, others = _summaries(observed, known), [_summaries(replicate, known) for replicate in replicates]
    variables: dict[str, tuple] = {}
    parts = {"": ("statistic", "study", "quantile"), "_correlation": ("pair",), "_signs": ("share_up",)}
    for index, (suffix, dimensions) in enumerate(parts.items()):
        variables[f"observed{suffix}"] = (dimensions, own[index])
        variables[f"replicated{suffix}"] = (("replicate", *dimensions), np.stack([one[index] for one in others]))
    coordinates = {
        "statistic": list(observed),
        "study": list(studies),
        "quantile": QUANTILES,
        "pair": [f"{first}-{second}" for first, second in itertools.combinations(studies, 2)],
        "share_up": np.linspace(0, 1, len(own[2])),
    }
    return xr.Dataset(variables, coordinates)


def _summaries(cells: Cells, known: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    quantiles = {name: _quantiles(cells[name], where) for name, where in known.items()}
    # One gene whose sd is nearly 0 would otherwise decide a correlation.
    t = np.where(known["t"], cells["t"].clip(*quantiles["t"].T[_ONE_PERCENT, :, None]), 0)
    return np.stack(list(quantiles.values())), _correlations(t, known["t"]), _signs(t, known["t"])


def _quantiles(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    result = np.full((len(values), len(QUANTILES)), np.nan)
    for study, usable in enumerate(known):
        if usable.any():
            ordered = np.sort(values[study].compress(usable))  # np.quantile takes several times as long
            result[study] = np.interp(QUANTILES * (len(ordered) - 1), np.arange(len(ordered)), ordered)
    return result


def _correlations(t: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Of each pair of studies, over the genes that both have. ``t`` is 0 elsewhere."""
    has = known.astype(float)
    common = has @ has.T
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = t @ has.T / common
        variance = t**2 @ has.T / common - mean**2
        correlation = (t @ t.T / common - mean * mean.T) / np.sqrt(variance * variance.T)
    defined = (common >= _LEAST_COMMON_GENES) & np.isfinite(correlation)
    return np.where(defined, correlation, np.nan)[np.triu_indices(len(t), 1)].astype(np.float32)


def _signs(t: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The genes' distribution over the share of their studies in which t is positive."""
    steps, studies = min(len(t), _MOST_STEPS), known.sum(axis=0)
    share = (t > 0).sum(axis=0)[studies > 1] / studies[studies > 1]
    return np.bincount(np.rint(steps * share).astype(int), minlength=steps + 1) / max(len(share), 1)


def has_checks_across_studies(check: xr.Dataset) -> bool:
    """A run from before format version 4 has none."""
    return "observed_correlation" in check


def misfit_of_studies(check: xr.Dataset) -> pd.DataFrame:
    """Studies × statistics: the worst quantile's misfit, which matters above 1.

    A quantile is judged against its distance from the median, and in the middle against that of 15% and 85%.
    """
    predicted = check["replicated"].mean("replicate", skipna=False)
    low, middle, high = (predicted.sel(quantile=level, drop=True) for level in (0.15, 0.5, 0.85))
    scale = np.maximum(abs(predicted - middle), (high - low) / 2)
    return (_beyond_chance(check, "") / (_OF_QUANTILE * scale)).fillna(0).max("quantile").to_pandas().T


def misfit_pairs(check: xr.Dataset) -> list[tuple[str, str]]:
    """The pairs of studies whose correlation the model misses, with the worst first."""
    if not has_checks_across_studies(check):
        return []
    gaps, pairs = _beyond_chance(check, "_correlation").values, list(itertools.combinations(check["study"].values, 2))
    return [pairs[index] for index in np.argsort(-gaps) if gaps[index] > _OF_CORRELATION]


def misfits_signs(check: xr.Dataset) -> bool:
    return has_checks_across_studies(check) and bool((_beyond_chance(check, "_signs") > _OF_GENES).any())


def _beyond_chance(check: xr.Dataset, suffix: str) -> xr.DataArray:
    replicated = check[f"replicated{suffix}"]
    mean, sd = replicated.mean("replicate", skipna=False), replicated.std("replicate", skipna=False)
    return abs(check[f"observed{suffix}"] - mean) - _CHANCE_SDS * sd


def spreads_of_t(check: xr.Dataset) -> pd.DataFrame:
    """By study, the width of the central 98% of t: ``observed``, and the model's range from ``low`` to ``high``."""
    of_t = check[["observed", "replicated"]].sel(statistic="t")
    width = of_t.sel(quantile=0.99, drop=True) - of_t.sel(quantile=0.01, drop=True)
    low, high = np.quantile(width["replicated"], [0.025, 0.975], axis=0)
    return pd.DataFrame({"observed": width["observed"].values, "low": low, "high": high}, check["study"].values)


def predictive_groups(
    observed: Cells, replicates: Iterable[Cells], posterior: xr.Dataset, studies: ArrayLike, genes: ArrayLike
) -> dict[str, xr.Dataset]:
    """ArviZ's ``observed_data`` and ``posterior_predictive``, from a replicate for each draw, chain after chain.

    A cell is a gene in a study. Only those that have a t statistic are listed, since ArviZ stumbles on NaN.
    """
    where = np.nonzero(~np.isnan(observed["t"]))
    cells = {"study": ("cell", np.asarray(studies)[where[0]]), "gene": ("cell", np.asarray(genes)[where[1]])}
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    replicated = {name: np.empty((chains, draws, len(where[0]))) for name in observed}
    for place, replicate in zip(np.ndindex(chains, draws), replicates, strict=True):
        for name, values in replicated.items():
            values[place] = replicate[name][where]
    return {
        "observed_data": xr.Dataset({name: ("cell", values[where]) for name, values in observed.items()}, cells),
        "posterior_predictive": xr.Dataset(
            {name: (("chain", "draw", "cell"), values) for name, values in replicated.items()},
            {"chain": posterior["chain"], "draw": posterior["draw"], **cells},
        ),
    }
