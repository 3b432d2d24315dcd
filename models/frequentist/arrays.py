"""How a statistic is written once, for NumPy and for JAX: it asks ``namespace`` for the library of its arguments.

The few things that the two libraries do differently are here. JAX is imported only once a JAX array has been seen.
"""

from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeVar, cast

import numpy as np

from crossde.errors import InputError

Array = Any  # of NumPy or of JAX, or a tracer
Function = TypeVar("Function", bound=Callable[..., Any])
State = TypeVar("State")


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any of the values is or holds a JAX array, and otherwise ``numpy``."""
    for value in values:
        if isinstance(value, tuple | list):
            if (inner := namespace(*value)) is not np:
                return inner
        elif hasattr(value, "__array_namespace__") and (own := value.__array_namespace__()).__name__ == "jax.numpy":
            return own
    return np


def special_of(xp: Any) -> Any:
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


def _jax() -> Any:
    return import_module("jax")


def constant(xp: Any, table: np.ndarray) -> Array:
    """A table that outlives a call. JAX gets a copy, since it remembers the precision in which it first saw one."""
    return table if xp is np else xp.asarray(table.copy())


def as_floats(**named: Any) -> list[Array]:
    """The arguments in one library: NumPy's in double precision, and JAX's in the precision that JAX is set to."""
    xp, arrays = namespace(*named.values()), []
    for name, value in named.items():
        try:
            if hasattr(value, "to_numpy") and hasattr(value, "isna"):
                value = value.to_numpy(dtype=float, na_value=np.nan)
            elif namespace(value) is np:
                value = np.ma.filled(np.ma.asarray(value, float), np.nan)
            arrays.append(xp.asarray(value, dtype=float))
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be numbers, with NaN for missing ({error}).") from None
    return arrays


def checked(result: Array, is_valid: Array, complaint: str) -> Array:
    """The result, or an error unless all is valid. Traced values can raise no error, so the result is then NaN."""
    xp = namespace(result, is_valid)
    try:
        if xp.all(is_valid):
            return result
    except _jax().errors.TracerBoolConversionError:
        return xp.where(xp.all(is_valid), result, xp.nan)
    raise InputError(complaint)


def compiled(*static: str) -> Callable[[Function], Function]:
    """Compile the function for JAX arrays, with these arguments static.

    NumPy runs it as it is, and like JAX says nothing of a NaN in a branch that ``where`` discards.
    """

    def decorate(function: Function) -> Function:
        for_jax = cache(lambda: _jax().jit(function, static_argnames=static))

        @wraps(function)
        def either(*arguments: Any, **keywords: Any) -> Any:
            if namespace(*arguments, *keywords.values()) is np:
                with np.errstate(all="ignore"):
                    return function(*arguments, **keywords)
            with _jax().default_matmul_precision("highest"):  # a GPU would keep three digits
                return for_jax()(*arguments, **keywords)

        return cast(Function, either)

    return decorate


class Chosen:
    """Some places on the last axis. NumPy drops the others. JAX's shapes are fixed, so it fills them instead."""

    def __init__(self, mask: Array) -> None:
        self.mask, self.xp = mask, namespace(mask)

    def take(self, values: Array, filler: float) -> Array:
        return values.compress(self.mask, axis=-1) if self.xp is np else self.xp.where(self.mask, values, filler)

    def refill(self, taken: Array, filler: float) -> Array:
        """For what was computed from taken values."""
        return taken if self.xp is np else self.take(taken, filler)


def between(values: Array, first: Array, last: Array, filler: Array) -> Array:
    """``values[first:last]``. For JAX the other places stay, and hold the filler."""
    if (xp := namespace(values)) is np:
        return values[first:last]
    place = xp.arange(len(values))
    return xp.where((place >= first) & (place < last), values, filler)


def once_per_value(function: Callable[[Array], Array], values: Array) -> Array:
    """A costly function of values that mostly repeat."""
    if namespace(values) is not np:
        return function(values)
    distinct, places = np.unique(values, return_inverse=True)
    return function(distinct)[places]


