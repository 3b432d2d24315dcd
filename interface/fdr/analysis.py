"""``analyse``: every method on one column of a table. This is what ``crossde fdr`` runs."""

import html
import json
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from crossde.errors import ConvergenceWarning, InputError, counted, require_choice
from crossde.fdr import conversions, verdict
from crossde.fdr.adjusting import null_share
from crossde.fdr.efron import DISCOVERY_FDR
from crossde.fdr.inputs import Tests, is_adjusted, is_unsigned, notify_if_one_sided
from crossde.fdr.methods import Findings, TestedColumn, apply_methods, is_called
from crossde.models.frequentist.fdr.local_fdr import NULLS
from crossde.output.replacing import saving
from crossde.output.tables import write_csv
from crossde.readers import layout
from crossde.readers.options import ReadOptions
from crossde.readers.sources import is_path, one_table, read_tables
from crossde.readers.statistics import read_statistics
from crossde.version import __version__

FORMAT_VERSION = 1
FILES = ("summary.json", "tests.csv", "report.html")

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

        with saving(Path(folder), FILES, overwrite) as staged:
            write_csv(self.table, staged / "tests.csv")
            (staged / "report.html").write_text(report_page(self), encoding="utf-8")
            (staged / "summary.json").write_text(self._summary(), encoding="utf-8")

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
    correlation: float | None = None,
    data: Any = None,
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
        The null of ``local_fdr``. Default: "mle", or "theoretical" if that fails. ``bayes`` follows "theoretical".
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
    correlation : float, optional
        For ``bayes``: the mean squared correlation between the tests, which widens its intervals.
    data : array-like, DataFrame or path, optional
        In its place: the values that were tested, with a row for each row of ``table`` and a column per sample.
    **reading : optional
        How to read a file: ``encoding``, ``delimiter``, ``decimal`` and ``part``, as ``crossde.read_studies`` explains.

    Returns
    -------
    Analysis
        Each method's result for each test. Its ``save`` writes the table and the report.
    """
    options: dict[str, object] = {"column": column, "statistic": statistic, "df": df, "null": null, "bayes": bayes}
    options |= {"alpha": alpha, "n_tests": n_tests, "sign": sign, "coordinates": coordinates, "seed": seed}
    options["correlation"] = correlation
    if not bayes and (correlation is not None or data is not None):
        raise InputError("correlation (--correlation) and data (--data) widen the intervals of --bayes. Add that.")
    how = ReadOptions.of(reading)
    of_bayes = {"seed": seed, "correlation": correlation, "data": _matrix(data, how) if is_path(data) else data}
    _check_options(statistic, df, null, alpha, sign, coordinates)
    names = [column, *([] if sign is None else [sign]), *(coordinates or ())]
    origin, source, columns, notices, level = read_statistics(table, names, how)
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
            if statistic == "p":
                signed, adjusted = signs is not None, is_adjusted(column, source.columns)
                if not adjusted:
                    notify_if_one_sided(tests.values)
            else:
                signed, adjusted = not is_unsigned(tests.values, statistic, column, source.columns), False
            tested = TestedColumn(z, p, statistic, signed, adjusted, level)
            results, local, grenander, posterior = apply_methods(tested, null, bayes, n_tests, of_bayes)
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


def _matrix(path: str | os.PathLike[str], how: ReadOptions) -> pd.DataFrame:
    how = ReadOptions(encoding=how.encoding, delimiter=how.delimiter, decimal=how.decimal)
    table = one_table(read_tables(path, how), lambda _: True, "Keep the matrix alone.")
    return layout.as_written(table, layout.sample_columns(table, how), how).values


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
