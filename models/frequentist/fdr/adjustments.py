"""The public adjustments of p-values, in any order and with missing values. ``multiplicity`` has the formulas."""

from crossde.errors import InputError, require_choice
from crossde.models.frequentist.arrays import Array, as_floats, ascending, checked, compiled, namespace, put
from crossde.models.frequentist.fdr import multiplicity


def bonferroni(p: Array, *, n_tests: Array | None = None) -> Array:
    """Bonferroni's adjustment, which controls the family-wise error rate.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "bonferroni")


def sidak(p: Array, *, n_tests: Array | None = None) -> Array:
    """Šidák's adjustment, which controls the family-wise error rate of independent tests.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "sidak")


def holm(p: Array, *, n_tests: Array | None = None) -> Array:
    """Holm's step-down adjustment, which controls the family-wise error rate.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "holm")


def hochberg(p: Array, *, n_tests: Array | None = None) -> Array:
    """Hochberg's step-up adjustment, for the family-wise error rate of independent or positively dependent tests.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "hochberg")


def benjamini_hochberg(p: Array, *, n_tests: Array | None = None) -> Array:
    """Benjamini and Hochberg's adjustment, which controls the false discovery rate.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "bh")


def benjamini_yekutieli(p: Array, *, n_tests: Array | None = None) -> Array:
    """Benjamini and Yekutieli's adjustment, which controls the false discovery rate under any dependence.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    n_tests : int, optional
        The true number of tests, if only some are given.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    return _adjusted(*_family(p, n_tests), "by")


def adaptive_benjamini_hochberg(p: Array) -> Array:
    """Benjamini and Hochberg's adjustment, times their lowest-slope estimate (2000) of the share of nulls.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.

    Returns
    -------
    array
        The adjusted p-values, in the order and shape of ``p``.
    """
    p, tests = _family(p)
    return _null_share(p, tests, "lowest-slope") * _adjusted(p, tests, "bh")


def storey_q_values(p: Array, null_share: Array | None = None) -> Array:
    """Storey's q-values: Benjamini and Hochberg's adjustment, times the share of nulls.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    null_share : float, optional
        Above 0 and at most 1. Default: ``storey_null_share(p)``.

    Returns
    -------
    array
        The q-values, in the order and shape of ``p``.
    """
    p, share = as_floats(p=p, null_share=storey_null_share(p) if null_share is None else null_share)
    is_valid = (share > 0) & (share <= 1) if null_share is not None else True
    complaint = "null_share must be one number, above 0 and at most 1."
    if share.ndim:
        raise InputError(complaint)
    xp, adjusted = namespace(p), benjamini_hochberg(checked(p, is_valid, complaint))
    return xp.where(xp.isnan(adjusted), xp.nan, share * xp.nan_to_num(adjusted))


def storey_null_share(p: Array, method: str = "smoother", *, lambda_: Array | None = None) -> Array:
    """Storey's estimate of π0, the share of the tests whose null hypothesis is true.

    Parameters
    ----------
    p : array-like
        One family of p-values, of any shape. A NaN keeps its place and is no test.
    method : "smoother" or "bootstrap"
        How to choose among the estimates from the p-values above each λ. Both need 100 tests, and give 1 for fewer.
    lambda_ : float, optional
        In place of ``method``: the one λ to use.

    Returns
    -------
    array, ()
        Above 0 and at most 1. It is 1 if there are too few large p-values to estimate it from, and NaN without tests.
    """
    require_choice("method", method, ("smoother", "bootstrap"))
    if lambda_ is not None:
        p, lambda_ = as_floats(p=p, lambda_=lambda_)
        p = checked(p, (lambda_ >= 0) & (lambda_ < 1), "lambda_ must be at least 0 and below 1.")
    return _null_share(*_family(p), method, lambda_)


def _family(p: Array, n_tests: Array | None = None) -> tuple[Array, Array]:
    """The checked p-values, and the number of tests."""
    p, total = as_floats(p=p, n_tests=0 if n_tests is None else n_tests)
    if not p.size:
        raise InputError("There are no p-values: the input is empty.")
    p = checked(p, ~((p < 0) | (p > 1)), "A p-value must lie between 0 and 1. Check that these are no logarithms.")
    given = (~namespace(p).isnan(p)).sum(dtype=p.dtype)
    if n_tests is None:
        return p, given
    complaint = "n_tests must be a whole number, at least that of the p-values given."
    return checked(p, (total >= given) & (total % 1 == 0), complaint), total


@compiled("method")
def _adjusted(p: Array, tests: Array, method: str) -> Array:
    xp = namespace(p)
    filled = xp.where(xp.isnan(p), 1, p).ravel()
    if method in ("bonferroni", "sidak"):
        adjusted = multiplicity.single_step(filled, tests, method)
    else:
        order, ordered = ascending(filled)
        adjusted = put(filled, order, multiplicity.stepwise(ordered, xp.maximum(tests, 1), method))
    return xp.where(xp.isnan(p), xp.nan, adjusted.reshape(p.shape))


@compiled("method")
def _null_share(p: Array, tests: Array, method: str, lambda_: Array | None = None) -> Array:
    xp = namespace(p)
    share = multiplicity.null_share(xp.sort(xp.where(xp.isnan(p), 1, p).ravel()), tests, method, lambda_)
    return xp.where(tests > 0, multiplicity.safe_share(share), xp.nan)[()]
