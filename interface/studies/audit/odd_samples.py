"""Samples that look like the other class, lie far from all others, or have few reads; and where each sample lies."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from crossde.errors import counted, some
from crossde.models.frequentist.tails import t_beyond
from crossde.output.notices import Notice
from crossde.studies.audit.same_samples import blocks
from crossde.studies.study import Study

COLUMNS = ["study", "sample", "is_case", "pc1", "pc2", "pc1_share", "pc2_share", "doubt"]
OTHER_CLASS, OUTLIER, UNUSUAL, SHALLOW = "looks like the other class", "outlier", "unusual", "few reads"
_JUDGED_GENES, _PLOTTED_GENES = 5000, 500
_LEAST_GENES, _LEAST_SAMPLES = 20, 8
_FALSE_ALARMS = 0.01  # per audit, for each kind of doubt
_LEAST_SEPARATION = 3  # of the classes' scores, in sds. Below it some samples of each look like the other anyway
_OUTLYING_RATIO = 3
_HARMFUL_SHARE = 0.1  # of a study's variance, added by one sample
_SHALLOW_SHARE = 0.2
_IF_CONFIRMED = "Only if that confirms a fault, correct it, or leave the sample out by a blank label."
_FAR = f"The squared distance to the most similar samples is over {_OUTLYING_RATIO} times what is usual in the class."
_REASONS = {
    OTHER_CLASS: "A score that was learnt from the other samples is nearer the other class. Check the label against "
    f"the study's records. {_IF_CONFIRMED}",
    OUTLIER: f"{_FAR} Check the sample's quality. {_IF_CONFIRMED}",
    UNUSUAL: f"{_FAR} The study is large enough that this matters little.",
    SHALLOW: f"The reads are under {_SHALLOW_SHARE:.0%} of the study's median. Check the sample's quality. "
    f"{_IF_CONFIRMED}",
}


def sample_table(studies: dict[str, Study]) -> pd.DataFrame:
    """A row per sample."""
    total, tables = sum(len(study.is_case) for study in studies.values()), []
    for name, study in studies.items():
        samples = study.is_case.index.sort_values()
        values, is_case = _filled(study, samples), study.is_case[samples].to_numpy()
        doubt = np.full(len(samples), "", object)
        if can_be_judged(study):
            added = (_outliers(values, is_case, _FALSE_ALARMS / total) - 1) / len(samples)
            doubt[added > 0] = UNUSUAL
            doubt[added > _HARMFUL_SHARE] = OUTLIER
            doubt[_like_the_other_class(values, is_case, _FALSE_ALARMS / total)] = OTHER_CLASS
        depths = study.library_sizes if study._history.depths is None else study._history.depths
        if depths is not None:
            doubt[(depths.reindex(samples) < _SHALLOW_SHARE * depths.median()).to_numpy()] = SHALLOW
        scores, shares = _principal_components(values)
        tables.append(pd.DataFrame(dict(zip(COLUMNS, (name, samples, is_case, *scores, *shares, doubt), strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def can_be_judged(study: Study) -> bool:
    smaller = min(study.is_case.sum(), (~study.is_case).sum())
    return len(study.expression) >= _LEAST_GENES and len(study.is_case) >= _LEAST_SAMPLES and smaller >= 3


def sample_remarks(samples: pd.DataFrame) -> tuple[list[str], list[str]]:
    """Warnings about odd samples, and notices for those that need no mending."""
    warnings: list[str] = []
    notices: list[str] = []
    for (study, doubt), rows in samples[samples["doubt"] != ""].groupby(["study", "doubt"], sort=False):
        said = (
            f"Study {study!r}, {counted(len(rows), 'sample')} ({doubt}): {some(rows['sample'], 20)}. {_REASONS[doubt]}"
        )
        (notices if doubt == UNUSUAL else warnings).append(Notice(said, "odd samples", doubt, study=study))
    return warnings, notices


def _filled(study: Study, samples: pd.Index) -> np.ndarray:
    """The (gene, sample) values less the genes' means and the samples' offsets, with 0 for missing."""
    table = study.expression
    rows = table.index.argsort()[:: max(1, len(table) // _JUDGED_GENES)]
    values = table.to_numpy(float)[np.ix_(rows, table.columns.get_indexer(samples))]
    values = values[np.sum(~np.isnan(values), axis=1) > len(samples) / 2]
    values = values[np.nanmax(values, axis=1) > np.nanmin(values, axis=1)]
    centred = pd.DataFrame(values - np.nanmean(values, axis=1, keepdims=True))
    return (centred - centred.median()).fillna(0).to_numpy()


def _like_the_other_class(values: np.ndarray, is_case: np.ndarray, level: float) -> np.ndarray:
    scores, side = _held_out_scores(values, is_case), np.where(is_case, 1, -1)
    middle = (np.median(scores[is_case]) + np.median(scores[~is_case])) / 2
    suspect, none = side * (scores - middle) < 0, np.zeros(len(scores), bool)
    if not 0 < suspect.sum() <= max(len(scores) // 5, 1) or min(np.bincount(is_case[~suspect], minlength=2)) < 2:
        return none
    # The others set the yardstick, so that two swapped samples cannot hide each other.
    sizes, sums = (np.bincount(is_case[~suspect], weights) for weights in (None, scores[~suspect]))
    means, own = sums / sizes, is_case.astype(int)
    sd = np.sqrt(np.sum((scores - means[own])[~suspect] ** 2) / (sizes.sum() - 2))
    if means[1] - means[0] < _LEAST_SEPARATION * sd:
        return none
    # One class may vary more, and leaving out the suspects cuts off its tail.
    sd = np.maximum(sd, _by_class(_robust_sd, scores, is_case))
    # A small class says little of its own sd, but that is about √2 pooled sds even if it holds all the variance.
    limits = np.minimum([t_beyond(level, size - 1) for size in sizes], np.sqrt(2) * t_beyond(level, sizes.sum() - 2))
    return suspect & (side * (means[own] - scores) > limits[own] * sd * np.sqrt(1 + 1 / sizes[own]))


def _held_out_scores(values: np.ndarray, is_case: np.ndarray) -> np.ndarray:
    """Each sample's place along the difference of the classes, as the other samples show it."""
    x = values / values.std(axis=1, keepdims=True).clip(1e-12)
    sizes = [members.sum() - members for members in (~is_case, is_case)]
    controls, cases = (
        ((x @ members)[:, None] - x * members) / size for members, size in zip((~is_case, is_case), sizes, strict=True)
    )
    z = (cases - controls) / np.sqrt(1 / sizes[0] + 1 / sizes[1])
    weights = np.sign(z) * (np.abs(z) - np.quantile(np.abs(z), 0.8, axis=0)).clip(0)
    return np.sum(weights * (x - (cases + controls) / 2), axis=0) / np.linalg.norm(weights, axis=0).clip(1e-12)


