"""The error and the warning that users meet, and helpers for wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import SupportsInt


class InputError(ValueError):
    """Bad input. The message names the file or argument, the cause and the fix."""


class ConvergenceWarning(UserWarning):
    """A fit ended before its chains had converged."""


def notify(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the user's own line, however deep in this package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("crossde."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def notices_among(caught: Iterable[warnings.WarningMessage]) -> Iterator[tuple[str, type[Warning]]]:
    """The text and category of each ``UserWarning``. A ``Notice`` stays one, which ``str`` would undo."""
    for one in caught:
        if isinstance(one.message, UserWarning):
            text = next(iter(one.message.args), None)
            yield text if isinstance(text, str) else str(one.message), one.category


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def require_whole(name: str, value: object, least: int = 1, optional: bool = False) -> None:
    is_valid = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
    if not (is_valid or (optional and value is None)):
        raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items, quoted, for a message."""
    shown = [repr(str(item)) for item in items]
    return ", ".join(shown[:limit]) + (f" and {len(shown) - limit:,} more" if len(shown) > limit else "")


def counted(number: SupportsInt, noun: str) -> str:
    return f"{int(number):,} {noun}{'' if number == 1 else 's'}"


def nearest(name: str, valid: Iterable[str]) -> str:
    by_lower_case = {candidate.lower(): candidate for candidate in valid}
    return by_lower_case[difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=0)[0]]
