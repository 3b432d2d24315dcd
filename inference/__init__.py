"""Samplers: XDE's own kernel in ``xde``, NUTS for the other models, and the diagnostics that they share."""

from typing import TYPE_CHECKING

from crossde.inference.xde.config import Tuning, Updates
from crossde.lazy import on_first_use

if TYPE_CHECKING:
    from crossde.inference.xde.kernel import XDEKernel

__all__ = ["Tuning", "Updates", "XDEKernel"]

__getattr__, __dir__ = on_first_use(globals())
