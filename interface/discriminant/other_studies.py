"""A classifier of one study, given samples that may come from another laboratory or platform."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.discriminant.across_studies.rule import LEAST_SAMPLES, CohortRule
from crossde.discriminant.model import LinearRule, Model
from crossde.errors import counted, some
from crossde.models.frequentist.cohort_mixture import Expectation, fit_cohort

_FAR_SDS = 4  # for one sample
_DRIFT_SDS, _STANDARD_ERRORS = 0.3, 2  # for the mean of all: what may pass as the same laboratory, and as chance
_WIDER = 2.5  # times the genes' sds in training
_CARRIED, _MOST_SEPARATION = 0.5, 2.0  # the share of its separation that a rule is expected to keep, and the most
_BETTER = "Training on several studies gives a classifier that is made for this."


class Brought(NamedTuple):
    x: np.ndarray  # (sample, gene)
    is_moved: bool


def brought_to_training(x: np.ndarray, model: Model, samples: pd.Index, notices: list[str]) -> Brought:
    """The values, moved to the means and sds of training if they are clearly another study's."""
    if not len(model.genes):
        return Brought(x, False)
    z, is_moved = pd.DataFrame((x - model.means) / model.sds), False
    if cause := _sign_of_another_study(z, model):
        doubt = f"These samples look like another study's than the training data: {cause}."
        if model.class_means is None or len(x) < LEAST_SAMPLES:
            why = "A classifier that is saved by this version" if model.class_means is None else "A larger file"
            notices.append(f"{doubt} Their probabilities do not hold. {why} can be adapted to it. {_BETTER}")
        else:
            assumed = "both classes are there" if len(model.classes) == 2 else "the classes are mixed as in training"
            notices.append(
                f"{doubt} So each sample was judged against the others, which assumes that {assumed}. The order of the "
                f"samples may be useful, but the probabilities do not hold as they did in training. {_BETTER}"
            )
            own = (z - z.mean()) / z.std().where(lambda sd: sd > 0, 1.0)
            x, is_moved = model.means + model.sds * own.to_numpy(), True
    if (far := (z.abs().median(axis=1) > _FAR_SDS).to_numpy()).any():
        notices.append(
            f"In {counted(far.sum(), 'sample')} ({some(samples[far])}) most of the model's genes are over {_FAR_SDS} "
            "sds from their training means. Do not trust these predictions; check the scale and the normalisation."
        )
    return Brought(x, is_moved)


def within_cohort(x: np.ndarray, model: Model) -> np.ndarray:
    """The (sample, class) probabilities of two classes in another study, from the spread of its own scores."""
    rule, means = model.rule, model.class_means
    assert means is not None and not isinstance(rule, CohortRule)
    weights = np.diff(rule.coef if isinstance(rule, LinearRule) else rule.linear_weights(), axis=0)[0]
    apart = means[1] - means[0]
    # The classes' log odds differ by the square of their separation.
    expected = min(_CARRIED * np.sqrt(abs(apart @ weights)), _MOST_SEPARATION)
    in_training = (model.means - means[0]) @ apart / max(apart @ apart, 1e-300)
    share = (in_training + 0.5) / 2  # one study says little of the next one's mix
    p = fit_cohort(x @ weights, Expectation(expected, expected / 2 + 0.1, share)).probabilities
    return np.column_stack([1 - p, p])


def _sign_of_another_study(z: pd.DataFrame, model: Model) -> str | None:
    """What no mix of the training classes would explain, in words."""
    centre = z.median().to_numpy()  # so that one wild sample does not condemn the rest
    known = ~np.isnan(centre)
    if model.class_means is None:
        shift, limit = centre[known], 1 + _DRIFT_SDS + _STANDARD_ERRORS / np.sqrt(len(z))
    else:
        classes = ((model.class_means - model.means) / model.sds)[:, known]
        shift = centre[known] - _nearest_mix(classes, centre[known])
        limit = _DRIFT_SDS + _STANDARD_ERRORS * np.sqrt(1 / len(z) + 1 / model.samples)
    if (distance := np.median(np.abs(shift))) > limit:
        return f"the typical gene is {distance:,.1f} sds from where it was"
    if len(z) >= LEAST_SAMPLES and (width := 1.5 * (z - centre).abs().median().median()) > _WIDER:
        return f"the typical gene varies {width:,.1f} times as much"
    return None


def _nearest_mix(classes: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The weighted mean of the (class, gene) means that is nearest to ``centre``."""
    from scipy.optimize import nnls

    heavy = 1e3 * (1 + np.abs(centre).max())  # a further row, which makes the weights add to 1
    return nnls(np.vstack([classes.T, np.full(len(classes), heavy)]), np.append(centre, heavy))[0] @ classes