def running_minimum(values: Array) -> Array:
    return np.minimum.accumulate(values) if namespace(values) is np else _jax().lax.cummin(values)


def running_maximum(values: Array) -> Array:
    return np.maximum.accumulate(values) if namespace(values) is np else _jax().lax.cummax(values)


def ascending(p: Array) -> tuple[Array, Array]:
    """The order of non-negative values, and a sorted copy.

    Such floats sort as their bits. With the index in the lowest of those, one vectorised sort of integers does the
    work of NumPy's argsort, which misses the cache at every step.
    """
    if namespace(p) is not np:
        return (order := p.argsort()), p[order]
    mask = (1 << len(p).bit_length()) - 1
    keys = p.view(np.int64) & (np.iinfo(np.int64).max & ~mask)  # also clears the sign of −0.0
    keys |= np.arange(len(p))
    keys.sort()
    order = np.bitwise_and(keys, mask, out=keys)
    ordered = p.take(order)
    # Values that differ only in the bits given up may be out of order; mend just those runs.
    if len(falls := np.flatnonzero(ordered[1:] < ordered[:-1])):
        leading = np.unique(ordered[falls].view(np.int64) & ~mask)
        starts, ends = (ordered.searchsorted(bits.view(float)) for bits in (leading, leading + mask + 1))
        runs = np.repeat(ends - np.cumsum(ends - starts), ends - starts) + np.arange(np.sum(ends - starts))
        mended = runs[np.argsort(ordered[runs])]
        order[runs], ordered[runs] = order[mended], ordered[mended]
    return order, ordered


def put(target: Array, places: Array, values: Array) -> Array:
    """``target[places] = values``. NumPy writes into the target."""
    if namespace(target) is not np:
        return target.at[places].set(values)
    target[places] = values
    return target


def while_loop(goes_on: Callable[[State], Array], step: Callable[[State], State], state: State) -> State:
    if namespace(state) is not np:
        return _jax().lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def scan(step: Callable[[State, Array], tuple[State, tuple]], state: State, items: Array) -> tuple[State, tuple]:
    """The last state, and each of the steps' other results stacked."""
    if namespace(items) is not np:
        return _jax().lax.scan(step, state, items)
    results = []
    for item in items:
        state, result = step(state, item)
        results.append(result)
    return state, tuple(map(np.stack, zip(*results, strict=True)))


def columns(values: Array, first: Array, width: int) -> Array:
    """``values[..., first : first + width]``."""
    if namespace(values, first) is np:
        return values[..., first : first + width]
    return _jax().lax.dynamic_slice_in_dim(values, first, width, axis=-1)


def inverse(matrix: Array) -> Array:
    """Not finite if the matrix is singular."""
    try:
        return namespace(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """NaN if the matrix is not finite."""
    if namespace(matrix) is not np:
        return _eigh_with_ties()(matrix)
    if not np.isfinite(matrix).all():
        return np.full_like(matrix[0], np.nan), np.full_like(matrix, np.nan)
    return np.linalg.eigh(matrix)


@cache
def _eigh_with_ties() -> Callable[[Array], tuple[Array, Array]]:
    """JAX's own derivative is NaN if two eigenvalues are equal, as the zeros of a singular scatter matrix are."""
    jax = _jax()
    decompose = jax.custom_jvp(lambda matrix: tuple(jax.numpy.linalg.eigh(matrix)))

    @decompose.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
        values, vectors = decompose(*primals)
        change, gaps = vectors.T @ (tangents[0] + tangents[0].T) @ vectors / 2, values - values[:, None]
        is_tie = abs(gaps) <= jax.numpy.finfo(gaps.dtype).eps * abs(values).max()
        turn = change / jax.numpy.where(is_tie, np.inf, gaps)
        return (values, vectors), (change.diagonal(), vectors @ turn)

    return decompose
