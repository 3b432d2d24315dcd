"""What the user says of the correlation between tests, and how far it widens the Bayesian fdr's intervals."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import InputError
from crossde.models.frequentist import correlated_counts
from crossde.models.two_group import log_densities, normals, split

_LEAST_DEGREES = 3


def correlation_moments(correlation: Any, data: Any, groups: Any, tests: int) -> np.ndarray | None:
    """The mean powers of the correlations, or None for independence."""
    if data is None:
        if groups is not None:
            raise InputError("groups are the classes of the samples of data, so they need data.")
        if correlation is not None and not (isinstance(correlation, Real) and 0 <= float(correlation) < 1):
            raise InputError(f"correlation is the mean squared correlation, from 0 to under 1, not {correlation!r}.")
        return None if correlation is None else correlated_counts.moments_from_mean_square(float(correlation))
    if correlation is not None:
        raise InputError("Give either the data or their mean squared correlation, not both.")
    try:
        values = pd.DataFrame(np.asarray(data, float))
    except (TypeError, ValueError):
        raise InputError("data must be a matrix of numbers, with a row per test and a column per sample.") from None
    classes = np.zeros(values.shape[1]) if groups is None else pd.factorize(np.asarray(groups))[0]
    if len(values) != tests or len(classes) != values.shape[1] or np.isinf(values).any(axis=None):
        raise InputError(
            f"data is {values.shape[0]:,} × {values.shape[1]:,}, but needs finite values in a row for each of the "
            f"{tests:,} tests, and a column for each sample of groups. Transpose it if samples lie in rows."
        )
    residuals = (values.T - values.T.groupby(classes).transform("mean")).T.fillna(0).to_numpy()
    if (degrees := len(classes) - len(set(classes))) < _LEAST_DEGREES or residuals.any(axis=1).sum() < 2:
        raise InputError("data has too few samples, or rows that vary, to show a correlation. State one instead.")
    return correlated_counts.moments_of_rows(residuals, degrees)


def count_shocks(
    draws: Mapping[str, np.ndarray], midpoints: np.ndarray, tests: float, moments: np.ndarray
) -> np.ndarray:
    """How each draw's log likelihood changes if the counts move by one sd of each order, as (draw, order).

    The covariance of any quantity with these is the change in its posterior mean (Efron 2015).
    """
    mean = {name: values.mean(axis=0) for name, values in draws.items()}
    means, sds = normals(mean["narrowing"], mean["skew"])
    places = mean["delta"] + mean["sigma"] * means, mean["sigma"] * sds
    changes = correlated_counts.density_changes(midpoints, split(mean["weights"]), *places)
    counts = tests * (midpoints[1] - midpoints[0]) * np.sqrt(moments)[:, None] * changes
    shocks = np.logaddexp(*log_densities(midpoints, draws)) @ counts.T
    return shocks - shocks.mean(axis=0)
