"""What ``crossde.models.between_studies`` learns from all genes, found without JAX.

Each study's three parameters are well known, and are set to their mode. The shares of the kinds of gene are not, since
some kinds are nearly alike. So they are drawn, by a Bayesian bootstrap, and averaged over.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from crossde.inference.between_studies.members import Members
from crossde.models.effect_grid import USUAL_STRAY, Bins, EffectGrid, normal_density, own_densities, prior_genes
from crossde.models.frequentist.mixture_weights import mixture_modes

MOST_GENES = 3000  # they fix a few parameters well enough
RESAMPLES = 24
_MOST_ROUNDS, _STEP_BACKS = 200, 4
_GAIN_PER_STUDY = 0.005  # in log density; a round that gains less ends the search


class Studies(NamedTuple):
    """The parameters of each study."""

    loading: np.ndarray  # how strongly it shows a shared effect: 1 as its size suggests, and 0 not at all
    own_variance: np.ndarray  # of the true z-scores, which it adds to every gene that differs anywhere
    stray: np.ndarray  # the share of genes for which it has an unrelated effect


class Learnt(NamedTuple):
    grid: EffectGrid
    studies: Studies
    weights: np.ndarray  # (resample, kind)
    is_reached: bool
    members: Members | None = None  # where some of the model's studies are clusters

    def following(self, study: int) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the mean and the variance of the study's true z-score unless it strays."""
        grid, scale = self.grid, self.grid.scale[study] * self.studies.loading[study]
        return scale * grid.lean, self.studies.own_variance[study] * grid.varies + (scale * grid.spread) ** 2

    def stray(self, study: int) -> np.ndarray:
        """For each node, the chance that the study strays. For an unshared gene it always does."""
        return np.append(np.full(len(self.grid.mean) - 1, self.studies.stray[study]), 1)

    def own_parts(self, study: int, z: np.ndarray) -> np.ndarray:
        """The (z, size) densities whose sum is that of a study that strays."""
        return self.grid.own_weights[study] * own_densities(z, self.grid.own_sizes)

    def ratios(self, study: int, z: np.ndarray) -> np.ndarray:
        """The (z, node) likelihood, over that of an unshared gene."""
        (mean, variance), stray = self.following(study), self.stray(study)
        own = self.own_parts(study, z).sum(axis=1, keepdims=True)
        return (1 - stray) * normal_density(z[:, None] - mean, 1 + variance) / own + stray

    def node_posterior(self, likelihood: np.ndarray) -> np.ndarray:
        """From a (gene, node) likelihood, averaged over the draws of the weights."""
        priors = (self.weights @ self.grid.kinds.T + 1e-12).astype(np.float32)
        return likelihood * (1 / (likelihood @ priors.T) @ priors) / len(priors)


def log_tables(ratios: list[np.ndarray]) -> list[np.ndarray]:
    """With a last row of zeros, which the genes that a study lacks look up. Single precision halves the time."""
    return [np.concatenate([np.log(one), np.zeros((1, one.shape[1]))], dtype=np.float32) for one in ratios]


