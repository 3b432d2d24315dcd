"""``local_fdr``: Efron's local false discovery rate, under a theoretical or an empirical null."""

from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from crossde.errors import InputError, notify
from crossde.fdr.inputs import Centre, Tests, as_numbers, is_spike, no_null_majority, notify_if_narrow
from crossde.models.frequentist.fdr import local_fdr as core
from crossde.models.frequentist.fdr.null_errors import null_errors

DISCOVERY_FDR = 0.2
_PARAMETERS = ("p0", "delta", "sigma", "sigma_right")
_CHUNK = 2**15


@dataclass(frozen=True, eq=False, repr=False)
class LocalFdr:
    """The result of ``local_fdr``.

    Attributes
    ----------
    null : str
        The null that the results assume.
    p0 : float
        The share of nulls. It can exceed 1 if the null is wider than the data.
    delta, sigma, sigma_right : float
        The null's mean and sd. The sd to the right of the mean differs only for "split-normal".
    efdr, efdr_left, efdr_right : float
        The mean fdr of the non-null tests: of all, and of those on each side. Low values mean good power.
    fdr_cdf : Series
        By fdr threshold, the share of the non-nulls that fall below it.
    nulls : DataFrame
        A row for each null that could be fitted: ``p0``, ``delta``, ``sigma``, ``sigma_right``, each with its
        standard error as ``NAME_error``.
    bins : DataFrame
        A row per bin of the histogram: its midpoint ``z``, its ``count``, the fitted count ``f`` with its parts
        ``null`` and ``non_null``, ``fdr``, ``log_fdr_error``, ``fdr_left`` and ``fdr_right``.
    fdr : ndarray
        The probability that each test is null, in the order and shape of ``z``.
    """

    null: str
    p0: float
    delta: float
    sigma: float
    sigma_right: float
    efdr: float
    efdr_left: float
    efdr_right: float
    fdr_cdf: pd.Series
    nulls: pd.DataFrame
    bins: pd.DataFrame
    fdr: np.ndarray
    _z: np.ndarray

    def __repr__(self) -> str:
        return (
            f"<LocalFdr, {self.null} null: delta {self.delta:.3f}, sigma {self.sigma:.3f}, p0 {self.p0:.3f}, "
            f"Efdr {self.efdr:.3f}; {np.sum(self.fdr < DISCOVERY_FDR):,} with fdr < {DISCOVERY_FDR}>"
        )

    def at(self, z: ArrayLike) -> np.ndarray:
        """Evaluate the fitted fdr curve.

        Parameters
        ----------
        z : array-like
            Any z-values.

        Returns
        -------
        ndarray
            Their local fdr, in the shape of ``z``.
        """
        return self._interpolate("fdr", as_numbers(z, "z"))

    @cached_property
    def fdr_left(self) -> np.ndarray:
        """For each test, the Fdr of calling it and all smaller z."""
        return self._interpolate("fdr_left", self._z)

    @cached_property
    def fdr_right(self) -> np.ndarray:
        """For each test, the Fdr of calling it and all larger z."""
        return self._interpolate("fdr_right", self._z)

    def thresholds(self, level: float = DISCOVERY_FDR) -> tuple[float | None, float | None]:
        """Where the fdr curve crosses a level.

        Parameters
        ----------
        level : float
            The local fdr below which a test is called.

        Returns
        -------
        left, right : float or None
            The z below and above which the fdr stays under ``level``; None for a side on which it does not.
        """
        x, fdr = self.bins["z"].to_numpy(), self.bins["fdr"].to_numpy()

        def crossing(x: np.ndarray, fdr: np.ndarray) -> float | None:
            first = int(np.argmax(fdr >= level))
            return float(np.interp(level, fdr[first - 1 : first + 1], x[first - 1 : first + 1])) if first else None

        return crossing(x, fdr), crossing(x[::-1], fdr[::-1])

    def efdr_at(self, multiplier: float) -> float:
        """Predict the power of a larger study.

        Parameters
        ----------
        multiplier : float
            How many times as many samples it has; 1 or more.

        Returns
        -------
        float
            The ``efdr`` to expect.
        """
        if not 1 <= multiplier < np.inf:
            raise InputError(f"multiplier must be 1 or more, not {multiplier!r}.")
        x, null, non_null = (self.bins[name].to_numpy() for name in ("z", "null", "non_null"))
        if not non_null.any():
            return 1.0
        larger, now = (float(core.stretched_efdr(x, null, non_null, float(times))) for times in (multiplier, 1))
        return min(1.0, self.efdr * larger / now)

    def _interpolate(self, column: str, z: np.ndarray) -> np.ndarray:
        return _interpolate(self.bins, column, z, self.delta, self.sigma, self.sigma_right)


