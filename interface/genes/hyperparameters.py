"""Any model's hyperparameters as a table, and whether their chains converged, in words."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from crossde.errors import counted
from crossde.genes.results import Results, labelled_by
from crossde.inference.diagnostics import MAX_GENE_R_HAT, MAX_R_HAT, MIN_ESS, Diagnosis


def components(variable: xr.DataArray) -> dict[str, np.ndarray]:
    """Each scalar's (chain, draw) values, by its label in the table."""
    places = itertools.product(*(variable[name].values for name in variable.dims[2:]))
    labels = [f"{variable.name}[{', '.join(map(str, place))}]" if place else str(variable.name) for place in places]
    return dict(zip(labels, np.moveaxis(variable.values.reshape(*variable.shape[:2], -1), 2, 0), strict=True))


def summary_table(posterior: xr.Dataset, diagnosed: Mapping[str, Sequence[Diagnosis]]) -> pd.DataFrame:
    rows = []
    for name, diagnoses in diagnosed.items():
        scalars = components(posterior[name])
        values = np.array(list(scalars.values())).reshape(len(scalars), -1)
        summaries = zip(
            scalars, values.mean(axis=1), values.std(axis=1), *np.quantile(values, [0.05, 0.95], axis=1), strict=True
        )
        rows += [(*summary, *diagnosis) for summary, diagnosis in zip(summaries, diagnoses, strict=True)]
    return labelled_by(
        pd.DataFrame(rows, columns=["parameter", "mean", "sd", "q05", "q95", *Diagnosis._fields]), "parameter"
    )


def rows_of(fit: Results, name: str) -> pd.DataFrame:
    """The rows of one hyperparameter in ``fit.hyperparameters``."""
    labels = fit.hyperparameters["parameter"]
    return fit.hyperparameters[(labels == name) | labels.str.startswith(f"{name}[")]


def chains_in_words(fit: Results, advice: str) -> str:
    """``advice`` is for several chains that did not converge."""
    table, chains = fit.hyperparameters, fit.settings.chains
    length = f"{counted(chains, 'chain')} of {counted(fit.draws, 'draw')}"
    if fit.converged:
        judged = table[table["status"] == "converged"]
        if judged.empty:
            return f"Converged: {length}."
        ess = judged[["ess_bulk", "ess_tail"]].min(axis=None)
        return f"Converged: {length}, with R-hat at most {judged['r_hat'].max():.3f} and ESS at least {ess:,.0f}."

    sentences = [f"NOT CONVERGED after {length}: do not rely on these results yet."]
    if chains == 1:
        return f"{sentences[0]} One chain has no other to be compared with. Fit again with two or more (--chains 4)."
    unconverged = table[table["status"] == "lagging"].sort_values("ess_bulk", na_position="first")
    if len(unconverged):
        worst = ", ".join(_shortfall(row) for _, row in unconverged.head(5).iterrows())
        others = f" and {len(unconverged) - 5} more" if len(unconverged) > 5 else ""
        sentences.append(f"Short of R-hat <= {MAX_R_HAT} and ESS >= {MIN_ESS}: {worst}{others}.")
    if unsettled := int((~(fit.genes["r_hat"] <= MAX_GENE_R_HAT)).sum()):
        sentences.append(
            f"The chains disagree on the effect of {counted(unsettled, 'gene')} (R-hat > {MAX_GENE_R_HAT})."
        )
    return " ".join([*sentences, advice])


def _shortfall(row: pd.Series) -> str:
    if np.isnan(row["r_hat"]):
        return f"{row['parameter']} (too few different draws)"
    return f"{row['parameter']} (R-hat {row['r_hat']:.3f}, ESS {min(row['ess_bulk'], row['ess_tail']):,.0f})"
