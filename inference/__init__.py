"""The Metropolis–Hastings kernel of the XDE model, its driver and its diagnostics."""

from crossde.inference.config import Tuning, Updates
from crossde.inference.kernel import XDEKernel

__all__ = ["Tuning", "Updates", "XDEKernel"]