def local_fdr(z: ArrayLike, null: str = "mle", *, density: str = "spline", df: int = 7) -> LocalFdr:
    """Efron's local false discovery rate: the probability that a test is null, given its z. As R's locfdr.

    Parameters
    ----------
    z : array-like
        A z-value for each of 100 or more tests, of any shape. A NaN keeps its place and is no test.
    null : str
        "theoretical" is N(0, 1). "mle", "central-matching" and "split-normal" are estimated from the central z-values.
    density : "spline" or "polynomial"
        The form of the log density of all z-values.
    df : int
        Its degrees of freedom, from 2 to 40.

    Returns
    -------
    LocalFdr
        The fdr of each test, the fitted nulls, and estimates of power.
    """
    core.require_options(null, density, df)
    tests = Tests.of(z, "z")
    tests.require_enough("The local fdr")
    spike = is_spike(tests.values)
    fitted = tests.values[~spike] if spike.any() else tests.values
    Tests(fitted, fitted.shape, None).require_enough("The local fdr")
    centre = Centre.of(fitted)
    histogram, fits = fit_every_null(centre, density, int(df))
    if null not in fits:
        raise no_null_majority(f"The {null} null")
    estimate, fdr, middle = fits[null]
    x, counts, f = histogram.x, histogram.counts, np.exp(histogram.log_f)
    with jax.enable_x64(True):
        errors = jax.device_get(null_errors(histogram))
    if len(fits) == 1:
        notify(
            "The centre of these z-values is no null majority, so p0 and the fdr rest on the theoretical null alone."
        )
    elif estimate.p0 > 1.05:
        notify(f"p0 is {estimate.p0:.2f}, above 1, so the {null} null is wider than the centre of the z-values.")
    _notify_misfit(counts, f, df)

    expected = np.exp(estimate.log_expected)
    with np.errstate(invalid="ignore", divide="ignore"):
        left, right = (np.fmin(expected[::way].cumsum() / f[::way].cumsum(), 1)[::way] for way in (1, -1))
    columns = {"z": x, "count": counts, "f": f, "null": expected, "non_null": (1 - fdr) * f, "fdr": fdr}
    bins = pd.DataFrame(columns | {"log_fdr_error": errors[null].log_expected, "fdr_left": left, "fdr_right": right})
    nulls = _null_table(fits, errors, len(centre.ordered) / len(fitted))
    p0, delta, sigma, sigma_right = (float(nulls.loc[null, name]) for name in _PARAMETERS)
    notify_if_narrow(max(sigma, sigma_right))
    power = core.power(x, f, fdr, middle)
    all_z = tests.in_place(tests.values.copy())
    return LocalFdr(
        null=null,
        p0=p0,
        delta=delta,
        sigma=sigma,
        sigma_right=sigma_right,
        efdr=float(power.efdr),
        efdr_left=float(power.efdr_left),
        efdr_right=float(power.efdr_right),
        fdr_cdf=pd.Series(power.cdf, pd.Index(core.CDF_LEVELS, name="fdr"), name="share_of_non_nulls"),
        nulls=nulls,
        bins=bins,
        fdr=_interpolate(bins, "fdr", all_z, delta, sigma, sigma_right),
        _z=all_z,
    )


def fit_every_null(
    centre: Centre, density: str = "spline", df: int = 7
) -> tuple[core.Histogram, dict[str, core.NullFit]]:
    """The fitted histogram, and the nulls that did not fail."""
    histogram = core.Histogram.of(centre.ordered, 0, len(centre.ordered), density, df)
    if not histogram.is_fitted:
        raise InputError(core.no_density(density, df))
    fits = {name: core.fit_null(histogram, name) for name in core.NULLS}
    kept = [name for name in fits if name == "theoretical" or core.is_plausible(histogram, fits[name].estimate)]
    return histogram, {name: fits[name] for name in kept}


def _null_table(fits: dict[str, core.NullFit], errors: dict[str, core.Null], share_binned: float) -> pd.DataFrame:
    rows = {}
    for name, (estimate, *_) in fits.items():
        rows[name] = {field: float(getattr(estimate, field)) for field in _PARAMETERS}
        rows[name] |= {f"{field}_error": float(getattr(errors[name], field)) for field in _PARAMETERS}
    table = pd.DataFrame.from_dict(rows, orient="index")
    table[["p0", "p0_error"]] *= share_binned  # the values too far out to be binned are not nulls
    if "split-normal" in rows:  # its centre is the mode's bin, which has no derivative
        table.loc["split-normal", "delta_error"] = np.nan
    return table


def _notify_misfit(counts: np.ndarray, f: np.ndarray, df: int) -> None:
    misfit = np.sum((counts - f)[1:-1] ** 2 / (f[1:-1] + 1)) / (len(counts) - 3 - df)
    if misfit > 1.5:
        notify(f"The fitted density misses the histogram (chi-square per bin {misfit:.1f}). A higher df may help.")


def _interpolate(
    bins: pd.DataFrame, column: str, z: np.ndarray, delta: float, sigma: float, sigma_right: float
) -> np.ndarray:
    """A column of the bins at each z, linear between the midpoints."""
    x, values = bins["z"].to_numpy(), bins[column].to_numpy()
    # A bin's tail rate includes the whole bin, so it belongs to the bin's inner edge.
    shift = {"fdr": 0, "fdr_left": 0.5, "fdr_right": -0.5}[column]
    flat, result = z.ravel(), np.empty(z.size)
    for start in range(0, z.size, _CHUNK):  # pieces that stay in the cache
        result[start : start + _CHUNK] = core.along_bins(flat[start : start + _CHUNK], x, values, shift)
    low, high = core.beyond_bins(flat, x)
    far = np.flatnonzero({"fdr": low | high, "fdr_left": low, "fdr_right": high}[column])
    result[far] = np.minimum(result[far], core.lone_fdr(flat[far], bins["null"].max(), delta, sigma, sigma_right))
    return result.reshape(z.shape)