def _outliers(values: np.ndarray, is_case: np.ndarray, level: float) -> np.ndarray:
    """For an outlier, its variance over that of a usual sample; and 1 for the others.

    The distance is to a sample's neighbours of either class, so that neither a subtype nor a wrong label counts.
    """
    variance = values.var(axis=1, keepdims=True)
    x = values / np.sqrt(variance + np.median(variance)) if len(values) else values
    lengths, second = np.sum(x**2, axis=0), np.zeros(len(is_case))
    for block in blocks(len(is_case)):
        # The second neighbour, since two failed samples may resemble each other.
        second[block] = np.partition(lengths[block, None] + lengths - 2 * x[:, block].T @ x, 2, axis=1)[:, 2]
    distance = np.log(second.clip(1e-12))
    # Against its own class, since tumours vary more than normal tissue does.
    excess = distance - np.maximum(np.median(distance), _by_class(np.median, distance, is_case))
    spread = np.maximum(_robust_sd(excess), _by_class(_robust_sd, excess, is_case))
    is_far = excess > np.maximum(np.log(_OUTLYING_RATIO), t_beyond(level, len(is_case) - 2) * spread)
    return np.where(is_far, 2 * np.exp(excess) - 1, 1)  # a distance holds the variances of two samples


def _by_class(statistic: Callable[[np.ndarray], float], values: np.ndarray, is_case: np.ndarray) -> np.ndarray:
    """For each sample, the ``statistic`` of its class."""
    return np.where(is_case, statistic(values[is_case]), statistic(values[~is_case]))


def _robust_sd(values: np.ndarray) -> float:
    return 1.4826 * float(np.median(np.abs(values - np.median(values))))


def _principal_components(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, sample) principal components of the genes that vary most, and their shares of the variance."""
    x = values[np.argsort(-values.var(axis=1), kind="stable")[:_PLOTTED_GENES]]
    if len(x) < 2:
        return np.zeros((2, values.shape[1])), np.zeros(2)
    _, sizes, axes = np.linalg.svd(x - x.mean(axis=1, keepdims=True), full_matrices=False)
    scores = axes[:2] * sizes[:2, None] * np.sign(np.sum(axes[:2] ** 3, axis=1, keepdims=True) + 1e-12)
    return scores.round(4), (sizes[:2] ** 2 / max(np.sum(sizes**2), 1e-300)).round(4)
