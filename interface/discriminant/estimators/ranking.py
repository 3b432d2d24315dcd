"""CAT scores (Zuber and Strimmer 2009), the ranking of features by them, and the choice of how many to keep."""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import ndimage, special
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from crossde.discriminant.estimators.base import Training, require_between
from crossde.discriminant.estimators.shrinkage import intensities
from crossde.errors import InputError, counted, notify, require_choice, require_whole
from crossde.fdr.adjusting import grenander_fdr, higher_criticism
from crossde.models.frequentist.discriminant.shrinkage import Intensities, shrink
from crossde.models.frequentist.fdr.multiplicity import LEAST_TESTS
from crossde.output.notices import Notice

SUMMARIES = ("entropy", "average", "maximum")
_DENSITY_POINTS, _DENSITY_REFINEMENT = 512, 8
_PLAIN_FDR, _MOST_ASSURED = 0.05, 50


def cat_scores(
    X: Any,
    y: Any,
    diagonal: bool = False,
    *,
    correlation_shrinkage: float | None = None,
    variance_shrinkage: float | None = None,
    frequency_shrinkage: float | None = None,
) -> pd.DataFrame:
    """Correlation-adjusted t-scores (Zuber and Strimmer 2009) of each class mean against the pooled mean.

    Parameters
    ----------
    X : array-like or DataFrame, (sample, feature)
        The values, such as log expression. None may be missing.
    y : array-like, (sample,)
        The class of each sample.
    diagonal : bool
        Ignore the correlations between features, which gives shrinkage t-scores.
    correlation_shrinkage, variance_shrinkage, frequency_shrinkage : float, optional
        How far to shrink the correlations to 0, the variances to their median, and the class frequencies to equal
        ones: from 0 (none) to 1 (full). Default: the analytic estimates.

    Returns
    -------
    DataFrame, features × classes
        Positive where a high value speaks for the class.
    """
    given, training = intensities(correlation_shrinkage, variance_shrinkage, frequency_shrinkage), Training.of(X, y)
    found = training.run(shrink, given, bool(diagonal))
    training.usable(found.moments)
    return pd.DataFrame(training.trimmed(found.cat).T, training.features, training.classes)


def rank_features(
    X: Any,
    y: Any,
    diagonal: bool = False,
    *,
    summary: str = "entropy",
    fdr: bool = True,
    correlation_shrinkage: float | None = None,
    variance_shrinkage: float | None = None,
    frequency_shrinkage: float | None = None,
) -> pd.DataFrame:
    """Rank the features by their CAT scores, as R's ``sda.ranking``.

    Parameters
    ----------
    X : array-like or DataFrame, (sample, feature)
        The values, such as log expression. None may be missing.
    y : array-like, (sample,)
        The class of each sample.
    diagonal : bool
        Ignore the correlations between features, which ranks by shrinkage t-scores.
    summary : str
        How a feature's squared CAT scores become one score: "entropy" weights each class by 1 − its frequency,
        "average" weights them equally, and "maximum" takes the largest.
    fdr : bool
        Fit a null to the scores, for the columns ``lfdr`` and ``hc``. If that fails they are left out, with a warning.
    correlation_shrinkage, variance_shrinkage, frequency_shrinkage : float, optional
        How far to shrink the correlations to 0, the variances to their median, and the class frequencies to equal
        ones: from 0 (none) to 1 (full). Default: the analytic estimates.

    Returns
    -------
    DataFrame
        A row per feature, best first: its ``position`` in ``X``, its ``score``, ``cat_CLASS`` for each class, the
        local fdr ``lfdr``, and higher criticism ``hc``.
    """
    given = intensities(correlation_shrinkage, variance_shrinkage, frequency_shrinkage)
    return _ranking(Training.of(X, y), given, diagonal, summary, fdr)


