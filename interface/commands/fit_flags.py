"""The arguments of ``crossde fit`` and ``crossde check``. One that has a setting's name changes that setting."""

from pathlib import Path

from crossde.commands.shell import OUT, OVERWRITE
from crossde.output.flags import ARGUMENTS, CALLS, DESIGN, DEVICES, EVERYDAY, GENE_IDS, REQUIRED, SAMPLER, Flag
from crossde.readers import options

FLAGS = dict(
    paths=Flag(
        ARGUMENTS,
        "STUDY",
        "Give expression files or tables of results, or folders of them.",
        list[Path],
        default=REQUIRED,
    ),
    out=OUT,
    **options.FLAGS,
    quick=Flag(
        EVERYDAY, "", "Approximate the fit without MCMC. It is much faster, and lists nearly the same genes.", bool
    ),
    gene_sets=Flag(
        EVERYDAY, "FILE", "Also test the pathways in this GMT file, or other file of gene sets. Repeatable.", list[Path]
    ),
    set_columns=Flag(
        GENE_IDS,
        "[gene=|weight=]NAME",
        "Take the sets, or their genes or weights, from this column of a table of gene sets. Default: detected. "
        "Repeatable.",
        spelling="--set-column",
    ),
    overwrite=OVERWRITE,
    resume=Flag(EVERYDAY, "", "Continue or extend the run that the folder holds.", bool),
    by=Flag(
        DESIGN,
        "COLUMN",
        "Test whether the effects depend on this column of the sheet of studies, or that of --split. COLUMN:levels or "
        "COLUMN:number says what its numbers mean.",
        str,
    ),
    cluster=Flag(
        DESIGN, "COLUMN", "Studies with equal values in this column of their sheet share samples or donors.", str
    ),
    hidden_factors=Flag(
        DESIGN,
        "N|auto",
        "Estimate and remove N unrecorded batches. Real signal that follows them is removed too. Default: 0.",
        str,
    ),
    alpha=Flag(CALLS, "RATE", "List genes at this false discovery rate. Default: 0.05.", float),
    min_fold_change=Flag(CALLS, "FOLD", "Call only changes of more than so many fold, up or down, such as 1.5.", float),
    min_effect=Flag(CALLS, "SDS", "Call only effects larger than this many standard deviations. Default: 0.", float),
    min_studies=Flag(CALLS, "N", "Fit the genes that at least N studies measured. Default: 2.", int),
    permutations=Flag(CALLS, "N", "As a check, shuffle the labels N times and count the genes that chance calls.", int),
    config=Flag(
        SAMPLER,
        "FILE",
        "Read the settings from this TOML file, which `crossde config` prints. Options override it.",
        Path,
    ),
    model=Flag(
        SAMPLER,
        "shared|per-study",
        "Say whether a gene differs in all studies or none (shared), or may differ in only some. Default: shared.",
        str,
    ),
    moves=Flag(
        SAMPLER,
        "fast|documented",
        "Sample with the fast moves, or with those that R's XDE documents. Default: fast.",
        str,
    ),
    chains=Flag(SAMPLER, "N", "Run this many chains. Default: 4.", int),
    warmup=Flag(SAMPLER, "N", "Discard the first N iterations of each chain.", int),
    draws=Flag(SAMPLER, "N", "Keep N draws of each chain. Default: until they converge.", int),
    seed=Flag(SAMPLER, "N", "Seed the chains and the shuffles of the labels. Default: 0.", int),
    start=Flag(SAMPLER, "DIR", "Start the chains from this earlier run, quick or full.", str),
    device=Flag(DEVICES, "auto|cpu|gpu", "Run on this device; auto takes a GPU if there is one.", str, default="auto"),
    precision=Flag(
        DEVICES, "auto|double|single", "Compute the genes' parameters in this precision. Default: auto.", str
    ),
    shard_genes=Flag(DEVICES, "", "Give each device a share of the genes, instead of whole chains.", bool),
    distributed=Flag(DEVICES, "", "Divide the genes among the tasks of a SLURM or Open MPI job.", bool),
    coordinator=Flag(
        DEVICES, "HOST:PORT", "Without such a job, join the other processes at this address of process 0.", str
    ),
    processes=Flag(DEVICES, "N", "With --coordinator, say how many processes there are.", int),
    process_id=Flag(DEVICES, "N", "With --coordinator, give this process's number, from 0.", int),
)
