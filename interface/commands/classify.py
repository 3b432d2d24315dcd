"""``crossde classify`` and ``crossde predict``."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Context, Option

from crossde.commands import reading, shell
from crossde.errors import InputError, counted

TOP_GENES = 10


def classify(
    context: Context,
    path: Annotated[
        Path, Argument(metavar="FILE", help="An expression file, or a table with samples in rows and a label column.")
    ],
    label: Annotated[str, Option(metavar="COLUMN", help="The column that holds the classes.")],
    out: shell.Out,
    samples: Annotated[
        Path | None, Option(metavar="FILE", help="The sample sheet. Default: NAME.samples.csv beside the file.")
    ] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="shrinkage, diagonal, fisher, sparse, bayes or sparse-bayes.")
    ] = "shrinkage",
    select: Annotated[
        str | None,
        Option(
            metavar="fndr|hc|none|N", help="How to select genes. Default: fndr for the first two methods, else none."
        ),
    ] = None,
    loadings: Annotated[
        int | None, Option(metavar="N", help="Genes per direction of the sparse method. Default: tuned.")
    ] = None,
    folds: Annotated[int, Option(metavar="N", help="Of the cross-validation.")] = 10,
    repeats: Annotated[int, Option(metavar="N", help="Repeat the cross-validation with other folds.")] = 1,
    seed: Annotated[int, Option(metavar="N", help="For the folds and the Bayesian method.")] = 0,
    overwrite: shell.Overwrite = False,
    id_column: reading.IdColumn = None,
    ignore_columns: reading.IgnoreColumns = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    part: reading.Part = None,
) -> None:
    """Train a classifier, measure it by cross-validation, and save it."""
    with shell.exit_status():
        from crossde.discriminant import classification, verdict
        from crossde.output.storage import require_free_folder

        require_free_folder(out, classification.FILES, overwrite)
        with shell.warnings_as_notes():
            result = classification.classify(
                path,
                label,
                samples=samples,
                method=method,
                select=int(select) if select and select.isdecimal() else select,
                loadings=loadings,
                folds=folds,
                repeats=repeats,
                seed=seed,
                **reading.keywords(context),
            )
        with shell.write_failure(out):
            result.save(out, overwrite=overwrite)
        sizes = result.labels.value_counts().sort_index()
        tally = ", ".join(f"{name} ({size})" for name, size in sizes.items())
        shell.say(f"Classes: {tally}. {classification.model_in_words(result)}")
        shell.say(verdict.error(result), "green" if verdict.beats_guessing(result) else "bold red")
        shell.say(f"{verdict.probabilities(result)}\n{verdict.folds(result)}\n\nTop genes:")
        top = result.ranking.head(TOP_GENES).reset_index().rename(columns={"share_of_folds": "folds that used it"})
        last = {"inclusion_probability": ".2f"} if method == "sparse-bayes" else {"folds that used it": ".0%"}
        shell.show_table(top, {"gene": "", "score": ".1f"} | last)
        shell.finish(result.converged, out)


def predict(
    context: Context,
    model: Annotated[Path, Argument(metavar="MODEL_DIR", help="The folder that `crossde classify` wrote.")],
    path: Annotated[Path, Argument(metavar="FILE", help="New samples, with genes in rows or in columns.")],
    out: Annotated[Path, Option(metavar="FILE", help="The CSV file for the predictions.")],
    allow_missing: Annotated[
        bool, Option("--allow-missing", help="Give genes that the file lacks their means in training.")
    ] = False,
    overwrite: shell.Overwrite = False,
    id_column: reading.IdColumn = None,
    ignore_columns: reading.IgnoreColumns = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
    part: reading.Part = None,
) -> None:
    """Apply a saved classifier to new samples, matching genes by name."""
    with shell.exit_status():
        from crossde.discriminant.classifier import load_classifier
        from crossde.output.locks import locked_file
        from crossde.output.storage import atomically, require_writable_folder
        from crossde.output.tables import write_csv

        require_writable_folder(out.parent)
        if out.is_dir() or out.resolve() == path.resolve():
            raise InputError(f"{out} is a folder, or the input itself. Give --out the name of a new CSV file.")
        _require_free_file(out, overwrite)
        classifier = load_classifier(model)
        with shell.warnings_as_notes():
            predictions = classifier.predict(path, allow_missing=allow_missing, **reading.keywords(context))
        with shell.write_failure(out), locked_file(out):
            _require_free_file(out, overwrite)  # another run may have written it meanwhile
            with atomically(out) as partial:
                write_csv(predictions.reset_index(), partial)
        counts = predictions["predicted"].value_counts().sort_index()
        tally = ", ".join(f"{name} ({count})" for name, count in counts.items())
        shell.say(f"Predicted {counted(len(predictions), 'sample')}: {tally}. The probabilities are in {out}.")
        raise typer.Exit(0 if classifier.converged else shell.NOT_CONVERGED)


def _require_free_file(out: Path, overwrite: bool) -> None:
    if out.exists() and out.stat().st_size and not overwrite:
        raise InputError(f"{out} exists already. Choose another name, or replace it with --overwrite.")
