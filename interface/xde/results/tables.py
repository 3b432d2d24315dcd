"""From a finished run's arrays to the named tables."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from crossde.inference.diagnostics import Diagnosis
from crossde.inference.xde.gene_summary import GeneSummary, s_values
from crossde.inference.xde.names import ACCEPTANCE_PREFIX, HYPERPARAMETERS, POTENTIAL_TERMS
from crossde.inference.xde.predictive import QUANTILES, predictive_check
from crossde.models.frequentist.pooled_test import PooledTest
from crossde.studies.alignment import Aligned
from crossde.studies.gene_names import combined
from crossde.xde.results import calls
from crossde.xde.results.data import labelled_by
from crossde.xde.results.forecasting import BetweenStudies
from crossde.xde.settings import Settings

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
    return groups | {
        "constant_data": xr.Dataset(
            {name: (("class", "study", "gene")[-x.ndim :], x) for name, x in aligned.statistics._asdict().items()},
            {"class": ["control", "case"], "study": names, "gene": aligned.genes.to_numpy(object)},
        ),
        "predictive_check": _predictive_group(draws, aligned, settings),
    }


def gene_table(
    genes: GeneSummary,
    r_hat: np.ndarray | float,
    test: PooledTest,
    between: BetweenStudies,
    aligned: Aligned,
    alpha: float,
) -> pd.DataFrame:
    names, measured, z = aligned.studies["study"].to_numpy(), aligned.statistics.measured, genes.z
    columns = {
        "gene": aligned.genes,
        "studies": measured.sum(axis=0),
        "effect": genes.effect,
        "effect_sd": genes.effect_sd,
        "z": z,
        "prob_up": np.maximum(1 - genes.not_up, 0),
        "prob_down": np.maximum(1 - genes.not_down, 0),
        "lfsr": genes.lfsr,
        "s_value": s_values(genes.lfsr),
        "prob_de": genes.de,
        "prob_concordant": genes.concordant,
        "prob_discordant": genes.discordant,
    }
    per_study = {"diff": genes.diff, "diff_sd": genes.diff_sd, "bes": genes.bes, "prob_de": genes.de_in_study}
    for study, name in enumerate(names):
        columns |= {f"{kind}_{name}": np.where(measured[study], x[study], np.nan) for kind, x in per_study.items()}
    columns["r_hat"] = r_hat
    columns["no_spread"] = ["; ".join(names[flags]) if flags.any() else "" for flags in aligned.zero_variance.T]
    # Last, since programs may count on the places of the columns above.
    called = calls.called(test, genes, alpha)
    columns |= {
        "log_fold_change": between.forecast.log_fold_change,
        "log_fold_change_sd": between.forecast.log_fold_change_sd,
        "p_value": test.p,
        "q_value": test.q,
        "called": called,
        **between.columns(test, called, names, alpha),
    }
    return labelled_by(pd.DataFrame(columns).iloc[np.argsort(-np.abs(z), kind="stable")], "gene")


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
    observed, replicated = predictive_check(np.random.default_rng(settings.seed), draws, aligned.statistics)
    dimensions = ("statistic", "study", "quantile")
    return xr.Dataset(
        {"observed": (dimensions, observed), "replicated": (("replicate", *dimensions), replicated)},
        {"statistic": ["t", "log_variance"], "study": list(aligned.studies["study"]), "quantile": QUANTILES},
    )


def hyperparameter_table(draws: Draws, diagnosed: Mapping[str, list[Diagnosis]], aligned: Aligned) -> pd.DataFrame:
    named, rows = _hyperparameter_draws(draws, list(aligned.named)), []
    for name, diagnoses in diagnosed.items():
        variable = named[name]
        labels = [f"{name}[{label}]" for label in variable[variable.dims[2]].values] if variable.ndim == 3 else [name]
        values = np.ascontiguousarray(variable.values.reshape(-1, len(labels)).T)
        summaries = zip(
            labels, values.mean(axis=1), values.std(axis=1), *np.quantile(values, [0.05, 0.95], axis=1), strict=True
        )
        rows += [(*summary, *diagnosis) for summary, diagnosis in zip(summaries, diagnoses, strict=True)]
    return labelled_by(
        pd.DataFrame(rows, columns=["parameter", "mean", "sd", "q05", "q95", *Diagnosis._fields]), "parameter"
    )


def with_annotations(genes: pd.DataFrame, aligned: Aligned) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The genes' table with their annotations, and the names of the new columns, which never replace a result."""
    described = combined((study._history.annotations for study in aligned.as_given.values()), genes.index)
    described.columns = [f"annotation_{name}" if name in genes else name for name in described]
    return genes.join(described), tuple(described)
