"""Which of many tests can be trusted: adjusted p-values, and the local fdr in three ways. See docs/fdr.md."""

from typing import TYPE_CHECKING

from crossde.fdr.adjusting import (
    GrenanderFdr,
    adjust,
    grenander_fdr,
    higher_criticism,
    higher_criticism_threshold,
    null_share,
)
from crossde.fdr.analysis import Analysis, analyse
from crossde.fdr.bayes import BayesFdr, bayes_fdr
from crossde.fdr.conversions import p_to_t, p_to_z, t_to_p, t_to_z, z_to_p, z_to_t
from crossde.fdr.efron import LocalFdr, local_fdr
from crossde.lazy import on_first_use

if TYPE_CHECKING:
    from crossde.fdr import plots

__all__ = [
    "Analysis",
    "BayesFdr",
    "GrenanderFdr",
    "LocalFdr",
    "adjust",
    "analyse",
    "bayes_fdr",
    "grenander_fdr",
    "higher_criticism",
    "higher_criticism_threshold",
    "local_fdr",
    "null_share",
    "p_to_t",
    "p_to_z",
    "plots",
    "t_to_p",
    "t_to_z",
    "z_to_p",
    "z_to_t",
]

__getattr__, __dir__ = on_first_use(globals())
