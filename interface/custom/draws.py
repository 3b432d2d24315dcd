"""From a user's function to the groups of ArviZ: its mode, or chains that run until they converge."""

import inspect
import itertools
import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from crossde.custom.posterior import GROUP, Groups
from crossde.genes.hyperparameters import components
from crossde.inference.custom.chains import NutsChains
from crossde.inference.custom.density import Density
from crossde.inference.custom.mode import Mode
from crossde.inference.diagnostics import MAX_DIVERGENT_SHARE, Diagnosis, diagnose
from crossde.inference.xde.checks import next_check
from crossde.output.progress import ProgressBar
from crossde.settings.definition import Settings

_LAPLACE_DRAWS = 1000
_STORED_MIXTURES = (20, 200)  # fewer where each gene has weights of its own
_STORED_VALUES = 10**7


def name_of(model: Callable) -> str:
    function = _unwrapped(model)
    return getattr(function, "__name__", type(function).__name__)


def _unwrapped(model: Callable) -> Callable:
    return _unwrapped(model.func) if isinstance(model, partial) else model


def source_of(model: Callable) -> str:
    """For the report alone. It is never run."""
    try:
        return textwrap.dedent(inspect.getsource(_unwrapped(model)))
    except (OSError, TypeError):
        return ""


def about_the_mode(density: Density, mode: Mode, generator: np.random.Generator) -> Groups:
    groups = _named(density, mode.draws(generator, _LAPLACE_DRAWS)[None])
    groups["posterior"].attrs["approximation"] = "independent draws from a Laplace approximation, and no chain"
    at_mode = density.values(mode.position)
    for name in ("weights", "covariances"):
        groups[GROUP][f"{name}_at_mode"] = (groups[GROUP][name].dims[2:], getattr(at_mode, name))
    groups[GROUP].attrs["mode_is_reached"] = int(mode.is_reached)
    return groups


def sampled(
    density: Density, mode: Mode, settings: Settings, generator: np.random.Generator, bar: ProgressBar
) -> Groups:
    assert settings.warmup is not None and settings.max_draws is not None
    warmup, iterations = settings.warmup, itertools.count(1)
    chains = NutsChains(density, mode, settings.chains, warmup, generator)
    draws, most = 0, settings.draws or settings.max_draws

    def advanced() -> None:
        bar.show("Sampling", next(iterations) // settings.chains, warmup + draws)

    while True:
        draws = settings.draws or min(next_check(draws), most)
        positions, stats = chains.extended(draws, advanced)
        posterior = _as_group(density, density.draws(positions)[0], positions)
        sample_stats = xr.Dataset(
            {name: (("chain", "draw"), x) for name, x in (stats | {"lp": -stats["potential"]}).items()},
            posterior[["chain", "draw"]].coords,
        )
        # One chain can never be shown to have converged, and more draws do not mend divergences.
        if draws == most or settings.chains == 1 or is_divergent(sample_stats) or has_mixed(diagnosed(posterior)):
            return _named(density, positions) | {"sample_stats": sample_stats}


def diagnosed(posterior: xr.Dataset) -> dict[str, list[Diagnosis]]:
    """A component that cannot vary, such as the diagonal of a correlation matrix, is "frozen"."""

    def of_scalar(draws: np.ndarray, is_moving: bool) -> Diagnosis:
        is_fixed = is_moving and np.ptp(draws) <= 1e-12 * np.abs(draws).max()
        if "approximation" in posterior.attrs and not is_fixed:
            return Diagnosis(np.nan, np.nan, np.nan, np.nan, "approximate")
        return diagnose(draws, bool(is_fixed))

    is_moving = any(np.ptp(variable.values, axis=1).any() for variable in posterior.values())
    return {
        str(name): [of_scalar(draws, is_moving) for draws in components(variable).values()]
        for name, variable in posterior.items()
    }


def has_mixed(diagnoses: dict[str, list[Diagnosis]]) -> bool:
    return all(one.status != "lagging" for each in diagnoses.values() for one in each)


def is_divergent(sample_stats: xr.Dataset) -> bool:
    return bool(sample_stats["diverging"].mean() > MAX_DIVERGENT_SHARE)


def _named(density: Density, positions: np.ndarray) -> Groups:
    sites, log_priors = density.draws(positions)
    posterior = _as_group(density, sites, positions)
    log_prior = xr.Dataset({name: (posterior[name].dims[: x.ndim], x) for name, x in log_priors.items()})
    log_prior = log_prior.assign_coords({name: posterior[name] for name in log_prior.dims})
    return {"posterior": posterior, "log_prior": log_prior, GROUP: _mixture_group(density, positions)}


def _as_group(density: Density, sites: dict[str, np.ndarray], positions: np.ndarray) -> xr.Dataset:
    known = _study_axes(density) | {"gene": list(density.data.genes)}
    coordinates: dict[str, Any] = {"chain": np.arange(len(positions)), "draw": np.arange(positions.shape[1])}
    variables = {}
    for name, site in density.sites.items():
        dimensions: list[str] = []
        for axis, (given, size) in enumerate(zip(site.dimensions, site.shape, strict=True)):
            labels = coordinates.get(str(given), known.get(str(given), np.arange(size)))
            fits = given is not None and len(labels) == size and given not in (*dimensions, *sites, "chain", "draw")
            dimensions.append(str(given) if fits else f"{name}_dim_{axis}")
            coordinates[dimensions[-1]] = labels if fits else np.arange(size)
        variables[name] = (("chain", "draw", *dimensions), sites[name])
    return xr.Dataset(variables, coordinates)


def _study_axes(density: Density) -> dict[str, list[str]]:
    return {name: list(density.data.studies) for name in ("study", "other_study")}


def _mixture_group(density: Density, positions: np.ndarray) -> xr.Dataset:
    """The weights and covariances of some evenly spaced draws."""
    first, data = density.values(positions[0, 0]), density.data
    number = np.clip(_STORED_VALUES // (first.weights.size + first.covariances.size), *_STORED_MIXTURES)
    kept = np.arange(0, positions.shape[1], math.ceil(math.prod(positions.shape[:2]) / number))
    values = [[density.values(position) for position in chain[kept]] for chain in positions]
    is_by_gene = first.weights.ndim == 2
    weights = np.array([[one.weights for one in chain] for chain in values], np.float32 if is_by_gene else float)
    covariances = np.array([[one.covariances for one in chain] for chain in values])
    names = {"chain": np.arange(len(positions)), "draw": kept} | _study_axes(density)
    return xr.Dataset(
        {
            "weights": (("chain", "draw", *["gene"] * is_by_gene, "kind"), weights),
            "covariances": (("chain", "draw", "kind", "study", "other_study"), covariances),
        },
        names | ({"gene": data.genes.to_numpy(object)} if is_by_gene else {}),
        {"model": name_of(density.model), "source": source_of(density.model)},
    )
