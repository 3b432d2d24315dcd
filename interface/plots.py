"""The plots of an XDE fit's report. Each takes a fit, and returns matplotlib axes."""

from crossde.xde.results.diagnostic_plots import acceptance, convergence, predictive_check, ranks, traces
from crossde.xde.results.forest_plot import forest
from crossde.xde.results.gene_plots import correlations, heat_map, pairwise_effects, volcano
from crossde.xde.results.sample_plots import principal_components
from crossde.xde.results.set_plot import gene_sets

__all__ = [
    "acceptance",
    "convergence",
    "correlations",
    "forest",
    "gene_sets",
    "heat_map",
    "pairwise_effects",
    "predictive_check",
    "principal_components",
    "ranks",
    "traces",
    "volcano",
]
