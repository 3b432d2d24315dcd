"""``bayes_fdr``: the local fdr of the two-group mixture, with credible intervals that allow for correlated tests."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from crossde.errors import ConvergenceWarning, InputError, notify, require_choice
from crossde.fdr.efron import DISCOVERY_FDR, fit_every_null
from crossde.fdr.inputs import Centre, Tests, is_spike, no_null_majority
from crossde.inference import two_group
from crossde.models.frequentist.fdr.correlation import density_changes, moments_from_mean_square, moments_of_rows
from crossde.models.frequentist.fdr.local_fdr import FAR_SDS
from crossde.models.two_group import EMPIRICAL, MEANS, THEORETICAL, NullPrior, log_densities, normals, split
from crossde.output.tables import to_arviz

_LEAST_DEGREES = 3


def correlation_moments(correlation: Any, data: Any, groups: Any, tests: int) -> np.ndarray | None:
    """The mean powers of the correlations, or None for independence."""
    if data is None:
        if groups is not None:
            raise InputError("groups are the classes of the samples of data, so they need data.")
        if correlation is not None and not (isinstance(correlation, Real) and 0 <= float(correlation) < 1):
            raise InputError(f"correlation is the mean squared correlation, from 0 to under 1, not {correlation!r}.")
        return None if correlation is None else moments_from_mean_square(float(correlation))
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
    return moments_of_rows(residuals, degrees)


def count_shocks(
    draws: Mapping[str, np.ndarray], midpoints: np.ndarray, tests: float, moments: np.ndarray
) -> np.ndarray:
    """How each draw's log likelihood changes if the counts move by one sd of each order, as (draw, order).

    The covariance of any quantity with these is the change in its posterior mean (Efron 2015).
    """
    mean = {name: values.mean(axis=0) for name, values in draws.items()}
    means, sds = normals(mean["narrowing"], mean["skew"])
    places = mean["delta"] + mean["sigma"] * means, mean["sigma"] * sds
    changes = density_changes(midpoints, split(mean["weights"]), *places)
    counts = tests * (midpoints[1] - midpoints[0]) * np.sqrt(moments)[:, None] * changes
    shocks = np.logaddexp(*log_densities(midpoints, draws)) @ counts.T
    return shocks - shocks.mean(axis=0)


BINS = 100
_GRID = 401  # the fdr is computed at this many z, and interpolated
_CURVE_DRAWS = 2000
_LEAST_P0 = 0.5  # the model's null is a majority
_SEEN_SHARE = 0.002  # of non-nulls
_RUNNING_IN = 0.08  # the share of the non-nulls that lie within half an sd of the least effect
_INTERVAL = (0.025, 0.975)


class Estimate(NamedTuple):
    """A posterior mean and its central 95% interval."""

    mean: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class BayesFdr:
    """The result of ``bayes_fdr``. Credible intervals are central and 95%.

    Attributes
    ----------
    fdr : ndarray
        The posterior probability that each test is null, in the order and shape of ``z``.
    fdr_lower, fdr_upper : ndarray
        The ends of its interval.
    p0, p0_lower, p0_upper : float
        The posterior mean of the share of nulls, and its interval.
    parameters : DataFrame
        A row each for the null's mean ``delta``, its sd ``sigma``, and ``pi0``: mean, interval and MCMC diagnostics.
    curve : DataFrame
        ``z``, ``fdr``, ``fdr_lower`` and ``fdr_upper`` on a grid.
    null : str
        "empirical" or "theoretical".
    identified : bool
        False if small effects could hide in the null. ``p0`` and ``fdr`` are then upper bounds, with wide intervals.
    correlation : float or None
        The mean squared correlation that the intervals allow for. With None they assume independent tests.
    converged : bool
        Whether the chains converged. If not, do not rely on the rest.
    """

    fdr: np.ndarray
    fdr_lower: np.ndarray
    fdr_upper: np.ndarray
    p0: float
    p0_lower: float
    p0_upper: float
    parameters: pd.DataFrame
    curve: pd.DataFrame
    converged: bool
    null: str
    identified: bool
    correlation: float | None
    _z: np.ndarray
    _curve_draws: np.ndarray
    _groups: dict[str, xr.Dataset]
    _seed: int

    def __repr__(self) -> str:
        return (
            f"<BayesFdr{'' if self.converged else ', NOT CONVERGED'}: p0 {self.p0:.3f} ({self.p0_lower:.3f} to "
            f"{self.p0_upper:.3f}{'' if self.identified else ', not identified'}); "
            f"{np.sum(self.fdr < DISCOVERY_FDR):,} with fdr < {DISCOVERY_FDR}"
            f"{'; intervals assume independent tests' * (self.correlation is None)}>"
        )

    def false_discoveries(self, selected: ArrayLike | None = None) -> Estimate:
        """Estimate how many tests of a list are null.

        Parameters
        ----------
        selected : array-like of bool, optional
            True for each test in the list, in the shape of ``fdr``. Default: those with fdr < 0.2.

        Returns
        -------
        named tuple
            The posterior ``mean`` of that number, and the ``lower`` and ``upper`` ends of its 95% interval.
        """
        selected = self.fdr < DISCOVERY_FDR if selected is None else np.asarray(selected)
        if selected.dtype != bool or selected.shape != self.fdr.shape:
            raise InputError("selected must be True or False for each test, such as result.fdr < 0.2.")
        grid, z = self.curve["z"].to_numpy(), self._z[selected]
        nearest = np.rint(np.interp(z[~np.isnan(z)], grid, np.arange(len(grid)))).astype(int)
        sizes = np.bincount(nearest, minlength=len(grid))
        draws = np.random.default_rng(self._seed).binomial(sizes, self._curve_draws).sum(axis=1)
        return Estimate(
            float(np.nansum(self.fdr[selected])), *np.quantile(draws, _INTERVAL, method="inverted_cdf").tolist()
        )

    def to_arviz(self) -> Any:
        """The draws, for ArviZ's plots and diagnostics.

        Returns
        -------
        arviz.InferenceData, or xarray.DataTree with ArviZ 1
            The groups ``posterior``, ``sample_stats`` and ``observed_data``, which holds the binned counts.
        """
        return to_arviz(self._groups)


def curve_over_tests(result: BayesFdr) -> pd.DataFrame:
    """The part of the curve that spans the z-values. Its grid reaches far beyond them."""
    return result.curve[result.curve["z"].between(np.nanmin(result._z) - 0.1, np.nanmax(result._z) + 0.1)]


def bayes_fdr(
    z: ArrayLike,
    seed: int = 0,
    *,
    null: str = "empirical",
    correlation: float | None = None,
    data: ArrayLike | None = None,
    groups: ArrayLike | None = None,
) -> BayesFdr:
    """The local fdr of a Bayesian two-group mixture, with credible intervals.

    Parameters
    ----------
    z : array-like
        A z-value for each of 100 or more tests, of any shape. A NaN keeps its place and is no test.
    seed : int
        Of the sampler.
    null : "empirical" or "theoretical"
        A normal null whose mean and sd are learnt, or N(0, 1) but for what a stated correlation makes of it.
    correlation : float, optional
        The mean squared correlation between the tests. Without it or ``data``, the intervals assume independence.
    data : array-like, (test, sample), optional
        The values that were tested, from which the correlation is estimated.
    groups : array-like, (sample,), optional
        The class of each sample of ``data``, so that real differences do not count as correlation.

    Returns
    -------
    BayesFdr
        It is returned even if the chains did not converge, with a ``ConvergenceWarning``.
    """
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    require_choice("null", null, ("empirical", "theoretical"))
    tests = Tests.of(z, "z")
    tests.require_enough("The Bayesian fdr")
    moments = correlation_moments(correlation, data, groups, int(np.prod(tests.shape)))
    fitted = tests.values[~is_spike(tests.values)]
    centre = Centre.of(fitted if len(fitted) > 1 else tests.values)
    if null == "empirical" and len(fit_every_null(centre)[1]) == 1:
        raise no_null_majority("The Bayesian fdr's null")
    # The bins reach past the data, since the empty ones are evidence too.
    edges = centre.median + FAR_SDS * centre.spread * np.linspace(-1, 1, BINS + 1)
    midpoints, counts = (edges[1:] + edges[:-1]) / 2, centre.counts(edges)
    prior = EMPIRICAL if null == "empirical" else _theoretical(moments)
    run = two_group.sample(midpoints, counts, centre.median, centre.spread, int(seed), prior)

    step = max(1, run.draws["delta"].size // _CURVE_DRAWS)
    thinned = {name: x.reshape(-1, *x.shape[2:])[::step] for name, x in run.draws.items()}
    grid, binned = np.linspace(edges[0], edges[-1], _GRID), len(centre.ordered) / len(fitted)
    log_null, log_rest = log_densities(grid, thinned)
    log_odds = (log_null - log_rest).clip(-700, 30)
    mean = special.expit(log_odds).mean(axis=0)
    # The values too far out to be binned are not nulls.
    draws = run.draws | {"pi0": run.draws["pi0"] * binned}
    scalars = np.stack([thinned["delta"], thinned["sigma"], thinned["pi0"] * binned], axis=1)
    if moments is not None:
        shocks = count_shocks(thinned, midpoints, counts.sum(), moments)
        repeats = np.random.default_rng(seed).standard_normal(shocks.shape) @ shocks.T / len(shocks)
        log_odds, scalars = (x + repeats @ (x - x.mean(axis=0)) for x in (log_odds, scalars))
    curve_draws, ends = special.expit(log_odds), np.quantile(scalars, _INTERVAL, axis=0)
    ends[:, 2] = ends[:, 2].clip(0, 1)
    lower, upper = np.quantile(curve_draws, _INTERVAL, axis=0)

    doubt = _why_unidentified(thinned, ends, prior)
    if doubt:
        notify(f"The share of nulls is not identified: {doubt}. Take it, and the Bayesian fdr, as upper bounds.")
        under_theory = _LEAST_P0 * np.exp(-0.5 * grid**2 - np.logaddexp(log_null, log_rest).mean(axis=0))
        lower = np.minimum(lower * _LEAST_P0, under_theory / np.sqrt(2 * np.pi))
        ends[0, 2] = min(ends[0, 2], _LEAST_P0)
    # Where fdr is nearly 0 or 1 its draws are so skewed that their mean can fall outside the central interval.
    curve = pd.DataFrame(
        {"z": grid, "fdr": mean, "fdr_lower": np.minimum(lower, mean), "fdr_upper": np.maximum(upper, mean)}
    )
    all_z = tests.in_place(tests.values.copy())
    rows = {
        name: Estimate(draws[name].mean(), *interval)._asdict() | diagnosis._asdict()
        for (name, diagnosis), interval in zip(run.diagnoses.items(), ends.T, strict=True)
    }
    if not run.converged:
        advice = "The null is probably not identified; use local_fdr or BH."
        warnings.warn(
            f"The Bayesian fdr has NOT CONVERGED ({run.shortfall}). {advice}", ConvergenceWarning, stacklevel=2
        )
    return BayesFdr(
        *(np.interp(all_z, grid, curve[column]) for column in ("fdr", "fdr_lower", "fdr_upper")),
        p0=float(rows["pi0"]["mean"]),
        p0_lower=float(rows["pi0"]["lower"]),
        p0_upper=float(rows["pi0"]["upper"]),
        parameters=pd.DataFrame.from_dict(rows, orient="index"),
        curve=curve,
        converged=run.converged,
        null=null,
        identified=not doubt,
        correlation=None if moments is None else float(moments[1]),
        _z=all_z,
        _curve_draws=curve_draws,
        _groups=_groups(draws, midpoints, counts),
        _seed=int(seed),
    )


def _theoretical(moments: np.ndarray | None) -> NullPrior:
    """Correlation moves and stretches the histogram of the nulls, even if each of them is N(0, 1)."""
    if moments is None:
        return THEORETICAL
    delta_sd, log_sigma_sd = np.maximum(np.sqrt(moments[:2] / [1, 2]), THEORETICAL[:2])
    return (THEORETICAL if log_sigma_sd < 0.01 else EMPIRICAL)._replace(delta_sd=delta_sd, log_sigma_sd=log_sigma_sd)


def _why_unidentified(draws: dict[str, np.ndarray], ends: np.ndarray, prior: NullPrior) -> str | None:
    """Why the empirical null is not identified, or None.

    ``ends`` holds the intervals of δ, σ and π0. Effects that hide in an empirical null widen or shift it.
    """
    (least_delta, most_delta), least_sigma = ends[:, 0], ends[0, 1]
    if prior == EMPIRICAL and least_sigma < 1 and least_delta < 0 < most_delta:
        return None
    if np.quantile(1 - draws["pi0"], 0.05) < _SEEN_SHARE:
        is_off = prior == EMPIRICAL and (least_sigma > 1.01 or least_delta > 0.01 or most_delta < -0.01)
        return "hardly any test stands out, but the null is wide or shifted, as by small effects" if is_off else None
    weights, near = draws["weights"][:, 1:], np.abs(MEANS[1:]) <= prior.least_effect + 0.5
    if weights[:, near].sum() > _RUNNING_IN * weights.sum():
        return f"the effects run into the null, and those under {prior.least_effect:g} sd count as null"
    return None


def _groups(draws: dict[str, np.ndarray], midpoints: np.ndarray, counts: np.ndarray) -> dict[str, xr.Dataset]:
    chains, length = draws["delta"].shape
    index = {"chain": np.arange(chains), "draw": np.arange(length)}
    variables = {name: (("chain", "draw", "effect")[: x.ndim], x) for name, x in draws.items()}
    diverging = variables.pop("diverging")
    return {
        "posterior": xr.Dataset(variables, index | {"effect": MEANS}),
        "sample_stats": xr.Dataset({"diverging": diverging}, index),
        "observed_data": xr.Dataset({"counts": ("z", counts)}, {"z": midpoints}),
    }