def _ranking(training: Training, given: Intensities, diagonal: bool, summary: str, fdr: bool) -> pd.DataFrame:
    require_choice("summary", summary, SUMMARIES)
    found = training.run(shrink, given, bool(diagonal))
    usable, cat = training.usable(found.moments), training.trimmed(found.cat)
    weights = 1 - found.frequencies if summary == "entropy" else np.full(len(cat), 1 / len(cat))
    score = np.max(cat**2, axis=0) if summary == "maximum" else weights @ cat**2
    columns = {"position": np.arange(len(score)), "score": score}
    columns |= {f"cat_{name}": row for name, row in zip(training.classes, cat, strict=True)}
    if fdr:
        try:
            columns |= _null_columns(cat[0] if len(cat) == 2 else _normal_scores(score, usable), usable)
        except InputError:
            few = usable.sum() < LEAST_TESTS
            cause = f"it needs {LEAST_TESTS} features" if few else "most features do not look like noise"
            said = f"No null was fitted to the CAT scores, since {cause}. There is no lfdr or higher criticism."
            notify(Notice(said, "no null"))
    return pd.DataFrame(columns, training.features).iloc[np.argsort(-score, kind="stable")]


def _null_columns(z: np.ndarray, usable: np.ndarray) -> dict[str, np.ndarray]:
    fitted, lfdr, criticism = grenander_fdr(z[usable]), np.ones(len(z)), np.zeros(len(z))
    lfdr[usable], criticism[usable] = fitted.lfdr, higher_criticism(fitted.pvalue)
    return {"lfdr": lfdr, "hc": criticism}


