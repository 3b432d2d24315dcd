"""``analyse``: every method on one column of a table. This is what ``crossde fdr`` runs."""

import html
import json
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from crossde.errors import ConvergenceWarning, InputError, counted, require_choice
from crossde.fdr import conversions, verdict
from crossde.fdr.adjusting import METHODS, adjust, null_share
from crossde.fdr.bayes import BayesFdr, bayes_fdr
from crossde.fdr.efron import DISCOVERY_FDR, LocalFdr, local_fdr
from crossde.fdr.findings import Findings, is_called
from crossde.fdr.inputs import Tests, is_filtered
from crossde.fdr.strimmer import GrenanderFdr, grenander_fdr
from crossde.models.frequentist.local_fdr import NULLS
from crossde.output.locks import locked_folder
from crossde.output.storage import atomically, require_free_folder, write_text
from crossde.output.tables import write_csv
from crossde.readers.options import ReadOptions
from crossde.readers.statistics import read_statistics
from crossde.version import __version__

FORMAT_VERSION = 1
FILES = ("summary.json", "tests.csv", "report.html")
Result = TypeVar("Result")

# Column, name, and what the method bounds. Those without a bound use the local fdr's threshold.
_METHODS = (
    ("p", "Unadjusted p", "nothing"),
    ("bonferroni", "Bonferroni", "FWER"),
    ("sidak", "Šidák", "FWER"),
    ("holm", "Holm", "FWER"),
    ("hochberg", "Hochberg", "FWER"),
    ("by", "Benjamini–Yekutieli", "FDR"),
    ("bh", "Benjamini–Hochberg", "FDR"),
    ("adaptive_bh", "Adaptive BH", "FDR"),
    ("storey", "Storey's q-value", "FDR"),
    ("grenander_qvalue", "Grenander q-value", "FDR"),
    ("grenander_fdr", "Grenander local fdr", "local fdr"),
    ("local_fdr", "Efron's local fdr", "local fdr"),
    ("bayes_fdr", "Bayesian local fdr", "local fdr"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Analysis(Findings):
    """The result of ``analyse``.

    Attributes
    ----------
    source : DataFrame
        The table that was given.
    results : DataFrame
        A row per test: ``z``, ``p``, and each method's adjusted p-value or fdr.
    methods : DataFrame
        A row per method: its name, the error rate that it ``bounds``, its ``threshold``, and its ``discoveries``.
    local, grenander, bayes : LocalFdr, GrenanderFdr, BayesFdr, or None
        Efron's, Strimmer's and the Bayesian fit. None for one that failed or was not asked for.
    pi0 : float
        Storey's estimate of the share of nulls.
    n_tests : int
        The number of tests that the adjustments allow for.
    alpha : float
        The FWER or FDR at which discoveries are counted.
    signed : bool
        False for p-values that were given no direction.
    coordinates : DataFrame or None
        The place of each test, if columns were named for it.
    notices : tuple of str
        The warnings of the analysis.
    options : dict
        The arguments that ``analyse`` was given.
    """

    def __repr__(self) -> str:
        return f"{counted(self.n_tests, 'test')}\n{self.methods.to_string()}"

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(text)}</p>" for text in verdict.paragraphs(self))
        return f"<div>{paragraphs}{self.methods.to_html()}</div>"

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write tests.csv, report.html and summary.json.

        Parameters
        ----------
        folder : str or path
            It is made if need be. While another run writes to it, ``InputError`` is raised.
        overwrite : bool
            Replace the results that are there, which are otherwise refused.
        """
        from crossde.fdr.report import report_page  # matplotlib is slow to import

        folder = Path(folder)
        with locked_folder(folder):
            require_free_folder(folder, FILES, overwrite)
            page = report_page(self)
            with atomically(folder / "tests.csv") as partial:
                write_csv(self.table, partial)
            write_text(folder / "report.html", page)
            write_text(folder / "summary.json", self._summary())

    def _summary(self) -> str:
        summary = {
            "format_version": FORMAT_VERSION,
            "crossde": __version__,
            "options": self.options,
            "tests": self.n_tests,
            "local_fdr_null": self.local and self.local.null,
            "converged": self.converged,
            "discoveries": self.methods["discoveries"].to_dict(),
            "notices": self.notices,
        }
        return json.dumps(summary, indent=2, ensure_ascii=False, default=str) + "\n"


def analyse(
    table: pd.DataFrame | str | os.PathLike[str],
    column: str,
    statistic: str,
    *,
    df: float | None = None,
    null: str | None = None,
    bayes: bool = False,
    alpha: float = 0.05,
    n_tests: int | None = None,
    sign: str | None = None,
    coordinates: Sequence[str] | None = None,
    seed: int = 0,
    **reading: Any,
) -> Analysis:
    """Apply every method of multiple testing to one column of a table. This is what ``crossde fdr`` runs.

    A method that cannot be applied is left out with a notice, unless it was asked for by ``null`` or ``bayes``.

    Parameters
    ----------
    table : DataFrame, str or path
        A table or file with a row per test.
    column : str
        The column that holds the statistic.
    statistic : "z", "t" or "p"
        What that column is. P-values are two-sided.
    df : float, optional
        The degrees of freedom; needed for "t", and for no other.
    null : str, optional
        The null of ``local_fdr``. Default: "mle", or "theoretical" if that fails.
    bayes : bool
        Also fit ``bayes_fdr``.
    alpha : float
        The FWER or FDR at which discoveries are counted. A local fdr is counted below 0.2.
    n_tests : int, optional
        The true number of tests, if only some are given. No local fdr is then estimated.
    sign : str, optional
        A column whose sign gives p-values their direction, such as a log fold change.
    coordinates : sequence of str, optional
        Two or three columns that place each test on a grid, for a map of the voxels.
    seed : int
        Of the sampler, for ``bayes``.
    **reading : optional
        How to read a file: ``encoding``, ``delimiter``, ``decimal`` and ``part``, as ``crossde.read_studies`` explains.

    Returns
    -------
    Analysis
        Each method's result for each test. Its ``save`` writes the table and the report.
    """
    options: dict[str, object] = {"column": column, "statistic": statistic, "df": df, "null": null, "bayes": bayes}
    options |= {"alpha": alpha, "n_tests": n_tests, "sign": sign, "coordinates": coordinates, "seed": seed}
    _check_options(statistic, df, null, alpha, sign, coordinates)
    names = [column, *([] if sign is None else [sign]), *(coordinates or ())]
    origin, source, columns, notices = read_statistics(table, names, ReadOptions.of(reading))
    values, signs = columns[column], None if sign is None else columns[sign]
    places = None if coordinates is None else _checked_places({name: columns[name] for name in coordinates}, origin)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            tests = Tests.of(values, statistic)
            if missing := len(values) - len(tests.values):
                warnings.warn(
                    f"{counted(missing, 'row')} without a value took no part, and count as no test.", stacklevel=1
                )
            z, p = _z_and_p(values, statistic, df, signs)
            signed = statistic != "p" or signs is not None
            results, local, grenander, posterior = _apply_methods(z, p, signed, statistic, null, bayes, n_tests, seed)
            pi0 = 1.0 if (n_tests or 0) > len(tests.values) else null_share(p)
        except InputError as error:
            raise InputError(f"{origin}, column {column!r}: {error}") from None
    # Several methods meet the same problem; say it once.
    raised: dict[str, type[Warning]] = dict.fromkeys(notices, UserWarning)
    raised |= {str(warning.message): warning.category for warning in caught}
    for message, category in raised.items():
        warnings.warn(message, category, stacklevel=2)

    methods = pd.DataFrame(_METHODS, columns=["column", "method", "bounds"]).set_index("column")
    methods = methods[methods.index.isin(results.columns)]
    methods["threshold"] = np.where(methods["bounds"] == "local fdr", DISCOVERY_FDR, alpha)
    methods["discoveries"] = [
        int(is_called(results[name], limit).sum()) for name, limit in methods["threshold"].items()
    ]
    return Analysis(
        source=source,
        results=results,
        methods=methods,
        local=local,
        grenander=grenander,
        bayes=posterior,
        pi0=pi0,
        n_tests=n_tests or len(tests.values),
        alpha=alpha,
        signed=signed,
        coordinates=places,
        notices=tuple(text for text, kind in raised.items() if kind in (UserWarning, ConvergenceWarning)),
        options=options,
    )


def _check_options(
    statistic: str,
    df: float | None,
    null: str | None,
    alpha: float,
    sign: str | None,
    coordinates: Sequence[str] | None,
) -> None:
    require_choice("statistic", statistic, ("z", "t", "p"))
    require_choice("null", null or "mle", NULLS)
    if (statistic == "t") != (df is not None):
        raise InputError("df (--df), the degrees of freedom, is needed for a t statistic and for no other.")
    if sign is not None and statistic != "p":
        raise InputError(f"sign (--sign) is for p-values; a {statistic} statistic has its own.")
    if not 0 < alpha < 1:
        raise InputError(f"alpha must be between 0 and 1, not {alpha!r}.")
    if coordinates is not None and (isinstance(coordinates, str) or len(set(coordinates)) not in (2, 3)):
        raise InputError(f"coordinates must name two or three columns, such as x,y,z, not {coordinates!r}.")


def _checked_places(coordinates: dict[str, np.ndarray], origin: str) -> pd.DataFrame:
    places = pd.DataFrame(coordinates)
    if not (finite := np.isfinite(places).all(axis=1)).all():
        raise InputError(f"{origin}, row {finite.idxmin() + 1}: a coordinate is missing. Give every row its place.")
    if (repeated := places.duplicated()).any():
        raise InputError(
            f"{origin}, row {repeated.idxmax() + 1}: an earlier row has the same place. Name all coordinates."
        )
    if (levels := places.nunique()).max() > 2000:
        raise InputError(
            f"{origin}: {levels.idxmax()!r} takes {levels.max():,} values, so it is no axis of a voxel grid."
        )
    return places


def _z_and_p(
    values: np.ndarray, statistic: str, df: float | None, signs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    if statistic == "z":
        return values, conversions.z_to_p(values)
    if df is not None:
        return conversions.t_to_z(values, df), conversions.t_to_p(values, df)
    if signs is not None and len(unsigned := np.flatnonzero(np.isnan(signs) & ~np.isnan(values))):
        raise InputError(f"row {unsigned[0] + 1} has a p-value but no sign. Fill it in, or leave out --sign.")
    return conversions.p_to_z(values, 1.0 if signs is None else signs), values


def _apply_methods(
    z: np.ndarray,
    p: np.ndarray,
    signed: bool,
    statistic: str,
    null: str | None,
    bayes: bool,
    n_tests: int | None,
    seed: int,
) -> tuple[pd.DataFrame, LocalFdr | None, GrenanderFdr | None, BayesFdr | None]:
    results = {"z": z, "p": p} | {method.replace("-", "_"): adjust(p, method, n_tests=n_tests) for method in METHODS}
    tested = int(np.sum(~np.isnan(p)))
    if (n_tests or 0) > tested or is_filtered(tested, np.nanmax(p)):
        reason = "The local fdr needs all the tests, since it learns from their histogram, and this list lacks some."
        if null or bayes:
            raise InputError(f"{reason} Give them all, or leave out --null and --bayes.")
        warnings.warn(f"Left out: {reason}", stacklevel=1)
        return pd.DataFrame(results), None, None, None

    fitted = z if signed else _mirrored(z)
    local = local_fdr(fitted, null) if null else _optional(lambda: local_fdr(fitted))
    if local is None and (local := _optional(lambda: local_fdr(fitted, "theoretical"))) is not None:
        warnings.warn("As a fallback, the column local_fdr uses the theoretical null.", stacklevel=1)
    if local is not None:
        results["local_fdr"] = local.at(z)
        if signed:
            results |= {"fdr_left": local.fdr_left, "fdr_right": local.fdr_right}
        else:
            warnings.warn(
                "These p-values have no sign, so the local fdr takes their z as symmetric about 0.", stacklevel=1
            )
    grenander = _optional(lambda: grenander_fdr(p, "pvalue") if statistic == "p" else grenander_fdr(z))
    if grenander is not None:
        results |= {"grenander_fdr": grenander.lfdr, "grenander_qvalue": grenander.qvalue}
    posterior = bayes_fdr(fitted, seed) if bayes else None
    if posterior is not None:
        curve = posterior.curve
        results |= {
            f"bayes_{name}": np.interp(z, curve["z"], curve[name]) for name in ("fdr", "fdr_lower", "fdr_upper")
        }
    return pd.DataFrame(results), local, grenander, posterior


def _mirrored(sizes: np.ndarray) -> np.ndarray:
    """Alternate signs in order of size: a symmetric histogram with the true number of tests."""
    mirrored = sizes.copy()
    mirrored[np.argsort(-sizes, kind="stable")[1::2]] *= -1
    return mirrored


def _optional(method: Callable[[], Result]) -> Result | None:
    try:
        return method()
    except InputError as error:
        warnings.warn(f"Left out: {error}", stacklevel=1)
        return None
