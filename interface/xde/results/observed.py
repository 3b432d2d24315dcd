"""The raw differences of a fit's data, to show beside the model's estimates."""

import numpy as np
import xarray as xr
from scipy import special

from crossde.models.statistics import general, statistics_named
from crossde.xde.results.data import Results


def observed_differences(fit: Results) -> xr.Dataset:
    """(study, gene): the estimated difference, its 95% margin by Student's t, and it over the pooled sd."""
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
