"""The XDE and between-study models as NumPyro functions, with XDE's priors and sufficient statistics."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from crossde.models.priors import Priors
from crossde.models.statistics import ContrastStatistics, StudyStatistics

if TYPE_CHECKING:
    from crossde.models.between_studies import between_studies
    from crossde.models.xde import xde
    from crossde.models.xde_collapsed import xde_collapsed

__all__ = ["ContrastStatistics", "Priors", "StudyStatistics", "between_studies", "xde", "xde_collapsed"]
_FUNCTIONS = ("between_studies", "xde", "xde_collapsed")


class _Package(ModuleType):
    """JAX takes seconds to import, and the quick fit needs none, so the models are imported on first use."""

    def __getattr__(self, name: str) -> Any:
        if name not in _FUNCTIONS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{name}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Python would put each module in the place of its function, since they have one name."""
        super().__setattr__(
            name, getattr(value, name) if name in _FUNCTIONS and isinstance(value, ModuleType) else value
        )


sys.modules[__name__].__class__ = _Package
