"""What the fitted between-study model says of each gene: here, and in one further study."""

from typing import NamedTuple

import numpy as np
from scipy import special

from crossde.inference.between_studies.densities import likelihood, log_tables, with_row_for_absent
from crossde.inference.between_studies.mode import Mode
from crossde.models.effect_grid import PATCHY_CHANCE
from crossde.models.frequentist.agreement import NOMINAL_Z

_GENES_PER_CHUNK = 512  # their nodes stay in the processor's cache
# A few studies show only roughly how studies differ. So, as in the rule of succession, a further study may also be like
# one of these imagined ones: a study that has just the pooled effect, or one that has nothing to do with the others.
_IMAGINED_AGREEING, _IMAGINED_UNRELATED = 1.0, 0.5


class Estimates(NamedTuple):
    """Each study's own estimates, as (study, gene), with NaN where it has none."""

    estimate: np.ndarray
    se: np.ndarray
    z: np.ndarray
    degrees: np.ndarray  # of the standard error


class Forecast(NamedTuple):
    """What the between-study model expects of each gene."""

    up: np.ndarray  # the chance that the mean effect over studies is positive, and that no lone study makes it so
    down: np.ndarray
    next_up: np.ndarray  # the chance that a further study's estimate is positive
    log_fold_change: np.ndarray  # of the fitted studies, averaged with the given weights
    log_fold_change_sd: np.ndarray
    lower: np.ndarray  # of a 95% interval for a further study's true log fold change
    upper: np.ndarray


class _Expectations(NamedTuple):
    """Means under each gene's posterior over the nodes. The first four are (gene,), and the rest (study, gene)."""

    up: np.ndarray
    down: np.ndarray
    density: np.ndarray  # of the gene's z-scores, as a logarithm, and over that of an unshared gene
    variance: np.ndarray  # of the pooled log fold change
    true_z: np.ndarray
    next_up: np.ndarray  # these three are of a further study that is like the given one
    next_mean: np.ndarray
    next_square: np.ndarray


def forecast(mode: Mode, own: Estimates, weight: np.ndarray) -> Forecast:
    """Each gene's forecast for a further study.

    ``weight`` is (study, gene): the precision of the study's estimate, in units of the gene's variance.
    """
    measured = ~np.isnan(own.z)
    studies, weight = measured.sum(axis=0).clip(1), weight * measured
    share, error = weight / weight.sum(axis=0).clip(1e-300), np.where(measured, own.se, 0)
    expected = _expectations(mode, share * error)

    # The log fold change that a unit of z stands for. In a small study that exceeds the standard error, as t exceeds z.
    rounded = np.append(mode.bins.centres, 0)[mode.bins.places]
    unit = np.divide(np.abs(own.estimate), np.abs(rounded), out=error.copy(), where=np.abs(rounded) > 1)
    # A z that is too high may owe that to a low variance. So a clear effect is shrunk less than its z, by (z/t)².
    lost = 1 - np.divide(expected.true_z, rounded, out=np.zeros(rounded.shape), where=np.abs(rounded) > 1).clip(0, 1)
    spared = 1 - (error / unit.clip(error + 1e-300)) ** 2
    own_change = unit * (expected.true_z + spared * rounded * lost * (1 - lost**2))
    centre = np.sum(unit * expected.next_mean, axis=0) / studies
    variance = np.sum(unit**2 * expected.next_square, axis=0) / studies - centre**2
    margin = NOMINAL_Z * np.sqrt(variance.clip(0) * (1 + 1 / studies))  # wider, since the studies are only a sample

    # Where most genes are unshared, an agreeing study is no longer to be expected.
    agreeing = _up_in_agreeing_study(own.z, share) * min(2 * (1 - mode.weights[-1]), 1)
    lean = np.sum(measured * (expected.next_up - 0.5), axis=0) + _IMAGINED_AGREEING * agreeing
    alone_up, alone_down = _in_one_study_at_most(mode, expected.density)
    return Forecast(
        up=(expected.up - alone_up).clip(0, 1),
        down=(expected.down - alone_down).clip(0, 1),
        next_up=0.5 + lean / (studies + _IMAGINED_AGREEING + _IMAGINED_UNRELATED),
        log_fold_change=np.sum(share * own_change, axis=0),
        log_fold_change_sd=np.sqrt(expected.variance.clip(0)),
        lower=centre - margin,
        upper=centre + margin,
    )


