"""The classical methods on arrays. NumPy arrays and lists give NumPy arrays, and JAX arrays give JAX arrays."""

from typing import TYPE_CHECKING

from crossde.lazy import on_first_use

if TYPE_CHECKING:
    from crossde.models.frequentist.discriminant.rules import fisher_rule, shrinkage_rule
    from crossde.models.frequentist.fdr.adjustments import (
        adaptive_benjamini_hochberg,
        benjamini_hochberg,
        benjamini_yekutieli,
        bonferroni,
        hochberg,
        holm,
        sidak,
        storey_null_share,
        storey_q_values,
    )
    from crossde.models.frequentist.fdr.local_fdr import local_fdr
    from crossde.models.frequentist.genes.cross_study import random_effects, stouffer
    from crossde.models.frequentist.genes.moderated import moderated_t

__all__ = [
    "adaptive_benjamini_hochberg",
    "benjamini_hochberg",
    "benjamini_yekutieli",
    "bonferroni",
    "fisher_rule",
    "hochberg",
    "holm",
    "local_fdr",
    "moderated_t",
    "random_effects",
    "shrinkage_rule",
    "sidak",
    "storey_null_share",
    "storey_q_values",
    "stouffer",
]

__getattr__, __dir__ = on_first_use(globals())
