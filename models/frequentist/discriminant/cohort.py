"""A new study's scores become probabilities, although neither its scale nor its mix of classes is known. In NumPy.

If the signature works there, the scores are two normal classes. Their distance apart, the ratio of their sds and the
share of cases are summed out on a grid, under a prior from the studies that were left out in training. If it fails, the
scores say nothing. Two things speak for that: genes that do not move together, and scores that are alike but for a few.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

_SHARE_EDGES = np.linspace(0, 1, 41)
_SEPARATIONS = np.concatenate([np.arange(0, 4, 0.2), np.geomspace(4, 16, 15)])
_NO_SEPARATION = 0.02  # the chance that all scores are of one normal distribution
_LEAST_SD, _LEAST_RELATIVE_SD = 0.2, 0.2  # of the separation between studies
_STRAYS = 0.02  # the share of samples that follow neither class

_ODDS_OF_FAILING, _ODDS_OF_OUTLIERS = 0.05, 0.15
_OUTLIERS, _FAR = 1.2, 3.0  # how many samples stand out for another reason than their class, and by how many sds
# Between studies in which the signature works, the log odds of the genes' correlation follow Student's t.
_COHERENCE_SD, _COHERENCE_DF = 0.45, 4


class Assumptions(NamedTuple):
    # Equally likely beta priors of the mix: how many samples the training mix counts for, and an even one.
    mixes: tuple[tuple[float, float], ...]
    widths: tuple[tuple[float, float], ...]  # the cases' sd over the controls', and its chance
    most_samples: int  # real scores are not quite normal, so more samples tell no more of the mix than these do


# A study is either mixed much as in training, or anyhow. A long tail of scores may be a wide class, and not a rare one.
CAUTIOUS = Assumptions(mixes=((30, 0), (2.25, 0.25)), widths=((0.55, 0.2), (1, 0.6), (1 / 0.55, 0.2)), most_samples=25)
PLAIN = Assumptions(mixes=((4, 0),), widths=((1, 1),), most_samples=30)


class Expectation(NamedTuple):
    """What to expect of a further study."""

    separation: float  # of its classes' scores, in sds within a class
    separation_sd: float
    case_share: float

    @classmethod
    def of(cls, separations: Sequence[float], case_shares: Sequence[float]) -> "Expectation":
        """From studies that were left out in turn."""
        mean, count = float(np.mean(separations)), len(separations)
        between = np.var(separations, ddof=1) * (1 + 1 / count) if count > 1 else 1.0
        sd = np.sqrt(between + _LEAST_SD**2 + (_LEAST_RELATIVE_SD * mean) ** 2)
        return cls(mean, float(sd), float(np.mean(case_shares)))


class CohortFit(NamedTuple):
    probabilities: np.ndarray  # of being a case, per sample
    case_share: float
    chance_of_no_separation: float
    prior_share: float  # of cases, before the scores were seen
    evidence_of_outliers: float  # the Bayes factor for a few such samples, against two classes

    def doubted(self, evidence_of_failing: float) -> "CohortFit":
        """Averaged with the answer where the signature fails, which is the same for every sample."""
        odds = _ODDS_OF_FAILING * evidence_of_failing + _ODDS_OF_OUTLIERS * self.evidence_of_outliers
        works, share = 1 / (1 + odds), self.prior_share
        return self._replace(
            probabilities=share + works * (self.probabilities - share),
            case_share=share + works * (self.case_share - share),
            chance_of_no_separation=1 - works * (1 - self.chance_of_no_separation),
        )


def separation(scores: np.ndarray, is_case: np.ndarray) -> float:
    """The cases' mean score less the controls', in sds within a class."""
    means = scores[~is_case].mean(), scores[is_case].mean()
    sd = np.sqrt(np.sum((scores - np.where(is_case, means[1], means[0])) ** 2) / max(len(scores) - 2, 1))
    return float(np.clip((means[1] - means[0]) / max(sd, 1e-300), -_SEPARATIONS[-1], _SEPARATIONS[-1]))


class Coherence(NamedTuple):
    """How far a signature's genes move together in one study."""

    correlation: float  # the mean over pairs of genes, each turned and weighted as in the score. 0 if there is no pair
    genes: float  # how many genes of equal weight they are worth
    samples: int

    @classmethod
    def of(cls, z: np.ndarray, weights: np.ndarray) -> "Coherence":
        """``z`` is (sample, gene), with NaN for the genes that the study lacks."""
        z = np.nan_to_num(z).astype(float)
        sds = np.abs(weights) * z.std(axis=0)
        alone, as_one = sds @ sds, sds.sum() ** 2
        if as_one <= alone * (1 + 1e-9):
            return cls(0.0, 1.0, len(z))
        return cls(float(((z @ weights).var() - alone) / (as_one - alone)), float(as_one / alone), len(z))

    def evidence_of_failing(self, expected: float) -> float:
        """The Bayes factor for a true correlation anywhere from 0 to the ``expected`` one, against that one."""
        correlations = np.append(np.linspace(0, expected, 11), self.correlation)
        # The variance of the score, as a share of what it would be if all genes moved as one.
        logits = special.logit((correlations + (1 - correlations) / self.genes).clip(1e-3, 1 - 1e-3))
        variance = _COHERENCE_SD**2 + 2 / self.samples + 2 / self.genes
        densities = (1 + (logits[:-1] - logits[-1]) ** 2 / (variance * _COHERENCE_DF)) ** (-(_COHERENCE_DF + 1) / 2)
        return float(densities.mean() / densities[-1])


