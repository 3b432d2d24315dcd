"""``crossde fdr``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context

from crossde.commands import reading, shell
from crossde.commands.shell import BAYESIAN_FDR, EVERYDAY, TESTS, option


def fdr(
    context: Context,
    path: Annotated[Path, Argument(metavar="FILE", help="Give a table with a row for each test.")],
    column: Annotated[str, option(EVERYDAY, "NAME", "Take the statistic from this column.")],
    statistic: Annotated[
        str, option(EVERYDAY, "z|t|p", "Say what that column holds. P-values must be two-sided and not adjusted.")
    ],
    out: shell.Out,
    df: Annotated[float | None, option(EVERYDAY, "N", "Give the degrees of freedom of a t statistic.")] = None,
    alpha: Annotated[float, option(EVERYDAY, "RATE", "Count discoveries at this FWER or FDR.")] = 0.05,
    overwrite: shell.Overwrite = False,
    null: Annotated[
        str | None,
        option(
            TESTS,
            "NAME",
            "Choose the null of the local fdr: theoretical, mle, central-matching or split-normal. Default: mle.",
        ),
    ] = None,
    tests: Annotated[
        int | None, option(TESTS, "N", "Give the true number of tests, if the file has only some.")
    ] = None,
    sign: Annotated[
        str | None, option(TESTS, "NAME", "Give p-values the direction of this column, such as a log fold change.")
    ] = None,
    coordinates: Annotated[
        str | None, option(TESTS, "X,Y,Z", "Draw a map of the voxels from these two or three columns.")
    ] = None,
    bayes: Annotated[
        bool, option(BAYESIAN_FDR, None, "Add the Bayesian local fdr, with credible intervals.", "--bayes")
    ] = False,
    correlation: Annotated[
        float | None,
        option(BAYESIAN_FDR, "MEAN_SQUARE", "Widen the intervals for tests with this mean squared correlation."),
    ] = None,
    data: Annotated[
        Path | None,
        option(BAYESIAN_FDR, "FILE", "Estimate that correlation from these tested values, a row for each test."),
    ] = None,
    seed: Annotated[int, option(BAYESIAN_FDR, "N", "Seed the chains.")] = 0,
    part: reading.Part = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
) -> None:
    """Say which of many tests can be trusted: FWER, FDR and local fdr.

    For example, with a p-value for each gene in the column pvalue:

      crossde fdr results.csv --column pvalue --statistic p --out run

    Then open run/report.html. The adjusted values are in run/tests.csv.
    """
    with shell.exit_status():
        from crossde.fdr.analysis import FILES, analyse
        from crossde.fdr.verdict import paragraphs
        from crossde.output.storage import require_free_folder

        require_free_folder(out, FILES, overwrite)
        axes = None if coordinates is None else [name.strip() for name in coordinates.split(",")]
        with shell.warnings_as_notes():
            analysis = analyse(
                path,
                column,
                statistic,
                df=df,
                null=null,
                bayes=bayes,
                alpha=alpha,
                n_tests=tests,
                sign=sign,
                coordinates=axes,
                seed=seed,
                correlation=correlation,
                data=data,
                **reading.keywords(context),
            )
        with shell.write_failure(out):
            analysis.save(out, overwrite=overwrite)
        shell.show_table(analysis.methods, {"method": "", "bounds": "", "threshold": "g", "discoveries": ","})
        shell.say("\n".join(paragraphs(analysis)))
        shell.finish(analysis.converged, out)
