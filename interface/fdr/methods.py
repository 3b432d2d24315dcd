"""Every method on one set of tests, with fallbacks for those that cannot be applied, and what they found."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from crossde.errors import InputError, notify, require_choice
from crossde.fdr.adjusting import METHODS, GrenanderFdr, adjust, grenander_fdr
from crossde.fdr.bayes import BayesFdr, bayes_fdr
from crossde.fdr.efron import DISCOVERY_FDR, LocalFdr, local_fdr
from crossde.fdr.inputs import FAR_NARROWER, NARROWER, is_filtered, uninformative

Result = TypeVar("Result")


class TestedColumn(NamedTuple):
    """The tests, both as z-scores and as p-values."""

    z: np.ndarray
    p: np.ndarray
    statistic: str
    signed: bool
    adjusted: bool
    level: pd.Series | None


class Applied(NamedTuple):
    results: pd.DataFrame
    local: LocalFdr | None = None
    grenander: GrenanderFdr | None = None
    bayes: BayesFdr | None = None


def apply_methods(
    column: TestedColumn, null: str | None, bayes: bool, n_tests: int | None, of_bayes: dict[str, Any]
) -> Applied:
    z, p = column.z, column.p
    results = {"z": z, "p": p} | {method.replace("-", "_"): adjust(p, method, n_tests=n_tests) for method in METHODS}
    tested = int(np.sum(~np.isnan(p)))
    if (n_tests or 0) > tested or is_filtered(tested, np.nanmax(p)):
        reason = "The local fdr needs all the tests, since it learns from their histogram, and this list lacks some."
        if null or bayes:
            raise InputError(f"{reason} Give them all, or leave out --null and --bayes.")
        notify(f"Left out: {reason}")
        return Applied(pd.DataFrame(results))
    if column.adjusted and not null and not bayes:
        return Applied(pd.DataFrame(results))

    aside = uninformative(z, column.level)
    kept_z, kept_p = np.where(aside, np.nan, z), np.where(aside, np.nan, p)
    fitted = kept_z if column.signed else _mirrored(kept_z)

    def for_all_rows(rates: np.ndarray) -> np.ndarray:
        """The rates of all rows. A row that took no part in the fit gets the rate of those with its z."""
        if not aside.any():
            return rates
        order = np.argsort(kept_z)[: np.count_nonzero(~np.isnan(kept_z))]
        return np.where(aside, np.interp(z, kept_z[order], rates[order]), rates)

    local = local_fdr(fitted, null) if null else _default_local_fdr(fitted)
    if local is not None:
        results["local_fdr"] = local.at(z)
        if column.signed:
            results |= {"fdr_left": for_all_rows(local.fdr_left), "fdr_right": for_all_rows(local.fdr_right)}
        else:
            notify("These p-values have no sign, so the local fdr takes their z as symmetric about 0.")
    is_narrow = local is not None and "mle" in local.nulls.index and local.null == "theoretical" and not null
    grenander = None if column.statistic == "p" or is_narrow else _optional(lambda: grenander_fdr(kept_z))
    if column.statistic == "p" or is_narrow or (grenander is not None and (grenander.scale or 1) < FAR_NARROWER):
        grenander = _optional(lambda: grenander_fdr(kept_p, "pvalue"))
    if grenander is not None:
        results |= {"grenander_fdr": for_all_rows(grenander.lfdr), "grenander_qvalue": for_all_rows(grenander.qvalue)}
    posterior = (
        bayes_fdr(fitted, null="theoretical" if null == "theoretical" or is_narrow else "empirical", **of_bayes)
        if bayes
        else None
    )
    if posterior is not None:
        curve = posterior.curve
        results |= {
            f"bayes_{name}": np.interp(z, curve["z"], curve[name]) for name in ("fdr", "fdr_lower", "fdr_upper")
        }
    return Applied(pd.DataFrame(results), local, grenander, posterior)


def _default_local_fdr(z: np.ndarray) -> LocalFdr | None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        local = _optional(lambda: local_fdr(z))
    if local is not None and _fits_a_spike(local, z):
        notify(
            f"The centre of the z-values has an sd of {local.sigma:.2f}, far narrower than N(0, 1). That is the mark "
            "of "
            "many untested or low-count rows, and no null to judge the others by. Drop such rows, and run this again."
        )
    else:
        for warning in caught:
            notify(str(warning.message), warning.category)
        if local is not None:
            return local
    if (local := _optional(lambda: local_fdr(z, "theoretical"))) is not None:
        notify("As a fallback, the column local_fdr uses the theoretical null.")
    return local


def _fits_a_spike(local: LocalFdr, z: np.ndarray) -> bool:
    """Whether the empirical null fits only a central spike.

    Such a null leaves the true nulls' shoulders unexplained, and calls tests whose p is above 0.05.
    """
    calls_too_much = bool(np.any((local.fdr < DISCOVERY_FDR) & (np.abs(z - local.delta) < 1.96)))
    return local.sigma < FAR_NARROWER or (local.sigma < NARROWER and (local.p0 < 0.9 or calls_too_much))


def _mirrored(sizes: np.ndarray) -> np.ndarray:
    """Alternate signs in order of size: a symmetric histogram with the true number of tests."""
    mirrored = sizes.copy()
    mirrored[np.argsort(-sizes, kind="stable")[1::2]] *= -1
    return mirrored


def _optional(method: Callable[[], Result]) -> Result | None:
    try:
        return method()
    except InputError as error:
        notify(f"Left out: {error}")
        return None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Findings:
    """The data of an ``Analysis``, which explains each field."""

    source: pd.DataFrame
    results: pd.DataFrame
    methods: pd.DataFrame
    local: LocalFdr | None
    grenander: GrenanderFdr | None
    bayes: BayesFdr | None
    pi0: float
    n_tests: int
    alpha: float
    signed: bool
    coordinates: pd.DataFrame | None
    notices: tuple[str, ...]
    options: dict[str, object]

    @property
    def table(self) -> pd.DataFrame:
        """The user's columns, then the results. One whose name the user has taken gets the prefix ``crossde_``."""
        table = self.source.copy()
        for name, values in self.results.items():
            while name in table.columns:
                name = f"crossde_{name}"
            table[name] = values.to_numpy()
        return table

    @property
    def converged(self) -> bool:
        """False only if the Bayesian fdr was fitted, and its chains did not converge."""
        return self.bayes is None or self.bayes.converged

    def discoveries(self, method: str) -> np.ndarray:
        """Which tests a method calls, at its threshold in ``methods``.

        Parameters
        ----------
        method : str
            A row of ``methods``, such as "bh" or "local_fdr".

        Returns
        -------
        ndarray of bool, (test,)
            In the order of the table.
        """
        require_choice("method", method, tuple(self.methods.index))
        return is_called(self.results[method], self.methods.loc[method, "threshold"])


def is_called(values: pd.Series, threshold: float) -> np.ndarray:
    return values.to_numpy() < threshold
