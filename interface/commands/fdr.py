"""``crossde fdr``."""

from pathlib import Path
from typing import Any

from crossde.commands import shell
from crossde.output.flags import ARGUMENTS, BAYESIAN_FDR, EVERYDAY, REQUIRED, TESTS, Flag


@shell.takes(
    path=Flag(ARGUMENTS, "FILE", "Give a table with a row for each test.", Path, default=REQUIRED),
    column=Flag(EVERYDAY, "NAME", "Take the statistic from this column.", str, default=REQUIRED),
    statistic=Flag(
        EVERYDAY,
        "z|t|p",
        "Say what that column holds. P-values must be two-sided and not adjusted.",
        str,
        default=REQUIRED,
    ),
    out=shell.OUT,
    df=Flag(EVERYDAY, "N", "Give the degrees of freedom of a t statistic.", float),
    alpha=Flag(EVERYDAY, "RATE", "Count discoveries at this FWER or FDR.", float, default=0.05),
    overwrite=shell.OVERWRITE,
    null=Flag(
        TESTS,
        "NAME",
        "Choose the null of the local fdr: theoretical, mle, central-matching or split-normal. Default: mle.",
        str,
    ),
    tests=Flag(TESTS, "N", "Give the true number of tests, if the file has only some.", int),
    sign=Flag(TESTS, "NAME", "Give p-values the direction of this column, such as a log fold change.", str),
    coordinates=Flag(TESTS, "X,Y,Z", "Draw a map of the voxels from these two or three columns.", str),
    bayes=Flag(BAYESIAN_FDR, "", "Add the Bayesian local fdr, with credible intervals.", bool),
    correlation=Flag(
        BAYESIAN_FDR, "MEAN_SQUARE", "Widen the intervals for tests with this mean squared correlation.", float
    ),
    data=Flag(BAYESIAN_FDR, "FILE", "Estimate that correlation from these tested values, a row for each test.", Path),
    seed=Flag(BAYESIAN_FDR, "N", "Seed the chains.", int, default=0),
    **shell.reading_flags("part", "encoding", "delimiter", "decimal"),
)
def fdr(path: Path, out: Path, overwrite: bool, tests: int | None, coordinates: str | None, **given: Any) -> None:
    """Say which of many tests can be trusted: FWER, FDR and local fdr.

    For example, with a p-value for each gene in the column pvalue:

      crossde fdr results.csv --column pvalue --statistic p --out run

    Then open run/report.html. The adjusted values are in run/tests.csv.
    """
    with shell.exit_status():
        from crossde.fdr.analysis import FILES, analyse
        from crossde.fdr.verdict import paragraphs
        from crossde.output.replacing import require_free_folder

        require_free_folder(out, FILES, overwrite)
        axes = None if coordinates is None else [name.strip() for name in coordinates.split(",")]
        with shell.warnings_as_notes():
            analysis = analyse(path, n_tests=tests, coordinates=axes, **given)
        with shell.write_failure(out):
            analysis.save(out, overwrite=overwrite)
        shell.show_table(analysis.methods, {"method": "", "bounds": "", "threshold": "g", "discoveries": ","})
        shell.say("\n".join(paragraphs(analysis)))
        shell.finish(analysis.converged, out)
