"""The plots of an XDE fit's report. Each takes a fit, and returns matplotlib axes."""

from crossde.genes.views.check_plot import predictive_check
from crossde.genes.views.forest_plot import forest
from crossde.genes.views.gene_plots import heat_map, pairwise_effects, volcano
from crossde.genes.views.model_plots import acceptance, convergence, correlations, ranks, traces
from crossde.genes.views.sample_plots import principal_components
from crossde.genes.views.set_plot import gene_sets
from crossde.next_study.plots import plan

__all__ = [
    "acceptance",
    "convergence",
    "correlations",
    "forest",
    "gene_sets",
    "heat_map",
    "pairwise_effects",
    "plan",
    "predictive_check",
    "principal_components",
    "ranks",
    "traces",
    "volcano",
]
