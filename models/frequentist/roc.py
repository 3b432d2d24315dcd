"""The ROC curve of scores for two classes, the area under it, and intervals for that area and for an error rate."""

import numpy as np

from crossde.models.frequentist.agreement import NOMINAL_Z


def roc_curve(scores: np.ndarray, is_case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shares of the controls and of the cases that reach each score, from the highest down."""
    places = np.unique(-scores, return_inverse=True)[1]
    controls, cases = (np.bincount(places, own, places.max() + 1).cumsum() / own.sum() for own in (~is_case, is_case))
    return np.append(0, controls), np.append(0, cases)


def auc(scores: np.ndarray, is_case: np.ndarray) -> float:
    """The chance that a case scores above a control. A tie counts half."""
    controls, cases = roc_curve(scores, is_case)
    return float(np.diff(controls) @ (cases[1:] + cases[:-1]) / 2)


def auc_interval(area: float, cases: int, controls: int) -> tuple[float, float]:
    """Newcombe's (2006) 95% score interval, which has a width even where the classes separate fully."""
    true, size = np.linspace(0, 1, 2001), (cases + controls) / 2
    shape = 1 + (size - 1) * ((1 - true) / (2 - true) + true / (1 + true))
    plausible = true[(area - true) ** 2 <= NOMINAL_Z**2 * true * (1 - true) * shape / (cases * controls) + 1e-12]
    return float(plausible.min(initial=area)), float(plausible.max(initial=area))


def wilson_interval(share: float, samples: int) -> tuple[float, float]:
    """Wilson's 95% score interval for a share of independent samples."""
    added = NOMINAL_Z**2 / samples
    centre, reach = share + added / 2, np.sqrt(added * (share * (1 - share) + added / 4))
    return float(min((centre - reach) / (1 + added), share)), float(max((centre + reach) / (1 + added), share))