def _expectations(mode: Mode, weighted_error: np.ndarray) -> _Expectations:
    count, prior, logs = len(mode.stray), mode.node_prior, log_tables(mode.densities, mode.stray)
    moments = [_true_z_moments(mode, study) for study in range(count)]
    further = np.concatenate(np.stack([_further_study(mode, study) for study in range(count)], axis=1))
    of_nodes = np.vstack([mode.grid.mean > 0, mode.grid.mean < 0, further]).T.astype(np.float32)
    parts = []
    for first in range(0, mode.bins.places.shape[1], _GENES_PER_CHUNK):
        genes = slice(first, first + _GENES_PER_CHUNK)
        index, errors = mode.bins.places[:, genes], weighted_error[:, genes]
        posterior, log_scale = likelihood(logs, index)
        posterior *= prior
        density = posterior.sum(axis=1)
        posterior /= density[:, None]
        # Given the node, the studies' effects are independent. Their sum is taken about its mean, to keep its digits.
        pooled, variance, true_z = np.zeros_like(posterior), np.zeros(len(posterior)), np.empty(index.shape)
        for study, (means, variances) in enumerate(moments):
            given = means.take(index[study], axis=0)
            true_z[study] = mean = np.einsum("gn,gn->g", posterior, given)
            variance += errors[study] ** 2 * np.einsum("gn,gn->g", posterior, variances.take(index[study], axis=0))
            given -= mean[:, None]
            given *= errors[study].astype(np.float32)[:, None]
            pooled += given
        variance += np.einsum("gn,gn->g", posterior, np.square(pooled, out=pooled))
        linear = (posterior @ of_nodes).T
        parts.append(np.vstack([linear[:2], np.log(density) + log_scale, variance, true_z, linear[2:]]))
    found = np.concatenate(parts, axis=1)
    return _Expectations(*found[:4], *np.split(found[4:], 4))


def _true_z_moments(mode: Mode, study: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the study's true z-score given the observed one, each as (bin, node)."""
    grid, densities, stray = mode.grid, mode.densities[study], mode.stray[study]
    prior_mean, prior_variance = grid.scale[study] * grid.mean, grid.scale[study] ** 2 * grid.variance
    pull, ratio = prior_variance / (1 + prior_variance), densities.ratio(stray)
    given = prior_mean + pull * (mode.bins.centres[:, None] - prior_mean)
    has_effect = (1 - stray) * densities.with_effect / ratio * ~grid.is_unshared
    has_own = np.where(grid.is_unshared, 1, stray / ratio)
    mean = has_effect * given + has_own * densities.own_mean[:, None]
    square = has_effect * (given**2 + pull) + has_own * densities.own_square[:, None]
    return with_row_for_absent(mean), with_row_for_absent(square - mean**2)


def _further_study(mode: Mode, study: int) -> np.ndarray:
    """For a study like this one, the chance of a positive z, and its true z's mean and mean square, as (3, node)."""
    grid, scale, own = mode.grid, mode.grid.scale[study], mode.grid.own
    has_own = np.where(grid.is_unshared, 1, mode.stray[study])

    def moments(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.stack([special.ndtr(mean / np.sqrt(1 + variance)), mean, mean**2 + variance])

    following = grid.presence * moments(scale * grid.mean, scale**2 * grid.variance)
    following[0] += (1 - grid.presence) / 2
    return (1 - has_own) * following + has_own * (moments(own.mean, own.variance) @ own.weights[study])[:, None]


def _up_in_agreeing_study(z: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The chance of a positive estimate, less ½, if all studies had one effect.

    That is shrunk as by a normal prior, but less where it is beyond what chance gives the largest of all genes.
    """
    pooled = np.nansum(np.sqrt(share) * z, axis=0)
    beyond_chance = 1 - 2 * np.log(len(pooled)) / (pooled**2 + 1e-9)
    shrinkage = np.maximum(1 - 1 / max(np.mean(pooled**2), 1), beyond_chance)
    chance = special.ndtr(shrinkage * pooled * np.sqrt(share / (1 + shrinkage * share)))
    return np.sum(chance - 0.5, axis=0) / np.count_nonzero(share, axis=0).clip(1)


def _in_one_study_at_most(mode: Mode, log_density: np.ndarray) -> np.ndarray:
    """The (2, gene) chance that a gene is patchy, up or down, with an effect that no two of these studies have."""
    grid, is_patchy = mode.grid, mode.grid.presence == PATCHY_CHANCE
    prior = mode.node_prior * is_patchy * np.stack([grid.mean > 0, grid.mean < 0])
    log_in_none, odds = np.zeros(len(log_density)), np.zeros((2, len(log_density)))
    for densities, stray, index in zip(mode.densities, mode.stray, mode.bins.places, strict=True):
        lacks_it = (1 - stray) * densities.without_effect[:, np.argmax(is_patchy)] + stray
        log_in_none += np.append(np.log(lacks_it), 0)[index]
        odds += np.pad((1 - stray) * (prior @ densities.with_effect.T) / lacks_it, ((0, 0), (0, 1)))[:, index]
    return np.exp(log_in_none - log_density) * (prior.sum(axis=1, keepdims=True) + odds)
