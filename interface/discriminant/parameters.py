"""Checks of the estimators' parameters. As scikit-learn requires, they run in ``fit``."""

from numbers import Integral, Real

import numpy as np

from crossde.errors import InputError


def require_whole(name: str, value: object, least: int, optional: bool = False) -> None:
    is_valid = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    if not (is_valid or (optional and value is None)):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def require_between(name: str, value: object, low: float, high: float = np.inf, optional: bool = False) -> None:
    is_valid = isinstance(value, Real) and low <= float(value) <= high and np.isfinite(float(value))
    if not (is_valid or (optional and value is None)):
        limits = f"from {low:g} to {high:g}" if high < np.inf else f"of {low:g} or more"
        raise InputError(f"{name} must be a number {limits}, not {value!r}.")
