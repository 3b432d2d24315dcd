"""``crossde fdr``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from crossde.commands import reading, shell


def fdr(
    context: Context,
    path: Annotated[Path, Argument(metavar="FILE", help="A table with a row per test.")],
    column: Annotated[str, Option(metavar="NAME", help="The column that holds the statistic.")],
    statistic: Annotated[str, Option(metavar="z|t|p", help="What that column is; p-values are two-sided.")],
    out: shell.Out,
    df: Annotated[float | None, Option(metavar="N", help="The degrees of freedom of a t statistic.")] = None,
    null: Annotated[
        str | None, Option(metavar="NAME", help="theoretical, mle (the default), central-matching or split-normal.")
    ] = None,
    bayes: Annotated[bool, Option("--bayes", help="Add the Bayesian fdr, with credible intervals.")] = False,
    alpha: Annotated[
        float, Option(metavar="RATE", help="The FWER or FDR at which the report counts discoveries.")
    ] = 0.05,
    tests: Annotated[
        int | None, Option(metavar="N", help="The true number of tests, if the file has only some.")
    ] = None,
    sign: Annotated[str | None, Option(metavar="NAME", help="A column whose sign gives p-values a direction.")] = None,
    coordinates: Annotated[
        str | None, Option(metavar="X,Y,Z", help="Two or three columns, for a map of the voxels.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", help="For --bayes.")] = 0,
    correlation: Annotated[
        float | None, Option(metavar="MEAN_SQUARE", help="For --bayes: the tests' mean squared correlation.")
    ] = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="For --bayes: the values that were tested, to estimate that from.")
    ] = None,
    overwrite: shell.Overwrite = False,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    part: reading.Part = None,
) -> None:
    """Say which of many tests can be trusted: FWER, FDR and local fdr."""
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
