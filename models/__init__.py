"""The XDE model as NumPyro functions, with its priors and sufficient statistics."""

from crossde.models.priors import Priors
from crossde.models.statistics import ContrastStatistics, StudyStatistics
from crossde.models.xde import xde
from crossde.models.xde_collapsed import xde_collapsed

__all__ = ["ContrastStatistics", "Priors", "StudyStatistics", "xde", "xde_collapsed"]
