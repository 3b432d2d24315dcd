"""Differential expression across studies."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from crossde.errors import ConvergenceWarning, InputError
from crossde.version import __version__ as __version__

if TYPE_CHECKING:
    from crossde.studies.audit import Audit
    from crossde.studies.reading import read_studies
    from crossde.studies.simulation import simulate_studies
    from crossde.studies.study import ResultTable, Study
    from crossde.xde.checking import check
    from crossde.xde.fitting import fit
    from crossde.xde.replication import replication
    from crossde.xde.results.fit import Fit, load
    from crossde.xde.settings import Settings

__all__ = [
    "Audit",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "ResultTable",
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
    "Audit": "studies.audit",
    "Fit": "xde.results.fit",
    "ResultTable": "studies.study",
    "Settings": "xde.settings",
    "Study": "studies.study",
    "check": "xde.checking",
    "fit": "xde.fitting",
    "load": "xde.results.fit",
    "read_studies": "studies.reading",
    "replication": "xde.replication",
    "simulate_studies": "studies.simulation",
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
