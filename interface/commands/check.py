"""``crossde check``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from typer import Context

from crossde.commands import fit, shell
from crossde.commands.fit_flags import FLAGS
from crossde.commands.shell import say
from crossde.output.flags import EVERYDAY, Flag
from crossde.output.notices import MOST_SHOWN_STUDIES, condensed, listed, parted
from crossde.output.progress import working

if TYPE_CHECKING:
    import pandas as pd

    from crossde.studies.study import AnyStudy

_UNUSED_OUT = Flag(EVERYDAY, "DIR", "This is ignored, so that a fit command can be checked as it is.", Path)


@shell.takes(**FLAGS | {"out": _UNUSED_OUT})
def check(context: Context, config: Path | None, gene_sets: list[Path] | None, **given: Any) -> None:
    """Show how the studies are read and agree, without fitting them.

    For example, with a file for each study in the folder bladder/:

      crossde check bladder/ --label stage --case invasive

    It takes the arguments of `crossde fit`, and writes nothing. Without --label, it prints a sample sheet to fill in.

    Where an option shows [STUDY=], that prefix applies it to one study alone.
    """
    with shell.exit_status(), working("Reading and checking the studies"):
        from crossde.genes import verdict
        from crossde.runs.plan import aligned_for_fit
        from crossde.settings.definition import Settings
        from crossde.studies.alignment import with_study_sheet
        from crossde.studies.audit.auditing import audit as audited
        from crossde.studies.audit.auditing import pairs_by_study, with_warnings
        from crossde.studies.matching.set_matching import matched_sets

        settings = Settings() if config is None else Settings.from_toml(config)
        settings, sheet = settings.replace(**fit.changed_settings(given)), fit.study_sheet_of(given)
        studies = fit.studies_of(context)
        if len(studies) == 1:
            _show_alone(studies[0])
        aligned = aligned_for_fit(with_study_sheet(studies, sheet, settings), settings)
        audit, of_sets = audited(aligned), []
        if gene_sets:
            sets = matched_sets(gene_sets, aligned, given["set_columns"])
            audit, of_sets = with_warnings(audit, sets.warnings), sets.notices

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


def _show_alone(study: "AnyStudy") -> None:
    """One study cannot be compared, but its owner may want to know how it is read."""
    from crossde.studies.study import Study, gene_ids

    samples = f" and {study.is_case.sum()} + {(~study.is_case).sum()} samples" if isinstance(study, Study) else ""
    say(f"{study.name} is a study of {len(gene_ids(study)):,} genes{samples}, read as {study._history.read_as}.")
    notes, warnings = parted(study.notices)
    shell.show_notes(notes, [study.name])
    shell.show_warnings([*study._history.warnings, *warnings])


def _show_pairs(title: str, matrix: "pd.DataFrame", style: str) -> None:
    """Columns are numbered, since a row of names would not fit a terminal."""
    numbers = [str(number + 1) for number in range(len(matrix))]
    rows = [f"{number} {name}" for number, name in zip(numbers, matrix.index, strict=True)]
    say(title)
    shell.show_table(matrix.set_axis(numbers, axis=1).assign(study=rows), {"study": ""} | dict.fromkeys(numbers, style))
