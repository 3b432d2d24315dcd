"""``crossde classify`` and ``crossde predict``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from crossde.commands import shell
from crossde.commands.shell import reading_flags
from crossde.errors import InputError, counted
from crossde.output.flags import ARGUMENTS, CLASSIFIER, DESIGN, EVERYDAY, REQUIRED, Flag
from crossde.readers.options import KEYWORDS

if TYPE_CHECKING:
    from crossde.discriminant.classification import Classification, Words
    from crossde.discriminant.evaluation.result import Evaluation

TOP_GENES = 10


@shell.takes(
    path=Flag(
        ARGUMENTS,
        "STUDY",
        "Give expression files or a folder of them, or one table with samples in rows and a label column.",
        list[Path],
        default=REQUIRED,
    ),
    label=Flag(
        EVERYDAY, "[STUDY=]COLUMN", "Take the classes from this column of the sheet. Repeatable.", default=REQUIRED
    ),
    out=shell.OUT,
    **reading_flags("samples"),
    case=Flag(EVERYDAY, "[STUDY=]VALUE", "Compare the samples of this label with the controls. Repeatable."),
    **reading_flags("control"),
    select=Flag(
        EVERYDAY,
        "N|fndr|hc|none",
        "Keep this many genes. Default: 100 for several studies. For one, the first two methods choose by the false "
        "non-discovery rate (fndr), and the others keep all.",
        str,
    ),
    overwrite=shell.OVERWRITE,
    method=Flag(
        CLASSIFIER,
        "NAME",
        "Use shrinkage or diagonal; for one study also fisher, sparse, bayes, sparse-bayes.",
        str,
        default="shrinkage",
    ),
    loadings=Flag(CLASSIFIER, "N", "Give each direction of the sparse method N genes. Default: tuned.", int),
    folds=Flag(CLASSIFIER, "N", "Cross-validate in at most N folds of samples, or of studies.", int, default=10),
    repeats=Flag(CLASSIFIER, "N", "Cross-validate one study N times, with other folds.", int, default=1),
    seed=Flag(CLASSIFIER, "N", "Seed the folds and the Bayesian methods.", int, default=0),
    **reading_flags("where", "split"),
    unit=Flag(DESIGN, "[STUDY=]COLUMN", "Keep the repeats of each donor that this column names in one fold."),
    pair=Flag(DESIGN, "[STUDY=]COLUMN", "Keep each pair that this column names in one fold."),
    **reading_flags("covariates", "id_map", *KEYWORDS, "exact_ids"),
)
def classify(path: list[Path], out: Path, overwrite: bool, select: str | None, **given: Any) -> None:
    """Train a classifier, measure it on samples or studies that it has not seen, and save it.

    For example, with a file for each study in the folder bladder/:

      crossde classify bladder/ --label stage --out model

    Several studies are left out one at a time. One study is cross-validated in folds of its samples.
    """
    with shell.exit_status():
        from crossde.discriminant import classification
        from crossde.output.replacing import require_free_folder

        require_free_folder(out, classification.FILES, overwrite)
        names: list[str] = []
        with shell.warnings_as_notes(names):
            given |= {name: _one_or_all(given[name]) for name in ("label", "samples")}
            size = int(select) if select and select.isdecimal() else select
            result = classification.classify(_one_or_all(path), select=size, **given)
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


@shell.takes(
    model=Flag(ARGUMENTS, "MODEL_DIR", "Give the folder that `crossde classify` wrote.", Path, default=REQUIRED),
    path=Flag(ARGUMENTS, "FILE", "Give the new samples, with genes in rows or in columns.", Path, default=REQUIRED),
    out=Flag(EVERYDAY, "FILE", "Write the predictions to this CSV file.", Path, default=REQUIRED),
    label=Flag(
        EVERYDAY,
        "COLUMN",
        "Compare with the true classes in this column, and report the AUC, error, Brier score and ROC curve.",
        str,
    ),
    samples=Flag(EVERYDAY, "FILE", "Take --label from this sheet. Default: NAME.samples.csv beside the file.", Path),
    label_as=Flag(EVERYDAY, "LABEL=CLASS", "Count this label as that class, such as T2=invasive. Repeatable."),
    share=Flag(
        EVERYDAY,
        "CLASS=SHARE",
        "Expect this share of a class, such as invasive=0.1. It is for a classifier of several studies. Default: "
        "estimated.",
        str,
    ),
    allow_missing=Flag(EVERYDAY, "", "Give genes that the file lacks their means in training.", bool),
    overwrite=Flag(EVERYDAY, "", "Replace the files if they exist.", bool),
    **reading_flags("id_map", *KEYWORDS),
)
def predict(model: Path, path: Path, out: Path, share: str | None, overwrite: bool, **given: Any) -> None:
    """Apply a saved classifier to new samples, matching genes by name.

    For example:

      crossde predict model new-study.csv --out predictions.csv

    With --label, predictions.accuracy.csv and predictions.report.html say how well it did.
    """
    with shell.exit_status():
        from crossde.discriminant.classifier import load_classifier
        from crossde.discriminant.evaluation.files import files_beside, require_free, write_predictions
        from crossde.output.locks import require_writable_folder

        label, samples, label_as = (given.pop(name) for name in ("label", "samples", "label_as"))
        if label is None and (samples or label_as):
            raise InputError("--samples and --label-as need --label, the column that holds the true classes.")
        require_writable_folder(out.parent)
        if out.is_dir() or out.resolve() in [one.resolve() for one in (path, samples) if one]:
            raise InputError(f"{out} is a folder, or the input itself. Give --out the name of a new CSV file.")
        beside = files_beside(out)
        require_free([out] if label is None else [out, *beside], overwrite)
        classifier, evaluation = load_classifier(model), None
        with shell.warnings_as_notes():
            if label is None:
                predictions = classifier.predict(path, share=_share(share), **given)
            else:
                given |= {"samples": samples, "label_as": _label_as(label_as or [])}
                evaluation = classifier.evaluate(path, label, share=_share(share), **given)
                predictions = evaluation.predictions
        with shell.write_failure(out):
            if evaluation is None:
                write_predictions(predictions, out, overwrite)
            else:
                evaluation.save(out, overwrite=overwrite)
        counts = predictions["predicted"].value_counts().sort_index()
        tally = ", ".join(f"{name} ({count})" for name, count in counts.items())
        shell.say(f"Predicted {counted(len(predictions), 'sample')}: {tally}. The probabilities are in {out}.")
        if evaluation is not None:
            _show_accuracy(evaluation)
            shell.say(f"These figures are in {beside.accuracy}; open {beside.report} for the ROC curve.")
        elif beside.report.exists():
            shell.say(f"{beside.report} and {beside.accuracy} are of earlier predictions.", "yellow")
        raise typer.Exit(0 if classifier.converged else shell.NOT_CONVERGED)


def _show_accuracy(evaluation: "Evaluation") -> None:
    from crossde.discriminant.evaluation.words import in_words

    words = in_words(evaluation)
    shell.say(f"\n{words.order}", "green" if words.beats_guessing else "bold red")
    shell.say(f"{words.error}\n{words.probabilities}")


def _label_as(texts: list[str]) -> dict[str, str]:
    if wrong := [text for text in texts if "=" not in text]:
        raise InputError(f"--label-as takes a label and its class, such as T2=invasive, not {wrong[0]!r}.")
    return dict(text.rpartition("=")[::2] for text in texts)


def _share(text: str | None) -> dict[str, float] | None:
    if text is None:
        return None
    name, _, number = text.rpartition("=")
    try:
        return {name: float(number.removesuffix("%")) / (100 if number.endswith("%") else 1)}
    except ValueError:
        raise InputError(f"--share takes a class and its share, such as invasive=0.1, not {text!r}.") from None
