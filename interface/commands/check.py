"""``crossde check``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context

from crossde.commands import fit, fit_flags, reading, shell
from crossde.commands.shell import say
from crossde.output.notices import MOST_SHOWN_STUDIES, condensed, listed
from crossde.output.progress import working

if TYPE_CHECKING:
    import pandas as pd

UnusedOut = Annotated[
    Path | None, shell.option(shell.EVERYDAY, "DIR", "This is ignored, so that a fit command can be checked as it is.")
]


def check(
    context: Context,
    paths: fit_flags.Paths,
    out: UnusedOut = None,
    label: fit_flags.Label = None,
    case: fit_flags.Case = None,
    control: fit_flags.Control = None,
    samples: fit_flags.Samples = None,
    quick: fit_flags.Quick = None,
    gene_sets: fit_flags.GeneSets = None,
    overwrite: shell.Overwrite = False,
    resume: fit_flags.Resume = False,
    where: fit_flags.Where = None,
    split: fit_flags.Split = None,
    pair: fit_flags.Pair = None,
    covariates: fit_flags.Covariates = None,
    unit: fit_flags.Unit = None,
    hidden_factors: fit_flags.HiddenFactors = None,
    id_map: fit_flags.IdMap = None,
    id_column: reading.IdColumn = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    annotation: fit_flags.Annotation = None,
    exact_ids: fit_flags.ExactIds = False,
    alpha: fit_flags.Alpha = None,
    min_effect: fit_flags.MinEffect = None,
    min_studies: fit_flags.MinStudies = None,
    permutations: fit_flags.Permutations = None,
    flip: fit_flags.Flip = None,
    sample_sizes: fit_flags.SampleSizes = None,
    table_columns: fit_flags.TableColumns = None,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    part: reading.Part = None,
    ignore_columns: reading.IgnoreColumns = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    config: fit_flags.Config = None,
    model: fit_flags.Model = None,
    moves: fit_flags.Moves = None,
    chains: fit_flags.Chains = None,
    warmup: fit_flags.Warmup = None,
    draws: fit_flags.Draws = None,
    seed: fit_flags.Seed = None,
    start: fit_flags.Start = None,
    device: fit_flags.Device = "auto",
    precision: fit_flags.Precision = None,
    shard_genes: fit_flags.ShardGenes = False,
    distributed: fit_flags.Distributed = False,
    coordinator: fit_flags.Coordinator = None,
    processes: fit_flags.Processes = None,
    process_id: fit_flags.ProcessId = None,
) -> None:
    """Show how the studies are read and agree, without fitting them.

    For example, with a file for each study in the folder bladder/:

      crossde check bladder/ --label stage --case invasive

    It takes the arguments of `crossde fit`, and writes nothing. Without --label, it prints a sample sheet to fill in.

    Where an option shows [STUDY=], that prefix applies it to one study alone.
    """
    with shell.exit_status(), working("Reading and checking the studies"):
        from crossde.studies.audit import audit as audited
        from crossde.studies.audit import pairs_by_study
        from crossde.studies.set_matching import matched_sets
        from crossde.xde.checking import aligned_for_fit
        from crossde.xde.results import verdict
        from crossde.xde.settings import Settings

        settings = Settings() if config is None else Settings.from_toml(config)
        changes = {name: value for name, value in context.params.items() if name in vars(settings)}
        given = {name: value for name, value in changes.items() if value is not None}
        aligned = aligned_for_fit(reading.studies(context), settings.replace(**given))
        audit, of_sets = audited(aligned), matched_sets(gene_sets, aligned).notices if gene_sets else []

    names = list(audit.studies["study"])
    fit.show_studies(audit, one_by_one=True)
    say(f"Contrast: {verdict.contrast(audit.studies)}\n\nScale, after any transformation:")
    scales = audit.studies.rename(columns={"q01": "1%", "q99": "99%", "merged_ids": "merged ids"})
    formats = {"study": "", "transform": "", "1%": ".2f", "median": ".2f", "99%": ".2f", "merged ids": ","}
    if len(names) <= MOST_SHOWN_STUDIES:
        shell.show_table(scales, formats)
        say("The columns that hold the gene ids, and the sheets' sample ids:")
        columns = audit.studies.rename(columns={"ids_from": "gene ids", "joined_on": "sample ids"})
        shell.show_table(columns, {"study": "", "gene ids": "", "sample ids": ""})
        _show_pairs("Genes in common:", audit.overlap, ",")
        _show_pairs("Correlation of effects:", audit.agreement, "+.2f")
    else:
        shell.show_table(scales, {name: style for name, style in formats.items() if name != "transform"})
        titles = {"transform": "Transformation", "ids_from": "Gene ids", "joined_on": "Sample ids"}
        for column, title in titles.items():
            for value, own in audit.studies[audit.studies[column] != ""].groupby(column, sort=False)["study"]:
                say(f"{title} of {listed(list(own), len(names))}: {value}")
        say("\nEach study beside the others: the median number of genes in common, and the correlations of effects:")
        formats = dict.fromkeys(("lowest", "median", "highest"), "+.2f")
        shell.show_table(pairs_by_study(audit), {"study": "", "common genes": ","} | formats | {"most like": ""})
    notices, warnings = condensed([*audit.notices, *of_sets], names), condensed(audit.warnings, names)
    shell.show_notes(notices, names)
    shell.show_warnings(warnings)
    if len(notices) + len(warnings) < len(audit.notices) + len(of_sets) + len(audit.warnings):
        say("The report of a fit gives each of these notes and warnings in full, as does crossde.check in Python.")
    say("\n".join(audit.all_clear))


def _show_pairs(title: str, matrix: "pd.DataFrame", style: str) -> None:
    """Columns are numbered, since a row of names would not fit a terminal."""
    numbers = [str(number + 1) for number in range(len(matrix))]
    rows = [f"{number} {name}" for number, name in zip(numbers, matrix.index, strict=True)]
    say(title)
    shell.show_table(matrix.set_axis(numbers, axis=1).assign(study=rows), {"study": ""} | dict.fromkeys(numbers, style))
