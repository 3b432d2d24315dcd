"""A validation across studies in words, for the terminal and the report."""

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import LEAST_SAMPLES
from crossde.discriminant.cross_validation import CrossValidation
from crossde.errors import counted, some
from crossde.models.frequentist.discriminant.signature import auc_interval


def _studies(result: CrossValidation) -> pd.DataFrame:
    assert result.studies is not None
    return result.studies


def beats_guessing(result: CrossValidation) -> bool:
    """Whether the studies' AUCs, weighted by their sizes, are together clearly above a half."""
    studies = _studies(result)
    sizes = studies[[f"n_{name}" for name in result.classifier.classes]].to_numpy()
    area = np.average(studies["auc"], weights=sizes.prod(axis=1) / sizes.sum(axis=1))
    return auc_interval(float(area), *sizes.sum(axis=0))[0] > 0.5


def model(result: CrossValidation) -> str:
    return (
        f"The signature has {len(result.classifier.genes):,} of the {counted(len(result.ranking), 'gene')}: those "
        f"with the largest effects that the {len(_studies(result))} studies share."
    )


def error(result: CrossValidation) -> str:
    areas, doubtful = _studies(result)["auc"], _studies(result).query("auc_lower <= 0.5").index
    text = (
        f"In a study that it has not seen, the mean AUC is {areas.mean():.2f} (from {areas.min():.2f} to "
        f"{areas.max():.2f}), where guessing gives 0.50. "
    )
    if not beats_guessing(result):
        return text + "The classifier is NOT clearly better."
    text += f"The classifier does better, and is wrong for {result.error:.1%} of the left-out samples."
    return text + (f" In {some(doubtful)} alone, it could still be chance." if len(doubtful) else "")


def probabilities(result: CrossValidation) -> str:
    studies = _studies(result)
    text = (
        f"Mean Brier score: {studies['brier'].mean():.3f}, against {studies['baseline_brier'].mean():.3f} for giving "
        "each study's own class shares (0 is best)."
    )
    if len(worse := studies.query("brier > baseline_brier").index):
        text += f" The probabilities are worse than those shares in {some(worse)}."
    return text


def folds(result: CrossValidation) -> str:
    count = result.options["folds"]
    held = "Each study was" if count == len(_studies(result)) else f"Each of {count} groups of studies was"
    return (
        f"{held} left out in turn, and the genes, weights and calibration were found anew without it. A sample is "
        f"judged against the others of its study, so a new study needs both classes and {LEAST_SAMPLES} samples "
        "or more."
    )
