"""Samplers: XDE's own kernel in ``xde``, NUTS for the other models, and the diagnostics that they share."""

from crossde.inference.xde.config import Tuning, Updates
from crossde.inference.xde.kernel import XDEKernel

__all__ = ["Tuning", "Updates", "XDEKernel"]
