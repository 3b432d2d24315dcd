"""An evaluation in words, for the terminal, the notebook and the report."""

from typing import NamedTuple

from crossde.discriminant.evaluation.accuracy import Accuracy
from crossde.errors import counted


class Words(NamedTuple):
    order: str
    error: str
    probabilities: str
    beats_guessing: bool


def in_words(result: Accuracy) -> Words:
    classes = result.by_class
    wrong = ", ".join(f"{row.error * row.samples:.0f} of {row.samples} {row.Index}" for row in classes.itertuples())
    error = (
        f"Error: {result.error:.1%} of {counted(classes['samples'].sum(), 'sample')} ({wrong}), against "
        f"{result.baseline_error:.1%} for always guessing the largest class."
    )
    probabilities = (
        f"Brier score: {result.brier:.3f}, against {result.baseline_brier:.3f} for giving these samples' own class "
        "shares (0 is best)."
    )
    beats_guessing = result.auc_interval[0] > 0.5
    if beats_guessing and result.brier > result.baseline_brier:
        probabilities += " So the order of the samples is useful here, but the probabilities are not."
    return Words(_order(result), error, probabilities, beats_guessing)


def _order(result: Accuracy) -> str:
    if len(classes := result.by_class) < 2:
        return f"There is no AUC or ROC curve, since all labelled samples are {classes.index[0]!r}."
    lower, upper = result.auc_interval
    title = "AUC" if len(classes) == 2 else "Mean AUC of each class against the rest"
    text = f"{title}: {result.auc:.2f} (95% interval {lower:.2f} to {upper:.2f}), where guessing gives 0.50. "
    if upper < 0.5:
        return text + "The classifier is WORSE than that. Check whether the labels are swapped."
    return text + ("The classifier does better." if lower > 0.5 else "The classifier is NOT clearly better.")
