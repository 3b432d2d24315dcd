"""Differential expression across studies."""

from typing import TYPE_CHECKING

from crossde.errors import ConvergenceWarning, InputError
from crossde.lazy import on_first_use
from crossde.version import __version__ as __version__

if TYPE_CHECKING:
    from crossde import classical, datasets, discriminant, fdr, inference, models, plots  # noqa: F401
    from crossde.next_study.confirming import Confirmation, confirm
    from crossde.runs.fit import Fit, load
    from crossde.runs.fitting import fit
    from crossde.runs.plan import check
    from crossde.runs.replication import replication
    from crossde.settings.definition import Settings
    from crossde.studies.audit.auditing import Audit
    from crossde.studies.model_data import ModelData, model_data
    from crossde.studies.reading import read_studies
    from crossde.studies.simulation import simulate_studies
    from crossde.studies.study import ResultTable, Study
    from crossde.xde.likelihood import comparable

__all__ = [
    "Audit",
    "Confirmation",
    "ConvergenceWarning",
    "Fit",
    "InputError",
    "ModelData",
    "ResultTable",
    "Settings",
    "Study",
    "check",
    "comparable",
    "confirm",
    "fit",
    "load",
    "model_data",
    "read_studies",
    "replication",
    "simulate_studies",
]

__getattr__, __dir__ = on_first_use(globals())
