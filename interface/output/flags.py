"""How an option appears on the command line. It imports nothing heavy, so that ``--help`` is quick."""

from typing import Any, NamedTuple

# The panels of --help, in the order in which they are shown.
PANELS = (
    ARGUMENTS := "Arguments",
    EVERYDAY := "Everyday options",
    CHOSEN_GENES := "Choosing the genes",
    CLASSIFIER := "The classifier and its validation",
    TESTS := "The tests and their null",
    BAYESIAN_FDR := "The Bayesian fdr",
    DESIGN := "Choosing samples, and the design",
    GENE_IDS := "Gene ids",
    CALLS := "Which genes are listed",
    RESULT_TABLES := "Tables of results, such as DESeq2's or limma's",
    SCALE := "The scale of the values",
    FILES := "Reading files",
    SAMPLER := "The model and the sampler",
    DEVICES := "Devices and clusters",
)
REQUIRED = ...


class Flag(NamedTuple):
    panel: str
    metavar: str
    help: str
    kind: Any = list[str]  # a list can be repeated, and a bool takes no value
    default: Any = None
    spelling: str = ""  # if it is not the option's name with hyphens
