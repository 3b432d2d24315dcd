"""``crossde classify`` and ``crossde predict``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Context

from crossde.commands import fit_flags, reading, shell
from crossde.commands.shell import CLASSIFIER, DESIGN, EVERYDAY, option
from crossde.errors import InputError, counted

if TYPE_CHECKING:
    from crossde.discriminant.classification import Classification, Words

TOP_GENES = 10
_OF_STUDIES = ("case", "control", "where", "split", "covariates", "pair", "unit", "id_map")


def classify(
    context: Context,
    path: Annotated[
        list[Path],
        Argument(
            metavar="STUDY",
            help="Give expression files or a folder of them, or one table with samples in rows and a label column.",
        ),
    ],
    label: Annotated[
        list[str], option(EVERYDAY, "[STUDY=]COLUMN", "Take the classes from this column of the sheet. Repeatable.")
    ],
    out: shell.Out,
    samples: fit_flags.Samples = None,
    case: Annotated[
        list[str] | None,
        option(EVERYDAY, "[STUDY=]VALUE", "Compare the samples of this label with the controls. Repeatable."),
    ] = None,
    control: fit_flags.Control = None,
    select: Annotated[
        str | None,
        option(
            EVERYDAY,
            "N|fndr|hc|none",
            "Keep this many genes. Default: 100 for several studies. For one, the first two methods choose by the "
            "false non-discovery rate (fndr), and the others keep all.",
        ),
    ] = None,
    overwrite: shell.Overwrite = False,
    method: Annotated[
        str,
        option(
            CLASSIFIER, "NAME", "Use shrinkage or diagonal; for one study also fisher, sparse, bayes, sparse-bayes."
        ),
    ] = "shrinkage",
    loadings: Annotated[
        int | None, option(CLASSIFIER, "N", "Give each direction of the sparse method N genes. Default: tuned.")
    ] = None,
    folds: Annotated[int, option(CLASSIFIER, "N", "Cross-validate in at most N folds of samples, or of studies.")] = 10,
    repeats: Annotated[int, option(CLASSIFIER, "N", "Cross-validate one study N times, with other folds.")] = 1,
    seed: Annotated[int, option(CLASSIFIER, "N", "Seed the folds and the Bayesian methods.")] = 0,
    where: fit_flags.Where = None,
    split: fit_flags.Split = None,
    unit: Annotated[
        list[str] | None,
        option(DESIGN, "[STUDY=]COLUMN", "Keep the repeats of each donor that this column names in one fold."),
    ] = None,
    pair: Annotated[
        list[str] | None, option(DESIGN, "[STUDY=]COLUMN", "Keep each pair that this column names in one fold.")
    ] = None,
    covariates: fit_flags.Covariates = None,
    id_map: fit_flags.IdMap = None,
    id_column: reading.IdColumn = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    exact_ids: fit_flags.ExactIds = False,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    part: reading.Part = None,
    ignore_columns: reading.IgnoreColumns = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
) -> None:
    """Train a classifier, measure it on samples or studies that it has not seen, and save it.

    For example, with a file for each study in the folder bladder/:

      crossde classify bladder/ --label stage --out model

    Several studies are left out one at a time. One study is cross-validated in folds of its samples.
    """
    with shell.exit_status():
        from crossde.discriminant import classification
        from crossde.output.storage import require_free_folder

        require_free_folder(out, classification.FILES, overwrite)
        names: list[str] = []
        with shell.warnings_as_notes(names):
            result = classification.classify(
                _one_or_all(path),
                _one_or_all(label),
                samples=_one_or_all(samples),
                method=method,
                select=int(select) if select and select.isdecimal() else select,
                loadings=loadings,
                folds=folds,
                repeats=repeats,
                seed=seed,
                exact_ids=exact_ids,
                **{name: context.params[name] or None for name in _OF_STUDIES},
                **reading.keywords(context),
            )
            names += [] if result.studies is None else list(result.studies.index)
        with shell.write_failure(out):
            result.save(out, overwrite=overwrite)
        _show(result, classification.in_words(result))
        shell.finish(result.converged, out)


def _one_or_all(given: list[Any] | None) -> Any:
    return given[0] if given and len(given) == 1 else given or None


def _show(result: "Classification", words: "Words") -> None:
    tally = ", ".join(f"{name} ({size})" for name, size in result.labels.value_counts().sort_index().items())
    shell.say(f"Classes: {tally}. {words.model}")
    if result.studies is not None:
        table = result.studies.reset_index().rename(columns={"auc": "AUC", "brier": "Brier score"})
        table["95% interval"] = [f"{row.auc_lower:.2f} to {row.auc_upper:.2f}" for row in table.itertuples()]
        shell.say("\nIn each study, when it was left out:")
        shell.show_table(table, {"study": "", "AUC": ".2f", "95% interval": "", "error": ".0%", "Brier score": ".3f"})
    shell.say(words.error, "green" if words.beats_guessing else "bold red")
    shell.say(f"{words.probabilities}\n{words.folds}\n\nTop genes:")
    headings = {"share_of_folds": "folds that used it", "higher_in": "higher in"}
    top = result.ranking.head(TOP_GENES).reset_index().rename(columns=headings)
    size = {"score": ".1f"} if result.studies is None else {"higher in": "", "score": ".2f", "studies": ""}
    last = {"inclusion_probability": ".2f"} if "inclusion_probability" in top else {"folds that used it": ".0%"}
    shell.show_table(top, {"gene": ""} | size | last)


def predict(
    context: Context,
    model: Annotated[Path, Argument(metavar="MODEL_DIR", help="Give the folder that `crossde classify` wrote.")],
    path: Annotated[Path, Argument(metavar="FILE", help="Give the new samples, with genes in rows or in columns.")],
    out: Annotated[Path, option(EVERYDAY, "FILE", "Write the predictions to this CSV file.")],
    share: Annotated[
        str | None,
        option(
            EVERYDAY,
            "CLASS=SHARE",
            "Expect this share of a class, such as invasive=0.1. It is for a classifier of several studies. "
            "Default: estimated.",
        ),
    ] = None,
    allow_missing: Annotated[
        bool, option(EVERYDAY, None, "Give genes that the file lacks their means in training.", "--allow-missing")
    ] = False,
    overwrite: Annotated[bool, option(EVERYDAY, None, "Replace the file if it exists.", "--overwrite")] = False,
    id_map: fit_flags.IdMap = None,
    id_column: reading.IdColumn = None,
    probe_map: reading.ProbeMap = None,
    gene_column: reading.GeneColumn = None,
    transform: reading.Transform = None,
    missing: reading.Missing = None,
    part: reading.Part = None,
    ignore_columns: reading.IgnoreColumns = None,
    encoding: reading.Encoding = None,
    delimiter: reading.Delimiter = None,
    decimal: reading.Decimal = None,
) -> None:
    """Apply a saved classifier to new samples, matching genes by name.

    For example:

      crossde predict model new-study.csv --out predictions.csv
    """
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
            predictions = classifier.predict(
                path, allow_missing=allow_missing, share=_share(share), id_map=id_map, **reading.keywords(context)
            )
        with shell.write_failure(out), locked_file(out):
            _require_free_file(out, overwrite)  # another run may have written it meanwhile
            with atomically(out) as partial:
                write_csv(predictions.reset_index(), partial)
        counts = predictions["predicted"].value_counts().sort_index()
        tally = ", ".join(f"{name} ({count})" for name, count in counts.items())
        shell.say(f"Predicted {counted(len(predictions), 'sample')}: {tally}. The probabilities are in {out}.")
        raise typer.Exit(0 if classifier.converged else shell.NOT_CONVERGED)


def _share(text: str | None) -> dict[str, float] | None:
    if text is None:
        return None
    name, _, number = text.rpartition("=")
    try:
        return {name: float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)}
    except ValueError:
        raise InputError(f"--share takes a class and its share, such as invasive=0.1, not {text!r}.") from None


def _require_free_file(out: Path, overwrite: bool) -> None:
    if out.exists() and out.stat().st_size and not overwrite:
        raise InputError(f"{out} exists already. Choose another name, or replace it with --overwrite.")