def likelihood(tables: list[np.ndarray], places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (gene, node) likelihood, scaled to at most 1 in each row; and the logarithm of each row's divisor."""
    total = tables[0].take(places[0], axis=0)
    for table, bins in zip(tables[1:], places[1:], strict=True):
        total += table.take(bins, axis=0)
    largest = total.max(axis=1)
    total -= largest[:, None]
    # The floor keeps products out of the subnormal numbers, which are a hundred times slower.
    return np.exp(np.maximum(total, -40, out=total), out=total), largest


class _Point(NamedTuple):
    learnt: Learnt
    height: float
    of_kinds: np.ndarray  # (gene, kind)
    ahead: np.ndarray  # the studies' parameters after one step of EM


def learn(z: np.ndarray, weight: np.ndarray, chance_correlation: np.ndarray | float) -> Learnt:
    """The arguments are those of the model."""
    z = z * np.copysign(1, np.nansum(z, axis=0))  # the model is symmetric, and so not even rounding depends on a sign
    grid, bins, prior = EffectGrid.of(z, weight, chance_correlation), Bins.of(z), prior_genes(z)
    if len(z) == 1:  # effects of its own would explain every gene. The forecast gives those even odds instead
        grid.kinds[:, -3:] = grid.kinds[:, [-2]]
    chosen, counts = representatives(z)
    places, shape = bins.places[:, chosen], (len(bins.centres) + 1, len(chosen))
    in_bin = [sparse.csr_array((counts.astype(np.float32), (row, np.arange(len(row)))), shape=shape) for row in places]
    kinds = np.where(grid.kinds > 1e-12, grid.kinds, 0).astype(np.float32)

    def at(parameters: np.ndarray, start: np.ndarray | None) -> _Point:
        learnt = Learnt(grid, Studies(*parameters), np.empty(0), False)
        ratios = [learnt.ratios(study, bins.centres) for study in range(len(z))]
        of_nodes, log_scale = likelihood(log_tables(ratios), places)
        of_kinds = (of_nodes @ kinds).astype(float)
        learnt = learnt._replace(weights=mixture_modes(of_kinds, counts[None], grid.prior_counts[None], start))
        (weights,), (loading, _, stray) = learnt.weights, parameters
        log_prior = grid.prior_counts @ np.log(weights) + prior * np.sum(
            USUAL_STRAY * np.log(stray) + (1 - USUAL_STRAY) * np.log1p(-stray) - (loading - 1) ** 2
        )
        posterior = learnt.node_posterior(of_nodes)
        ahead = [_step(learnt, p, bins.centres, (in_bin[p] @ posterior)[:-1], ratios[p], prior) for p in range(len(z))]
        height = counts @ (np.log(of_kinds @ weights) + log_scale) + log_prior
        return _Point(learnt, height, of_kinds, np.transpose(ahead))

    best = at(np.outer([1, 0, USUAL_STRAY], np.ones(len(z))), None)
    is_reached = len(z) == 1  # a study's parameters say how it compares with others
    for _ in range(0 if is_reached else _MOST_ROUNDS):
        # Two steps of EM show a direction, which is followed further (Varadhan and Roland 2008).
        before, last = np.array(best.learnt.studies), best.height
        best = at(best.ahead, best.learnt.weights)
        first = np.array(best.learnt.studies) - before
        second = best.ahead - before - 2 * first
        length = np.linalg.norm(first) / (np.linalg.norm(second) + 1e-12)
        for reach in np.unique((length / 3.0 ** np.arange(_STEP_BACKS)).clip(1))[::-1]:
            leap = before + 2 * reach * first + reach**2 * second
            leap = np.vstack([leap[:2].clip(0), leap[2].clip(best.ahead[2] / 3, (2 + best.ahead[2]) / 3)])
            if (trial := at(leap, best.learnt.weights)).height > best.height:
                best = trial
                break
        if is_reached := best.height - last < _GAIN_PER_STUDY * len(z):
            break
    generator = np.random.default_rng(0)  # the draws are a rule of integration, and so the same in every fit
    resampled = generator.standard_gamma(counts, (RESAMPLES, len(counts)))
    priors = generator.standard_gamma(grid.prior_counts, (RESAMPLES, len(grid.prior_counts))).clip(1e-3)
    weights = mixture_modes(best.of_kinds, resampled, priors, best.learnt.weights)
    return best.learnt._replace(weights=weights, is_reached=bool(is_reached))


def _step(
    learnt: Learnt, study: int, z: np.ndarray, genes: np.ndarray, ratios: np.ndarray, prior: float
) -> tuple[float, float, float]:
    """One study's parameters after a step of Fisher scoring, given the expected (z, node) numbers of ``genes``."""
    grid, (loading, own_variance, _) = learnt.grid, (values[study] for values in learnt.studies)
    (mean, variance), scale = learnt.following(study), grid.scale[study]
    following, distance, total = genes * (1 - learnt.stray(study) / ratios), z[:, None] - mean, 1 + variance
    number = following.sum(axis=0)
    excess = np.sum(following * distance**2, axis=0) / total - number
    of_mean, of_log_sd = scale * grid.lean, loading * (scale * grid.spread) ** 2 / total
    slope = np.sum(following * distance, axis=0) @ (of_mean / total) + excess @ of_log_sd - 2 * prior * (loading - 1)
    loading += slope / (number @ (of_mean**2 / total + 2 * of_log_sd**2) + 2 * prior)
    own_variance += excess @ (grid.varies / total) / (number @ (grid.varies / total**2) + 1)
    may_stray = genes[:, :-1].sum()
    stray = (may_stray - number.sum() + prior * USUAL_STRAY) / (may_stray + prior)
    return max(loading, 0), max(own_variance, 0), stray


def representatives(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most about MOST_GENES genes, evenly along the order of strength, and how many each stands for.

    Strong genes are taken more often, since a few of them may be all the signal that there is.
    """
    order = np.argsort(-np.nansum(z * z, axis=0), kind="stable")
    if len(order) <= MOST_GENES:
        return order, np.ones(len(order))
    by_rank = 1 / np.arange(1, len(order) + 1) ** 0.5
    chance = np.minimum(MOST_GENES * by_rank / by_rank.sum(), 1)
    is_taken = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0) > 0
    return order[is_taken], 1 / chance[is_taken]