def _normal_scores(score: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's cube root, centred at the mode of a kernel density with Silverman's bandwidth."""
    roots = np.cbrt(score[usable])
    if not np.ptp(roots):
        return np.zeros(len(score))
    spread = min(roots.std(ddof=1), np.ptp(np.quantile(roots, [0.25, 0.75])) / 1.34) or roots.std(ddof=1)
    bandwidth = 0.9 * spread * len(roots) ** -0.2
    points = (_DENSITY_POINTS - 1) * _DENSITY_REFINEMENT + 1
    grid, step = np.linspace(roots.min() - 3 * bandwidth, roots.max() + 3 * bandwidth, points, retstep=True)
    share, cell = np.modf((roots - grid[0]) / step)
    mass = np.bincount(np.concatenate([cell, cell + 1]).astype(int), np.concatenate([1 - share, share]), points)
    density = ndimage.gaussian_filter1d(mass, bandwidth / step, mode="constant", truncate=6)[:points]
    return np.cbrt(score) - grid[::_DENSITY_REFINEMENT][density[::_DENSITY_REFINEMENT].argmax()]


def _differing_features(training: Training) -> int:
    """How many features the ordinary F test calls, by Benjamini and Hochberg's rule."""
    members = np.eye(len(training.classes))[training.codes]
    centred = training.x - training.x.mean(axis=0)
    total, between = np.sum(centred**2, axis=0), np.sum((members.T @ centred) ** 2 / members.sum(axis=0)[:, None], 0)
    varies = total - between > 1e-10 * total
    degrees = (len(centred) - len(training.classes)) / 2, (len(training.classes) - 1) / 2
    p = np.sort(special.betainc(*degrees, 1 - between[varies] / total[varies]))
    ranks = np.arange(1, len(p) + 1)
    return int(ranks[p * len(p) <= _PLAIN_FDR * ranks].max(initial=0))


class CatSelector(SelectorMixin, BaseEstimator):
    """Keeps the features with the best CAT scores. Put it in a ``Pipeline``, so that it runs inside the folds.

    Parameters
    ----------
    select : "fndr", "hc" or int
        Cut the ranking by the false non-discovery rate, at the peak of higher criticism, or after so many features.
    diagonal : bool
        Ignore the correlations between features, which ranks by shrinkage t-scores.
    summary : str
        How a feature's squared CAT scores become one score: "entropy" weights each class by 1 − its frequency,
        "average" weights them equally, and "maximum" takes the largest.
    lfdr : float
        For "fndr": keep the features whose local fdr is below this. If the ordinary F test calls more at a false
        discovery rate of 5%, as many are kept, up to 50.
    top : float
        For "hc": seek the peak within this share of the ranking.
    correlation_shrinkage, variance_shrinkage, frequency_shrinkage : float, optional
        How far to shrink the correlations to 0, the variances to their median, and the class frequencies to equal
        ones: from 0 (none) to 1 (full). Default: the analytic estimates.

    Attributes
    ----------
    ranking_ : DataFrame
        The table of ``rank_features``.
    support_ : ndarray of bool, (feature,)
        Which features are kept.
    """

    def __init__(
        self,
        select: str | int = "fndr",
        *,
        diagonal: bool = False,
        summary: str = "entropy",
        lfdr: float = 0.8,
        top: float = 0.1,
        correlation_shrinkage: float | None = None,
        variance_shrinkage: float | None = None,
        frequency_shrinkage: float | None = None,
    ):
        self.select = select
        self.diagonal = diagonal
        self.summary = summary
        self.lfdr = lfdr
        self.top = top
        self.correlation_shrinkage = correlation_shrinkage
        self.variance_shrinkage = variance_shrinkage
        self.frequency_shrinkage = frequency_shrinkage

    def fit(self, X: Any, y: Any) -> Self:
        """Rank the features, and choose those to keep.

        Parameters
        ----------
        X : array-like or DataFrame, (sample, feature)
            The values, such as log expression. None may be missing.
        y : array-like, (sample,)
            The class of each sample.

        Returns
        -------
        self
            The fitted selector. It keeps at least one feature.
        """
        if isinstance(self.select, str):
            require_choice("select", self.select, ("fndr", "hc"))
        else:
            require_whole("select", self.select, 1)
        require_between("lfdr", self.lfdr, 0, 1)
        require_between("top", self.top, 0, 1)
        given = intensities(self.correlation_shrinkage, self.variance_shrinkage, self.frequency_shrinkage)
        training = Training.of(X, y, self)
        self.ranking_ = _ranking(training, given, self.diagonal, self.summary, isinstance(self.select, str))
        self.support_ = np.zeros(len(self.ranking_), bool)
        self.support_[self._kept(self.ranking_, training)["position"]] = True
        return self

    def _kept(self, ranking: pd.DataFrame, training: Training) -> pd.DataFrame:
        ranking = ranking.iloc[: max(1, np.count_nonzero(ranking["score"]))]
        if not isinstance(self.select, str):
            if self.select > len(ranking):
                said = f"Asked for {self.select:,} features, but only {len(ranking):,} are usable. All were kept."
                notify(Notice(said, "few features"))
            return ranking.iloc[: self.select]
        if "lfdr" not in ranking:
            notify("Without lfdr and higher criticism all features were kept. Select a number of them instead.")
            return ranking
        if self.select == "hc":
            return ranking.iloc[: 1 + ranking["hc"].iloc[: max(1, int(self.top * len(ranking)))].argmax()]
        # With several classes the null is two-sided, so the very worst features can have a low lfdr too.
        passing = (ranking["lfdr"] < self.lfdr).cummin()
        # The fitted null can swallow real signal, as when most genes differ or a batch flattens their scores.
        if passing.sum() < _MOST_ASSURED and passing.sum() < (differing := _differing_features(training)):
            kept = min(differing, _MOST_ASSURED)
            said = (
                f"The F test finds {counted(differing, 'feature')} at a false discovery rate of {_PLAIN_FDR:.0%}, more "
                f"than have an lfdr below {self.lfdr}. So the best {kept} were kept, and the lfdr may be too high."
            )
            notify(Notice(said, "weak null"))
            return ranking.iloc[:kept]
        if not passing.any():
            notify(f"No feature has an lfdr below {self.lfdr}, so there may be no signal. The best one was kept.")
        return ranking.iloc[: max(1, passing.sum())]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.support_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