def correlation_at(share: float, usual_share: float, usual: float, within: float) -> float:
    """What to expect at this ``share`` of cases. The part that the classes cause fades as either becomes rare."""
    balance = min(1, share * (1 - share) / (usual_share * (1 - usual_share)))
    return within + balance * (usual - within)


def separation_kept(coverage: float, genes: float, correlation: float) -> float:
    """The share of the separation that is left when only ``coverage`` of a signature is, and is worth so many genes.

    Genes that have a ``correlation`` within a class stand in for each other, so losing some costs less.
    """
    own_noise = (1 - correlation) / genes
    return float(np.sqrt((correlation + coverage * own_noise) / (correlation + own_noise)))


def fit_cohort(
    scores: np.ndarray, expected: Expectation, assumed: Assumptions, case_share: float | None = None
) -> CohortFit:
    """The answer where the signature works. ``case_share`` is the study's share of cases, if that is known."""
    is_known = case_share is not None
    shares, share_prior = (np.array([case_share]), np.ones(1)) if is_known else _share_grid(expected, assumed)
    usual = float(share_prior @ shares)
    if not np.ptp(scores):
        return CohortFit(np.full(len(scores), usual), usual, 1.0, usual, 0.0)
    z = (scores - scores.mean()) / scores.std()

    # All of these are (separation, share, sample).
    apart, share = _SEPARATIONS[:, None, None], shares[None, :, None]
    stretch = np.sqrt(1 + share * (1 - share) * apart**2)  # the sd of all scores, over that within a class
    from_controls = z * stretch + share * apart

    def log_likelihood(width: float) -> np.ndarray:
        sd = 1 / np.sqrt(1 - share + share * width**2)  # of the controls
        controls = (1 - share) * np.exp(-((from_controls / sd) ** 2) / 2)
        cases = share / width * np.exp(-(((from_controls - apart) / (sd * width)) ** 2) / 2)
        density = (1 - _STRAYS) * stretch / sd * (controls + cases) + _STRAYS / 2 * np.exp(-(z**2) / 8)
        return np.log(density.clip(1e-300)).sum(axis=2)

    logs, chances = np.stack([log_likelihood(width) for width, _ in assumed.widths]), np.array(assumed.widths)[:, 1]
    log_prior = np.log(chances[:, None, None] * _separation_prior(expected)[:, None] * share_prior)
    posterior = special.softmax(log_prior + logs * min(1, assumed.most_samples / len(z))).sum(axis=0)
    # The odds take no account of the widths, so that a higher score is always more likely a case.
    log_odds = special.logit(share) + apart * (from_controls - apart / 2)
    mean_share = float(posterior.sum(axis=0) @ shares)
    sure = np.einsum("ab,abs->s", posterior, special.expit(log_odds))
    probabilities = (1 - _STRAYS) * sure + _STRAYS * mean_share
    # Outliers look just like a rare class, so only the prior of their share differs. To count them, all samples tell.
    far_apart = special.softmax(log_prior + logs)[:, _SEPARATIONS >= _FAR].sum(axis=(0, 1))
    rarer = np.minimum(shares, 1 - shares) * len(z)
    outlier_prior = special.softmax(rarer * np.log(_OUTLIERS) - special.gammaln(rarer + 1))  # Poisson
    of_outliers = 0.0 if is_known else float(far_apart @ (outlier_prior / share_prior))
    return CohortFit(probabilities, mean_share, float(posterior[0].sum()), usual, of_outliers)


def _share_grid(expected: Expectation, assumed: Assumptions) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the mass of each bin of the prior of the mix."""
    trained, even = np.array(assumed.mixes).T[:, :, None]
    cases, controls = trained * expected.case_share + even / 2, trained * (1 - expected.case_share) + even / 2
    mass = np.diff(special.betainc(cases, controls, _SHARE_EDGES)).mean(axis=0).clip(1e-12)
    totals = cases / (cases + controls) * np.diff(special.betainc(cases + 1, controls, _SHARE_EDGES))
    return (totals.mean(axis=0) / mass).clip(_SHARE_EDGES[:-1] + 1e-4, _SHARE_EDGES[1:] - 1e-4), mass


def _separation_prior(expected: Expectation) -> np.ndarray:
    """A normal distribution, whose mass below 0 stands for no separation."""
    edges = np.concatenate([[-np.inf], (_SEPARATIONS[1:] + _SEPARATIONS[:-1]) / 2, [np.inf]])
    mass = (1 - _NO_SEPARATION) * np.diff(special.ndtr((edges - expected.separation) / expected.separation_sd))
    mass[0] += _NO_SEPARATION
    return mass.clip(1e-12)
