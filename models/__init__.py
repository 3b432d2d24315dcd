"""The models as NumPyro functions, with XDE's priors and sufficient statistics."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from crossde.models import frequentist as frequentist
from crossde.models.priors import Priors
from crossde.models.statistics import ContrastStatistics, StudyStatistics

if TYPE_CHECKING:
    from crossde.models.bayesian_lda import bayesian_lda
    from crossde.models.between_studies import between_studies
    from crossde.models.effect_models import covariate_effects, mash_effects, normal_effects, student_t_effects
    from crossde.models.normal_mixture import normal_mixture
    from crossde.models.sparse_lda import sparse_lda
    from crossde.models.two_group import two_group
    from crossde.models.xde import xde
    from crossde.models.xde_collapsed import xde_collapsed

__all__ = [
    "ContrastStatistics",
    "Priors",
    "StudyStatistics",
    "bayesian_lda",
    "between_studies",
    "covariate_effects",
    "mash_effects",
    "normal_effects",
    "normal_mixture",
    "sparse_lda",
    "student_t_effects",
    "two_group",
    "xde",
    "xde_collapsed",
]
_EXAMPLES = ("covariate_effects", "mash_effects", "normal_effects", "student_t_effects")
_FUNCTIONS = ("normal_mixture", "bayesian_lda", "between_studies", "sparse_lda", "two_group", "xde", "xde_collapsed")


class _Package(ModuleType):
    """JAX takes seconds to import, and the quick fit needs none, so the models are imported on first use."""

    def __getattr__(self, name: str) -> Any:
        if name in _EXAMPLES:
            return getattr(import_module(f"{__name__}.effect_models"), name)
        if name not in _FUNCTIONS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{name}"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        """Python would put each module in the place of its function, since they have one name."""
        super().__setattr__(
            name, getattr(value, name) if name in _FUNCTIONS and isinstance(value, ModuleType) else value
        )


sys.modules[__name__].__class__ = _Package
