"""The arguments of ``crossde fit``, which ``crossde check`` takes too."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from crossde.commands.shell import CALLS, DESIGN, DEVICES, EVERYDAY, GENE_IDS, RESULT_TABLES, SAMPLER, option

Paths = Annotated[
    list[Path], Argument(metavar="STUDY", help="Give expression files or tables of results, or folders of them.")
]

Label = Annotated[
    list[str] | None,
    option(EVERYDAY, "[STUDY=]COLUMN", "Take the two classes from this column of the sample sheet. Repeatable."),
]
Case = Annotated[
    list[str] | None,
    option(
        EVERYDAY,
        "[STUDY=]VALUE",
        "Samples with this label are the cases. A positive effect means higher in them. Repeatable.",
    ),
]
Control = Annotated[
    list[str] | None,
    option(
        EVERYDAY,
        "[STUDY=]VALUE",
        "Samples with this label are the controls. It is needed if there are more than two labels. Repeatable.",
    ),
]
Samples = Annotated[
    list[Path] | None,
    option(
        EVERYDAY,
        "FILE",
        "Read this sample sheet, a table with a row for each sample. "
        "Default: NAME.samples.csv beside each study, or a sheet in the folder.",
    ),
]
Quick = Annotated[
    bool | None,
    option(
        EVERYDAY,
        None,
        "Approximate the fit without MCMC. It is much faster, and lists nearly the same genes.",
        "--quick",
    ),
]
GeneSets = Annotated[
    list[Path] | None,
    option(EVERYDAY, "FILE", "Also test the pathways in this GMT file, or table of set and gene. Repeatable."),
]
Resume = Annotated[bool, option(EVERYDAY, None, "Continue or extend the run that the folder holds.", "--resume")]

Where = Annotated[
    list[str] | None,
    option(
        DESIGN, "[STUDY=]COLUMN=VALUE", "Keep only these samples, or this contrast of a table of results. Repeatable."
    ),
]
Split = Annotated[
    list[str] | None,
    option(DESIGN, "[STUDY=]COLUMN", "Make a study of each value of this column, such as each cell line. Repeatable."),
]
Pair = Annotated[
    list[str] | None,
    option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Compare the classes within the pairs that this column names, such as donors. Repeatable.",
    ),
]
Covariates = Annotated[
    list[str] | None,
    option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Adjust for this column, such as batch or age. STUDY=-COLUMN leaves it out for one study, and "
        "COLUMN:levels or COLUMN:number says what whole numbers mean. Repeatable.",
        "--covariate",
    ),
]
Unit = Annotated[
    list[str] | None,
    option(
        DESIGN,
        "[STUDY=]COLUMN",
        "Merge the repeats or single cells of each donor that this column names, within each class. "
        "With none, every sample counts as independent. Repeatable.",
    ),
]
HiddenFactors = Annotated[
    str | None,
    option(
        DESIGN,
        "N|auto",
        "Estimate and remove N unrecorded batches. Real signal that follows them is removed too. Default: 0.",
    ),
]

IdMap = Annotated[
    list[str] | None,
    option(
        GENE_IDS,
        "FILE|human|mouse",
        "Turn Ensembl ids, Entrez ids and old symbols into current symbols with this table. "
        "With human or mouse, the table is downloaded. Repeatable.",
    ),
]
Annotation = Annotated[
    list[Path] | None, option(GENE_IDS, "FILE", "Add this table's gene names and descriptions to the results.")
]
ExactIds = Annotated[
    bool, option(GENE_IDS, None, "Do not match ids that differ in spelling, such as HLA-A and HLA.A.", "--exact-ids")
]

Alpha = Annotated[float | None, option(CALLS, "RATE", "List genes at this false discovery rate. Default: 0.05.")]
MinEffect = Annotated[
    float | None, option(CALLS, "SDS", "Call only effects larger than this many standard deviations. Default: 0.")
]
MinStudies = Annotated[int | None, option(CALLS, "N", "Fit the genes that at least N studies measured. Default: 2.")]
Permutations = Annotated[
    int | None, option(CALLS, "N", "As a check, shuffle the labels N times and count the genes that chance calls.")
]

Flip = Annotated[
    list[str] | None,
    option(RESULT_TABLES, "STUDY", "Reverse this table's signs, if it compares controls with cases. Repeatable."),
]
SampleSizes = Annotated[
    list[str] | None,
    option(RESULT_TABLES, "STUDY=CASES,CONTROLS", "Say how many samples a table was made from. Repeatable."),
]
TableColumns = Annotated[
    list[str] | None,
    option(
        RESULT_TABLES,
        "ROLE=NAME",
        "Name a column that was not recognised. "
        "The roles are effect, se, t, lower, upper, p, df and level. Repeatable.",
        "--table-column",
    ),
]

Config = Annotated[
    Path | None,
    option(
        SAMPLER, "FILE", "Read the settings from this TOML file, which `crossde config` prints. Options override it."
    ),
]
Model = Annotated[
    str | None,
    option(
        SAMPLER,
        "shared|per-study",
        "Say whether a gene differs in all studies or none (shared), or may differ in only some. Default: shared.",
    ),
]
Moves = Annotated[
    str | None,
    option(
        SAMPLER, "fast|documented", "Sample with the fast moves, or with those that R's XDE documents. Default: fast."
    ),
]
Chains = Annotated[int | None, option(SAMPLER, "N", "Run this many chains. Default: 4.")]
Warmup = Annotated[int | None, option(SAMPLER, "N", "Discard the first N iterations of each chain.")]
Draws = Annotated[int | None, option(SAMPLER, "N", "Keep N draws of each chain. Default: until they converge.")]
Seed = Annotated[int | None, option(SAMPLER, "N", "Seed the chains and the shuffles of the labels. Default: 0.")]
Start = Annotated[str | None, option(SAMPLER, "DIR", "Start the chains from this earlier run, quick or full.")]

Device = Annotated[str, option(DEVICES, "auto|cpu|gpu", "Run on this device; auto takes a GPU if there is one.")]
Precision = Annotated[
    str | None, option(DEVICES, "auto|double|single", "Compute the genes' parameters in this precision. Default: auto.")
]
ShardGenes = Annotated[
    bool, option(DEVICES, None, "Give each device a share of the genes, instead of whole chains.", "--shard-genes")
]
Distributed = Annotated[
    bool, option(DEVICES, None, "Divide the genes among the tasks of a SLURM or Open MPI job.", "--distributed")
]
Coordinator = Annotated[
    str | None,
    option(DEVICES, "HOST:PORT", "Without such a job, join the other processes at this address of process 0."),
]
Processes = Annotated[int | None, option(DEVICES, "N", "With --coordinator, say how many processes there are.")]
ProcessId = Annotated[int | None, option(DEVICES, "N", "With --coordinator, give this process's number, from 0.")]
