"""The arguments of ``crossde fit``, which ``crossde check`` takes too."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Paths = Annotated[
    list[Path], Argument(metavar="STUDY...", help="Expression files or tables of results, or folders of them.")
]
Label = Annotated[
    list[str] | None,
    Option(metavar="[STUDY=]COLUMN", help="The column of the sheets that holds the classes. Repeatable."),
]
Case = Annotated[list[str] | None, Option(metavar="[STUDY=]VALUE", help="The label of the cases. Repeatable.")]
Control = Annotated[
    list[str] | None,
    Option(metavar="[STUDY=]VALUE", help="The label of the controls, if there are several others. Repeatable."),
]
Samples = Annotated[
    list[Path] | None,
    Option(metavar="FILE", help="A sample sheet. Default: NAME.samples.csv beside each study, or the folder's own."),
]
Annotation = Annotated[
    list[Path] | None, Option(metavar="FILE", help="A table of gene ids and names, for genes.csv and the report.")
]
ExactIds = Annotated[bool, Option("--exact-ids", help="Do not match gene ids that differ only in spelling.")]
IdMap = Annotated[
    list[str] | None,
    Option(
        metavar="FILE|human|mouse", help="A table that joins kinds of gene id, or a species to download. Repeatable."
    ),
]
Where = Annotated[
    list[str] | None,
    Option(metavar="[STUDY=]COLUMN=VALUE", help="Keep these samples, or this contrast of a table. Repeatable."),
]
Split = Annotated[
    list[str] | None,
    Option(metavar="[STUDY=]COLUMN", help="Make a study of each value, such as each cell line. Repeatable."),
]
GeneSets = Annotated[
    list[Path] | None,
    Option(
        metavar="FILE", help="Gene sets to test, such as pathways: a GMT file, or a table of set and gene. Repeatable."
    ),
]
Covariates = Annotated[
    list[str] | None,
    Option(
        "--covariate",
        metavar="[STUDY=]COLUMN",
        help="Adjust for this column of the sheets. Repeatable. STUDY=-COLUMN leaves it out for one study; "
        "COLUMN:levels or COLUMN:number says what whole numbers mean.",
    ),
]
Pair = Annotated[
    list[str] | None, Option(metavar="[STUDY=]COLUMN", help="The column that names each sample's donor. Repeatable.")
]
Unit = Annotated[
    list[str] | None,
    Option(
        metavar="[STUDY=]COLUMN",
        help="The column that names the independent unit. Its runs or single cells of one class become one sample; "
        "none says that every sample is independent. Repeatable.",
    ),
]
HiddenFactors = Annotated[
    str | None, Option(metavar="N|auto", help="Remove unrecorded batches, and any signal along them. Default: 0.")
]
Flip = Annotated[
    list[str] | None, Option(metavar="STUDY", help="A table of results whose contrast runs the other way. Repeatable.")
]
SampleSizes = Annotated[
    list[str] | None, Option(metavar="STUDY=CASES,CONTROLS", help="Those behind a table of results. Repeatable.")
]
TableColumns = Annotated[
    list[str] | None,
    Option(
        "--table-column",
        metavar="ROLE=NAME",
        help="A column of a table of results: effect, se, t, lower, upper, p or df. Repeatable.",
    ),
]
Quick = Annotated[bool | None, Option("--quick", help="An approximation in seconds, in place of the chains.")]
Start = Annotated[str | None, Option(metavar="DIR", help="Start the chains from an earlier run, quick or full.")]
Model = Annotated[str | None, Option(metavar="shared|per-study", help="Default: shared.")]
Moves = Annotated[str | None, Option(metavar="fast|documented", help="Default: fast.")]
MinStudies = Annotated[int | None, Option(metavar="N", help="Fit the genes that N studies measured. Default: 2.")]
Alpha = Annotated[
    float | None, Option(metavar="RATE", help="The false discovery rate at which genes are called. Default: 0.05.")
]
MinEffect = Annotated[float | None, Option(metavar="SDS", help="Call only effects larger than this. Default: 0.")]
Permutations = Annotated[int | None, Option(metavar="N", help="Also shuffle the labels N times, and count the calls.")]
Chains = Annotated[int | None, Option(metavar="N", help="Default: 4.")]
Warmup = Annotated[int | None, Option(metavar="N", help="Iterations to discard from each chain.")]
Draws = Annotated[int | None, Option(metavar="N", help="Draws per chain. Default: until converged.")]
Seed = Annotated[int | None, Option(metavar="N", help="Default: 0.")]
Config = Annotated[
    Path | None, Option(metavar="FILE", help="Settings in TOML; see `crossde config`. Flags override it.")
]
Precision = Annotated[str | None, Option(metavar="auto|double|single", help="Of the arrays over genes. Default: auto.")]
Device = Annotated[str, Option(metavar="auto|cpu|gpu", help="auto takes a GPU if there is one.")]
ShardGenes = Annotated[bool, Option("--shard-genes", help="Share the genes among the devices, in place of the chains.")]
Distributed = Annotated[
    bool, Option("--distributed", help="Share the genes among the tasks of a SLURM or Open MPI job.")
]
Coordinator = Annotated[str | None, Option(metavar="HOST:PORT", help="Without such a job: the address of process 0.")]
Processes = Annotated[int | None, Option(metavar="N", help="With --coordinator: how many there are.")]
ProcessId = Annotated[int | None, Option(metavar="N", help="With --coordinator: this one's number.")]
Resume = Annotated[bool, Option("--resume", help="Continue or extend the run in the folder.")]
