"""The trained signature, which scores each sample against the others of its study, and what that assumes in words."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from crossde.errors import InputError, counted, some
from crossde.models.frequentist.discriminant import cohort
from crossde.models.frequentist.discriminant.cohort import Coherence, CohortFit, Expectation
from crossde.models.frequentist.discriminant.signature import standardised

LEAST_SAMPLES = 6  # of a new study, to give each gene a mean and an sd
_CLEAR_EVIDENCE = 2.0  # as a Bayes factor


class Judged(NamedTuple):
    fit: CohortFit
    correlation: float  # of the genes in this study
    is_incoherent: bool  # it is clearly lower than where the signature works


class CohortRule(NamedTuple):
    """The case is the second of the sorted classes."""

    weights: np.ndarray  # (gene,)
    expectation: np.ndarray  # the fields of ``Expectation``
    usual_coverage: np.ndarray  # the mean ``coverage`` of the studies that calibrated it
    # Their usual ``Coherence.correlation``, over all samples and within a class. Version 3 has none.
    correlations: np.ndarray = np.empty(0)

    @property
    def is_of_version_3(self) -> bool:
        return not len(self.correlations)

    def coverage(self, z: np.ndarray) -> float:
        """The share of the squared weights that falls on genes which the study has."""
        total = self.weights @ self.weights
        return float(self.weights**2 @ ~np.isnan(z).all(axis=0) / total) if total else 0.0

    def scores(self, z: np.ndarray) -> np.ndarray:
        """``z`` is the study's ``standardised`` values as (sample, gene), with NaN for the genes that it lacks."""
        return np.nan_to_num(z) @ self.weights

    def fitted_to(self, z: np.ndarray, case_share: float | None = None) -> Judged:
        expected, together = Expectation(*self.expectation), Coherence.of(z, self.weights)
        usual, within = (0.0, 0.0) if self.is_of_version_3 else self.correlations
        coverage = min(1, self.coverage(z) / max(float(self.usual_coverage), 1e-9))
        left = expected.separation * cohort.separation_kept(coverage, together.genes, within)
        assumed = cohort.PLAIN if self.is_of_version_3 else cohort.CAUTIOUS
        fit = cohort.fit_cohort(self.scores(z), expected._replace(separation=left), assumed, case_share)
        if self.is_of_version_3:
            return Judged(fit, together.correlation, False)
        if_working = cohort.correlation_at(fit.case_share, expected.case_share, usual, within)
        against = together.evidence_of_failing(if_working)
        return Judged(fit.doubted(against), together.correlation, against > _CLEAR_EVIDENCE)


_FEW_GENES = 0.5  # as a share of the coverage that the left-out studies had


def in_cohort(
    rule: CohortRule,
    classes: tuple[str, ...],
    genes: pd.Index,
    values: pd.DataFrame,
    share: Mapping[str, float] | None,
    origin: str,
    notices: list[str],
) -> pd.DataFrame:
    """The table of ``Classifier.predict``. ``values`` is samples × all the genes of the study."""
    case_share = _case_share(share, classes)
    if len(values) < LEAST_SAMPLES:
        raise InputError(
            f"{origin} has {counted(len(values), 'sample')}, but this classifier needs {LEAST_SAMPLES} or more. It was "
            "trained on several studies, and judges a sample against others from the same laboratory and platform. "
            "Put such samples, of both classes, in the same file."
        )
    z = pd.DataFrame(standardised(values.to_numpy()), columns=values.columns).reindex(columns=genes).to_numpy()
    present = ~np.isnan(z[0])
    lack = f"{origin} lacks {(~present).sum():,} of the signature's {counted(len(genes), 'gene')}"
    if not present.any():
        raise InputError(
            f"{lack}, such as {some(genes)}. Use the same kind of gene id, or give --id-map or --probe-map."
        )
    gaps = values[genes[present]].isna()
    if gaps.all(axis=1).any():
        empty = values.index[gaps.all(axis=1)]
        raise InputError(f"{origin}: the samples {some(empty)} have no value for any gene of the model. Drop them.")
    if not present.all():
        is_few = rule.coverage(z) < _FEW_GENES * rule.usual_coverage
        outcome = "That is far more than the training studies lacked, so expect more errors than the validation had."
        notices.append(
            f"{lack}, or they do not vary: {some(genes[~present])}. {outcome if is_few else 'The rest were used.'}"
        )
    if gaps.any(axis=None):
        notices.append(f"Filled {counted(gaps.to_numpy().sum(), 'missing value')} with the gene's mean in this study.")

    fit, correlation, is_incoherent = rule.fitted_to(z, case_share)
    mix = f"The share of {classes[1]!r} was taken to be {fit.case_share:.0%}, as given."
    if case_share is None:
        mix = (
            f"The share of {classes[1]!r} was estimated at {fit.case_share:.0%}, starting from the training studies' "
            f"{Expectation(*rule.expectation).case_share:.0%}. If you expect a very different mix, give it with "
            f"--share {classes[1]}=0.1, for example."
        )
    notices.append(
        "Each sample was judged against the others. They must be one study with both classes, since samples of a "
        f"single class would be split in two all the same. {mix}"
    )
    if rule.is_of_version_3:
        notices.append(
            "This signature was saved by an earlier version, and predicts as it did. It cannot tell when it fails in "
            "a study, and may then put nearly all samples in one class. Run crossde classify again."
        )
    if is_incoherent:
        notices.append(
            f"The signature's genes do not move together in {origin}: their mean correlation is "
            f"{correlation:.2f}, against {rule.correlations[0]:.2f} in the training "
            "studies. It may be of another tissue or condition, hold only one class, or have wrong gene ids. Do not "
            "trust these predictions until samples of known class bear them out (--label)."
        )
    elif fit.evidence_of_outliers > _CLEAR_EVIDENCE and not rule.is_of_version_3:
        notices.append(
            "A few samples score far from all others. They may be a rare class, or outliers in a study where the "
            "signature fails, so the probabilities were made less sure. If one class is rare, say so with --share."
        )
    elif fit.chance_of_no_separation > 0.5:
        notices.append(
            "Neither the training studies nor these scores show that the signature separates two classes. Do not trust "
            "these predictions."
        )
    p = fit.probabilities
    columns = {"predicted": np.array(classes, object)[(p > 0.5).astype(int)], f"p_{classes[0]}": 1 - p}
    columns |= {f"p_{classes[1]}": p, "filled_values": gaps.sum(axis=1).to_numpy() + (~present).sum()}
    return pd.DataFrame(columns, values.index.rename("sample"))


def _case_share(share: Mapping[str, float] | None, classes: tuple[str, ...]) -> float | None:
    if share is None:
        return None
    given = {str(name): value for name, value in share.items()} if isinstance(share, Mapping) else {}
    are_shares = all(isinstance(value, Real) and 0 < float(value) < 1 for value in given.values())
    if (
        not given
        or given.keys() - set(classes)
        or not are_shares
        or (len(given) > 1 and not np.isclose(sum(given.values()), 1))
    ):
        raise InputError(
            f"share must give one of the classes {some(classes)} a share above 0 and below 1, as --share "
            f"{classes[1]}=0.1 does, not {share!r}."
        )
    return float(given[classes[1]] if classes[1] in given else 1 - given[classes[0]])
