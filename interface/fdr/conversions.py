"""Between t, z and two-sided p, accurately far in the tails."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from crossde.errors import InputError
from crossde.fdr.inputs import as_numbers
from crossde.models.frequentist import tails


def z_to_p(z: ArrayLike) -> np.ndarray:
    """From z to a two-sided p-value.

    Parameters
    ----------
    z : array-like
        Standard normal scores.

    Returns
    -------
    ndarray
        The p-values, in the shape of ``z``.
    """
    return 2 * special.ndtr(-np.abs(as_numbers(z, "z")))


def t_to_p(t: ArrayLike, df: ArrayLike) -> np.ndarray:
    """From t to a two-sided p-value.

    Parameters
    ----------
    t : array-like
        Student's t statistics.
    df : array-like
        The degrees of freedom: one number, or one for each test. For two groups it is n₀ + n₁ − 2.

    Returns
    -------
    ndarray
        The p-values, in the shape of ``t``.
    """
    return 2 * stats.t.sf(np.abs(as_numbers(t, "t")), _degrees(df))


def t_to_z(t: ArrayLike, df: ArrayLike) -> np.ndarray:
    """From t to the z with the same sign and tail area.

    Parameters
    ----------
    t : array-like
        Student's t statistics.
    df : array-like
        The degrees of freedom: one number, or one for each test. For two groups it is n₀ + n₁ − 2.

    Returns
    -------
    ndarray
        The z-values, in the shape of ``t``. They stay finite even where the p-value underflows.
    """
    return tails.t_to_z(as_numbers(t, "t"), _degrees(df))


def z_to_t(z: ArrayLike, df: ArrayLike) -> np.ndarray:
    """From z to the t with the same sign and tail area.

    Parameters
    ----------
    z : array-like
        Standard normal scores.
    df : array-like
        The degrees of freedom: one number, or one for each test. For two groups it is n₀ + n₁ − 2.

    Returns
    -------
    ndarray
        The t statistics, in the shape of ``z``.
    """
    return p_to_t(z_to_p(z), df, sign=z)


def p_to_z(p: ArrayLike, sign: ArrayLike = 1.0) -> np.ndarray:
    """From a two-sided p-value to z.

    Parameters
    ----------
    p : array-like
        Two-sided p-values.
    sign : array-like
        Numbers whose signs the results take, such as log fold changes.

    Returns
    -------
    ndarray
        The z-values, in the shape of ``p``; positive unless ``sign`` is given.
    """
    with np.errstate(divide="ignore"):
        return _signed(special.ndtri_exp(np.log(as_numbers(p, "p")) - np.log(2)), sign)


def p_to_t(p: ArrayLike, df: ArrayLike, sign: ArrayLike = 1.0) -> np.ndarray:
    """From a two-sided p-value to t.

    Parameters
    ----------
    p : array-like
        Two-sided p-values.
    df : array-like
        The degrees of freedom: one number, or one for each test. For two groups it is n₀ + n₁ − 2.
    sign : array-like
        Numbers whose signs the results take, such as log fold changes.

    Returns
    -------
    ndarray
        The t statistics, in the shape of ``p``; positive unless ``sign`` is given.
    """
    p, df = as_numbers(p, "p"), _degrees(df)
    # t² = df (1 − x)/x for a Beta quantile x. Each part comes from the tail in which it is accurate.
    with np.errstate(divide="ignore"):
        return _signed(np.sqrt(df * special.betainccinv(0.5, df / 2, p) / special.betaincinv(df / 2, 0.5, p)), sign)


def _signed(size: np.ndarray, sign: ArrayLike) -> np.ndarray:
    sign = as_numbers(sign, "sign")
    return np.where(np.isnan(sign), np.nan, np.copysign(size, sign))[()]


def _degrees(df: ArrayLike) -> np.ndarray:
    df = as_numbers(df, "df")
    if not np.all((df > 0) & (df < np.inf)):
        raise InputError("df, the degrees of freedom, must be finite and above 0. For two groups it is n₀ + n₁ − 2.")
    return df
