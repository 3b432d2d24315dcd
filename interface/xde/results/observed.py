"""The raw differences of a fit's data, to show beside the model's estimates."""

import numpy as np
import xarray as xr
from scipy import stats

from crossde.xde.results.data import Results


def observed_differences(fit: Results) -> xr.Dataset:
    """(study, gene): the difference of the class means, its 95% margin by Student's t, and it over the pooled sd."""
    data = fit.groups["constant_data"]
    count, mean, sum_squares = (data[name].values for name in ("count", "mean", "sum_squares"))
    count = np.where(np.all(count > 0, axis=0), count, np.nan)
    difference = np.where(np.isnan(count[0]), np.nan, mean[1] - mean[0])
    degrees = np.where(count.sum(axis=0) > 2, count.sum(axis=0) - 2, np.nan)
    sd = np.sqrt(sum_squares.sum(axis=0) / degrees)
    margin = stats.t.ppf(0.975, degrees) * sd * np.sqrt((1 / count).sum(axis=0))
    columns = {"difference": difference, "margin": margin, "standardised": difference / sd}
    return xr.Dataset(
        {name: (("study", "gene"), x) for name, x in columns.items()}, {"study": data["study"], "gene": data["gene"]}
    )
