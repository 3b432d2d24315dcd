"""Differential expression across studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from crossde.errors import ConvergenceWarning, InputError

if TYPE_CHECKING:
    from crossde.audit import Audit, check
    from crossde.fitting import fit
    from crossde.reading import read_studies
    from crossde.replicating import replication
    from crossde.results import Fit, load
    from crossde.settings import Settings
    from crossde.simulation import simulate_studies
    from crossde.study import Study

__version__ = "0.1.0"
__all__ = [
    "Audit",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "Settings",
    "Study",
    "check",
    "fit",
    "load",
    "read_studies",
    "replication",
    "simulate_studies",
]

# JAX and pandas take seconds to import, so each name is imported on first use.
_HOMES = {
    "Audit": "audit",
    "Fit": "results",
    "Settings": "settings",
    "Study": "study",
    "check": "audit",
    "fit": "fitting",
    "load": "results",
    "read_studies": "reading",
    "replication": "replicating",
    "simulate_studies": "simulation",
}
_SUBMODULES = ("classical", "datasets", "discriminant", "fdr", "inference", "models", "plots")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"crossde.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"crossde.{name}")
    raise AttributeError(f"module 'crossde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
