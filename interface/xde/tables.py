"""From XDE's arrays to named tables, and back."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from crossde.genes import model_check
from crossde.genes.hyperparameters import rows_of, summary_table
from crossde.genes.results import Results
from crossde.inference.diagnostics import Diagnosis
from crossde.inference.xde.checks import observed_statistics, replicates
from crossde.inference.xde.config import ACCEPTANCE_PREFIX, HYPERPARAMETERS, POTENTIAL_TERMS
from crossde.settings.definition import Settings
from crossde.studies.alignment import Aligned
from crossde.xde.likelihood import jacobian_group

Draws = Mapping[str, np.ndarray]  # each (chain, draw, ...)


def arviz_groups(
    draws: Draws, aligned: Aligned, settings: Settings, factors: Mapping[str, int]
) -> dict[str, xr.Dataset]:
    names = list(aligned.named)
    unkept = [name for name in HYPERPARAMETERS if name not in settings.keep and not settings.quick]
    groups = {"posterior": _hyperparameter_draws(draws, names).drop_vars(unkept)}
    if settings.quick:
        groups["posterior"].attrs["approximation"] = "independent draws from a Laplace approximation, and no chain"
        groups["posterior"].attrs |= {f"factors_of_{name}": number for name, number in factors.items()}
    else:
        groups["sample_stats"] = _sample_stats(draws).assign_coords(groups["posterior"][["chain", "draw"]].coords)
    groups["jacobian"] = jacobian_group(aligned.evidence, aligned.statistics, aligned.genes.to_numpy(object))
    return groups | {model_check.GROUP: _predictive_group(draws, aligned, settings)}


def _hyperparameter_draws(draws: Draws, names: list[str]) -> xr.Dataset:
    def dimensions(name: str) -> tuple[str, ...]:
        return ("chain", "draw", "pair" if name in ("r", "rho") else "study")[: draws[name].ndim]

    coordinates = {
        "chain": np.arange(draws["c2"].shape[0]),
        "draw": np.arange(draws["c2"].shape[1]),
        "study": names,
        "pair": [f"{first}-{second}" for first, second in itertools.combinations(names, 2)],
    }
    return xr.Dataset({name: (dimensions(name), draws[name]) for name in HYPERPARAMETERS}, coordinates)


def _sample_stats(draws: Draws) -> xr.Dataset:
    terms = draws["potential_terms"]
    scalars = {name: rate for name, rate in draws.items() if name.startswith(ACCEPTANCE_PREFIX)}
    scalars |= {"potential": terms.sum(axis=2), "lp": -terms.sum(axis=2)}
    variables = {name: (("chain", "draw"), values) for name, values in sorted(scalars.items())}
    return xr.Dataset(
        {**variables, "potential_terms": (("chain", "draw", "term"), terms)}, {"term": list(POTENTIAL_TERMS)}
    )


def _predictive_group(draws: Draws, aligned: Aligned, settings: Settings) -> xr.Dataset:
    generator, data = np.random.default_rng(settings.seed), aligned.statistics
    picks = generator.integers(draws["c2"].shape, size=(model_check.replicate_count(data.n_studies, data.n_genes), 2))
    replicated = replicates(generator, draws, map(tuple, picks), data)
    return model_check.checked(observed_statistics(data), replicated, list(aligned.studies["study"]))


def hyperparameter_table(draws: Draws, diagnosed: Mapping[str, list[Diagnosis]], aligned: Aligned) -> pd.DataFrame:
    return summary_table(_hyperparameter_draws(draws, list(aligned.named)), diagnosed)


def factors_of(fit: Results, name: str) -> int | None:
    """The number of factors that r or rho was given, or None if each pair of studies has a free value."""
    return fit.groups["posterior"].attrs.get(f"factors_of_{name}")


def correlation_matrix(fit: Results, column: str = "mean") -> np.ndarray:
    """A summary of r, as a (study, study) matrix."""
    above = np.zeros((len(fit.studies),) * 2)
    above[np.triu_indices(len(above), 1)] = rows_of(fit, "r")[column]
    return above + above.T + np.eye(len(above))
