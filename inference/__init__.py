"""Samplers: XDE's own kernel in ``xde``, NUTS for the other models, and the diagnostics that they share."""

from typing import TYPE_CHECKING, Any

from crossde.inference.xde.config import Tuning, Updates

if TYPE_CHECKING:
    from crossde.inference.xde.kernel import XDEKernel

__all__ = ["Tuning", "Updates", "XDEKernel"]


def __getattr__(name: str) -> Any:
    """JAX takes seconds to import, and the quick fit needs none."""
    if name != "XDEKernel":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from crossde.inference.xde.kernel import XDEKernel

    return XDEKernel
