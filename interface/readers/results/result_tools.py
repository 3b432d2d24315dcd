"""What the columns of each known tool's table of results mean. A new tool needs only an entry here."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from crossde.readers.cells import bare


@dataclass(frozen=True)
class Tool:
    """What one tool's columns mean.

    Columns are given as patterns for their names in lower case, without spaces and punctuation.
    """

    name: str
    marks: tuple[str, ...]  # the columns by which its table is recognised
    columns: Mapping[str, str | None] = field(default_factory=dict)  # by role, ahead of the usual names; None for none
    base: float | None = 2  # of the effect's logarithm, unless the column's name gives one; None if it is unknown
    p_is_adjusted: bool = False
    ids: str | None = None  # the genes, where an earlier column holds probes or row names
    contrasts: tuple[str, ...] = ()  # the columns that tell stacked contrasts apart
    direction: tuple[str, ...] = ()  # the columns that name the effect's numerator and, if any does, its denominator
    tested: tuple[str, str] | None = None  # a column and its value in tested rows; other tools leave NA in the rest
    signs_statistic: bool = True  # as it does the effect
    has_prior_degrees: bool = False  # its t has more degrees of freedom than the samples give
    tests_threshold: bool = False  # its p-value is for an effect beyond a threshold, not beyond 0
    tests_cells: bool = False  # and not donors
    joins_classes: bool = False  # its effect's name ends in A_B, for A less B
    has_exact_statistic: bool = False  # it is the effect over its error, unless those were shrunken afterwards
    largest_effect: float = 1e300  # beyond it, one class has no reads. Cuffdiff writes the largest double then
    whole_table: str = "topTable(number = Inf)"  # how to export every gene


_SEURAT = Tool(
    "Seurat",
    marks=("avglog2fc", "pval"),
    ids="gene",
    contrasts=("cluster",),
    direction=("cluster",),
    tests_cells=True,
    whole_table="FindMarkers(logfc.threshold = 0, min.pct = 0), or FindAllMarkers with return.thresh = 1 too,",
)


# The first that fits counts, so a variant stands before its tool.
TOOLS = (
    Tool(
        "Cuffdiff",
        marks=("sample1", "sample2", "(log2|ln)foldchange"),
        columns={"t": "teststat"},
        ids="gene",
        contrasts=("sample1", "sample2"),
        direction=("sample2", "sample1"),
        tested=("status", "ok"),
        signs_statistic=False,
    ),
    Tool("sleuth", marks=("b", "seb"), columns={"effect": "b", "se": "seb", "p": "pval"}, base=math.e),
    replace(_SEURAT, name="Seurat 3 or earlier", marks=("avglogfc", "pval"), base=math.e),
    _SEURAT,
    replace(_SEURAT, marks=("pct1", "pct2"), base=None),
    Tool(
        "scanpy",
        marks=("logfoldchanges", "pvals(adj)?"),
        columns={"t": None},  # its scores are of ranks or of mean logarithms, and do not give the effect's error
        ids="names",
        contrasts=("group",),
        direction=("group",),
        tests_cells=True,
        largest_effect=15,  # it adds 1e-9 to each mean, so a class without reads gives about ±25
        whole_table="rank_genes_groups_df without n_genes or any cutoff",
    ),
    Tool("presto", marks=("auc", "pctin", "pctout"), columns={"t": None}, base=None, tests_cells=True),
    Tool("MAST", marks=("primerid",), base=None, ids="primerid", tests_cells=True),
    Tool("scanpy", marks=("pctnzgroup",), tests_cells=True),
    Tool("Loupe", marks=("feature(id|name)", ".+log2foldchange", ".+(average|meancounts)"), tests_cells=True),
    Tool(
        "Monocle",
        marks=("estimate", "normalizedeffect"),
        columns={"t": "testval"},
        base=math.e,
        contrasts=("term",),
        tests_cells=True,
    ),
    Tool("NEBULA", marks=("logfcintercept", "seintercept"), base=math.e, ids="gene"),
    Tool("MSstats", marks=("label", "log(2|10)fc", "adjpvalue"), contrasts=("label",)),
    Tool("Perseus", marks=(".*ttestdifference.*",), base=None, joins_classes=True),
    Tool("crossde", marks=("gene", "study", "estimate", "se", "pvalue", "df"), has_prior_degrees=True),
    Tool("Expression Atlas", marks=(r"g\d+g\d+pvalue", r"g\d+g\d+log2foldchange"), p_is_adjusted=True),
    Tool(
        "DESeq2 or PyDESeq2",
        marks=("log2foldchange", "lfcse"),
        columns={"se": "lfcse", "t": "stat", "p": "pvalue"},
        has_exact_statistic=True,
        whole_table="results(dds) without a subset",
    ),
    Tool("edgeR's glmTreat", marks=("logfc", "unshrunklogfc"), tests_threshold=True),
    Tool("edgeR", marks=("logfc.*", "logcpm"), whole_table="topTags(n = Inf)"),
    Tool("GEO2R", marks=("id", "logfc", "pvalue", "genesymbol"), ids="genesymbol", has_prior_degrees=True),
    Tool("limma", marks=("logfc", "t", "pvalue|adjpval"), has_prior_degrees=True),
)
UNKNOWN = Tool("", marks=(), base=None)


def position_of(pattern: str | None, names: Sequence[str]) -> int | None:
    return next((at for at, name in enumerate(names) if pattern and re.fullmatch(pattern, bare(name))), None)


def tool_of(names: Sequence[str]) -> Tool:
    return next((tool for tool in TOOLS if all(position_of(mark, names) is not None for mark in tool.marks)), UNKNOWN)
