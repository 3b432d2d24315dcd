"""The cross-validation of one study in words, for the terminal and the report."""

from typing import TYPE_CHECKING

from crossde.discriminant.cross_validation import CrossValidation
from crossde.errors import counted
from crossde.models.frequentist.discriminant.signature import wilson_interval

if TYPE_CHECKING:  # it loads JAX, which a classifier of several studies does without
    from crossde.discriminant.one_study import Trained

METHOD_NAMES = {
    "shrinkage": "Shrinkage LDA",
    "diagonal": "Diagonal shrinkage LDA",
    "fisher": "Fisher's LDA",
    "sparse": "Sparse LDA",
    "bayes": "Bayesian LDA",
    "sparse-bayes": "Sparse Bayesian LDA",
}
_SELECTIONS = {"fndr": "by the false non-discovery rate", "hc": "by higher criticism"}


def error_interval(result: CrossValidation) -> tuple[float, float]:
    """Wilson's, as if the held-out samples were independent. Folds share training samples, so it is rough."""
    first = result.predictions.query("repeat == 1")
    samples = len(first)
    if "donor" in first:  # a donor's samples of one class count once
        samples -= (first["donor"].notna() & first.duplicated(["donor", "label"])).sum()
    return wilson_interval(result.error, int(samples))


def beats_guessing(result: CrossValidation) -> bool:
    return error_interval(result)[1] < result.baseline_error


def model(result: CrossValidation, trained: "Trained") -> str:
    select = result.options["select"]
    chosen = "" if select == "none" else f", chosen {_SELECTIONS.get(select, 'by rank')} from their CAT scores"
    if result.classifier.method == "sparse":
        chosen += f", with {trained.estimator.n_nonzero} for each direction"
    if result.classifier.method == "sparse-bayes":
        chosen += f", of which {(trained.estimator.inclusion_probability_ > 0.5).sum():,} probably matter"
    return (
        f"{METHOD_NAMES[result.classifier.method]} uses {len(result.classifier.genes):,} of the "
        f"{counted(len(result.ranking), 'gene')}{chosen}."
    )


def error(result: CrossValidation) -> str:
    low, high = error_interval(result)
    largest = result.predictions["label"].value_counts().idxmax()
    return (
        f"Cross-validated error: {result.error:.1%} (roughly {low:.0%} to {high:.0%}). Always guessing the largest "
        f"class, {largest}, gives {result.baseline_error:.1%}. "
        + ("The classifier does better." if beats_guessing(result) else "The classifier is NOT clearly better.")
    )


def probabilities(result: CrossValidation) -> str:
    sureness = result.probabilities.max(axis=1).mean()
    text = (
        f"Brier score: {result.brier:.3f}, against {result.baseline_brier:.3f} for giving the class shares (0 is best)."
    )
    if 1 - sureness < error_interval(result)[0]:
        text += (
            f" The probabilities are overconfident: on average they claim {sureness:.1%}, "
            f"but {1 - result.error:.1%} of the predictions were right."
        )
    return text


def folds(result: CrossValidation) -> str:
    options = result.options
    repeats = f", repeated {options['repeats']} times" if options["repeats"] > 1 else ""
    donors = " of whole donors" if "donor" in result.predictions else ""
    return (
        f"These figures come from {options['folds']} stratified folds{donors}{repeats}. Filling in, selection, "
        "tuning and calibration were done anew in each, without its held-out samples."
    )
