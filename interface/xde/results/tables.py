"""From a finished run's arrays to the named tables."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from crossde.inference.xde.block import ACCEPTANCE_PREFIX
from crossde.inference.xde.conditional_summaries import ConditionalTotals
from crossde.inference.xde.convergence import Convergence
from crossde.inference.xde.driver import Run
from crossde.inference.xde.parameters import HYPERPARAMETERS
from crossde.inference.xde.potential import POTENTIAL_TERMS
from crossde.inference.xde.predictive import QUANTILES, predictive_check
from crossde.inference.xde.summaries import GeneTotals, pooling_weights, s_values, standard_deviation
from crossde.studies.alignment import Aligned
from crossde.studies.gene_names import combined
from crossde.xde.results import calls
from crossde.xde.results.data import labelled_by
from crossde.xde.settings import Settings


def arviz_groups(run: Run, aligned: Aligned, settings: Settings) -> dict[str, xr.Dataset]:
    names = list(aligned.named)
    posterior = _hyperparameter_draws(run, names).drop_vars(
        [name for name in HYPERPARAMETERS if name not in settings.keep]
    )
    return {
        "posterior": posterior,
        "sample_stats": _sample_stats(run).assign_coords(chain=posterior.chain, draw=posterior.draw),
        "constant_data": xr.Dataset(
            {name: (("class", "study", "gene")[-x.ndim :], x) for name, x in aligned.statistics._asdict().items()},
            {"class": ["control", "case"], "study": names, "gene": aligned.genes.to_numpy(object)},
        ),
        "predictive_check": _predictive_group(run, aligned, settings),
    }


def gene_table(run: Run, convergence: Convergence, aligned: Aligned, settings: Settings) -> pd.DataFrame:
    mean = GeneTotals._make(by_chain.mean(axis=0) for by_chain in run.gene_means)
    names, measured = aligned.studies["study"].to_numpy(), aligned.statistics.measured
    effect_sd = standard_deviation(mean.effect, mean.effect_squared)
    conditional = run.conditional_totals
    expected = ConditionalTotals._make(total / conditional.states for total in conditional)
    z = run.gene_z
    columns = {
        "gene": aligned.genes,
        "studies": measured.sum(axis=0),
        "effect": mean.effect,
        "effect_sd": effect_sd,
        "z": z,
        "prob_up": np.maximum(1 - expected.not_up, 0),
        "prob_down": np.maximum(1 - expected.not_down, 0),
        "lfsr": conditional.lfsr,
        "s_value": s_values(conditional.lfsr),
        "prob_de": mean.de,
        "prob_concordant": mean.concordant,
        "prob_discordant": mean.discordant,
    }
    diff_sd = standard_deviation(mean.diff, mean.diff_squared)
    per_study = {"diff": mean.diff, "diff_sd": diff_sd, "bes": mean.bes, "prob_de": mean.de_in_study}
    for study, name in enumerate(names):
        columns |= {f"{kind}_{name}": np.where(measured[study], x[study], np.nan) for kind, x in per_study.items()}
    columns["r_hat"] = convergence.gene_r_hat
    columns["no_spread"] = ["; ".join(names[flags]) for flags in aligned.zero_variance.T]
    # Last, since programs may count on the places of the columns above.
    test = calls.tested(aligned, settings)
    columns |= {
        "log_fold_change": np.sum(pooling_weights(aligned.statistics) * mean.diff, axis=0),
        "log_fold_change_sd": standard_deviation(expected.log_fold_change, expected.log_fold_change_squared),
        "p_value": test.p,
        "q_value": test.q,
        "called": calls.called(test, run, settings.alpha),
    }
    return labelled_by(pd.DataFrame(columns).iloc[np.argsort(-np.abs(z), kind="stable")], "gene")


def _hyperparameter_draws(run: Run, names: list[str]) -> xr.Dataset:
    def dimensions(name: str) -> tuple[str, ...]:
        return ("chain", "draw", "pair" if name in ("r", "rho") else "study")[: run.draws[name].ndim]

    coordinates = {
        "chain": np.arange(len(run.chains)),
        "draw": np.arange(run.n_draws),
        "study": names,
        "pair": [f"{first}-{second}" for first, second in itertools.combinations(names, 2)],
    }
    return xr.Dataset({name: (dimensions(name), run.draws[name]) for name in HYPERPARAMETERS}, coordinates)


def _sample_stats(run: Run) -> xr.Dataset:
    terms = run.draws["potential_terms"]
    scalars = {name: rate for name, rate in run.draws.items() if name.startswith(ACCEPTANCE_PREFIX)}
    scalars |= {"potential": terms.sum(axis=2), "lp": -terms.sum(axis=2)}
    variables = {name: (("chain", "draw"), values) for name, values in sorted(scalars.items())}
    return xr.Dataset(
        {**variables, "potential_terms": (("chain", "draw", "term"), terms)}, {"term": list(POTENTIAL_TERMS)}
    )


def _predictive_group(run: Run, aligned: Aligned, settings: Settings) -> xr.Dataset:
    observed, replicated = predictive_check(np.random.default_rng(settings.seed), run.draws, aligned.statistics)
    dimensions = ("statistic", "study", "quantile")
    return xr.Dataset(
        {"observed": (dimensions, observed), "replicated": (("replicate", *dimensions), replicated)},
        {"statistic": ["t", "log_variance"], "study": list(aligned.studies["study"]), "quantile": QUANTILES},
    )


def hyperparameter_table(run: Run, convergence: Convergence, aligned: Aligned) -> pd.DataFrame:
    draws, rows = _hyperparameter_draws(run, list(aligned.named)), []
    for name, diagnoses in convergence.hyperparameters.items():
        variable = draws[name]
        labels = [f"{name}[{label}]" for label in variable[variable.dims[2]].values] if variable.ndim == 3 else [name]
        components = variable.values.reshape(-1, len(labels)).T
        for label, values, diagnosis in zip(labels, components, diagnoses, strict=True):
            low, high = np.quantile(values, [0.05, 0.95])
            summary = {"parameter": label, "mean": values.mean(), "sd": values.std(), "q05": low, "q95": high}
            rows.append(summary | diagnosis._asdict())
    return labelled_by(pd.DataFrame(rows), "parameter")


def with_annotations(genes: pd.DataFrame, aligned: Aligned) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """And the names of the new columns, which never replace one of the results."""
    described = combined((study._history.annotations for study in aligned.as_given.values()), genes.index)
    described.columns = [f"annotation_{name}" if name in genes else name for name in described]
    return genes.join(described), tuple(described)
