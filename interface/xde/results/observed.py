"""What each study shows on its own, to show beside the model's estimates."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from crossde.models.statistics import general, statistics_named
from crossde.xde.results.data import Results

Z95 = 1.96


def own_estimates(fit: Results) -> dict[str, pd.DataFrame]:
    """Studies × genes: the estimate, its 95% margin and its p-value. A run without ``by_study`` has no p-values."""
    order = {"index": fit.studies["study"], "columns": fit.genes.index}
    if fit.by_study is None:
        raw = observed_differences(fit).rename(difference="estimate")
        return {name: raw[name].to_pandas().reindex(**order) for name in ("estimate", "margin")}
    wide = fit.by_study.pivot(index="gene", columns="study")
    estimate, se, p_value, degrees = (wide[name].T.reindex(**order) for name in ("estimate", "se", "p_value", "df"))
    distinct, places = np.unique(degrees.to_numpy(), return_inverse=True)  # the quantile is slow, and they are few
    quantile = np.where(np.isinf(distinct), Z95, special.stdtrit(distinct, 0.975))[places].reshape(se.shape)
    return {"estimate": estimate, "margin": quantile * se, "p_value": p_value}


def observed_differences(fit: Results) -> xr.Dataset:
    """The estimated difference, its 95% margin by Student's t, and it over the pooled sd, each as (study, gene)."""
    data = fit.groups["constant_data"]
    arrays = general(statistics_named(data))
    difference = np.where(arrays.measured, arrays.mean[1] - arrays.mean[0], np.nan)
    degrees = np.where(arrays.measured & (arrays.degrees > 0), arrays.degrees, np.nan)
    sd = np.sqrt(arrays.sum_squares.sum(axis=0) / degrees)
    margin = special.stdtrit(degrees, 0.975) * sd / np.sqrt(arrays.contrast_weight)
    columns = {"difference": difference, "margin": margin, "standardised": difference / sd}
    return xr.Dataset(
        {name: (("study", "gene"), x) for name, x in columns.items()}, {"study": data["study"], "gene": data["gene"]}
    )
